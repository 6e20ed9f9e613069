"""``analysis.stride``: solve for the weights at some columns, and interpolate them to the rest.

The weights change over the length of the taper, which is usually many cells (Yang, Kalnay, Hunt
and Bowler, 2009). The columns that are solved, the nodes, are every k-th of the global grid and its
last. A rank also solves the nodes just outside its box, so the ranks change no bit.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcda.analysis.local.sites import Sites, tiles_of
from hpcda.arrays import Floats, Ints
from hpcda.grids.slab import Layout
from hpcda.parallel.gather import Gather
from hpcda.schema import setting

#: A column is solved itself if one of its nodes is further away than this share of the radius.
FURTHEST_NODE = 0.5
_BLOCK_BYTES = 16e6  # of the weights that are held at once


@dataclass(frozen=True, kw_only=True)
class StrideSettings:
    """``[analysis]`` of the local filters."""

    stride: int = setting(
        "With a stride of k, the filter's weights are computed at every k-th column in each "
        "direction and interpolated between them. This is faster, and nearly as accurate while k "
        "cells are a small part of the radius.",
        1,
        at_least=1,
    )


class Block(NamedTuple):
    """Columns of a slab, and the nodes whose weights they take."""

    nodes: Sites  #: as if the nodes were a slab's columns
    columns: Ints  #: (m,) of the slab
    corners: Ints  #: (m, 4) each column's nodes
    shares: Floats  #: (m, 4); the first is 1 for a column that is itself a node

    def within(self, columns: slice) -> "Block":
        """This block within a run of the slab's columns, which are counted from the first."""
        kept = (self.columns >= columns.start) & (self.columns < columns.stop)
        own = self.columns[kept] - columns.start
        return Block(self.nodes, own, self.corners[kept], self.shares[kept])


def blocks_of(
    layout: Layout, sites: Sites, stride: int, radius: float, members: int
) -> list[Block]:
    """Cover this rank's columns with blocks whose weights fit in a few megabytes. Collective."""
    decomposition, (ny, nx) = layout.decomposition, layout.decomposition.shape
    box = decomposition.box
    (rows, lower_row, down), (columns, lower_column, across) = (
        _along(span, length, stride) for span, length in zip(box.slices, (ny, nx), strict=True)
    )
    lattice = (rows[:, None] * nx + columns).ravel()
    gather = Gather(decomposition, lattice)
    position, levels = gather.fetch(sites.position), sites.levels
    own_levels = np.broadcast_to(levels, (box.size, levels.shape[1]))
    varies = bool(decomposition.world.reduce(int(len(levels) != 1), "max"))
    if varies:
        levels = gather.fetch(np.ascontiguousarray(own_levels))

    shares = (down[:, None, :, None] * across[None, :, None, :]).reshape(-1, 4)
    first = (lower_row[:, None] * len(columns) + lower_column).reshape(-1, 1)
    corners = np.where(shares > 0, first + np.array([0, 1, len(columns), len(columns) + 1]), first)
    # Across a gap in the grid, or where a node lacks a level, its weights would mislead.
    distance = layout.grid.metric.distance(sites.position[:, None], position[corners])
    alone = (distance > FURTHEST_NODE * radius).any(axis=1)
    for corner in corners.T if varies else ():
        alone |= (np.isnan(levels)[corner] != np.isnan(own_levels)).any(axis=1)
    corners[alone] = len(lattice) + np.arange(alone.sum())[:, None]
    shares[alone] = 1, 0, 0, 0
    position = np.concatenate([position, sites.position[alone]])
    if varies:
        levels = np.concatenate([levels, own_levels[alone]])

    blocks = []
    for block in _rectangles(lower_row, lower_column, _BLOCK_BYTES / (8 * members**2)):
        # Nodes in the order of the lattice's tiles, whose members are close together.
        used, inverse = np.unique(corners[block], return_inverse=True)
        row, column = np.divmod(used, len(columns))
        order = np.lexsort((column // 4, row // 4, used >= len(lattice)))
        nodes = sites._replace(
            tiles=tiles_of(1, len(used)),
            position=position[used[order]],
            subdomain=np.zeros(len(used), np.int64),
            levels=levels[used[order]] if varies else levels,
        )
        blocks.append(Block(nodes, block, np.argsort(order)[inverse.reshape(-1, 4)], shares[block]))
    return blocks


def _along(span: slice, length: int, stride: int) -> tuple[Ints, Ints, Floats]:
    """Along one axis: the nodes around ``span``, each point's lower one, and its two shares."""
    points = np.arange(span.start, span.stop)
    lower = np.where(points == length - 1, points, points - points % stride)
    upper = np.where(points == lower, lower, np.minimum(lower + stride, length - 1))
    nodes = np.union1d(lower, upper)
    share = (points - lower) / np.maximum(upper - lower, 1)
    return nodes, np.searchsorted(nodes, lower), np.column_stack([1 - share, share])


def _rectangles(lower_row: Ints, lower_column: Ints, most_nodes: float) -> Iterator[Ints]:
    """The columns of the box in rectangles of whole cells, each with about ``most_nodes`` nodes."""
    side = max(math.isqrt(int(most_nodes)) - 1, 4)
    width = side**2 if len(lower_row) == 1 else side
    for rows in _runs(lower_row // side):
        for columns in _runs(lower_column // width):
            block = (rows[:, None] * len(lower_column) + columns).ravel()
            cell = (lower_row[rows, None] * len(lower_column) + lower_column[columns]).ravel()
            yield block[np.argsort(cell, kind="stable")]  # a cell's weights stay in the cache


def _runs(labels: Ints) -> list[Ints]:
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]
