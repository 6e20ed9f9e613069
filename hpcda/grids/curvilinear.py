"""A logically rectangular grid with two-dimensional coordinates, as NEMO and WRF have."""

from collections.abc import Callable

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.grids.directions import dot, east_and_north, unit
from hpcda.grids.points import Patch, Search
from hpcda.grids.rectilinear import bilinear
from hpcda.grids.scattered import ScatteredGrid

#: The rows and columns from a point back to the first corner of each cell that it belongs to.
STEPS = ((0, 0), (0, 1), (1, 0), (1, 1))


class CurvilinearGrid(ScatteredGrid):
    """Bilinear interpolation within the quadrilateral that holds a point.

    Edges that meet are joined: the first and last column of a global grid, and the two halves
    of the last row of a tripolar one.
    """

    #: The axis of this grid (0 or 1) along which the model's x runs, and 1 or -1 for its direction.
    model_x: tuple[int, int] = (1, 1)

    def __init__(self, y: Floats, x: Floats, spherical: bool, tolerance: float = 0.0) -> None:
        super().__init__(y, x, spherical, tolerance)
        #: The rows of each face. A grid of one piece has one face.
        self.height = self.shape[0]
        #: Whether the first column follows the last; and the columns that lie beyond the last row.
        self._closed, self._fold = self._joins(lambda at: self.metric.embed(y.flat[at], x.flat[at]))

    def _joins(self, positions: Callable[[Ints], Floats]) -> tuple[bool, Ints | None]:
        def apart(these: Ints, those: Ints) -> float:
            gaps = self.metric.distance(positions(these), positions(those))
            return float(np.nanmedian(gaps)) if np.isfinite(gaps).any() else np.inf

        ny, nx = self.shape
        first, last = np.arange(ny) * nx, (ny - 1) * nx + np.arange(nx)
        # Two edges meet if they are within about one grid spacing of each other.
        east = first + nx - 1
        if min(ny, nx) < 4 or not apart(east, first) < 1.5 * apart(east, east - 1):
            return False, None
        folds = [np.roll(last[::-1], shift) for shift in (0, 1, -1)]
        fold = min(folds, key=lambda other: apart(last, other))
        return True, fold if apart(last, fold) < 1.5 * apart(last, last - nx) else None

    def axis_vectors(self, columns: Ints) -> Floats:
        """Return unit vectors (2, ..., 3) along the model's x and y axes at columns on the sphere.

        The y axis is the one that lies to the left of x. Where the neighbours give no direction,
        as on land that has no coordinates, the axes point east and north.
        """
        axis, sign = self.model_x
        x, y = sign * self._tangent(columns, axis), self._tangent(columns, 1 - axis)
        y = y * np.sign(dot(np.cross(x, y), self._points.positions(columns)))
        vectors = np.stack([x, y])
        if (lost := ~np.isfinite(vectors).all(axis=(0, -1))).any():
            vectors[:, lost] = east_and_north(*self.coordinates(columns[lost]))
        return vectors

    def _tangent(self, columns: Ints, axis: int) -> Floats:
        """The direction in which an index grows, by differences of second order within a face."""
        nx = self.shape[1]
        index, length = (columns % nx, nx) if axis else (columns // nx % self.height, self.height)
        steps = np.arange(-2, 3).reshape(-1, *[1] * columns.ndim)
        within = (index + steps >= 0) & (index + steps < length)
        line = self._points.positions(columns + steps * within * (1 if axis else nx))
        line[~within] = np.nan
        up = unit(line[2])
        line = line - line[2]
        far_back, back, _, ahead, far_ahead = line - dot(line, up) * up
        tangent = unit(ahead - back)
        for other in (4 * ahead - far_ahead, far_back - 4 * back, ahead, -back):
            tangent = np.where(np.isnan(tangent), unit(other), tangent)
        return tangent

    def _interpolate(self, search: Search, points: Floats, near: Ints) -> tuple[Ints, Floats]:
        columns, weights = np.zeros((len(points), 4), np.int64), np.full((len(points), 4), np.nan)
        left = np.arange(len(points))
        if isinstance(search, Patch):
            search.include(np.array([self._cell(np.unique(near), *step) for step in STEPS]))
        # In a skewed grid the nearest column need not be a corner of the right cell.
        for rank in range(near.shape[1]):
            for down, back in STEPS:
                cell = self._cell(near[left, rank], down, back)
                u, v = self._position_in_cell(*self._offsets(search, points[left], cell))
                hit = (u >= 0) & (u <= 1) & (v >= 0) & (v <= 1)
                columns[left[hit]], weights[left[hit]] = cell[hit], bilinear(u[hit], v[hit])
                left = left[~hit]
                if not len(left):
                    return columns, weights
        return columns, weights

    def _cell(self, columns: Ints, down: int, back: int) -> Ints:
        """The corners (p, 4) of the cell that starts so many rows and columns before each one."""
        ny, nx = self.shape
        j, i = np.divmod(columns, nx)
        first = j - j % self.height
        j = np.clip(j - down, first, first + self.height - 2 + (self._fold is not None))
        i = (i - back) % (nx - 1 + self._closed)
        j, i = j[:, None] + [0, 0, 1, 1], (i[:, None] + [0, 1, 0, 1]) % nx
        return j * nx + i if self._fold is None else np.where(j < ny, j * nx + i, self._fold[i])

    def _position_in_cell(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """Find where each point lies within its cell, as fractions (u, v) of the cell's sides.

        ``a`` and ``b`` (p, 4) are the corners' coordinates relative to the point. u is NaN where
        the bilinear map cannot be inverted.
        """
        z = a + 1j * b
        start, along, across = z[:, 0], z[:, 1] - z[:, 0], z[:, 2] - z[:, 0]
        twist = z[:, 3] - z[:, 2] - along
        u, v = np.full((2, len(z)), 0.5)
        with np.errstate(all="ignore"):
            for _ in range(7):  # Newton's method. The count is fixed, so no point affects another.
                du, dv = along + v * twist, across + u * twist
                miss = start + u * du + v * across
                area = _cross(du, dv)
                u, v = u - _cross(miss, dv) / area, v - _cross(du, miss) / area
            u[~(np.abs(miss) <= 1e-6 * (np.abs(du) + np.abs(dv)))] = np.nan
            for share, side in ((u, du), (v, dv)):
                margin = np.clip(self.tolerance / np.abs(side), 1e-9, 0.01)
                share[np.abs(share) <= margin] = 0.0
                share[np.abs(share - 1) <= margin] = 1.0
        return u, v


def _cross(first: Floats, second: Floats) -> Floats:
    return first.real * second.imag - first.imag * second.real
