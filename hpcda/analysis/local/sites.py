"""How a slab is handed to the local kernel: tiles of columns, and rows grouped by level."""

from typing import NamedTuple

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.grids.held import TILE, TILE_ROWS, Part
from hpcda.grids.slab import Layout


class Sites(NamedTuple):
    """A slab's sites. A site is the rows of one column that share their observations and tapers.

    Site s of every column holds the rows ``order[bounds[s]:bounds[s + 1]]``.
    """

    tiles: Ints  #: (tiles, 16) neighbouring columns, with −1 for a hole but not at the front
    position: Floats  #: (columns, 3)
    subdomain: Ints  #: (columns,)
    order: Ints
    bounds: Ints
    levels: Floats  #: (columns or 1, sites); NaN where vertical localization does not apply
    classes: Ints  #: (sites,) the class of each site's rows; −1 where rows have no classes
    whole: bool = False  #: whether the one column stands for the whole box

    def of_part(self, part: Part) -> "Sites":
        """The sites of a part's columns, which are counted from the first of them."""
        ny, nx, rows, _ = part.values.shape
        if ny * nx == len(self.position):
            return self
        if self.whole:
            return self._replace(
                order=np.arange(ny * nx * rows), bounds=np.array([0, ny * nx * rows])
            )
        return self._replace(
            tiles=tiles_of(ny, nx),
            position=self.position[part.columns],
            subdomain=self.subdomain[part.columns],
            levels=part.own(self.levels),
        )


def sites_of(layout: Layout, rows: int, vertical: bool) -> Sites:
    """Rows form one site unless vertical localization or their classes part them. Collective."""
    levels = layout.levels if vertical else None
    classes = np.full(rows, -1) if layout.row_classes is None else layout.row_classes
    heights = np.zeros(rows) if levels is None else _signature(layout, levels)
    order = np.lexsort((classes, heights))
    changes = np.diff(heights[order], prepend=-np.inf), np.diff(classes[order], prepend=-2)
    starts = np.flatnonzero(np.logical_or(*changes))
    first = order[starts]
    return Sites(
        tiles_of(*layout.decomposition.box.shape),
        layout.positions,
        layout.subdomain,
        order,
        np.append(starts, rows),
        np.full((1, len(first)), np.nan)
        if levels is None
        else np.ascontiguousarray(levels[:, first], dtype=np.float64),
        classes[first],
    )


def one_site(layout: Layout, rows: int) -> Sites:
    """The whole box as one column, for when nothing is localized."""
    count = layout.decomposition.box.size * rows
    return Sites(
        tiles_of(min(count, 1), 1),
        layout.positions,
        layout.subdomain,
        np.arange(count),
        np.array([0, count]),
        np.full((1, 1), np.nan),
        np.full(1, -1),
        whole=True,
    )


def overlap(layout: Layout, radius: float) -> float:
    """About how many times one column's observations reach a tile of columns. Collective.

    It is judged from the spacing at each subdomain's first column, so every rank count agrees.
    """
    ny, nx = layout.decomposition.box.shape
    position, home = layout.positions.reshape(ny, nx, 3), layout.subdomain.reshape(ny, nx)
    j, i = np.divmod(np.unique(home, return_index=True)[1], max(nx, 1))
    line = layout.grid.shape[0] == 1
    growth = np.ones(len(j))
    for down, across in ((1, 0), (0, 1)):
        beside = np.minimum(j + down, ny - 1), np.minimum(i + across, nx - 1)
        spacing = layout.grid.metric.distance(position[j, i], position[beside])
        spacing = np.where(home[beside] == home[j, i], spacing, 0)
        growth *= 1 + (TILE - 1 if line else 3.5) * spacing / (2 * radius)
    return float(np.nan_to_num(layout.decomposition.world.mean(np.minimum(growth, TILE)), nan=1))


def tiles_of(ny: int, nx: int) -> Ints:
    """Squares of columns, which share more observations than strips would."""
    height = 1 if ny == 1 else TILE_ROWS
    width = TILE // height
    down, across = -(-ny // height), -(-nx // width)
    columns = np.full((down * height, across * width), -1)
    columns[:ny, :nx] = np.arange(ny * nx).reshape(ny, nx)
    return columns.reshape(down, height, across, width).swapaxes(1, 2).reshape(-1, TILE).copy()


def _signature(layout: Layout, levels: Floats) -> Floats:
    """A number for each row, equal for rows whose levels agree over the whole grid."""
    if layout.alike is not None:
        return layout.alike
    decomposition = layout.decomposition
    known = np.where(np.isnan(levels), -np.pi * 1e9, levels)
    if decomposition.world.reduce(int(len(levels) != 1), "max"):
        return decomposition.world.sum(known * (2 + np.cos(decomposition.columns))[:, None])
    return known[0]
