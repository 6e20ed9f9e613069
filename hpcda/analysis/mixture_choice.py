"""How ``gamma = "auto"`` sets the mixture's γ and blend, for each subdomain and cycle.

Weights repay their sampling noise only where the forecast is not Gaussian, and only while the
members can cover all that the subdomain's observations measure. A strength u in [0, 1] is the
product of one factor for each condition. At u = 0 the filter is π, with γ = 1 and equal weights.
"""

import math

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.parallel.world import World

#: γ and the blend at full strength.
GAMMA, BLEND = 0.6, 0.8
#: The mean departure at which the strength starts to rise, and that at which it is full.
ONSET, FULL = 1.75, 2.75
#: Each mean also counts this many Gaussian observations, so that one odd sample decides nothing.
DOUBT = 2.0
#: Strengths are multiples of its inverse, so that LAPACK's last bits do not reach the analysis.
STEPS = 16


def choose(world: World, Y: Floats, bounds: Ints) -> tuple[Floats, Floats]:
    """γ and the blend of each subdomain, whose scaled anomalies are ``Y[bounds[b]:bounds[b + 1]]``.

    Collective, since each subdomain's evidence is pooled with the whole domain's.
    """
    members, blocks = Y.shape[1], len(bounds) - 1
    variance = np.square(Y).sum(axis=1) * (members - 1)  # over the error's
    share = variance / (1 + variance)
    terms = np.column_stack([share * departure(Y), share])
    home = np.repeat(np.arange(blocks), np.diff(bounds))
    own = [DOUBT + np.bincount(home, term, blocks) for term in terms.T]
    whole = DOUBT + world.sum(terms)
    mean = (own[0] / own[1] + whole[0] / whole[1]) / 2
    strength = np.clip((mean - ONSET) / (FULL - ONSET), 0, 1)
    for block in np.flatnonzero(strength):
        strength[block] *= _covered(Y[bounds[block] : bounds[block + 1]])
    strength = np.rint(STEPS * strength) / STEPS
    return 1 - (1 - GAMMA) * strength, BLEND * strength


def departure(Y: Floats) -> Floats:
    """How far each row of anomalies is from Gaussian: about 1 on average if it is Gaussian.

    This is the statistic of Jarque and Bera with the moments' exact variances. It keeps only
    kurtosis below the Gaussian's, which marks two peaks: that above it is mostly noise.
    """
    n = Y.shape[1]
    if n < 4:
        return np.ones(len(Y))
    spread = np.sqrt(np.square(Y).mean(axis=1, keepdims=True))
    z = Y / np.where(spread > 0, spread, np.inf)
    squares = z * z
    skewness = (squares * z).mean(axis=1)
    flatness = np.minimum((squares * squares).mean(axis=1) - 3 * (n - 1) / (n + 1), 0)
    of_skewness = 6 * (n - 2) / ((n + 1) * (n + 3))
    of_kurtosis = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    both = skewness**2 / of_skewness + flatness**2 / of_kurtosis  # 1.3 on average, if Gaussian
    return np.where(spread[:, 0] > 0, both / 1.3, 0.0)


def _covered(Y: Floats) -> float:
    """1 while the observations have at most ln N degrees of freedom, and 0 from twice that.

    The members that a particle filter needs grow exponentially with those degrees of freedom.
    """
    members = Y.shape[1]
    if not len(Y) or not np.isfinite(Y).all():
        return 0.0
    values = np.linalg.svd(Y, compute_uv=False) ** 2
    freedom = float((values / (1 + values)).sum())
    return min(max(2 - freedom / math.log(members), 0.0), 1.0)
