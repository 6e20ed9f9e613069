"""Matrix functions as sums of shifted inverses, for the Krylov and the direct solver.

z^(−½) = (2/π) ∫ dt / (t² + z). After t = √low · sc(u), the midpoint rule is Zolotarev's best
approximation on [low, high] (Hale, Higham and Trefethen, 2008), with an error of
4 exp(−2π² n / ln(16 high / low)) on n nodes. It converges at half that rate on the imaginary axis.
"""

import math
from functools import cache

import numpy as np

from hpcda._kernels.local import LARGEST_EIGENVALUE, Rules
from hpcda.arrays import Floats

#: For each of π's attempts: the smallest |eigenvalue| of C + ¼I that its rules reach, and their
#: share of the full rate of convergence, which is 1 − θ/π for eigenvalues at an angle θ.
_PI_ATTEMPTS = ((0.1, 0.9), (0.05, 0.62), (0.01, 0.38), (0.002, 0.2))
_ERROR = 3e-11
_MOST_NODES = 160


@cache
def letkf_rule(nodes: int = 20, top: float = LARGEST_EIGENVALUE) -> Floats:
    """(I + C)^(−½) for eigenvalues up to ``top``, as shifts of C and weights: (2, nodes)."""
    shifts, weights = _inverse_root(1.0, top + 1, nodes)
    return np.stack([shifts + 1, weights])


@cache
def pi_rule(nodes: int, low: float = 0.02, top: float = LARGEST_EIGENVALUE) -> Floats:
    """(½I + √(C + ¼I))⁻¹, which is the divided difference of √z between C + ¼I and ¼."""
    shifts, weights = _inverse_root(low, top + 1, nodes)
    return np.stack([shifts + 0.25, weights * shifts / (shifts + 0.25)])


@cache
def direct_rules(transform: str, isa: int) -> Rules:
    """Rules of more and more nodes, from which each site takes the first that spans its matrix."""
    attempts = {"letkf": ((1.0, 1.0),), "pi": _PI_ATTEMPTS, "enkf": ()}[transform]
    step = 8 if transform == "pi" and isa == 2 else 4  # π's nodes fill whole vectors
    rules = []
    for attempt, (low, rate) in enumerate(attempts):
        for nodes in range(step * (attempt + 1), _MOST_NODES + 1, step * (1 + attempt // 2)):
            top = low / 16 * math.exp(2 * math.pi**2 * rate * nodes / math.log(4 / _ERROR)) - 1
            if top > 0:
                rule = letkf_rule(nodes, top) if transform == "letkf" else pi_rule(nodes, low, top)
                rules.append((attempt, top, nodes, _with_slopes(rule)))
            if top > 1e8:
                break
    return Rules(rules)


def _with_slopes(rule: Floats) -> Floats:
    """Scale a rule to f(0) = 1, add the weights of (f(x) − 1) / x, and pad it to whole vectors."""
    shifts, weights = rule[0], rule[1] / (rule[1] / rule[0]).sum()
    result = np.zeros((3, -(-len(shifts) // 8) * 8))
    result[0] = 1
    result[:, : len(shifts)] = shifts, weights, -weights / shifts
    return result


def _inverse_root(low: float, high: float, nodes: int) -> tuple[Floats, Floats]:
    # Landen's descending transformation gives the elliptic functions. scipy.special has them
    # too, but importing it would add a fifth to the start-up of every run.
    complement = math.sqrt(low / high)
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
