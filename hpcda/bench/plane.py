"""The first workload in memory, with the advection model, on any grid and any ranks."""

import numpy as np

from hpcda.analysis.filters import Letkf, Pi
from hpcda.analysis.inflation.settings import InflationSettings
from hpcda.analysis.local.balance import work
from hpcda.analysis.localization import LocalizationSettings, SubdomainSettings
from hpcda.arrays import aligned_zeros
from hpcda.bench.workloads import WORKLOADS
from hpcda.config.method import Choice
from hpcda.grids.noise import noise
from hpcda.grids.slab import Layout, Slab
from hpcda.models.advection import Advection, AdvectionSettings
from hpcda.observations.block import Observed, independent_network
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.random import Random
from hpcda.parallel.world import World

_W1 = WORKLOADS["W1"]


class Plane:
    """With ``crowded``, a square of one tenth of the domain is observed at every second point."""

    def __init__(self, world: World, shape: tuple[int, int], crowded: bool = False) -> None:
        settings = AdvectionSettings(
            shape=shape, length=shape, velocity=(0.7, 1.5), diffusivity=0.0128, dt=1.0
        )
        self.model = Advection(settings)
        sections = {
            "analysis": Letkf.sections["analysis"](),
            "localization": LocalizationSettings(radius=_W1.radius),
            "inflation": InflationSettings(),
            "subdomains": SubdomainSettings(),
        }
        choice = Choice("letkf", Letkf, 1, sections)
        tiling = choice.subdomains.tile(shape)
        stride, part = (2, 0.1**0.5) if crowded else (_W1.spacing, 1.0)
        seen = [np.arange(0, round(length * part), stride) for length in shape]
        counts = np.outer(
            *(np.bincount(seen[a] // tiling.size[a], minlength=tiling.counts[a]) for a in (0, 1))
        )
        cost = work(tiling, tiling.cells(), counts, (_W1.radius, _W1.radius)) if crowded else None
        decomposition = Decomposition(world, tiling, cost)
        layout, box = Layout(self.model.grid, decomposition), decomposition.box
        self._prior = noise(layout, Random(1, "members"), 0, _W1.members)
        self.slab = Slab(layout, aligned_zeros((*box.shape, 1, _W1.members)))
        self.reset()
        self.model.bind([layout])
        pi = Choice("pi", Pi, 1, sections | {"analysis": Pi.sections["analysis"]()})
        self._methods = {each.name: each.build(_W1.members, [layout]) for each in (choice, pi)}

        y, x = (a[(a >= s.start) & (a < s.stop)] for a, s in zip(seen, box.slices, strict=True))
        columns = (y[:, None] * shape[1] + x).ravel()
        order, network = independent_network(layout, columns, _W1.error)
        value = Random(1, "values").normal(0, columns[order], 1)[:, 0]
        self._observed = Observed(network, value, self._prior[decomposition.local(columns[order])])

    def reset(self) -> None:
        """Go back to the prior."""
        self.slab.entries[...] = self._prior

    def step(self) -> None:
        self.model.advance([self.slab], 0, 1)

    def analyse(self, method: str = "letkf") -> None:
        """With a new network each time, as real observations need: the plan is made again."""
        network = self._observed.network.select(np.arange(len(self._observed.value)))
        observed = Observed(network, self._observed.value, self._observed.predicted)
        self._methods[method].analyse([self.slab], observed, 0)
