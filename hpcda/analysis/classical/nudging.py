"""Nudging, dx/dt = M(x) + W(y − Hx), and its back-and-forth form (Auroux and Blum, 2005).

The term acts at the steps that have observations. W is ``gain`` times Cressman's weighted mean,
and fades with the sum of the weights where that is below one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcda.analysis.classical.objective import InfluenceSettings, Spreader, innovations
from hpcda.analysis.protocol import Outcome, Setup
from hpcda.analysis.single import SingleState, collapse, shift
from hpcda.analysis.window import Window, propagate
from hpcda.arrays import Floats
from hpcda.grids.slab import Slab
from hpcda.observations.block import Observed
from hpcda.observations.sampler import predict
from hpcda.schema import SettingError, setting


@dataclass(frozen=True, kw_only=True)
class NudgingSettings:
    """``[analysis]``"""

    gain: float = setting(
        "The share of the misfit that is removed at each observation time.", 0.5, above=0, at_most=1
    )


@dataclass(frozen=True, kw_only=True)
class BackAndForthSettings(NudgingSettings):
    """``[analysis]``"""

    backward_gain: float = setting(
        "The share of the misfit that is removed at each observation time while the model runs "
        "backward.",
        0.5,
        above=0,
        at_most=1,
    )
    window: int | None = setting(
        "The number of model steps in one window. Default: the interval between observations.",
        None,
        at_least=1,
    )
    iterations: int = setting(
        "How often the model runs backward and forward through a window, after its first run "
        "forward.",
        1,
        at_least=1,
        at_most=10**5,
    )


class Nudging(SingleState):
    """The model is relaxed toward each observation at its own time."""

    sections: ClassVar[Mapping[str, type]] = {
        "analysis": NudgingSettings,
        "localization": InfluenceSettings,
    }
    needs_model = True
    name: ClassVar[str] = "nudging"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        assert setup.model is not None
        self._model, self._gain = setup.model, setup.settings(NudgingSettings).gain
        self._phase = setup.layouts[0].decomposition.world.meter.phase
        self._spreader = Spreader(
            self.name, setup.layouts, setup.settings(InfluenceSettings).radius
        )

    def forecast(self, slabs: Sequence[Slab], window: Window) -> Floats:
        collapse(slabs)
        self._start = [slab.values.copy() for slab in slabs]
        return propagate(self._model, slabs, window)

    def assimilate(self, slabs: Sequence[Slab], observed: Observed, window: Window) -> Outcome:
        if all(operator.step == window.steps for operator in observed.operators):
            self._nudge(slabs, observed, window.steps, self._gain)
        else:  # the free forecast has passed observations by
            for slab, values in zip(slabs, self._start, strict=True):
                slab.values = values
            self._forward(slabs, observed, window)
        return self._refine(slabs, observed, window)

    def _refine(self, slabs: Sequence[Slab], observed: Observed, window: Window) -> Outcome:
        """What follows the run forward."""
        return Outcome()

    def _forward(self, slabs: Sequence[Slab], observed: Observed, window: Window) -> None:
        done = 0
        for step in sorted({window.steps, *(operator.step for operator in observed.operators)}):
            if step > done:
                with self._phase["forecast"]:
                    self._model.advance(slabs, window.first + done, step - done)
            self._nudge(slabs, observed, step, self._gain)
            done = step

    def _nudge(self, slabs: Sequence[Slab], observed: Observed, step: int, gain: float) -> None:
        with self._phase["analysis"]:
            fits = self._spreader.fit(slabs, observed, _misfit(slabs, observed, step))
            for slab, (fit, weight) in zip(slabs, fits, strict=True):
                shift(slab, gain * np.minimum(weight, 1) * fit)


class BackAndForth(Nudging):
    """Nudging backward in time gives the window a better start, from which to go forward again."""

    sections: ClassVar[Mapping[str, type]] = {**Nudging.sections, "analysis": BackAndForthSettings}
    name = "bfn"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if not self._model.offers("retreat"):
            raise SettingError(
                "analysis.method",
                "is 'bfn', which runs the model backward, as only the Lorenz and advection models "
                "can. Choose nudging or 4denvar.",
            )
        self._settings = setup.settings(BackAndForthSettings)
        self.window = self._settings.window

    def _refine(self, slabs: Sequence[Slab], observed: Observed, window: Window) -> Outcome:
        for _ in range(self._settings.iterations):
            now = window.steps
            for step in sorted(
                {0, *(operator.step for operator in observed.operators)}, reverse=True
            ):
                if step < now:
                    with self._phase["forecast"]:
                        self._model.retreat(slabs, window.first + now, now - step)
                self._nudge(slabs, observed, step, self._settings.backward_gain)
                now = step
            self._forward(slabs, observed, window)
        return Outcome()


def _misfit(slabs: Sequence[Slab], observed: Observed, step: int) -> Floats:
    """y − Hx for the observations of one step, and NaN for the others. Collective."""
    due = [operator for operator in observed.operators if operator.step == step]
    predicted = predict(due, slabs, len(observed.network))
    return innovations(Observed(observed.network, observed.value, predicted))
