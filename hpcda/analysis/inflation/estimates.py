"""Estimates of the model's error and of the observations' error, from the innovations.

Both are running means over the cycles, kept in a few numbers that are the same on every rank.
"""

import math

import numpy as np

from hpcda._kernels import rows
from hpcda.analysis.inflation.adaptive import LARGEST_CHI
from hpcda.arrays import Bools, Floats
from hpcda.observations.block import Observed
from hpcda.parallel.world import World

#: The weight that one more cycle leaves to the earlier ones: a memory of 200 cycles.
_KEPT = 0.995


def model_error(world: World, state: Floats, inflated: Observed, chosen: Bools) -> float:
    """One step of recursive maximum likelihood for the variance q of the additive noise.

    ``state`` is q and its precision, updated in place. With V = σ² + s² after inflation, q moves
    along Σ (d² − V) / 2V², and so rests where the innovations have their expected size.
    The sum is over the ``chosen`` rows. Returns √q. Collective.
    """
    mean, variance = rows.moments(inflated.predicted)
    expected = variance + inflated.network.error**2
    chi = np.minimum((inflated.value - mean) ** 2 / expected, LARGEST_CHI)
    terms = np.column_stack([(chi - 1) / expected, expected**-2]) / 2
    slope, precision = world.sum(terms[np.broadcast_to(chosen, len(terms))])
    state[1] = _KEPT * state[1] + precision
    if precision:
        state[0] = max(state[0] + slope / state[1], 0.0)
    return math.sqrt(state[0])


def observation_error(
    world: World, state: Floats, observed: Observed, analysed: Floats
) -> dict[str, float]:
    """Desroziers' σ² = mean of (observed − analysis) (observed − forecast). Collective.

    ``analysed`` is (p, members), NaN where the analysis cannot be sampled. ``state`` holds the
    running sums of the count, of that product, and of the product over the stated σ².
    """
    before, after = (observed.value - rows.moments(x)[0] for x in (observed.predicted, analysed))
    product = before * after
    terms = np.column_stack([np.ones(len(product)), product, product / observed.network.error**2])
    state *= _KEPT
    state += world.sum(terms[np.isfinite(product)])
    error, ratio = (math.sqrt(x / state[0]) if x > 0 else math.nan for x in state[1:])
    return {"observation_error_estimate": error, "observation_error_ratio": ratio}
