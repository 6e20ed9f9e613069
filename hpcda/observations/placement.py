"""Find observations on the grid, and send each to the rank that owns its subdomain."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hpcda.arrays import Array, Bools, Floats, Ints
from hpcda.grids.protocol import Grid
from hpcda.grids.rectilinear import RectilinearGrid
from hpcda.observations.table import Catalogue, Status, Table
from hpcda.parallel.decomposition import Decomposition, Tiling
from hpcda.parallel.route import Route
from hpcda.parallel.world import World


def is_live(table: Table) -> Bools:
    """The rows that the members are to predict: those used, and those verified against."""
    return (table.status == Status.USED) | (table.status == Status.WITHHELD)


@dataclass(eq=False)
class Placed:
    """A table with each row's place on the grid of its variable."""

    table: Table
    #: The nearest column, counted on the first grid, which fixes the subdomains; -1 for none.
    column: Ints
    columns: Ints  #: (n, 4) on the variable's own grid
    weights: Floats  #: (n, 4)
    y: Floats  #: as in the table, but with the grid's own value along an axis of length one
    x: Floats

    def subdomain(self, tiling: Tiling) -> Ints:
        """Each row's subdomain; -1 for none."""
        return np.where(self.column >= 0, tiling.subdomain(self.column), -1)

    def per_subdomain(self, world: World, tiling: Tiling) -> Ints:
        """How many rows of all ranks are in use in each subdomain. Collective."""
        used = self.column[self.table.status == Status.USED]
        counts = np.bincount(tiling.subdomain(used), minlength=tiling.count)
        return world.reduce(counts, "sum").reshape(tiling.counts)

    def routed(self, decomposition: Decomposition) -> "Placed":
        """The rows of this rank's subdomains, and its own that have no place. Collective."""
        world, placed = decomposition.world, self.column >= 0
        if world.size == 1:
            return self
        ranks = np.full(len(placed), world.rank)
        ranks[placed] = decomposition.owner(self.column[placed])
        return self._map(Route(world, ranks).send)

    def select(self, rows: Ints) -> "Placed":
        """A copy of some rows."""
        return self._map(lambda array: array[rows])

    def _map(self, function: Callable[[Array], Array]) -> "Placed":
        arrays = (self.column, self.columns, self.weights, self.y, self.x)
        return Placed(self.table.map(function), *map(function, arrays))


def place(
    table: Table, catalogue: Catalogue, grids: Sequence[Grid], slabs: Mapping[str, int]
) -> Placed:
    """Locate the live rows, and mark those outside their grid. ``slabs`` is by variable."""
    count, (ny, nx) = len(table), grids[0].shape
    placed = Placed(
        table,
        np.full(count, -1),
        np.zeros((count, 4), np.int64),
        np.zeros((count, 4)),
        table.y.copy(),
        table.x.copy(),
    )
    by_kind = np.array([slabs.get(kind.variable or "", 0) for kind in catalogue.kinds], np.int64)
    for slab, grid in enumerate(grids):
        rows = np.flatnonzero(is_live(table) & (by_kind[table.kind] == slab))
        if isinstance(grid, RectilinearGrid):
            for coordinate, axis in ((placed.y, grid.y), (placed.x, grid.x)):
                if len(axis.points) == 1:
                    coordinate[rows] = axis.points[0]
        known = np.isfinite(placed.y[rows]) & np.isfinite(placed.x[rows])
        table.status[rows[~known]], rows = Status.MISSING_POSITION, rows[known]
        found = grid.locate(placed.y[rows], placed.x[rows])
        table.status[rows[~found.inside]] = Status.OUTSIDE_GRID
        placed.columns[rows], placed.weights[rows] = found.columns, found.weights
        j, i = np.divmod(found.nearest[found.inside], grid.shape[1])
        placed.column[rows[found.inside]] = np.minimum(j, ny - 1) * nx + np.minimum(i, nx - 1)
    return placed
