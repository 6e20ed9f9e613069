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
    """A latitude-longitude grid of cells, given by ny + 1 and nx + 1 ascending edges in degrees."""

    latitudes: Floats
    longitudes: Floats

    @classmethod
    def around(cls, grid: RectilinearGrid) -> "Cells":
        """Return the cells whose edges lie halfway between a grid's points."""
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
        """The area of each cell (ny, nx), in m²."""
        heights = np.diff(np.sin(np.radians(self.latitudes)))
        return RADIUS**2 * np.outer(heights, np.radians(np.diff(self.longitudes)))

    def integrals(self, other: "Cells", field: Floats) -> Floats:
        """Integrate a field over the area of each of these cells.

        The field is given on the cells ``other``, and counts as zero outside them.
        """
        from scipy.sparse import csr_array

        heights = _overlap(*(np.sin(np.radians(cells.latitudes)) for cells in (self, other)))
        turns = np.floor((self.longitudes[0] - other.longitudes[0]) / 360) + np.arange(2)
        widths = sum(_overlap(self.longitudes, other.longitudes + 360 * turn) for turn in turns)
        return RADIUS**2 * (csr_array(np.radians(widths)) @ (csr_array(heights) @ field).T).T


def box_cell(south: float, north: float, west: float, east: float) -> Cells:
    """Return one cell that runs eastward from ``west``, and may cross any meridian."""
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
    """Return the length of overlap of each interval between edges ``a`` with each of ``b``."""
    return np.maximum(np.minimum.outer(a[1:], b[1:]) - np.maximum.outer(a[:-1], b[:-1]), 0.0)
