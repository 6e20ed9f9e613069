"""A variable's horizontal grid, and where its rows and columns are in the files."""

from dataclasses import dataclass

import numpy as np

from hpcda.grids.faces import FacesGrid
from hpcda.grids.projected import ProjectedGrid
from hpcda.grids.protocol import Grid
from hpcda.grids.rectilinear import RectilinearGrid
from hpcda.grids.scattered import ScatteredGrid
from hpcda.io.geometry.recognition import Axes
from hpcda.io.stores.hyperslabs import Span
from hpcda.schema import fold

#: The most columns whose coordinates are compared at once.
_PIECE = 1 << 20


@dataclass(frozen=True, eq=False)
class Horizontal:
    """A grid, and where its rows and columns are in the files."""

    grid: Grid
    kind: str  #: rectilinear, rotated, projected, curvilinear, tiled or unstructured
    axes: Axes
    y: Span
    x: Span
    #: Whether the file's two dimensions were swapped, and then each reversed.
    turn: tuple[bool, bool, bool] = (False, False, False)
    #: Of the coordinates of y and x: empty if not declared, and None for a bare dimension.
    units: tuple[str | None, str | None] = ("", "")
    #: Those of "y" and "x" whose values only count the points.
    indices: frozenset[str] = frozenset()

    def names(self) -> tuple[str | None, str | None]:
        """What an observation table calls y and x; None for one that it need not give."""
        if isinstance(self.grid, ProjectedGrid):
            return "latitude", "longitude"
        if self.kind != "rectilinear":
            return self.axes.y.name, self.axes.x.name
        ny, nx = self.grid.shape
        return self.axes.y.name if ny > 1 else None, self.axes.x.name if nx > 1 else None

    def size(self) -> str:
        """The grid's size in words."""
        ny, nx = self.grid.shape
        if isinstance(self.grid, FacesGrid):
            return f"{self.grid.faces} x {self.grid.height} x {nx}"
        return f"{ny} x {nx}" if ny > 1 else f"{nx} points"

    def summary(self) -> str:
        """The grid in words."""
        grid = self.grid.own if isinstance(self.grid, ProjectedGrid) else self.grid
        if isinstance(grid, RectilinearGrid):
            ends = [(axis.points[0], axis.points[-1], axis.period) for axis in (grid.y, grid.x)]
        else:
            assert isinstance(grid, ScatteredGrid)
            ends = [(low, high, 0.0) for low, high in grid.extent]
        spans = [
            f"{name} {low:g} to {high:g}" + (" (periodic)" if period else "")
            for (name, _), (low, high, period) in zip(self.axes[:2], ends, strict=True)
            if name
        ]
        surface = "the sphere" if self.axes.spherical else "a plane"
        if isinstance(self.grid, ProjectedGrid):
            surface += f" by the grid mapping {self.axes.mapping}"
        return ", ".join([f"{self.size()} {self.kind} on {surface}", *spans])

    def coincides(self, other: "Horizontal") -> bool:
        """Whether the two have the same points in the same order."""
        if self.grid.shape != other.grid.shape:
            return False
        count = self.grid.shape[0] * self.grid.shape[1]
        pieces = (np.arange(start, min(start + _PIECE, count)) for start in range(0, count, _PIECE))
        return all(
            np.array_equal(self.grid.coordinates(each), other.grid.coordinates(each))
            for each in pieces
        )

    def goes_with(self, first: "Horizontal") -> bool:
        """Whether this grid is staggered against ``first``, or is another part of its mesh."""
        if self.grid.metric != first.grid.metric:
            return False
        if self.kind == first.kind == "unstructured":
            return True
        faces = [getattr(each.grid, "faces", 1) for each in (self, first)]
        rows, columns = np.abs(np.subtract(self.grid.shape, first.grid.shape))
        return bool(faces[0] == faces[1] and max(rows // faces[0], columns) <= 2)

    def closes(self, word: str) -> bool:
        """Whether an entry of ``grid.periodic`` names an axis of this grid."""
        return self.kind == "rectilinear" and any(
            fold(word) in spellings(self.axes, axis) for axis in (0, 1)
        )


def spellings(axes: Axes, axis: int) -> set[str]:
    """The words by which ``grid.periodic`` may name an axis."""
    name, dimensions = (axes.y, axes.x)[axis]
    if name is None or (axes.spherical and axis == 0):
        return set()
    usual = ["x", "lon", "longitude"] if axes.spherical else ["yx"[axis]]
    return {fold(word) for word in (name, *dimensions, *usual)}
