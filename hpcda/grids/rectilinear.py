"""A grid that is the product of two axes."""

from dataclasses import dataclass

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.grids.metric import Metric
from hpcda.grids.protocol import Located


@dataclass(frozen=True, eq=False)
class Axis:
    """Ascending coordinates. With a ``period``, the first point follows the last."""

    points: Floats
    period: float = 0.0

    def bracket(self, values: Floats) -> tuple[Bools, Ints, Ints, Floats]:
        """Whether each value is on the axis, its two neighbours, and the upper one's weight."""
        points, count = self.points, len(self.points)
        if count == 1:
            zero = np.zeros(len(values), np.int64)
            return np.ones(len(values), bool), zero, zero, np.zeros(len(values))
        if self.period:
            values = values - self.period * np.floor((values - points[0]) / self.period)
            points = np.append(points, points[0] + self.period)
        low = np.clip(np.searchsorted(points, values, side="right") - 1, 0, len(points) - 2)
        weight = (values - points[low]) / (points[low + 1] - points[low])
        return (weight >= 0) & (weight <= 1), low, (low + 1) % count, weight


class RectilinearGrid:
    """Bilinear interpolation between the points of ``y`` and ``x``."""

    def __init__(self, y: Axis, x: Axis, spherical: bool = False) -> None:
        self.y, self.x = y, x
        self.shape = (len(y.points), len(x.points))
        self.metric = Metric(spherical, (0.0, 0.0) if spherical else (y.period, x.period))

    def coordinates(self, columns: Ints) -> tuple[Floats, Floats]:
        j, i = np.divmod(columns, self.shape[1])
        return self.y.points[j], self.x.points[i]

    def locate(self, y: Floats, x: Floats) -> Located:
        on_y, j0, j1, v = self.y.bracket(y)
        on_x, i0, i1, u = self.x.bracket(x)
        nx = self.shape[1]
        return Located(
            inside=on_y & on_x,
            nearest=np.where(v > 0.5, j1, j0) * nx + np.where(u > 0.5, i1, i0),
            columns=np.stack([j0 * nx + i0, j0 * nx + i1, j1 * nx + i0, j1 * nx + i1], axis=1),
            weights=np.stack([(1 - v) * (1 - u), (1 - v) * u, v * (1 - u), v * u], axis=1),
        )


def periodic_cells(ny: int, nx: int) -> RectilinearGrid:
    """A periodic grid whose distances are counted in cells."""
    y, x = (Axis(np.arange(float(n)), float(n) if n > 1 else 0.0) for n in (ny, nx))
    return RectilinearGrid(y, x)
