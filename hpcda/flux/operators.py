"""The observation operator of one layer of air."""

import numpy as np

from hpcda.observations.operators.sampling import Sampling
from hpcda.observations.sampler import ObservationOperator


def one_layer(sampling: Sampling) -> ObservationOperator:
    """Heights play no part, and a retrieval sees the layer's value q at every pressure.

    With its weights w and its kernel a, it is predicted as Σ w (1 − a) x_prior + q Σ w a.
    """
    extra, value = sampling.table.extra, sampling.at_level(sampling.anchor.name)
    if "column_weight" not in extra:
        return sampling.operator(None, value=value)
    offset, weights = (extra[key][sampling.rows] for key in ("column_offset", "column_weight"))
    return sampling.operator(
        lambda value, scale, offset: scale * value + offset,
        value=value,
        scale=np.where(np.isnan(offset), 1.0, np.nansum(weights, axis=1))[:, None],
        offset=np.nan_to_num(offset)[:, None],
    )
