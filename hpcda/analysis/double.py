"""The double ensemble Kalman filter (Houtekamer and Mitchell, 1998)."""

import math
from collections.abc import Iterable

import numpy as np

from hpcda._kernels import local
from hpcda._kernels.rows import moments
from hpcda.analysis.filters import Enkf
from hpcda.analysis.protocol import Outcome
from hpcda.arrays import Floats
from hpcda.grids.slab import Slab, copies
from hpcda.observations.block import Observed


class DoubleEnkf(Enkf):
    """Each half of the members takes the ``enkf`` update with the other half's gain.

    A gain that is made from the members it updates leaves too little spread (inbreeding).
    """

    fewest_members = 4
    in_parts = False

    def update(
        self, slabs: Iterable[Slab], observed: Observed, cycle: int, factor: float, everywhere: bool
    ) -> Outcome:
        network, middle = observed.network, self.setup.members // 2
        first, second = slice(None, middle), slice(middle, None)
        noise = self.noise(network, cycle) * network.error[:, None]
        slabs = list(slabs)
        others = copies(slabs)
        for targets, half in ((others, second), (slabs, first)):
            rows = _rows_with_gain_of(half, observed, noise, factor)
            counts = self.local.update(targets, network, rows, factor, everywhere)
        for slab, copy in zip(slabs, others, strict=True):
            slab.values[..., first] = copy.values[..., first]
        return Outcome(counts, perturbations=noise)


def _rows_with_gain_of(half: slice, observed: Observed, noise: Floats, factor: float) -> Floats:
    """Y holds the anomalies of ``half`` alone, while d and Y + S are the whole ensemble's."""
    predicted = observed.predicted
    mean, own = moments(predicted)[0], np.ascontiguousarray(predicted[:, half])
    anomalies = np.zeros_like(predicted)
    anomalies[:, half] = own - moments(own)[0][:, None]
    # The kernel divides covariances by N − 1, and the half's need its own count.
    error = observed.network.error * math.sqrt((own.shape[1] - 1) / (predicted.shape[1] - 1))
    rest = (factor * (predicted - mean[:, None] - anomalies) + noise) / error[:, None]
    return local.observation_rows(anomalies, observed.value - mean, error, rest, factor)
