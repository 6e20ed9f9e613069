"""The covariance R + Z P Zᵀ of errors of which each group of rows shares an uncertain offset."""

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.observations.block import Network
from hpcda.observations.covariance import Errors
from hpcda.parallel.groups import GroupSums
from hpcda.parallel.world import World


class OffsetErrors:
    """An :class:`Errors` for a network whose own are ``others``, or else independent. Collective.

    Each row has a ``group``, or -1, and the ``variance`` P of its group's offset. Once R is
    whitened, an offset shows along one direction z in its group's rows. Shrinking that direction
    by √(1 + P w), with w = Σ z² / σ², whitens the whole.

    That fails in the ``mixed`` rows, where R correlates different groups. Their offsets are taken
    out first, as though R were diagonal, which is an approximation.
    """

    def __init__(
        self,
        world: World,
        network: Network,
        group: Ints,
        variance: Floats,
        others: Errors | None,
        mixed: Bools,
    ) -> None:
        self._others, self.correlated = others, bool(others and others.correlated)
        self._rows = rows = np.flatnonzero(group >= 0)
        self._sums = GroupSums(world, group[rows], network.subdomain[rows], network.key[rows])
        self._mixed = mixed[rows, None]
        self._direction = self._own(np.ones((len(group), 1)))
        self._weight = self._direction / np.square(network.error[rows, None])
        self._precision = self._sums(self._weight * self._direction)
        self._root = np.sqrt(1 + variance[rows, None] * self._precision)

    def whiten(self, rows: Floats) -> Floats:
        if self._others:
            rows = self._others.whiten(self._stretch(rows, -1, mixed=True))
        return self._stretch(rows, -1, mixed=False)

    def colour(self, rows: Floats) -> Floats:
        rows = self._stretch(rows, 1, mixed=False)
        return self._stretch(self._others.colour(rows), 1, mixed=True) if self._others else rows

    def adjoint(self, rows: Floats) -> Floats:
        rows = self._stretch(rows, -1, mixed=False, transposed=True)
        if self._others:
            rows = self._stretch(self._others.adjoint(rows), -1, mixed=True, transposed=True)
        return rows

    def projections(self, residuals: Floats) -> tuple[Floats, Floats]:
        """1ᵀR⁻¹1 (n,) and 1ᵀR⁻¹ ``residuals`` (n, k) of the group of each row that has one.

        Residuals that are not known are left out.
        """
        known = np.asarray(np.isfinite(residuals).all(axis=1, keepdims=True))
        whitened = self._own(np.where(known, residuals, 0.0))
        sums = self._sums(known[self._rows] * self._weight * np.hstack([self._direction, whitened]))
        return sums[:, 0], sums[:, 1:]

    def _own(self, rows: Floats) -> Floats:
        """The groups' rows, whitened for R alone unless they are mixed."""
        whitened = self._others.whiten(rows) if self._others else rows
        return np.where(self._mixed, rows[self._rows], whitened[self._rows])

    def _stretch(self, rows: Floats, power: int, mixed: bool, transposed: bool = False) -> Floats:
        """Scale the offsets' directions by √(1 + P w) to a power, in one kind of groups."""
        left, right = (self._direction, self._weight)[:: -1 if transposed else 1]
        factor = np.where(self._mixed == mixed, self._root**power - 1, 0.0) / self._precision
        result = rows.copy()
        result[self._rows] += factor * left * self._sums(right * rows[self._rows])
        return result
