"""A grid of several logically rectangular faces of one size, such as a cubed sphere.

The faces' rows follow one another, so n faces of ny × nx columns make a grid of n·ny × nx. Which
faces meet is found from their coordinates alone.
"""

from collections.abc import Callable

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.grids.curvilinear import STEPS, CurvilinearGrid
from hpcda.grids.points import Search
from hpcda.grids.rectilinear import bilinear
from hpcda.grids.unstructured import Triangles

#: How far past a face's outermost points, in cells, its edge may lie. Half a cell is usual.
_MARGIN = 0.75


class FacesGrid(CurvilinearGrid, Triangles):
    """Interpolation is bilinear within a face, and linear in triangles between the faces."""

    def __init__(self, y: Floats, x: Floats, spherical: bool, tolerance: float, faces: int) -> None:
        super().__init__(y, x, spherical, tolerance)
        self.faces, self.height = faces, self.shape[0] // faces

    def cells_at(self, points: Floats) -> tuple[Ints, Ints, Ints]:
        """Return the face, row and column of the cell whose centre is nearest each point (p, 3)."""
        columns = np.zeros(len(points), np.int64)
        for group, search in self._points.searches(points):
            columns[group] = self._nearest_cell(search, points[group])
        rows, i = np.divmod(columns, self.shape[1])
        return rows // self.height, rows % self.height, i

    def _nearest_cell(self, search: Search, points: Floats) -> Ints:
        return search.neighbours(points, 1)[1][:, 0]

    def _joins(self, positions: Callable[[Ints], Floats]) -> tuple[bool, Ints | None]:
        return False, None

    def _interpolate(self, search: Search, points: Floats, near: Ints) -> tuple[Ints, Floats]:
        columns, weights = super()._interpolate(search, points, near)
        if len(left := np.flatnonzero(np.isnan(weights[:, 0]))):
            columns[left], weights[left] = self._in_triangles(search, points[left], near[left])
        return columns, weights


class EdgesGrid(FacesGrid):
    """Points on the edges of the faces' cells, where FV3 keeps its winds.

    A component along one face's axis means something else on the next face, so a point is
    interpolated within the face that holds it, and extrapolated over the last half cell.
    """

    #: The axis (0 or 1) along which there is one more point than there are cells.
    staggered: int
    #: The grid that decides which face holds a point. Both components must have the same one.
    cells: FacesGrid | None = None

    def _place(self, search: Search, points: Floats) -> tuple[Ints, Ints, Floats]:
        face, j, i = (self.cells or self).cells_at(points)
        nearest = (face * self.height + j) * self.shape[1] + i
        columns, weights = np.zeros((len(points), 4), np.int64), np.full((len(points), 4), np.nan)
        least = np.full(len(points), _MARGIN)
        for down, back in STEPS:
            cell = self._cell(nearest, down, back)
            u, v = self._position_in_cell(*self._offsets(search, points, cell))
            beyond = np.maximum(np.abs(u - 0.5), np.abs(v - 0.5)) - 0.5
            hit = beyond < least
            columns[hit], weights[hit], least[hit] = cell[hit], bilinear(u, v)[hit], beyond[hit]
        return nearest, columns, weights

    def _nearest_cell(self, search: Search, points: Floats) -> Ints:
        near, nx = search.neighbours(points, 16)[1], self.shape[1]
        if self.staggered:
            first, step = near - (near % nx == nx - 1), 1
        else:
            first, step = near - nx * (near // nx % self.height == self.height - 1), nx
        centres = (search.positions(first) + search.positions(first + step)) / 2
        distance = np.nan_to_num(np.hypot(*self._on_plane(points, centres)), nan=np.inf)
        return first[np.arange(len(first)), distance.argmin(axis=1)]
