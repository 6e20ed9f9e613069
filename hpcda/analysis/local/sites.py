"""How a slab is handed to the local kernel: tiles of columns, and rows grouped by level."""

from typing import NamedTuple

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.grids.slab import Layout

_TILE = 16


class Sites(NamedTuple):
    """The arguments of ``Analyser.update`` that describe the slab."""

    tiles: Ints
    position: Floats
    subdomain: Ints
    order: Ints
    bounds: Ints
    levels: Floats


def sites_of(layout: Layout, rows: int, vertical: bool) -> Sites:
    """Rows of a column share a transform unless vertical localization parts them. Collective."""
    if vertical and layout.levels is not None:
        order, bounds = _equal_rows(layout, layout.levels)
        levels = np.ascontiguousarray(layout.levels[:, order[bounds[:-1]]], dtype=np.float64)
    else:
        order, bounds, levels = np.arange(rows), np.array([0, rows]), np.full((1, 1), np.nan)
    tiles = _tiles(*layout.decomposition.box.shape)
    return Sites(tiles, layout.positions, layout.subdomain, order, bounds, levels)


def one_site(layout: Layout, rows: int) -> Sites:
    """The whole box as one column, for when nothing is localized."""
    count = layout.decomposition.box.size * rows
    return Sites(
        _tiles(min(count, 1), 1),
        layout.positions,
        layout.subdomain,
        np.arange(count),
        np.array([0, count]),
        np.full((1, 1), np.nan),
    )


def _tiles(ny: int, nx: int) -> Ints:
    """Squares of columns, which share more observations than strips would."""
    height = 1 if ny == 1 else 4
    width = _TILE // height
    down, across = -(-ny // height), -(-nx // width)
    columns = np.full((down * height, across * width), -1)
    columns[:ny, :nx] = np.arange(ny * nx).reshape(ny, nx)
    return columns.reshape(down, height, across, width).swapaxes(1, 2).reshape(-1, _TILE).copy()


def _equal_rows(layout: Layout, levels: Floats) -> tuple[Ints, Ints]:
    """Rows whose levels agree over the whole grid, so that every rank groups them alike."""
    decomposition = layout.decomposition
    known = np.where(np.isnan(levels), -np.pi * 1e9, levels)
    varies = decomposition.world.reduce(int(len(levels) != 1), "max")
    if varies:
        signature = decomposition.world.sum(known * (2 + np.cos(decomposition.columns))[:, None])
    else:
        signature = known[0]
    order = np.argsort(signature, kind="stable")
    starts = np.flatnonzero(np.diff(signature[order], prepend=-np.inf))
    return order, np.append(starts, len(order))
