"""The local ensemble filters: ``letkf``, ``enkf`` and ``pi``.

At one point, with anomalies x and the local Y, d and S scaled by √taper / (σ √(N − 1)):

    letkf   xᵃ = (I + YᵀY)^(−½) x               k = Y (I + YᵀY)⁻¹ x
    enkf    xᵃ = x − (Y + S)ᵀ k                 k = Y (I + YᵀY)⁻¹ x
    pi      xᵃ = T x, T = (½I + √(C + ¼I))⁻¹    k = Y Tᵀ xᵃ, with C = Yᵀ(Y + S)

and the mean moves by k·d.
"""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from hpcda._kernels import local
from hpcda.analysis.inflation.schemes import Inflation
from hpcda.analysis.inflation.settings import InflationSettings
from hpcda.analysis.local.update import LocalAnalysis, Transform
from hpcda.analysis.localization import LocalizationSettings, SubdomainSettings
from hpcda.analysis.protocol import Method, NoSettings, Outcome, Setup
from hpcda.analysis.rotation import Rotation, RotationSettings
from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.errors import log
from hpcda.grids.slab import Slab
from hpcda.observations.block import Network, Observed
from hpcda.parallel.random import Random


class EnsembleMethod(Method):
    """Inflation around an ``update`` of the ensemble, and a rotation if its settings have one."""

    sections: ClassVar[Mapping[str, type]] = {
        "analysis": NoSettings,
        "localization": LocalizationSettings,
        "inflation": InflationSettings,
    }

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._inflation = None if setup.sections["inflation"].plain else Inflation(self)
        self._window_steps: int | None = None
        rotates = getattr(setup.sections["analysis"], "rotate", False)
        self._rotation = Rotation(setup.seed, setup.members) if rotates else None

    def assimilate(self, slabs: Sequence[Slab], window: Window) -> Outcome:
        self._window_steps = window.batch.steps
        return super().assimilate(slabs, window)

    def analyse(self, slabs: Sequence[Slab], observed: Observed, cycle: int) -> Outcome:
        if self._inflation:
            end = self._window_steps or max(
                (operator.step for operator in observed.operators), default=0
            )
            outcome = self._inflation.around(self.update, slabs, observed, cycle, end)
        else:
            settings: InflationSettings = self.setup.sections["inflation"]
            everywhere = settings.where == "everywhere"
            outcome = self.update(slabs, observed, cycle, settings.multiplicative, everywhere)
        if self._rotation:
            self._rotation(slabs, cycle)
        return outcome

    def update(
        self, slabs: Sequence[Slab], observed: Observed, cycle: int, factor: float, everywhere: bool
    ) -> Outcome:
        """Analyse, with ``factor`` on the anomalies of the state and of the predictions.

        Points that no observation reaches get the factor only if ``everywhere``.
        """
        raise NotImplementedError


class LocalFilter(EnsembleMethod):
    """One of the kernel's transforms at every point."""

    sections: ClassVar[Mapping[str, type]] = {
        **EnsembleMethod.sections,
        "subdomains": SubdomainSettings,
    }
    transform: ClassVar[Transform]
    mixes: ClassVar[bool] = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        disjoint = setup.sections["subdomains"].observations == "disjoint"
        if disjoint and setup.layouts[0].decomposition.tiling.count == 1:
            log.warning("subdomains.observations has no effect, since there is one subdomain.")
        self._random = Random(setup.seed, "observation perturbations")
        self.local = LocalAnalysis(
            self.transform,
            setup.members,
            setup.layouts,
            setup.sections["localization"],
            disjoint,
            self.mixes,
        )

    def update(
        self, slabs: Sequence[Slab], observed: Observed, cycle: int, factor: float, everywhere: bool
    ) -> Outcome:
        rows, outcome = self.rows(observed, cycle, factor)
        outcome.counts = self.local.update(slabs, observed.network, rows, factor, everywhere)
        return outcome

    def rows(self, observed: Observed, cycle: int, factor: float) -> tuple[Floats, Outcome]:
        """The observations as the kernel takes them, and an outcome with their perturbations."""
        error = observed.network.error
        noise = self.noise(observed.network, cycle) if self.perturbs else None
        rows = local.observation_rows(observed.predicted, observed.value, error, noise, factor)
        if noise is not None:
            noise *= error[:, None]
        return rows, Outcome(perturbations=noise)

    def noise(self, network: Network, cycle: int) -> Floats:
        """Centred draws from N(0, R), in units of each observation's error."""
        noise = self._random.centred(cycle, network.key, self.setup.members)
        neighbourhood = self.local.neighbourhood(network)
        if neighbourhood.correlated:
            neighbourhood.own_index.colour(noise)
        return noise


class Letkf(LocalFilter):
    """The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh, 2007)."""

    sections: ClassVar[Mapping[str, type]] = {**LocalFilter.sections, "analysis": RotationSettings}
    transform = "letkf"


class Enkf(LocalFilter):
    """The ensemble Kalman filter with perturbed observations."""

    transform = "enkf"
    perturbs = True


class Pi(LocalFilter):
    """Klimova's π-algorithm. Where its root is ill-defined, a point takes the ``enkf`` update."""

    transform = "pi"
    perturbs = True
