"""Subdomains, which the settings fix, and their assignment to ranks.

Every grid is a rectangle of columns (ny, nx); a line or a list of points has ny = 1. A column's
global index is ``y * nx + x``, and subdomains are numbered the same way. Each rank owns one
rectangle of whole subdomains, its box, which may be empty.
"""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.errors import log
from hpcda.parallel.world import World


class Box(NamedTuple):
    """Rows ``y0:y1`` and columns ``x0:x1``."""

    y0: int
    y1: int
    x0: int
    x1: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.y1 - self.y0, self.x1 - self.x0

    @property
    def size(self) -> int:
        return (self.y1 - self.y0) * (self.x1 - self.x0)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.y0, self.y1), slice(self.x0, self.x1)

    def meets(self, other: "Box") -> bool:
        """Whether they share a cell."""
        along_y = max(self.y0, other.y0) < min(self.y1, other.y1)
        return along_y and max(self.x0, other.x0) < min(self.x1, other.x1)


class Tiling:
    """A grid of ``shape`` cut into subdomains of ``size``; the last on each axis may be smaller."""

    def __init__(self, shape: tuple[int, int], size: tuple[int, int]) -> None:
        self.shape = shape
        self.size = (min(size[0], shape[0]), min(size[1], shape[1]))
        self.counts = (-(-shape[0] // self.size[0]), -(-shape[1] // self.size[1]))
        self.count = self.counts[0] * self.counts[1]

    def stretched(self, shape: tuple[int, int]) -> "Tiling":
        """The same subdomains on a staggered grid: the last ones gain or lose its edge."""
        other = copy.copy(self)
        other.shape = shape
        return other

    def edges(self, axis: int) -> Ints:
        """Where each subdomain starts along an axis, then the axis's length."""
        starts = np.minimum(np.arange(self.counts[axis]) * self.size[axis], self.shape[axis])
        return np.append(starts, self.shape[axis])

    def cells(self) -> Ints:
        """The number of columns in each subdomain, shaped ``counts``."""
        return np.outer(np.diff(self.edges(0)), np.diff(self.edges(1)))

    def subdomain(self, columns: Ints) -> Ints:
        """The subdomain that holds each global column."""
        y, x = np.divmod(columns, self.shape[1])
        row = np.minimum(y // self.size[0], self.counts[0] - 1)
        return row * self.counts[1] + np.minimum(x // self.size[1], self.counts[1] - 1)


class Decomposition:
    """Which rank owns which subdomains. Building one needs no communication.

    ``work`` (shaped ``tiling.counts``, the same on every rank) is what to balance; by default
    the number of columns. A rank works out only those boxes that it asks about.
    """

    def __init__(self, world: World, tiling: Tiling, work: Floats | None = None) -> None:
        self._place(world, tiling, _Bisection(tiling, world.size, work))

    def stretched(self, shape: tuple[int, int]) -> "Decomposition":
        """The same owners on a staggered grid of ``shape``."""
        return self.with_tiling(self.tiling.stretched(shape))

    def with_tiling(self, tiling: Tiling) -> "Decomposition":
        """The same owners for as many subdomains of another grid."""
        other = object.__new__(Decomposition)
        other._place(self.world, tiling, self._bisection)
        return other

    def _place(self, world: World, tiling: Tiling, bisection: "_Bisection") -> None:
        self.world, self.tiling, self.shape = world, tiling, tiling.shape
        self._bisection, self._edges = bisection, (tiling.edges(0), tiling.edges(1))
        self.box = self.box_of(world.rank)

    def _columns_of(self, tiles: Box) -> Box:
        ys, xs = self._edges
        return Box(int(ys[tiles.y0]), int(ys[tiles.y1]), int(xs[tiles.x0]), int(xs[tiles.x1]))

    def box_of(self, rank: int) -> Box:
        """The box of any rank."""
        return self._columns_of(self._bisection.of_rank(rank))

    def meeting(self, box: Box) -> list[tuple[int, Box]]:
        """The ranks that own some of a box of columns, ascending, each with its own box."""
        found = self._bisection.leaves(lambda tiles, _: self._columns_of(tiles).meets(box))
        return [(rank, self._columns_of(tiles)) for rank, tiles in found]

    @cached_property
    def columns(self) -> Ints:
        """The global index of each column of this rank's box, in storage order."""
        return _indices(self.box, self.shape[1])

    @cached_property
    def subdomains(self) -> Ints:
        """This rank's subdomains, ascending."""
        return _indices(self._bisection.of_rank(self.world.rank), self.tiling.counts[1])

    def owners(self, subdomains: Ints) -> Ints:
        """The rank that owns each of some subdomains."""
        return self._bisection.owners(subdomains)

    def warn_if_idle(self) -> None:
        """Collective."""
        if idle := int(self.world.reduce(int(not len(self.subdomains)), "sum")):
            log.warning(
                "%d of %d ranks sit idle, since the grid has %d subdomains. Use fewer ranks, or "
                "a smaller subdomains.size.",
                *(idle, self.world.size, self.tiling.count),
            )

    def by_subdomain(self, own: Floats) -> Floats:
        """Every subdomain's number, from those of this rank's. Collective."""
        whole = np.zeros(self.tiling.count)
        whole[self.subdomains] = own
        return self.world.reduce(whole, "sum")  # exact: one rank has each term

    def owner(self, columns: Ints) -> Ints:
        """The rank that owns each global column."""
        return self.owners(self.tiling.subdomain(columns))

    def holds(self, columns: Ints) -> Bools:
        """Whether each global column is in this rank's box."""
        y, x = np.divmod(columns, self.shape[1])
        return (y >= self.box.y0) & (y < self.box.y1) & (x >= self.box.x0) & (x < self.box.x1)

    def local(self, columns: Ints) -> Ints:
        """Where global columns of this rank's box stand in its storage order."""
        y, x = np.divmod(columns, self.shape[1])
        return (y - self.box.y0) * self.box.shape[1] + (x - self.box.x0)


def _indices(box: Box, width: int) -> Ints:
    return (np.arange(box.y0, box.y1)[:, None] * width + np.arange(box.x0, box.x1)).ravel()


class _Bisection:
    """Rectangles of subdomains by recursive bisection of ``work``; a cut is made when it is needed.

    No rank gets more than twice an equal share of the columns, unless whole subdomains leave no
    choice.
    """

    def __init__(self, tiling: Tiling, ranks: int, work: Floats | None) -> None:
        cells = tiling.cells().astype(float)
        self._loads = np.stack([cells if work is None else work, cells, np.ones_like(cells)])
        self._limit, self._ranks = 2 * cells.sum() / ranks, range(ranks)
        self._cuts: dict[Box, tuple[int, int, int]] = {}
        self._owners = np.full(tiling.counts, -1)

    def of_rank(self, rank: int) -> Box:
        found = dict(self.leaves(lambda _, ranks: rank in ranks))
        return found.get(rank, Box(0, 0, 0, 0))

    def owners(self, subdomains: Ints) -> Ints:
        known = self._owners.reshape(-1)
        if (unknown := known[subdomains] < 0).any():
            wanted = np.zeros(self._owners.shape, bool)
            wanted.flat[subdomains[unknown]] = True
            for rank, box in self.leaves(lambda box, _: bool(wanted[box.slices].any())):
                self._owners[box.slices] = rank
        return known[subdomains]

    def leaves(self, wanted: Callable[[Box, range], bool]) -> Iterator[tuple[int, Box]]:
        """The ranks and rectangles that are ``wanted``, as is every half that holds them."""
        ny, nx = self._owners.shape
        halves = [(Box(0, ny, 0, nx), self._ranks)]
        while halves:
            box, ranks = halves.pop()
            if not wanted(box, ranks):
                continue
            if len(ranks) == 1 or box.size == 1:
                yield ranks[0], box
                continue
            if box not in self._cuts:
                self._cuts[box] = _best_cut(self._loads[:, *box.slices], len(ranks), self._limit)
            axis, cut, first = self._cuts[box]
            if axis == 0:
                low, high = box._replace(y1=box.y0 + cut), box._replace(y0=box.y0 + cut)
            else:
                low, high = box._replace(x1=box.x0 + cut), box._replace(x0=box.x0 + cut)
            halves += [(high, ranks[first:]), (low, ranks[:first])]


def _best_cut(loads: Floats, ranks: int, limit: float) -> tuple[int, int, int]:
    """The axis, the subdomains before the cut and the ranks that get them.

    ``loads`` is (3, ny, nx): work, columns and ones.
    """
    candidates = []
    for axis in (0, 1):
        totals = np.cumsum(loads.sum(axis=2 - axis), axis=1)
        low, high = totals[:, :-1], totals[:, -1:] - totals[:, :-1]
        if low.size == 0:
            continue
        for first in {ranks // 2, ranks - ranks // 2}:
            # A side cannot use more ranks than it has subdomains.
            low_each = low[:2] / np.minimum(first, low[2])
            high_each = high[:2] / np.minimum(ranks - first, high[2])
            work, columns = np.maximum(low_each, high_each)
            # Later cuts are not exact, so a side that will be cut again keeps a margin.
            excess = np.maximum(columns / (limit if ranks == 2 else 0.8 * limit), 1.0)
            # Cutting across the longer side keeps boxes square and halos short.
            work = work * (1.0 if loads.shape[1 + axis] >= loads.shape[2 - axis] else 1.03)
            best = int(np.lexsort((columns, work, excess))[0])
            candidates.append((excess[best], work[best], axis, best + 1, first))
    return min(candidates)[2:]
