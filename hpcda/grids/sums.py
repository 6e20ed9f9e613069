"""Weighted sums of a slab's values, taken while the slab goes by in pieces."""

from collections.abc import Callable

import numpy as np

from hpcda._kernels import held, rows
from hpcda.arrays import Array, Bools, Floats, Ints
from hpcda.parallel.gather import Gather


class Sums:
    """Σₖ weights[i, k] · entry[i, k], for the entries of a ``gather``.

    The terms are added in the order of k, so the bits are those of ``rows.combine`` however the
    slab is cut. A sum whose terms come in that order is added up as they come. For the others, and
    for other ranks, the entries themselves are kept.

    Given ``places`` among ``count`` rows, the sums are made in those rows of such an array.
    """

    def __init__(
        self, gather: Gather, weights: Floats, places: Ints | None = None, count: int = 0
    ) -> None:
        self._gather, self._weights = gather, weights
        self.places, self.count = places, len(weights) if places is None else count
        self.done = False

    def plan(self, visit: Callable[[Ints, Ints], Ints], depth: int, members: int) -> None:
        """Start a pass. ``visit`` gives the turn at which each column and row will come."""
        gather, index = self._gather, self._gather.index
        used, ghost = index >= 0, index >= gather.owned
        turns: Array = np.full(index.shape, -1, np.int32)
        turns[used] = visit(*np.divmod(index[used], depth))
        early = used & (turns < np.maximum.accumulate(turns, axis=1))
        self._late = np.asarray((early | ghost).any(axis=1))
        self._kept = np.union1d(index[used & ~ghost & self._late[:, None]], gather.asked)
        added = used & ~self._late[:, None]
        entries = np.append(index[added], self._kept)
        targets = np.append(self._rows(added), self.count + np.arange(len(self._kept)))
        weights = np.append(self._weights[added], np.ones(len(self._kept)))
        turns = np.append(turns[added], visit(*np.divmod(self._kept, depth)))
        order = np.argsort(turns, kind="stable")
        self._ends = np.cumsum(np.bincount(turns))
        self._terms: list[Array] = [entries[order], weights[order], targets[order]]
        self._depth = depth
        self._sums, self.done = np.zeros((self.count + len(self._kept), members)), True

    def needs(self, turn: int) -> bool:
        """Whether any term comes at a turn."""
        return turn < len(self._ends) and self._ends[turn] > self._start(turn)

    def add(self, turn: int, values: Array, column: int, row: int) -> None:
        """Add a turn's terms from ``values`` (columns, rows, members), which begin at those."""
        if self.needs(turn):
            own = slice(self._start(turn), self._ends[turn])
            entries, weights, targets = (each[own] for each in self._terms)
            columns, within = np.divmod(entries, self._depth)
            if len(entries) > values.shape[0] * values.shape[1]:  # each is wanted several times
                values = np.ascontiguousarray(values)
            held.accumulate(values, columns - column, within - row, weights, targets, self._sums)

    def result(self) -> Floats:
        """The sums (n, members), once the pass has ended. Collective."""
        return self.in_place() if self.places is None else self.in_place()[self.places]

    def in_place(self) -> Floats:
        """The same in their places among all the rows, of which the others are zero."""
        gather, index = self._gather, self._gather.index[self._late]
        sums, kept = np.split(self._sums, [self.count])
        ghosts = gather.answered(kept[np.searchsorted(self._kept, gather.asked)])
        place = np.where(index < 0, -1, np.searchsorted(self._kept, index))
        place = np.where(index < gather.owned, place, index - gather.owned + len(kept))
        sums[self._rows(self._late)] = rows.combine(kept, ghosts, place, self._weights[self._late])
        return sums

    def _rows(self, chosen: Bools) -> Ints:
        """The row of the result for each of the ``chosen`` sums or terms."""
        sums = np.nonzero(chosen)[0]
        return sums if self.places is None else self.places[sums]

    def _start(self, turn: int) -> int:
        return int(self._ends[turn - 1]) if turn else 0
