"""What the assimilation step does around an iterated update.

In a single analysis, each pass applies the observation operators again. In a run the model is part
of the operator: the update is made at the window's start, each pass runs the window again, and the
analysis is the forecast from the updated start. Variables that are analysed as logarithms are
iterated by default, and then without the model.
"""

from collections.abc import Sequence

import numpy as np

from hpcda.analysis.filter_settings import FilterSettings
from hpcda.analysis.inflation.settings import InflationSettings
from hpcda.analysis.logarithms import logarithmic_rows
from hpcda.analysis.protocol import Method, Outcome
from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.errors import log
from hpcda.grids.slab import Slab, copies, values_of
from hpcda.observations.block import Observed, Reprediction
from hpcda.observations.sampler import predict
from hpcda.observations.sets import ObservationSet
from hpcda.schema import SettingError
from hpcda.state import transforms
from hpcda.state.state import State


class Passes:
    """Prepares and finishes an iterated update, and is idle for any other. It is collective."""

    def __init__(self, method: Method, state: State) -> None:
        self._method, self._state, model = method, state, method.setup.model
        self._iterates = (method.passes or 1) > 1 and not method.refits
        #: Whether each pass runs the model.
        self.reruns = bool(self._iterates and model and model.can_rerun and not model.on_files)
        self._start: list[Slab] = []
        if self._iterates and model and not self.reruns:
            log.warning(
                "this model only goes forward, so analysis.iterations repeats just the operators "
                "of the observations at each window's end."
            )
        for key in ("estimate_model_error", "estimate_observation_error"):
            if self.reruns and getattr(method.setup.optional(InflationSettings), key):
                problem = "needs an update at the window's end, and analysis.iterations moves it"
                raise SettingError(f"inflation.{key}", f"{problem} to the start. Remove one.")

    def open_window(self) -> None:
        """Keep the members, before they are advanced."""
        self._start = copies(self._state.slabs) if self.reruns else []

    def prepare(
        self, observations: ObservationSet, observed: Observed, window: Window | None
    ) -> None:
        """Tell ``observed`` how to predict again, and take the members back to the start."""
        if not (self._iterates or self._has_logarithms(observations, observed, window)):
            return
        state, operators = self._state, observations.operators
        if self.reruns:
            for slab, start in zip(state.slabs, self._start, strict=True):
                slab.values = start.values
            self._start = []
            observed.operators, observed.resample = (), None  # they would sample the start
        elif window:
            operators = [each for each in operators if each.step == window.steps]
        restore = transforms.from_logarithms(state.analysed, state.values)

        def again(trial: Sequence[Slab]) -> Floats:
            restore(values_of(trial))
            if window and self.reruns:
                return observations.screened(self._method.rerun(trial, window))
            return observations.screened(predict(operators, trial, len(observations)))

        known = np.full((len(observations), 1), np.nan)
        for operator in operators:
            known[operator.index[operator.index >= 0]] = 0.0
        fixed = np.isnan(observations.screened(known))[:, 0]
        observed.again = Reprediction(again, fixed, bool(state.auxiliary), self.reruns)
        if self._iterates and not window and state.world.reduce(int(fixed.all()), "min"):
            log.warning("analysis.iterations has no effect, since all predictions are supplied.")

    def finish(self, outcome: Outcome, window: Window | None) -> None:
        """Run the updated members to the window's end, and warn if an analysis has not settled."""
        if window and self.reruns:
            outcome.fitted = self._method.rerun(self._state.slabs, window)
            for variable in self._state.analysed:
                transforms.clip(variable, self._state.values)
        if self._iterates and not window and not outcome.figures.get("converged", True):
            log.warning(
                "the update had not converged after %d passes. Raise analysis.iterations; an "
                "operator with a kink or a jump may never settle.",
                outcome.figures["iterations"],
            )

    def _has_logarithms(
        self, observations: ObservationSet, observed: Observed, window: Window | None
    ) -> bool:
        """Whether a filter is to iterate though the settings name no number of passes."""
        method, state = self._method, self._state
        if method.passes or method.refits or not method.setup.optional(FilterSettings):
            return False
        if not any(variable.logarithmic for variable in state.analysed):
            return False
        _, reading = logarithmic_rows(observations, observed, state)
        return bool(window or state.world.reduce(int(reading.any()), "max"))
