"""The pieces into which one grid of cells cuts another."""

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.grids.cells import Cells


class Subcells:
    """Cuts ``cells`` along the edges of ``other``, so that each piece lies in one cell of both.

    A field on ``other`` is constant in each piece. So its product with any further field can be
    integrated over ``cells`` without losing what either knows below their size.
    """

    def __init__(self, cells: Cells, other: Cells) -> None:
        west = other.longitudes[0]
        turns = np.floor((cells.longitudes[0] - west) / 360) + np.arange(2)
        meridians = (other.longitudes + 360 * turns[:, None]).ravel()
        self.pieces = Cells(
            _cut(cells.latitudes, other.latitudes), _cut(cells.longitudes, meridians)
        )
        y, x = ((e[:-1] + e[1:]) / 2 for e in (self.pieces.latitudes, self.pieces.longitudes))
        self._count = cells.areas.size
        #: The column of ``cells`` that holds each piece.
        self.parents = cell_of(cells, y[:, None], x)
        self._others, self._other_count = cell_of(other, y[:, None], x), other.areas.size

    def spread(self, field: Floats) -> tuple[Ints, Floats]:
        """The pieces in which a ``field`` on the other grid is not zero, and its values there."""
        values = np.append(field.ravel(), 0.0)[self._others]
        pieces = np.flatnonzero(values)
        return pieces, values[pieces]

    def gather(self, pieces: Ints, amounts: Floats) -> Floats:
        """Add up the ``amounts`` of some pieces in the cells that hold them: (columns,)."""
        return np.bincount(self.parents[pieces], amounts, self._count).astype(np.float64)

    def gather_other(self, amounts: Floats) -> Floats:
        """Add up the ``amounts`` of all pieces in the cells of the other grid."""
        return np.bincount(self._others + 1, amounts, self._other_count + 1)[1:].astype(np.float64)


def _cut(edges: Floats, others: Floats) -> Floats:
    return np.union1d(edges, others[(others > edges[0]) & (others < edges[-1])])


def cell_of(cells: Cells, y: Floats, x: Floats) -> Ints:
    """The column of the cell around each point, of coordinates that broadcast; −1 outside."""
    (ny, nx), west = cells.areas.shape, cells.longitudes[0]
    row = np.searchsorted(cells.latitudes[:-1], y, "right") - 1 + (y > cells.latitudes[-1])
    column = np.searchsorted(cells.longitudes, west + (x - west) % 360, "right") - 1
    inside = (row >= 0) & (row < ny) & (column >= 0) & (column < nx)
    return np.asarray(np.where(inside, row * nx + column, -1).ravel())
