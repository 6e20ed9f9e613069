"""Cells between parallels and meridians: their areas, and conservative regridding."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids.metric import EARTH_RADIUS_KM
from hpcda.grids.rectilinear import Axis, RectilinearGrid

RADIUS = 1000 * EARTH_RADIUS_KM


@dataclass(frozen=True, eq=False)
class Cells:
    """Ascending edges in degrees: ny + 1 latitudes and nx + 1 longitudes."""

    latitudes: Floats
    longitudes: Floats

    @classmethod
    def around(cls, grid: RectilinearGrid) -> "Cells":
        """Cells that meet half way between a grid's points."""
        return cls(np.clip(_edges(grid.y), -90, 90), _edges(grid.x))

    @property
    def periodic(self) -> bool:
        return bool(abs(self.longitudes[-1] - self.longitudes[0] - 360) < 1e-9)

    @cached_property
    def grid(self) -> RectilinearGrid:
        """The grid of the cells' centres."""
        y, x = ((edges[:-1] + edges[1:]) / 2 for edges in (self.latitudes, self.longitudes))
        return RectilinearGrid(Axis(y), Axis(x, 360.0 * self.periodic), spherical=True)

    @cached_property
    def areas(self) -> Floats:
        """(ny, nx), in m²."""
        heights = np.diff(np.sin(np.radians(self.latitudes)))
        return RADIUS**2 * np.outer(heights, np.radians(np.diff(self.longitudes)))

    def integrals(self, other: "Cells", field: Floats) -> Floats:
        """∫ field dA over each of these cells, for a field on ``other`` that is zero outside it."""
        from scipy.sparse import csr_array

        heights = _overlap(*(np.sin(np.radians(cells.latitudes)) for cells in (self, other)))
        turns = np.floor((self.longitudes[0] - other.longitudes[0]) / 360) + np.arange(2)
        widths = sum(_overlap(self.longitudes, other.longitudes + 360 * turn) for turn in turns)
        return RADIUS**2 * (csr_array(np.radians(widths)) @ (csr_array(heights) @ field).T).T


def box_cell(south: float, north: float, west: float, east: float) -> Cells:
    """One cell, which runs eastward from ``west`` and may cross any meridian."""
    return Cells(np.array([south, north]), np.array([west, west + ((east - west) % 360 or 360)]))


def _edges(axis: Axis) -> Floats:
    points = axis.points
    if axis.period:
        before, after = points[-1] - axis.period, points[0] + axis.period
    else:
        before, after = 2 * points[0] - points[1], 2 * points[-1] - points[-2]
    padded = np.concatenate([[before], points, [after]])
    return (padded[:-1] + padded[1:]) / 2


def _overlap(a: Floats, b: Floats) -> Floats:
    """The length that each interval of ``a`` shares with each of ``b``."""
    return np.maximum(np.minimum.outer(a[1:], b[1:]) - np.maximum.outer(a[:-1], b[:-1]), 0.0)
