"""A random rotation of the members that keeps their mean and covariance."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcda._kernels import anomalies
from hpcda.arrays import Floats
from hpcda.grids.held import Part
from hpcda.grids.slab import Slab
from hpcda.parallel.random import Random
from hpcda.schema import setting


@dataclass(frozen=True, kw_only=True)
class RotationSettings:
    """``[analysis]`` of ``letkf``."""

    rotate: bool = setting(
        "Mix the analysis members by a random rotation that keeps their mean and covariance.", False
    )


class Rotation:
    """One matrix a cycle serves every point, so covariances between points are kept too."""

    def __init__(self, seed: int, members: int) -> None:
        self._random, self._members = Random(seed, "rotation"), members
        self._basis = _anomaly_basis(np.eye(members)[:, 1:] - 1 / members)

    def matrix(self, cycle: int) -> Floats:
        """(members, members): uniform over the orthogonal maps of the anomalies."""
        draws = self._random.centred(cycle, np.arange(self._members - 1), self._members)
        return _anomaly_basis(draws.T) @ self._basis.T

    def __call__(self, slabs: Sequence[Slab], cycle: int) -> None:
        matrix = self.matrix(cycle)
        for slab in slabs:
            anomalies.transform(slab.entries, matrix)

    def after(self, parts: Iterable[Part], cycle: int) -> Iterator[Part]:
        """Pass the parts on, and rotate each when it comes back."""
        matrix = self.matrix(cycle)
        for part in parts:
            yield part
            anomalies.transform(part.entries, matrix)


def _anomaly_basis(centred: Floats) -> Floats:
    """Gram-Schmidt on centred columns. LAPACK's own signs would bias the distribution."""
    q, r = np.linalg.qr(centred)
    return q * np.copysign(1.0, np.diag(r))
