"""Local polynomial fitting (Panofsky, 1949; Gilchrist and Cressman, 1954)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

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
from hpcda.schema import setting


@dataclass(frozen=True, kw_only=True)
class PolynomialSettings(ObjectiveSettings):
    """``[analysis]``"""

    degree: int = setting(
        "The degree of the polynomial that is fitted to the innovations. A point whose "
        "observations are too few or too one-sided takes a lower degree.",
        2,
        at_least=0,
        at_most=2,
    )


class Polynomial(SingleState):
    """A value moves by a weighted least-squares fit to the innovations around it."""

    sections: ClassVar[Mapping[str, type]] = {
        "analysis": PolynomialSettings,
        "localization": InfluenceSettings,
    }

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        radius = setup.settings(InfluenceSettings).radius
        self._spreader = Spreader("polynomial", setup.layouts, radius)

    def analyse(self, slabs: Sequence[Slab], observed: Observed, cycle: int) -> Outcome:
        settings = self.setup.settings(PolynomialSettings)
        fits = self._spreader.fit(slabs, observed, innovations(observed), settings.degree)
        for slab, (fit, weight) in zip(slabs, fits, strict=True):
            shift(slab, settings.trust(weight) * fit)
        return Outcome()
