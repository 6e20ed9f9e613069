"""Successive corrections (Cressman, 1959): x ← x + W(y − Hx), with a radius that narrows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcda.analysis.classical.objective import (
    InfluenceSettings,
    ObjectiveSettings,
    Spreader,
    innovations,
)
from hpcda.analysis.protocol import Outcome, Setup
from hpcda.analysis.single import SingleState, shift
from hpcda.grids.slab import Slab
from hpcda.observations.block import Observed
from hpcda.schema import SettingError, setting


@dataclass(frozen=True, kw_only=True)
class CressmanSettings(ObjectiveSettings):
    """``[analysis]``"""

    passes: tuple[float, ...] = setting(
        "The radius of each pass of successive corrections, as a share of localization.radius.",
        (1.0, 0.7, 0.4),
        above=0,
        at_most=1,
    )

    def __post_init__(self) -> None:
        if not self.passes:
            raise SettingError("passes", "is empty. Give at least one pass, such as [1].")


class Cressman(SingleState):
    """Each pass adds the weighted mean of what is left of the innovations nearby."""

    sections: ClassVar[Mapping[str, type]] = {
        "analysis": CressmanSettings,
        "localization": InfluenceSettings,
    }

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._spreader = Spreader(
            "cressman", setup.layouts, setup.settings(InfluenceSettings).radius
        )

    def analyse(self, slabs: Sequence[Slab], observed: Observed, cycle: int) -> Outcome:
        settings = self.setup.settings(CressmanSettings)
        innovation = innovations(observed)
        totals = [np.zeros((*slab.values.shape[:3], 1)) for slab in slabs]
        for narrowing in settings.passes:
            left = innovation.copy()
            for operator in observed.operators:
                kept = operator.index >= 0
                left[operator.index[kept]] -= operator.sample(totals)[kept, 0]
            fits = self._spreader.fit(slabs, observed, left, narrowing=narrowing)
            for total, (fit, weight) in zip(totals, fits, strict=True):
                total += settings.trust(weight) * fit
        for slab, total in zip(slabs, totals, strict=True):
            shift(slab, total)
        return Outcome()
