"""An ensemble whose mean comes from a minimisation and whose anomalies come from the LETKF."""

from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar

from hpcda.analysis.filters import Letkf
from hpcda.analysis.inflation.settings import InflationSettings
from hpcda.analysis.localization import GAUSSIAN_CUT, LocalizationSettings
from hpcda.analysis.protocol import Outcome, Setup
from hpcda.analysis.single import shift
from hpcda.grids.slab import Slab, member_mean
from hpcda.observations.block import Observed
from hpcda.schema import SettingError
from hpcda.variational.covariance import Fields
from hpcda.variational.localized import Modes
from hpcda.variational.minimise import Reporter, Solution
from hpcda.variational.settings import WindowedSettings


class Centred(Letkf):
    """The LETKF, whose analysed members are then moved onto the mean that :meth:`fit` finds."""

    is_filter = False  # a smoother could not update that mean
    localizes_tables = False  # the covariance behind that mean has one localization
    in_parts = False  # the minimisation needs the whole state
    name: ClassVar[str]
    sections: ClassVar[Mapping[str, type]] = {
        "localization": LocalizationSettings,
        "inflation": InflationSettings,
    }

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.world = setup.world
        localization = setup.settings(LocalizationSettings)
        if localization.taper == "boxcar":
            problem = f"is boxcar, which is no correlation, as {self.name} needs. Choose another."
            raise SettingError("localization.taper", problem)
        self.modes = Modes(setup.layouts, localization.upward[1] / GAUSSIAN_CUT)
        #: L of the Gaussian that localizes the covariance.
        self.scale = localization.reach / GAUSSIAN_CUT
        self.window = windowed.window if (windowed := setup.optional(WindowedSettings)) else None
        if self.window and setup.model is None:
            raise SettingError("analysis.window", "has no effect without a model. Remove it.")
        self._report = Reporter(self.world.is_root)

    def fit(
        self, slabs: Sequence[Slab], observed: Observed, factor: float
    ) -> tuple[Fields, Solution]:
        """The analysis mean, for the forecast ``slabs`` with ``factor`` on their anomalies."""
        raise NotImplementedError

    def apply(
        self, slabs: Iterable[Slab], observed: Observed, cycle: int, factor: float, everywhere: bool
    ) -> Outcome:
        slabs = list(slabs)
        means, solution = self.fit(slabs, observed, factor)
        outcome = super().apply(slabs, observed, cycle, factor, everywhere)
        for slab, mean in zip(slabs, means, strict=True):
            shift(slab, mean - member_mean(slab.values))
        return self._report(solution, outcome, cycle if self.setup.model else None)
