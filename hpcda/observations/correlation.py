"""Which observations' errors correlate, and how much.

Two rows of one type in one subdomain, d apart and Δz apart in level, correlate by

    (1 − nugget) exp(−d / length) exp(−|Δz| / height).

Without a ``height`` only rows on one level correlate, and without a ``length`` only those of one
station. Superobservations are averages A of the rows, so their covariance is A R Aᵀ.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcda.arrays import PIECE, Array, Floats, Ints
from hpcda.errors import InputError
from hpcda.grids.metric import Metric
from hpcda.grids.slab import Layout
from hpcda.observations.covariance import LARGEST_BLOCK, Block, BlockErrors, Errors
from hpcda.observations.table import OTHER_LEVEL, Catalogue, Correlation, Table
from hpcda.observations.thinning import Merged, runs, state_rows

#: Past this many rows in a block's superobservations, neighbouring rows share one position.
_MOST_POINTS = 8000


@dataclass(frozen=True)
class _Points:
    """The table's rows that make up some rows of the network, in the network's order."""

    row: Ints
    owner: Ints  #: the network's row that it is part of
    loading: Floats  #: its error, times its weight in that
    label: Ints  #: only rows with the same label correlate

    def select(self, chosen: Ints) -> "_Points":
        return _Points(*(array[chosen] for array in vars(self).values()))


def correlated_errors(
    table: Table, catalogue: Catalogue, layout: Layout, merged: Merged, order: Ints, subdomain: Ints
) -> tuple[Floats, Errors | None]:
    """The errors of the network ``merged.rows[order]``, and their correlation if any. Collective.

    ``subdomain`` runs along the table.
    """
    error, world = merged.error[order], layout.decomposition.world
    if not any(kind.correlation for kind in catalogue.kinds):
        return error, None
    row, owner, weight = merged.parts()
    owner, blocks = np.argsort(order)[owner], []
    with world.together():
        for number, kind in enumerate(catalogue.kinds):
            if not (model := kind.correlation):
                continue
            own = np.flatnonzero(table.kind[row] == number)
            label = _labels(table, row[own], model, kind.at_end)
            points = _Points(row[own], owner[own], weight[own] * table.error[row[own]], label)
            for group in _groups(table, points, subdomain[points.row]):
                rows, leaders = np.unique(group.owner, return_index=True)
                _check_size(len(rows), kind.table)
                covariance = partial(_covariance, table, layout.grid.metric, model, group)
                if len(rows) < len(group.row):  # averaging removes less of a correlated error
                    covariance = partial(np.copy, covariance())
                    error[rows] = np.sqrt(np.diagonal(covariance()))
                if len(rows) > 1:
                    where = partial(_where, table, catalogue, group.row[leaders])
                    blocks.append(Block(rows, covariance, where))
    return error, BlockErrors(world, error, blocks)


def _labels(table: Table, rows: Ints, model: Correlation, at_end: bool) -> Ints:
    """A number for each level or each station, where errors do not correlate across those."""
    keys: list[Array] = [np.zeros(len(rows)), *state_rows(table, rows)]
    if not model.length:
        keys.append(table.extra["station"][rows])
    if not (model.height or at_end):
        level = table.level[rows]
        for key in sorted(key for key in table.extra if key.startswith(OTHER_LEVEL)):
            level = np.where(table.has(key)[rows], table.extra[key][rows], level)  # as it was given
        keys.append(level)
    order, first = runs(keys, [])
    return np.cumsum(first, dtype=np.int64)[np.argsort(order)]


def _groups(table: Table, points: _Points, subdomain: Ints) -> Iterator[_Points]:
    """The points of each block: one label of a subdomain, or all if an average mixes them."""
    averages = np.diff(points.owner) == 0
    mixed = np.isin(subdomain, subdomain[1:][averages & (np.diff(points.label) != 0)])
    ties = [points.owner, points.label, table.y[points.row], table.x[points.row]]
    order, first = runs([subdomain, np.where(mixed, 0, points.label)], ties)
    for chosen in np.split(order, np.flatnonzero(first)[1:]):
        if len(chosen) > 1:
            yield points.select(chosen)


def _covariance(table: Table, metric: Metric, model: Correlation, points: _Points) -> Floats:
    starts = np.flatnonzero(np.diff(points.owner, prepend=-1))
    independent = np.add.reduceat(np.square(points.loading), starts)
    points = _fewer(points, starts)
    starts = np.flatnonzero(np.diff(points.owner, prepend=-1))
    place, rows, loading = table.place, points.row, points.loading
    position = metric.embed(place.y[rows], place.x[rows])
    level = np.where(np.isnan(place.level[rows]), table.level[rows], place.level[rows])
    level = np.where(np.isfinite(level), level, 0.0)
    sums = np.empty((len(rows), len(starts)))
    for part in np.array_split(np.arange(len(rows)), 1 + len(rows) ** 2 // PIECE):
        exponent = np.where(points.label[part, None] == points.label, 0.0, np.inf)
        if model.length:
            exponent += metric.distance(position[part, None], position[None]) / model.length
        if model.height:
            exponent += np.abs(level[part, None] - level) / model.height
        sums[part] = np.add.reduceat(np.exp(-exponent) * loading, starts, axis=1)
    shared = np.add.reduceat(loading[:, None] * sums, starts)
    return (1 - model.nugget) * shared + np.diag(model.nugget * independent)


def _fewer(points: _Points, starts: Ints) -> _Points:
    """If there are too many points, represent each run of neighbours by its middle one."""
    if len(points.row) <= _MOST_POINTS:
        return points
    sizes = np.diff(starts, append=len(points.row))
    place = np.arange(len(points.row)) - np.repeat(starts, sizes)
    run = place * max(_MOST_POINTS // len(starts), 1) // np.repeat(sizes, sizes)
    edges = np.flatnonzero(runs([points.owner, points.label, run], [])[1])
    kept = points.select((edges + np.append(edges[1:], len(run))) // 2)
    return _Points(kept.row, kept.owner, np.add.reduceat(points.loading, edges), kept.label)


def _check_size(count: int, table: int) -> None:
    if count > LARGEST_BLOCK:
        raise InputError(
            f"observations.{table}: one subdomain holds {count} observations whose errors "
            f"correlate, and the limit is {LARGEST_BLOCK}. Make subdomains.size smaller, or set "
            "quality.superobservations."
        )


def _where(table: Table, catalogue: Catalogue, rows: Ints, number: int) -> str:
    return catalogue.where(table.source[rows[number]], table.line[rows[number]])
