"""R^(−½), which puts a cost function's misfits in units of the observation errors."""

import numpy as np

from hpcda.analysis.local.neighbours import Neighbourhood
from hpcda.arrays import Floats, Ints
from hpcda.grids.slab import Layout
from hpcda.observations.block import Network


class Whitening:
    """W with WᵀW = R⁻¹. Correlated errors make dense blocks within a subdomain. Collective."""

    def __init__(self, network: Network, layout: Layout) -> None:
        self._error = network.error
        self._blocks: list[tuple[Ints, Floats]] = []
        if not layout.decomposition.world.reduce(int(network.error_scale.any()), "max"):
            return
        Neighbourhood(network, layout, None, 0.0)  # refuses large and singular blocks
        for block, correlation in network.correlations(layout.grid.metric):
            self._blocks.append((block, np.linalg.inv(np.linalg.cholesky(correlation))))

    def __call__(self, values: Floats) -> Floats:
        result = values / self._error
        for block, inverse in self._blocks:
            result[block] = (inverse * result[block]).sum(axis=1)
        return result

    def adjoint(self, values: Floats) -> Floats:
        result = values.copy()
        for block, inverse in self._blocks:
            result[block] = (inverse * result[block, None]).sum(axis=0)
        return result / self._error
