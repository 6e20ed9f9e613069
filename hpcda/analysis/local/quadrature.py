"""Matrix functions as sums of shifted inverses, for the Krylov solver.

z^(−½) = (2/π) ∫ dt / (t² + z). After t = √low · sc(u), the midpoint rule is Zolotarev's best
approximation on [low, high] (Hale, Higham and Trefethen, 2008), with an error of
4 exp(−2π² n / ln(16 high / low)) on n nodes. It converges at half that rate on the imaginary axis.
"""

import math
from functools import cache

import numpy as np

from hpcda._kernels.local import LARGEST_EIGENVALUE
from hpcda.arrays import Floats


@cache
def letkf_rule() -> Floats:
    """(I + C)^(−½) to 4e-12, as shifts of C and weights: (2, nodes)."""
    shifts, weights = _inverse_root(1.0, 20)
    return np.stack([shifts + 1, weights])


@cache
def pi_rule(nodes: int) -> Floats:
    """(½I + √(C + ¼I))⁻¹, which is the divided difference of √z between C + ¼I and ¼."""
    shifts, weights = _inverse_root(0.02, nodes)
    return np.stack([shifts + 0.25, weights * shifts / (shifts + 0.25)])


def _inverse_root(low: float, nodes: int) -> tuple[Floats, Floats]:
    # Landen's descending transformation gives the elliptic functions. scipy.special has them
    # too, but importing it would add a fifth to the start-up of every run.
    complement = math.sqrt(low / (LARGEST_EIGENVALUE + 1))
    moduli, rest = [], complement
    while rest < 1 - 1e-15:
        moduli.append((1 - rest) / (1 + rest))
        rest = 2 * math.sqrt(rest) / (1 + rest)
    quarter_period = math.pi / 2 * math.prod(1 + k for k in moduli)
    angle = (np.arange(nodes) + 0.5) * math.pi / (2 * nodes)
    sn, cn, dn = np.sin(angle), np.cos(angle), np.ones(nodes)
    for k in reversed(moduli):
        divisor = 1 + k * sn**2
        sn, cn, dn = (1 + k) * sn / divisor, cn * dn / divisor, (1 - k + k * cn**2) / divisor
    weights = 2 / math.pi * quarter_period / nodes * math.sqrt(low) * dn / cn**2
    return low * (sn / cn) ** 2, weights
