"""Lay subdomains on a grid of faces, and carry them over to the grids that follow the first.

Every grid of an analysis has the subdomains of the first, so that a staggered point or the edge
of a mesh is analysed by the rank that has the cell beside it.
"""

import numpy as np

from hpcda.arrays import Ints
from hpcda.grids.faces import FacesGrid
from hpcda.grids.protocol import Grid
from hpcda.parallel.decomposition import Decomposition, Tiling


class UnevenTiling(Tiling):
    """Subdomains between given ``edges`` along y and x. ``size`` is their usual size."""

    def __init__(self, edges: tuple[Ints, Ints], size: tuple[int, int]) -> None:
        self._edges, self.size = edges, size
        self.shape = (int(edges[0][-1]), int(edges[1][-1]))
        self.counts = (len(edges[0]) - 1, len(edges[1]) - 1)
        self.count = self.counts[0] * self.counts[1]

    def edges(self, axis: int) -> Ints:
        return self._edges[axis]

    def subdomain(self, columns: Ints) -> Ints:
        row, column = (
            np.searchsorted(edges[1:-1], index, side="right")
            for edges, index in zip(self._edges, np.divmod(columns, self.shape[1]), strict=True)
        )
        return row * self.counts[1] + column


def within_faces(tiling: Tiling, grid: Grid) -> Tiling:
    """Start the subdomains anew on each face of a grid, so that none lies on two."""
    if not isinstance(grid, FacesGrid):
        return tiling
    size = (min(tiling.size[0], grid.height), tiling.size[1])
    rows = np.arange(grid.faces)[:, None] * grid.height + np.arange(0, grid.height, size[0])
    return UnevenTiling((np.append(rows, grid.shape[0]), tiling.edges(1)), size)


def follow(first: Decomposition, grid: Grid) -> Decomposition:
    """Give ``grid`` the subdomains and the owners that ``first`` has on the first grid."""
    tiling = first.tiling
    rows, columns = tiling.edges(0), tiling.edges(1)
    if isinstance(grid, FacesGrid):
        face, row = np.divmod(rows, first.shape[0] // grid.faces)
        rows = face * grid.height + np.minimum(row, grid.height)
        columns = np.append(np.minimum(columns[:-1], grid.shape[1]), grid.shape[1])
    elif (starts := getattr(grid, "starts", None)) is not None:
        columns = starts[columns].astype(np.int64)
    else:
        return first.stretched(grid.shape)
    return first.with_tiling(UnevenTiling((rows, columns), tiling.size))


def on_first_grid(columns: Ints, grid: Grid, first: Grid) -> Ints:
    """Return the column of the first grid that goes with each of ``grid``'s columns."""
    if (starts := getattr(grid, "starts", None)) is not None:
        return np.searchsorted(starts, columns, side="right") - 1
    faces = grid.faces if isinstance(grid, FacesGrid) else 1
    (j, i), (height, nx) = (
        np.divmod(columns, grid.shape[1]),
        (first.shape[0] // faces, first.shape[1]),
    )
    face, j = np.divmod(j, grid.shape[0] // faces)
    return (face * height + np.minimum(j, height - 1)) * nx + np.minimum(i, nx - 1)
