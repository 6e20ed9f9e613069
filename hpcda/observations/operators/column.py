"""Satellite columns: Σ w (1 − a) x_prior + Σ w a x, with weights w and an averaging kernel a.

The reader leaves the first sum in the table as ``column_offset``, and w a at each of the
retrieval's pressures as ``column_weight`` and ``column_pressure``.
"""

import numpy as np

from hpcda.errors import InputError
from hpcda.grids.vertical import bracket_levels
from hpcda.observations.operators.sampling import Sampling
from hpcda.observations.sampler import ObservationOperator
from hpcda.observations.table import Status


def build(sampling: Sampling) -> ObservationOperator:
    """Weigh the model's levels. Past the model's ends, its profile is taken as constant."""
    variable, extra, rows = sampling.anchor, sampling.table.extra, sampling.rows
    levels = sampling.levels(variable.name)
    if levels is None or not variable.pressure or variable.depth < 2:
        raise InputError(
            f"column observations of {variable.name} need it on several levels of pressure. Name "
            "its pressure as grid.vertical, or supply the members' predictions."
        )
    if variable.levels is not None and variable.levels.ndim == 1:  # some lie below the ground
        above = sampling.unmasked(variable.name, levels)
        unbroken = (np.diff(np.isnan(above).astype(int), axis=1) >= 0).all(axis=1)
        levels = np.where((unbroken & ~np.isnan(above[:, 1]))[:, None], above, levels)

    weights, each = np.zeros((len(rows), variable.depth)), np.arange(len(rows))
    shares = np.nan_to_num(extra["column_weight"][rows])
    for pressure, share in zip(extra["column_pressure"][rows].T, shares.T, strict=True):
        _, low, weight = bracket_levels(levels, pressure, logarithmic=True)
        sampling.reject(np.isnan(pressure) & (share != 0), Status.MISSING_POSITION)
        weights[each, low] += share * (1 - weight)
        weights[each, low + 1] += share * weight
    every_level = np.broadcast_to(np.arange(variable.depth), weights.shape)
    return sampling.operator(
        lambda total, offset: offset + total,
        total=sampling.weighted(variable.name, (every_level, weights)),
        offset=extra["column_offset"][rows, None],
    )
