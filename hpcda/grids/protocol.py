"""The interface that every horizontal grid implements."""

from typing import NamedTuple, Protocol

from hpcda.arrays import Bools, Floats, Ints
from hpcda.grids.metric import Metric


class Located(NamedTuple):
    """Where p points fall on a grid. Columns are global indices, ``y * nx + x``."""

    inside: Bools  #: (p,); the other arrays mean nothing where this is false
    nearest: Ints  #: (p,)
    columns: Ints  #: (p, k) the columns to interpolate from
    weights: Floats  #: (p, k), summing to one; exactly zero for a column that plays no part


class Grid(Protocol):
    """A horizontal grid of ny × nx columns. A line, or a list of points, has ny = 1."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def metric(self) -> Metric: ...

    def coordinates(self, columns: Ints) -> tuple[Floats, Floats]:
        """Return the y and x of columns, given by global index; on the sphere, in degrees."""

    def locate(self, y: Floats, x: Floats) -> Located:
        """Find the columns and weights that interpolate to points with finite coordinates."""
