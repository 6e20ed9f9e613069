"""Find observations on the grid, and send each to the rank that owns its subdomain."""

from collections.abc import Mapping, Sequence

import numpy as np

from hpcda.arrays import Ints
from hpcda.grids.protocol import Grid
from hpcda.grids.rectilinear import RectilinearGrid
from hpcda.grids.subdomains import on_first_grid
from hpcda.observations.table import Catalogue, Place, Status, Table
from hpcda.parallel.decomposition import Decomposition, Tiling
from hpcda.parallel.route import Route
from hpcda.parallel.world import World


def locate(
    table: Table, catalogue: Catalogue, grids: Sequence[Grid], slabs: Mapping[str, int]
) -> None:
    """Set ``table.place``, and reject the rows that lie outside their grid.

    ``slabs`` gives the number of the grid on which each observed variable lies.
    """
    count = len(table)
    table.place = place = Place(
        column=np.full(count, -1),
        columns=np.zeros((count, 4), np.int64),
        weights=np.zeros((count, 4)),
        y=table.y.copy(),
        x=table.x.copy(),
        level=np.full(count, np.nan),
    )
    by_kind = np.array([slabs.get(kind.variable or "", 0) for kind in catalogue.kinds], np.int64)
    for slab, grid in enumerate(grids):
        rows = np.flatnonzero(table.live() & (by_kind[table.kind] == slab))
        if isinstance(grid, RectilinearGrid):
            for coordinate, axis in ((place.y, grid.y), (place.x, grid.x)):
                if len(axis.points) == 1:
                    coordinate[rows] = axis.points[0]
        known = np.isfinite(place.y[rows]) & np.isfinite(place.x[rows])
        table.status[rows[~known]], rows = Status.MISSING_POSITION, rows[known]
        found = grid.locate(place.y[rows], place.x[rows])
        table.status[rows[~found.inside]] = Status.OUTSIDE_GRID
        place.columns[rows], place.weights[rows] = found.columns, found.weights
        place.column[rows[found.inside]] = on_first_grid(
            found.nearest[found.inside], grid, grids[0]
        )


def subdomains(table: Table, tiling: Tiling) -> Ints:
    """Each row's subdomain; -1 for a row that has no place."""
    return np.where(table.place.column >= 0, tiling.subdomain(table.place.column), -1)


def count_by_subdomain(world: World, table: Table, tiling: Tiling) -> Ints:
    """How many rows of all ranks are in use in each subdomain. Collective."""
    used = table.place.column[table.status == Status.USED]
    counts = np.bincount(tiling.subdomain(used), minlength=tiling.count)
    return world.reduce(counts, "sum").reshape(tiling.counts)


def route_to_owners(table: Table, decomposition: Decomposition) -> Route:
    """The route of each row to its subdomain's rank. A row without a place stays. Collective."""
    column = table.place.column
    ranks = np.full(len(column), decomposition.world.rank)
    ranks[column >= 0] = decomposition.owner(column[column >= 0])
    return Route(decomposition.world, ranks)


def send_to_owners(table: Table, decomposition: Decomposition) -> Table:
    """The rows that :func:`route_to_owners` brings to this rank. Collective."""
    if decomposition.world.size == 1:
        return table
    return table.map(route_to_owners(table, decomposition).send)
