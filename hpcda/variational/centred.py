"""An ensemble whose mean comes from a minimisation and whose anomalies come from the LETKF."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

from hpcda.analysis.filters import Letkf
from hpcda.analysis.inflation.settings import InflationSettings
from hpcda.analysis.localization import GAUSSIAN_CUT, LocalizationSettings, SubdomainSettings
from hpcda.analysis.protocol import Method, Outcome, Setup
from hpcda.analysis.single import mean_of, shift
from hpcda.grids.slab import Slab
from hpcda.observations.block import Observed
from hpcda.schema import SettingError
from hpcda.variational.covariance import Fields
from hpcda.variational.localized import Modes
from hpcda.variational.minimise import Reporter, Solution

Fit = Callable[[Sequence[Slab], Observed, float], tuple[Fields, Solution]]


class Centred(Method):
    """It holds a filter and is not one, since smoothers could not update its mean."""

    name: ClassVar[str]
    sections: ClassVar[Mapping[str, type]] = {
        "localization": LocalizationSettings,
        "inflation": InflationSettings,
    }

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.settings, self.world = setup.sections["analysis"], setup.layouts[0].decomposition.world
        localization = setup.sections["localization"]
        if localization.taper == "boxcar":
            problem = f"is boxcar, which is no correlation, as {self.name} needs. Choose another."
            raise SettingError("localization.taper", problem)
        self.modes = Modes(setup.layouts, localization.upward[1] / GAUSSIAN_CUT)
        #: L of the Gaussian that localizes the covariance.
        self.scale = localization.reach / GAUSSIAN_CUT
        self.window = getattr(self.settings, "window", None)
        if self.window and setup.model is None:
            raise SettingError("analysis.window", "has no effect without a model. Remove it.")
        sections = {**setup.sections, "subdomains": SubdomainSettings()}
        self._filter = _Recentring(dataclasses.replace(setup, sections=sections), self.fit)
        self.fields, self.notes = self._filter.fields, self._filter.notes

    def analyse(self, slabs: Sequence[Slab], observed: Observed, cycle: int) -> Outcome:
        return self._filter.analyse(slabs, observed, cycle)

    def fit(
        self, slabs: Sequence[Slab], observed: Observed, factor: float
    ) -> tuple[Fields, Solution]:
        """The analysis mean, for the forecast ``slabs`` with ``factor`` on their anomalies."""
        raise NotImplementedError


class _Recentring(Letkf):
    def __init__(self, setup: Setup, fit: Fit) -> None:
        super().__init__(setup)
        self._fit, self._report = fit, Reporter(setup.layouts[0].decomposition.world.is_root)

    def update(
        self, slabs: Sequence[Slab], observed: Observed, cycle: int, factor: float, everywhere: bool
    ) -> Outcome:
        means, solution = self._fit(slabs, observed, factor)
        outcome = super().update(slabs, observed, cycle, factor, everywhere)
        for slab, mean in zip(slabs, means, strict=True):
            shift(slab, mean - mean_of(slab))
        return self._report(solution, outcome, cycle if self.setup.model else None)
