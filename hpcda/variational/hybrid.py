"""3D-Var and 4D-Var with B = (1 − w) · static + w · the members' localized covariance."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from hpcda.analysis import background
from hpcda.analysis.inflation.settings import InflationSettings
from hpcda.analysis.protocol import Setup
from hpcda.analysis.requirements import require_operators
from hpcda.analysis.single import means
from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.grids.slab import Slab
from hpcda.observations.block import Observed
from hpcda.variational.centred import Centred
from hpcda.variational.cost import Cost, Dynamics
from hpcda.variational.covariance import Blend, Fields, Root, lattice_of, static_root
from hpcda.variational.fourdvar import linear_model
from hpcda.variational.localized import Localized
from hpcda.variational.minimise import Solution, gauss_newton
from hpcda.variational.settings import HybridFourDSettings, HybridSettings


class Hybrid3DVar(Centred):
    name = "hybrid-3dvar"
    sections: ClassVar[Mapping[str, type]] = {
        "analysis": HybridSettings,
        "background": background.BackgroundSettings,
        **Centred.sections,
    }

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        background.check(setup)
        self._settings = setup.settings(HybridSettings)
        self._lattice = lattice_of(setup.layouts, self.scale)
        self._static: Root | None = None

    def fit(
        self, slabs: Sequence[Slab], observed: Observed, factor: float
    ) -> tuple[Fields, Solution]:
        require_operators(self.world, observed, self.name)
        cost = self.cost(slabs, observed, factor)
        solution = gauss_newton(cost, self._settings, self._settings.outer_loops)
        return [slab.values for slab in cost.path[-1]], solution

    def cost(self, slabs: Sequence[Slab], observed: Observed, factor: float) -> Cost:
        return Cost(means(slabs), self.covariance(slabs, factor), observed)

    def covariance(self, slabs: Sequence[Slab], factor: float) -> Root:
        self._static = self._static or static_root(self.setup, slabs)
        weight = self._settings.ensemble_weight
        members = Localized.of(slabs, factor, self._lattice, self.modes)
        return Blend((1 - weight, self._static), (weight, members))


class Hybrid4DVar(Hybrid3DVar):
    """The covariance is that of the members at the window's start."""

    name = "hybrid-4dvar"
    sections: ClassVar[Mapping[str, type]] = {
        **Hybrid3DVar.sections,
        "analysis": HybridFourDSettings,
    }
    needs_model = linearises = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._model = linear_model(setup, self.name)

    def forecast(self, slabs: Sequence[Slab], window: Window) -> Floats:
        with self.world.meter.phase["analysis"]:
            root = self.covariance(slabs, self.setup.settings(InflationSettings).multiplicative)
            self._start = means(slabs), root
        self._dynamics = Dynamics(self._model, window.first, window.steps)
        return super().forecast(slabs, window)

    def cost(self, slabs: Sequence[Slab], observed: Observed, factor: float) -> Cost:
        return Cost(*self._start, observed, self._dynamics)
