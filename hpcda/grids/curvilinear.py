"""A logically rectangular grid with two-dimensional coordinates, as NEMO and WRF have."""

from functools import cached_property

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.grids.scattered import ScatteredGrid


class CurvilinearGrid(ScatteredGrid):
    """Bilinear interpolation within the quadrilateral that holds a point.

    Edges that meet are joined: the first and last column of a global grid, and the two halves
    of the last row of a tripolar one.
    """

    @cached_property
    def _corners(self) -> Ints:
        """The grid column at each cell corner. Where edges are joined, a column or row is added."""
        corners = np.arange(self.shape[0] * self.shape[1]).reshape(self.shape)
        if min(self.shape) < 4:
            return corners
        if self._adjoins(corners[:, -1], corners[:, -2], corners[:, 0]):
            last = corners[-1]
            folds = [np.roll(last[::-1], shift) for shift in (0, 1, -1)]
            fold = min(folds, key=lambda other: self._median_distance(last, other))
            if self._adjoins(last, corners[-2], fold):
                corners = np.vstack([corners, fold])
            corners = np.hstack([corners, corners[:, :1]])
        return corners

    def _median_distance(self, these: Ints, those: Ints) -> float:
        gaps = self.metric.distance(self._positions[these], self._positions[those])
        return float(np.nanmedian(gaps)) if np.isfinite(gaps).any() else np.inf

    def _adjoins(self, edge: Ints, inner: Ints, other: Ints) -> bool:
        """Tell whether ``other`` lies within about one grid spacing of an ``edge`` of the grid.

        ``inner`` is the line of points next to the edge, which gives the spacing.
        """
        return self._median_distance(edge, other) < 1.5 * self._median_distance(edge, inner)

    def _interpolate(self, points: Floats, near: Ints) -> tuple[Ints, Floats]:
        columns, weights = np.zeros((len(points), 4), np.int64), np.full((len(points), 4), np.nan)
        corners = self._corners
        rows, width = corners.shape[0] - 1, corners.shape[1] - 1
        left = np.arange(len(points))
        # In a skewed grid the nearest column need not be a corner of the right cell.
        for rank in range(near.shape[1]):
            for down, back in ((0, 0), (0, 1), (1, 0), (1, 1)):
                j, i = np.divmod(near[left, rank], self.shape[1])
                j, i = np.clip(j - down, 0, rows - 1), (i - back) % width
                cell = np.stack([corners[j + b, i + a] for b in (0, 1) for a in (0, 1)], axis=1)
                u, v = self._position_in_cell(*self._offsets(points[left], cell))
                hit = (u >= 0) & (u <= 1) & (v >= 0) & (v <= 1)
                u, v = u[hit], v[hit]
                columns[left[hit]] = cell[hit]
                weights[left[hit]] = np.stack(
                    [(1 - v) * (1 - u), (1 - v) * u, v * (1 - u), v * u], axis=1
                )
                left = left[~hit]
                if not len(left):
                    return columns, weights
        return columns, weights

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
