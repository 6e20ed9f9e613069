"""The base of curvilinear and unstructured grids, which list every column's coordinates."""

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.grids import points as storage
from hpcda.grids.metric import EARTH_RADIUS_KM, Metric
from hpcda.grids.points import HeldPoints, Reader, Search, StoredPoints
from hpcda.grids.protocol import Located

#: Points that are searched for at once, which bounds the temporary arrays.
_BATCH = 4096


class ScatteredGrid:
    """A grid with columns at ``y`` and ``x`` (ny, nx).

    A column with a NaN coordinate takes no part in interpolation. ``tolerance`` is the precision of
    the coordinates, in their own units.
    """

    def __init__(self, y: Floats, x: Floats, spherical: bool, tolerance: float = 0.0) -> None:
        self.shape = (y.shape[0], y.shape[1])
        self.metric = Metric(spherical)
        self.tolerance = np.radians(tolerance) * EARTH_RADIUS_KM if spherical else tolerance
        known = np.isfinite(y) & np.isfinite(x)
        #: The lowest and highest y, and the lowest and highest x.
        self.extent = [
            (a.min(where=known, initial=np.inf), a.max(where=known, initial=-np.inf))
            for a in (y, x)
        ]
        #: Where each run of columns without a position starts and stops.
        self._gaps = np.flatnonzero(np.diff(known.ravel(), prepend=True, append=True))
        self._bounding_box = self._box_around(y.ravel(), x.ravel())
        self._points: HeldPoints | StoredPoints = HeldPoints(y, x, self.metric)

    def release_coordinates(self, reader: Reader) -> None:
        """Stop holding the coordinates if there are many, since ``reader`` can give them again."""
        if isinstance(self._points, HeldPoints) and np.prod(self.shape) > storage.MOST_HELD:
            y, x = (each.reshape(self.shape) for each in (self._points.y, self._points.x))
            self._points = StoredPoints(y, x, self.metric, reader, self._gaps)

    def has_position(self, columns: Ints) -> Bools:
        """Tell which columns have coordinates."""
        return storage.outside_runs(self._gaps, columns)

    def coordinates(self, columns: Ints) -> tuple[Floats, Floats]:
        if len(self._gaps):
            # A column with no position borrows a neighbour's, so that distances stay finite.
            start = self._gaps[np.searchsorted(self._gaps, columns, side="right") - 1]
            other = np.where(start > 0, start - 1, self._gaps[1])
            columns = np.where(self.has_position(columns), columns, other)
        return self._points.read(columns)

    def locate(self, y: Floats, x: Floats) -> Located:
        count = len(y)
        found = Located(
            np.zeros(count, bool),
            np.zeros(count, np.int64),
            np.zeros((count, 4), np.int64),
            np.zeros((count, 4)),
        )
        (low, high), points = self._bounding_box, self.metric.embed(y, x)
        # The search is slowest for points that it cannot place, so skip the distant ones.
        in_box = np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
        for group, search in self._points.searches(points[in_box]):
            for start in range(0, len(group), _BATCH):
                part = in_box[group[start : start + _BATCH]]
                found.nearest[part], found.columns[part], weights = self._place(
                    search, points[part]
                )
                found.inside[part] = np.isfinite(weights[:, 0])
                found.weights[part] = np.nan_to_num(weights)
        if self.metric.spherical:
            found.inside[np.abs(y) > 90] = False
        return found

    def nearest(self, y: Floats, x: Floats) -> Ints:
        """Return the column that is nearest to each point with finite coordinates."""
        columns, points = np.zeros(len(y), np.int64), self.metric.embed(y, x)
        for group, search in self._points.searches(points):
            columns[group] = search.neighbours(points[group], 1)[1][:, 0]
        return columns

    def _place(self, search: Search, points: Floats) -> tuple[Ints, Ints, Floats]:
        """Return the nearest column of each point (p, 3), with the columns and weights (p, 4)."""
        distance, near = search.neighbours(points, 8)
        columns, weights = self._interpolate(search, points, near)
        on_column = distance[:, 0] <= self.tolerance
        columns[on_column], weights[on_column] = near[on_column, :1], (1.0, 0.0, 0.0, 0.0)
        return near[:, 0], columns, weights

    def _interpolate(self, search: Search, points: Floats, near: Ints) -> tuple[Ints, Floats]:
        """Return the columns and weights (p, 4) that interpolate to points (p, 3).

        ``near`` (p, k) lists each point's nearest columns. The weights are NaN outside the grid.
        """
        raise NotImplementedError

    def _box_around(self, y: Floats, x: Floats) -> tuple[Floats, Floats]:
        """The corners of a box around the columns, with room for the globe to bulge."""
        low, high = np.full((2, 3), np.nan)
        for start in range(0, len(y), 16 * _BATCH):
            part = self.metric.embed(*(each[start : start + 16 * _BATCH] for each in (y, x)))
            part = np.vstack([part[np.isfinite(part).all(axis=1)], low, high])
            low, high = np.fmin.reduce(part), np.fmax.reduce(part)
        margin = 0.2 * (high - low).max() + self.tolerance
        return low - margin, high + margin

    def _offsets(self, search: Search, points: Floats, columns: Ints) -> tuple[Floats, Floats]:
        return self._on_plane(points, search.positions(columns))

    def _on_plane(self, points: Floats, positions: Floats) -> tuple[Floats, Floats]:
        """Where ``positions`` (p, k, 3) lie on a plane whose origin is each point.

        On the sphere this is the gnomonic projection, which keeps great circles straight and is
        regular at the poles. The far hemisphere is NaN.
        """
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
