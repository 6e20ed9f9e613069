"""The base of curvilinear and unstructured grids, which list every column's coordinates."""

from functools import cached_property
from typing import Any

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.grids.metric import EARTH_RADIUS_KM, Metric
from hpcda.grids.protocol import Located

#: Points that are searched for at once, which bounds the temporary arrays.
_BATCH = 4096


class ScatteredGrid:
    """A grid with columns at ``y`` and ``x`` (ny, nx). Every rank holds all the coordinates.

    A column with a NaN coordinate takes no part in interpolation. ``tolerance`` is the precision of
    the coordinates, in their own units.
    """

    def __init__(self, y: Floats, x: Floats, spherical: bool, tolerance: float = 0.0) -> None:
        self.shape = (y.shape[0], y.shape[1])
        self.metric = Metric(spherical)
        self.known = (np.isfinite(y) & np.isfinite(x)).ravel()
        # A column with no position borrows a neighbour's, so that distances stay finite.
        substitute = np.where(self.known, np.arange(y.size), np.argmax(self.known))
        substitute = np.maximum.accumulate(substitute)
        self._y, self._x = y.ravel()[substitute], x.ravel()[substitute]
        self.tolerance = np.radians(tolerance) * EARTH_RADIUS_KM if spherical else tolerance

    def coordinates(self, columns: Ints) -> tuple[Floats, Floats]:
        return self._y[columns], self._x[columns]

    def locate(self, y: Floats, x: Floats) -> Located:
        count = len(y)
        found = Located(
            np.zeros(count, bool),
            np.zeros(count, np.int64),
            np.zeros((count, 4), np.int64),
            np.zeros((count, 4)),
        )
        low, high = self._bounding_box
        for start in range(0, count, _BATCH):
            points = self.metric.embed(y[start : start + _BATCH], x[start : start + _BATCH])
            # The search is slowest for points that it cannot place, so skip the distant ones.
            in_box = np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
            if not len(in_box):
                continue
            part, points = start + in_box, points[in_box]
            distance, near = self._neighbours(points, 8)
            columns, weights = self._interpolate(points, near)
            on_column = distance[:, 0] <= self.tolerance
            columns[on_column], weights[on_column] = near[on_column, :1], (1.0, 0.0, 0.0, 0.0)
            found.inside[part] = np.isfinite(weights[:, 0])
            found.nearest[part], found.columns[part] = near[:, 0], columns
            found.weights[part] = np.nan_to_num(weights)
        if self.metric.spherical:
            found.inside[np.abs(y) > 90] = False
        return found

    def _interpolate(self, points: Floats, near: Ints) -> tuple[Ints, Floats]:
        """Return the columns and weights (p, 4) that interpolate to points (p, 3).

        ``near`` (p, k) lists each point's nearest columns. The weights are NaN outside the grid.
        """
        raise NotImplementedError

    @cached_property
    def _positions(self) -> Floats:
        positions = self.metric.embed(self._y, self._x)
        positions[~self.known] = np.nan
        return positions

    @cached_property
    def _bounding_box(self) -> tuple[Floats, Floats]:
        """The corners of a box around the columns, with room for the globe to bulge."""
        low, high = np.nanmin(self._positions, axis=0), np.nanmax(self._positions, axis=0)
        margin = 0.2 * (high - low).max() + self.tolerance
        return low - margin, high + margin

    @cached_property
    def _tree(self) -> tuple[Any, Ints]:
        from scipy.spatial import KDTree

        columns = np.flatnonzero(self.known)
        return KDTree(self._positions[columns], balanced_tree=False), columns

    def _neighbours(self, points: Floats, count: int) -> tuple[Floats, Ints]:
        """Return the distances to the nearest ``count`` columns at most, and those columns."""
        tree, columns = self._tree
        distance, index = tree.query(points, k=list(range(1, min(count, len(columns)) + 1)))
        return distance, columns[index]

    def _offsets(self, points: Floats, columns: Ints) -> tuple[Floats, Floats]:
        """Where ``columns`` (p, k) lie on a plane whose origin is each point.

        On the sphere this is the gnomonic projection, which keeps great circles straight and is
        regular at the poles. The far hemisphere is NaN.
        """
        positions = self._positions[columns]
        if not self.metric.spherical:
            return positions[..., 0] - points[:, :1], positions[..., 1] - points[:, 1:2]
        up = points / EARTH_RADIUS_KM
        first = np.cross(up, np.eye(3)[np.argmin(np.abs(up), axis=1)])
        first /= np.sqrt(np.square(first).sum(axis=1, keepdims=True))
        a, b, height = (
            (positions * axis[:, None]).sum(axis=2) for axis in (first, np.cross(up, first), up)
        )
        scale = EARTH_RADIUS_KM / np.where(height > 0, height, np.nan)
        return a * scale, b * scale
