"""Observations that name a row of the state by its number, as those of the array API do."""

import numpy as np

from hpcda.observations.operators.sampling import Sampling
from hpcda.observations.sampler import ObservationOperator


def build(sampling: Sampling) -> ObservationOperator:
    """Interpolate that row in the horizontal."""
    row = sampling.table.extra["row"][sampling.rows, None].astype(np.int64)
    stencil = sampling.weighted(sampling.anchor.name, (row, np.ones(row.shape)))
    return sampling.operator(None, value=stencil)
