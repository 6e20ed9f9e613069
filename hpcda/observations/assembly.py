"""From a routed table and the members to what an analysis sees."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hpcda._kernels import rows as kernels
from hpcda.arrays import Array, Floats, Ints
from hpcda.grids.slab import Layout, Slab
from hpcda.observations.block import Network, Observed, arrange
from hpcda.observations.operators import (
    Quantity,
    localization_levels,
)
from hpcda.observations.placement import Placed
from hpcda.observations.quality import QualitySettings, merge, screen
from hpcda.observations.sampler import ObservationOperator, places_of, predict
from hpcda.observations.table import Catalogue, Table


@dataclass(eq=False)
class Assembled:
    """This rank's table after screening, and the block of it that is to be assimilated."""

    table: Table
    observed: Observed
    rows: Ints  #: the table's row for each observation of the block
    operators: Sequence[ObservationOperator]  #: these index the table
    prior_mean: Floats  #: along the table; NaN where there is no prediction
    prior_spread: Floats

    def fit(self, slabs: Sequence[Slab]) -> tuple[Floats, Floats]:
        """The mean and spread that ``slabs`` predict along the table. Collective."""
        return _mean_and_spread(predict(self.operators, slabs, len(self.table)))

    def along_table(self, values: Floats) -> Floats:
        """An array along the block as one along the table, with NaN in the other rows."""
        result = np.full((len(self.table), *values.shape[1:]), np.nan)
        result[self.rows] = values
        return result


def screened(
    placed: Placed,
    catalogue: Catalogue,
    quantities: Mapping[str, Quantity],
    layout: Layout,
    operators: Sequence[ObservationOperator],
    predicted: Floats,
    quality: QualitySettings,
    error_scales: Sequence[float],
) -> Assembled:
    """Screen and order the rows of :meth:`Placed.routed`. Collective.

    ``predicted`` is (rows, members). ``error_scales`` is the correlation length of each
    ``[[observations]]`` table; 0 for none.
    """
    table = placed.table
    mean, spread = _mean_and_spread(predicted)
    subdomain, column = placed.subdomain(layout.decomposition.tiling), placed.column
    screen(layout.decomposition.world, table, catalogue, quality, subdomain, column, mean, spread)
    merged = merge(table, catalogue, quality, subdomain, column)

    rows, value, error = merged.rows, merged.value, merged.error
    source = np.array([kind.table for kind in catalogue.kinds], np.int64)[table.kind[rows]]
    # Everything that a row says breaks ties before its place in the file does.
    contents = (array[rows] for array in (table.y, table.x, table.level, table.time))
    ties: list[Array] = [source, table.kind[rows], value, error, *contents]
    order, key = arrange(subdomain[rows], column[rows], *ties, mean[rows], table.index[rows])
    rows = rows[order]
    network = Network(
        subdomain=subdomain[rows],
        key=key,
        position=layout.grid.metric.embed(placed.y[rows], placed.x[rows]),
        level=localization_levels(table, catalogue, quantities)[rows],
        error=error[order],
        error_scale=np.asarray(error_scales, np.float64)[source[order]],
        group=table.kind[rows],
    )
    in_block = places_of(rows, len(table))
    # No one operator predicts a superobservation.
    operators = [] if quality.superobservations is not None else operators
    observed = Observed(
        network,
        value[order],
        merged.average(predicted)[order],
        [operator.renumbered(in_block) for operator in operators],
    )
    return Assembled(table, observed, rows, operators, mean, spread)


def _mean_and_spread(predicted: Floats) -> tuple[Floats, Floats]:
    mean, variance = kernels.moments(predicted)
    return mean, np.sqrt(variance)
