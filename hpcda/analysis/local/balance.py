"""An estimate of each subdomain's cost, which decides how ranks share them."""

import math

import numpy as np

from hpcda.arrays import Array, Floats
from hpcda.parallel.decomposition import Tiling

# Costs of one column, in units of one local observation.
_READ_ONLY = 2.0
_SOLVE = 25.0


def work(
    tiling: Tiling, wet: Array, observations: Array, reach_in_columns: tuple[float, float]
) -> Floats:
    """The cost of each subdomain, from its unmasked columns and the observations near it."""
    local = observations.reshape(tiling.counts).astype(float)
    reached = (local > 0).astype(float)
    for axis, reach in enumerate(reach_in_columns):
        span = min(reach / tiling.size[axis], tiling.counts[axis])
        local = _spread(local, axis, span)
        reached = np.minimum(_spread(reached, axis, span + 0.5), 1.0)
    cells = tiling.cells()
    solves = _SOLVE * np.minimum(reached, local) + math.pi / 4 * local
    return _READ_ONLY * cells + wet.reshape(tiling.counts) * solves


def _spread(counts: Floats, axis: int, span: float) -> Floats:
    """The total within ``span`` subdomains of each one's centre, taking each as uniform."""
    counts = np.moveaxis(counts, axis, 0)
    length = len(counts)
    totals = np.concatenate([np.zeros_like(counts[:1]), np.cumsum(counts, axis=0)])

    def up_to(place: Floats) -> Floats:
        place = np.clip(place, 0, length)
        whole = np.minimum(place.astype(int), length - 1)
        return totals[whole] + (place - whole)[:, None] * counts[whole]

    centres = np.arange(length) + 0.5
    return np.moveaxis(up_to(centres + span) - up_to(centres - span), 0, axis)
