"""Spread innovations by distance alone, as ``cressman``, ``polynomial`` and nudging do.

With no covariance, an observation corrects only the rows (variable, level, time) that it is
interpolated from. If its shares of them are a, row r is asked to move by d aᵣ / Σa², the least
change of a column that removes the innovation d, and that request weighs |aᵣ|.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcda._kernels import local
from hpcda._kernels.rows import moments
from hpcda.analysis.local.neighbours import Extents, Neighbourhood
from hpcda.analysis.requirements import require_independent_errors, require_operators
from hpcda.arrays import Floats, Ints
from hpcda.errors import InputError, RunError
from hpcda.grids.slab import Layout, Slab
from hpcda.observations.block import Observed
from hpcda.observations.sampler import ObservationOperator
from hpcda.schema import setting


@dataclass(frozen=True, kw_only=True)
class InfluenceSettings:
    """``[localization]``"""

    radius: float = setting(
        "The radius of influence R. An observation at a distance d has the weight (R² - d²) / (R² "
        "+ d²). It is in km on the sphere, and otherwise in the grid's units.",
        above=0,
        is_limit=True,
    )

    @property
    def reach(self) -> float:
        return self.radius


@dataclass(frozen=True, kw_only=True)
class ObjectiveSettings:
    """``[analysis]``"""

    background_weight: float = setting(
        "The weight of the background, on a scale where an observation at the point itself has 1. "
        "A good value is (observation error / background error)².",
        0.0,
        at_least=0,
    )

    def trust(self, weight: Floats) -> Floats:
        """The share of a fit to keep, given the sum of its observations' weights."""
        return weight / np.where(weight > 0, weight + self.background_weight, 1.0)


class Spreader:
    """Fits polynomials to the innovations within ``radius`` of each value. Collective."""

    def __init__(self, method: str, layouts: Sequence[Layout], radius: float) -> None:
        self._method, self._layout, self._radius = method, layouts[0], radius
        self._extents = Extents(layouts)
        self._near: Neighbourhood | None = None

    def fit(
        self,
        slabs: Sequence[Slab],
        observed: Observed,
        innovation: Floats,
        degree: int = 0,
        narrowing: float = 1.0,
    ) -> list[tuple[Floats, Floats]]:
        """For each slab, the fit and the sum of its weights, both (ny, nx, rows, 1).

        An observation whose ``innovation`` is NaN takes no part. ``narrowing``, at most 1,
        multiplies the radius.
        """
        if self._near is None or self._near.own is not observed.network:
            self._near = self._plan(slabs, observed)
        near, radius = self._near, self._radius * narrowing
        chord = self._layout.grid.metric.chord(radius)
        innovation, fits = near.share(innovation), []
        for number, slab in enumerate(slabs):
            fit, weight = local.fit_innovations(
                near.index,
                slab.layout.positions,
                slab.values.shape[2],
                radius,
                chord,
                degree,
                self._rows,
                self._shares,
                np.where(self._slab == number, innovation, np.nan),
                near.network.error,
            ).reshape(2, *slab.values.shape[:3], 1)
            fits.append((fit, weight))
        return fits

    def _plan(self, slabs: Sequence[Slab], observed: Observed) -> Neighbourhood:
        world, network = self._layout.decomposition.world, observed.network
        require_independent_errors(observed, self._method)
        require_operators(world, observed, self._method)
        if world.reduce(int(not all(map(_is_linear, observed.operators))), "max"):
            raise InputError(
                f"{self._method} needs observations of the state itself, and their operator is "
                "nonlinear. Choose an ensemble method, such as letkf."
            )
        found = [_footprints(operator, slabs) for operator in observed.operators]
        width = int(world.reduce(max((f[2].max(initial=0) for f in found), default=0), "max")) + 1
        slab, rows = np.zeros(len(network), np.int64), np.zeros((len(network), width), np.int64)
        shares = np.zeros(rows.shape)
        for number, which, slot, row, share in found:
            slab[which], rows[which, slot], shares[which, slot] = number, row, share
        chord = self._layout.grid.metric.chord(self._radius)
        near = Neighbourhood(network, self._layout, self._extents, chord)
        self._slab, self._rows, self._shares = map(near.share, (slab, rows, shares))
        return near


def innovations(observed: Observed) -> Floats:
    """The values less the members' mean prediction, (p,)."""
    return observed.value - moments(observed.predicted)[0]


def _footprints(
    operator: ObservationOperator, slabs: Sequence[Slab]
) -> tuple[int, Ints, Ints, Ints, Floats]:
    """The slab, and for each sampled row: the observation, a count, the row and its share."""
    (sampler,) = operator.samplers
    assert isinstance(sampler.slab, int)
    depth = slabs[sampler.slab].values.shape[2]
    read = (sampler.entries >= 0) & (operator.index >= 0)[:, None]
    pairs = (operator.index[:, None] * depth + sampler.entries % depth)[read]
    pairs, place = np.unique(pairs, return_inverse=True)
    which, row = np.divmod(pairs, depth)
    slot = np.arange(len(pairs)) - np.searchsorted(which, which)
    share = np.bincount(place, sampler.weights[read], len(pairs)).astype(np.float64)
    return sampler.slab, which, slot, row, share


def _is_linear(operator: ObservationOperator) -> bool:
    """Whether the operator's transform only adds a constant."""
    first, *others = operator.samplers
    if others or len(first.entries) != len(operator.index) or not isinstance(first.slab, int):
        return False
    if operator.transform is None:
        return True
    samples = np.tile([-1.0, 0.0, 2.0], (len(operator.index), 1))
    try:
        return np.allclose(np.diff(operator.transform(samples)), [1, 2])
    except RunError:  # a user's operator, such as a logarithm, that is not defined there
        return False
