"""The coordinates of a grid's columns, and the search for the columns nearest to a point.

A small grid holds all its coordinates. A large one holds only a ball around each block of columns,
and reads the blocks that a search needs from the file again.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.grids.metric import Metric

#: Gives the y and x of columns (n,), with NaN for a column that has no position.
Reader = Callable[[Ints], tuple[Floats, Floats]]

#: The most columns whose coordinates a rank holds. With their tree they take about 25 MB.
MOST_HELD = 1 << 18
#: The most neighbours that a search asks for.
MOST_NEIGHBOURS = 64
_BLOCK = 256
#: Further neighbours that are looked at, so that columns at one distance come in a fixed order.
_SPARE = 8


class HeldPoints:
    """All the coordinates (ny, nx) of a grid."""

    def __init__(self, y: Floats, x: Floats, metric: Metric) -> None:
        self.metric, self.y, self.x = metric, y.ravel(), x.ravel()

    def read(self, columns: Ints) -> tuple[Floats, Floats]:
        """Return the y and x of columns, in any shape. They are NaN where there is no position."""
        return self.y[columns], self.x[columns]

    def positions(self, columns: Ints) -> Floats:
        """The same as :meth:`read`, as positions (..., 3)."""
        return self._positions[columns]

    def searches(self, points: Floats) -> Iterator[tuple[Ints, "Search"]]:
        """Divide points (p, 3) into groups, each with a search that serves it."""
        yield np.arange(len(points)), self

    def neighbours(self, points: Floats, count: int) -> tuple[Floats, Ints]:
        """Return the distances to the nearest ``count`` columns at most, and those columns."""
        tree, columns = self._tree
        distance, index = tree.query(points, k=list(range(1, min(count, len(columns)) + 1)))
        return distance, columns[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return HeldPoints, (self.y, self.x, self.metric)  # a rank builds the tree if it needs one

    @cached_property
    def _positions(self) -> Floats:
        return _embed(self.metric, self.y, self.x)

    @cached_property
    def _tree(self) -> tuple[Any, Ints]:
        columns = np.flatnonzero(np.isfinite(self._positions[:, 0]))
        return _tree(self._positions[columns]), columns


class StoredPoints:
    """The coordinates (ny, nx) of a large grid, which ``reader`` can read again.

    ``gaps`` holds the start and the stop of each run of columns that have no position.
    """

    def __init__(self, y: Floats, x: Floats, metric: Metric, reader: Reader, gaps: Ints) -> None:
        self._gaps = gaps
        self.metric, self._reader, self._shape = metric, reader, y.shape
        height = min(int(_BLOCK**0.5), len(y))
        self._block = height, _BLOCK // height
        self._across = -(-y.shape[1] // self._block[1])
        count = -(-len(y) // height) * self._across
        step, y, x = MOST_HELD // _BLOCK or 1, y.ravel(), x.ravel()
        balls = []
        for start in range(0, count, step):
            columns = self._columns(np.arange(start, min(start + step, count)))
            positions = _embed(metric, np.where(columns < 0, np.nan, y[columns]), x[columns])
            low, high = np.fmin.reduce(positions, axis=1), np.fmax.reduce(positions, axis=1)
            radius = np.fmax.reduce(_length(positions - (low + high)[:, None] / 2), axis=1)
            balls.append(((low + high) / 2, radius, np.isfinite(positions[..., 0]).sum(axis=1)))
        centres, radii, sizes = map(np.concatenate, zip(*balls, strict=True))
        self._blocks = np.flatnonzero(sizes)
        self._centres, self._radii, self._sizes = (a[self._blocks] for a in (centres, radii, sizes))

    def read(self, columns: Ints) -> tuple[Floats, Floats]:
        """Return the y and x of columns, in any shape. They are NaN where there is no position."""
        if not columns.size:
            return np.zeros(columns.shape), np.zeros(columns.shape)
        known = outside_runs(self._gaps, columns)
        y, x = (each.reshape(columns.shape) for each in self._reader(columns.ravel()))
        return np.where(known, y, np.nan), np.where(known, x, np.nan)

    def positions(self, columns: Ints) -> Floats:
        """The same as :meth:`read`, as positions (..., 3)."""
        return _embed(self.metric, *self.read(columns))

    def searches(self, points: Floats) -> Iterator[tuple[Ints, "Search"]]:
        """Divide points (p, 3) into groups, each with a search that serves it."""
        if not len(points):
            return
        wanted = MOST_NEIGHBOURS + _SPARE
        nearest = list(range(1, min(8, len(self._blocks)) + 1))
        distance, home = _tree(self._centres).query(points, k=nearest)
        # All of these blocks lie within the reach, so it holds enough columns if they do.
        reaches = np.maximum.accumulate(distance + self._radii[home], axis=1)
        enough = np.cumsum(self._sizes[home], axis=1) >= wanted
        reach = np.where(enough, reaches, np.inf).min(axis=1) * (1 + 1e-9)
        waiting = [np.argsort(home[:, 0], kind="stable")]
        while waiting:
            group = waiting.pop()
            gap = _tree(points[group]).query(self._centres)[0] - self._radii
            blocks = self._blocks[gap <= reach[group].max()]
            homes = home[group[[0, -1]], 0]
            if len(blocks) * _BLOCK > MOST_HELD // 2 and homes[0] != homes[1]:
                waiting += np.array_split(group, 2)
            else:
                columns = np.sort(self._columns(blocks), axis=None)
                yield group, Patch(self, columns[columns >= 0])

    def _columns(self, blocks: Ints) -> Ints:
        """The columns (blocks, size) of some blocks, with -1 beyond the grid's edges."""
        (ny, nx), (height, width) = self._shape, self._block
        j = (blocks // self._across * height)[:, None, None] + np.arange(height)[:, None]
        i = (blocks % self._across * width)[:, None, None] + np.arange(width)
        return np.where((j < ny) & (i < nx), j * nx + i, -1).reshape(len(blocks), -1)


class Patch:
    """The part of a large grid around some points. Its answers do not depend on which part."""

    def __init__(self, points: StoredPoints, columns: Ints) -> None:
        self._points, self._columns, self._positions = points, columns, points.positions(columns)
        known = np.isfinite(self._positions[:, 0])
        self._tree, self._searched = _tree(self._positions[known]), columns[known]

    def include(self, columns: Ints) -> None:
        """Read the positions of further columns, all at once, since they may be asked for."""
        if len(new := np.setdiff1d(columns, self._columns)):
            places = np.searchsorted(self._columns, new)
            self._positions = np.insert(self._positions, places, self._points.positions(new), 0)
            self._columns = np.insert(self._columns, places, new)

    def positions(self, columns: Ints) -> Floats:
        """Return the positions (..., 3) of columns. Those outside the patch are read."""
        index = np.minimum(np.searchsorted(self._columns, columns), len(self._columns) - 1)
        positions, outside = self._positions[index], self._columns[index] != columns
        positions[outside] = self._points.positions(columns[outside])
        return positions

    def neighbours(self, points: Floats, count: int) -> tuple[Floats, Ints]:
        """Return the distances to the nearest ``count`` columns at most, and those columns."""
        ranks = list(range(1, min(count + _SPARE, len(self._searched)) + 1))
        distance, index = self._tree.query(points, k=ranks)
        order = np.lexsort((index, distance))[:, :count]
        distance, index = (np.take_along_axis(each, order, axis=1) for each in (distance, index))
        return distance, self._searched[index]


Search = HeldPoints | Patch


def outside_runs(ends: Ints, columns: Ints) -> Bools:
    """Tell which columns lie in none of the runs whose starts and stops are ``ends``."""
    return np.asarray(np.searchsorted(ends, columns, side="right") % 2 == 0)


def _embed(metric: Metric, y: Floats, x: Floats) -> Floats:
    positions = metric.embed(y, x)
    positions[~np.isfinite(y + x)] = np.nan
    return positions


def _length(vectors: Floats) -> Floats:
    return np.sqrt(np.square(vectors).sum(axis=-1))


def _tree(positions: Floats) -> Any:
    from scipy.spatial import KDTree

    return KDTree(positions, balanced_tree=False)
