"""A grid that is the product of two axes."""

from dataclasses import dataclass

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.grids.metric import Metric
from hpcda.grids.protocol import Located

#: A cell that is so many times wider than its neighbours is a gap in the grid.
_GAP = 5


@dataclass(frozen=True, eq=False)
class Axis:
    """Ascending coordinates. With a ``period``, the first point follows the last."""

    points: Floats
    period: float = 0.0
    #: The precision of the coordinates. A value this close to a point counts as lying on it.
    tolerance: float = 0.0

    def bracket(self, values: Floats) -> tuple[Bools, Ints, Ints, Floats]:
        """Find the two points of the axis that lie on either side of each value.

        Returns whether the value is within the axis, the indices of the lower and the upper point,
        and the upper point's weight in linear interpolation.
        """
        points, count = self.points, len(self.points)
        if count == 1:
            zero = np.zeros(len(values), np.int64)
            return np.ones(len(values), bool), zero, zero, np.zeros(len(values))
        if self.period:
            end = points[0] + self.period
            values = np.clip(wrapped(values, points[0], self.period), points[0], end)
            if points[-1] < end:  # else the file repeats its first point
                points = np.append(points, end)
        low = np.clip(np.searchsorted(points, values, side="right") - 1, 0, len(points) - 2)
        weight = fraction(values, points[low], points[low + 1], self.tolerance)
        return (weight >= 0) & (weight <= 1), low, (low + 1) % count, weight


def in_gap(axis: Axis, low: Ints, weight: Floats) -> Bools:
    """Tell which values lie between two points where the axis has left out a stretch.

    ``low`` and ``weight`` are those of :meth:`Axis.bracket`. Such a cell is many times wider than
    the two cells on either side of it.
    """
    widths = np.diff(axis.points, append=axis.points[0] + axis.period)
    if len(widths) < 4:
        return np.zeros(len(low), bool)
    around = np.pad(np.maximum(widths, 0), 2, mode="wrap" if axis.period else "constant")
    widest = np.max([around[start : start + len(widths)] for start in (0, 1, 3, 4)], axis=0)
    return (widths > _GAP * widest)[low] & (weight > 0) & (weight < 1)


def wrapped(values: Floats, start: float, period: float) -> Floats:
    """Shift ``values`` by whole periods, to between ``start`` and ``start + period``."""
    return values - period * np.floor((values - start) / period)


def bilinear(u: Floats, v: Floats) -> Floats:
    """The weights (p, 4) of a cell's corners, at the fractions ``u`` along it and ``v`` up it."""
    return np.stack([(1 - v) * (1 - u), (1 - v) * u, v * (1 - u), v * u], axis=1)


def fraction(values: Floats, low: Floats, high: Floats, tolerance: float | Floats) -> Floats:
    """Return the fraction of the way from ``low`` to ``high`` at which each value lies.

    It is exactly 0 or 1 for a value within ``tolerance`` of an end.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        weight = (values - low) / (high - low)
    to_low, to_high = np.abs(values - low), np.abs(values - high)
    weight[to_low <= tolerance] = 0.0
    weight[(to_high <= tolerance) & (to_high < to_low)] = 1.0
    return weight


class RectilinearGrid:
    """Bilinear interpolation between the points of ``y`` and ``x``.

    A global grid whose last row is within one spacing of a pole is closed there: a point beyond
    that row lies between it and the same row on the far side.
    """

    def __init__(self, y: Axis, x: Axis, spherical: bool = False) -> None:
        self.y, self.x = y, x
        self.shape = (len(y.points), len(x.points))
        self.metric = Metric(spherical, (0.0, 0.0) if spherical else (y.period, x.period))

    def coordinates(self, columns: Ints) -> tuple[Floats, Floats]:
        j, i = np.divmod(columns, self.shape[1])
        return self.y.points[j], self.x.points[i]

    def locate(self, y: Floats, x: Floats) -> Located:
        if self.metric.spherical and not self.x.period:
            x = wrapped(x, (self.x.points[0] + self.x.points[-1]) / 2 - 180, 360.0)
        on_y, j0, j1, v = self.y.bracket(y)
        on_x, i0, i1, u = self.x.bracket(x)
        nx = self.shape[1]
        found = Located(
            inside=on_y & on_x,
            nearest=np.where(v > 0.5, j1, j0) * nx + np.where(u > 0.5, i1, i0),
            columns=np.stack([j0 * nx + i0, j0 * nx + i1, j1 * nx + i0, j1 * nx + i1], axis=1),
            weights=bilinear(u, v),
        )
        if self.metric.spherical and min(self.shape) > 1:
            found.inside[in_gap(self.y, j0, v) | in_gap(self.x, i0, u)] = False
        if self.metric.spherical and self.x.period and not on_y.all():
            self._cross_pole(found, y, x, sign=-1)
            self._cross_pole(found, y, x, sign=1)
        return found

    def _cross_pole(self, found: Located, y: Floats, x: Floats, sign: int) -> None:
        """Interpolate across a pole for the points beyond the last row. ``sign`` is 1 for north."""
        row = self.shape[0] - 1 if sign > 0 else 0
        edge, before = sign * self.y.points[row], sign * self.y.points[row - sign]
        if 90 - edge > 1.01 * (edge - before):
            return
        cap = np.flatnonzero(~found.inside & (sign * y > edge) & (sign * y <= 90))
        v = (sign * y[cap] - edge) / (2 * (90 - edge))
        _, i0, i1, u = self.x.bracket(x[cap])
        _, k0, k1, w = self.x.bracket(x[cap] + 180)
        start = row * self.shape[1]
        found.inside[cap] = True
        found.nearest[cap] = start + np.where(u > 0.5, i1, i0)
        found.columns[cap] = start + np.stack([i0, i1, k0, k1], axis=1)
        found.weights[cap] = np.stack([(1 - v) * (1 - u), (1 - v) * u, v * (1 - w), v * w], axis=1)


def periodic_cells(ny: int, nx: int) -> RectilinearGrid:
    """A periodic grid whose distances are counted in cells."""
    y, x = (Axis(np.arange(float(n)), float(n) if n > 1 else 0.0) for n in (ny, nx))
    return RectilinearGrid(y, x)
