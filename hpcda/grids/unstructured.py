"""A list of points with no stated connections, as MPAS, ICON and finite elements have."""

from itertools import combinations

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.grids.points import MOST_NEIGHBOURS, Search
from hpcda.grids.scattered import ScatteredGrid

_SECTORS = 8
_CURVE_BITS = 24


class Triangles(ScatteredGrid):
    """Linear interpolation in Delaunay triangles.

    Of all the triangles of neighbours that hold a point, the Delaunay triangle has the least Σ
    weight · distance², so no mesh has to be built. A point is outside the grid if its neighbours do
    not surround it.
    """

    def _in_triangles(self, search: Search, points: Floats, near: Ints) -> tuple[Ints, Floats]:
        columns, weights = self._best_triangle(search, points, near)
        left = np.flatnonzero(np.isnan(weights[:, 0]))
        if len(left):  # the nearest few all lie to one side
            around = self._nearest_by_sector(search, points[left])
            columns[left], weights[left] = self._best_triangle(search, points[left], around)
        return columns, weights

    def _nearest_by_sector(self, search: Search, points: Floats) -> Ints:
        """Return the nearest column in each angular sector around each point: (p, sectors)."""
        _, near = search.neighbours(points, MOST_NEIGHBOURS)
        sector = np.floor(np.arctan2(*self._offsets(search, points, near)) * _SECTORS / (2 * np.pi))
        first = [np.argmax(sector % _SECTORS == each, axis=1) for each in range(_SECTORS)]
        return np.take_along_axis(near, np.stack(first, axis=1), axis=1)

    def _best_triangle(self, search: Search, points: Floats, near: Ints) -> tuple[Ints, Floats]:
        columns, weights = np.zeros((len(points), 4), np.int64), np.full((len(points), 4), np.nan)
        if near.shape[1] < 3:
            return columns, weights
        triangles = np.array(list(combinations(range(near.shape[1]), 3)))
        a, b = (offset[:, triangles] for offset in self._offsets(search, points, near))
        after, before = [1, 2, 0], [2, 0, 1]
        areas = a[..., after] * b[..., before] - a[..., before] * b[..., after]
        total, square = areas.sum(axis=2, keepdims=True), a * a + b * b
        with np.errstate(all="ignore"):
            shares = areas / np.where(np.abs(total) > 1e-9 * square[..., :1], total, np.nan)
            shares[np.abs(shares) < 1e-9] = 0.0
            cost = np.where((shares >= 0).all(axis=2), (shares * square).sum(axis=2), np.inf)
        best = np.argmin(cost, axis=1)
        hit = np.flatnonzero(np.isfinite(cost.min(axis=1)))
        chosen = shares[hit, best[hit]]
        columns[hit, :3] = near[hit[:, None], triangles[best[hit]]]
        weights[hit, :3], weights[hit, 3] = chosen / chosen.sum(axis=1, keepdims=True), 0.0
        return columns, weights


class UnstructuredGrid(Triangles):
    """A grid of shape (1, n), with linear interpolation in Delaunay triangles."""

    #: For the edges or vertices of a mesh, which are ordered by their nearest cell: where the
    #: points of each cell begin, and then their number.
    starts: Ints | None = None

    def _interpolate(self, search: Search, points: Floats, near: Ints) -> tuple[Ints, Floats]:
        return self._in_triangles(search, points, near)


def curve_order(y: Floats, x: Floats) -> Ints:
    """The order of points along a Hilbert curve, on which consecutive points are close."""
    top = (1 << _CURVE_BITS) - 1
    extent = max(np.nanmax(y) - np.nanmin(y), np.nanmax(x) - np.nanmin(x)) or 1.0
    j, i = (np.nan_to_num((c - np.nanmin(c)) / extent * top).astype(np.int64) for c in (y, x))
    place = np.zeros(len(x), np.int64)
    for bit in reversed(range(_CURVE_BITS)):
        right, upper = i >> bit & 1, j >> bit & 1
        place = place << 2 | (3 * right) ^ upper
        mirror = top * (right & ~upper)
        i, j = np.where(upper, i, j ^ mirror), np.where(upper, j, i ^ mirror)
    return np.lexsort((x, y, place))
