"""The assimilation step: observe, screen, inflate, analyse, constrain and diagnose.

``hpcda analyse`` and the Python API take it once, and ``hpcda run`` once in each cycle. The
method inflates the members as part of its analysis.
"""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from hpcda.analysis.filter_settings import FilterSettings
from hpcda.analysis.incremental import IncrementalUpdate, is_incremental
from hpcda.analysis.logarithms import for_logarithms
from hpcda.analysis.parts import Parts
from hpcda.analysis.passes import Passes
from hpcda.analysis.protocol import Method, Outcome
from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.errors import RunError, log
from hpcda.grids.held import Held
from hpcda.observations import statistics
from hpcda.observations.block import Observed
from hpcda.observations.innovations import require_own_terms
from hpcda.observations.sampler import predict
from hpcda.observations.sets import ObservationSet, TableSet
from hpcda.schema import SettingError
from hpcda.state import transforms
from hpcda.state.state import State

#: The kinds of cell that need care, each with the warning that it earns.
CELLS = {
    "masked": None,
    "partly_missing": "%s is missing in some members only at %d cells; they are not analysed.",
    "not_positive": "%s is not positive in every member at %d cells; log_transform leaves them.",
    "clipped": "the analysis of %s left its bounds in %d of the members' values; they are clipped.",
}
#: An outcome; by variable, the cells that have no logarithm, and the values that were clipped.
_Analysed = tuple[Outcome, Mapping[str, int], Mapping[str, int]]


@dataclass(eq=False)
class Result:
    """What one step reports. The members themselves are changed in place."""

    #: This rank's observations as the method saw them.
    observed: Observed
    outcome: Outcome
    #: The sums behind each type's statistics, over all ranks.
    tally: statistics.Tally
    #: Counts over all ranks, for each kind in ``CELLS`` and each analysed variable.
    cells: Floats
    #: What the analysed members predict (p, members), for all of this rank's observations.
    fitted: Floats


class Assimilation:
    """Assimilates sets of observations into a state with one method. All of it is collective."""

    def __init__(self, method: Method, state: State) -> None:
        self.method, self.state, self._world = method, state, state.world
        self._warned: set[tuple[str, str]] = set()
        self.has_warned_of_fit = False
        self._passes = Passes(method, state)
        self._update: IncrementalUpdate | None = None

    def analyse(
        self, observations: ObservationSet, cycle: int = 0, control: list[Floats] | None = None
    ) -> Result:
        """Take the step on members that are valid at the observations' time.

        ``control`` gives each slab's values (ny, nx, rows, 1) for ``analysis.recentre``.
        """
        require_possible(self.method, self.state, None, control is not None)
        slabs = self.state.slabs
        return self._step(observations, observations.predict(slabs), cycle, None, control)

    def forecast(self, window: Window) -> Floats:
        """Advance the members through a window, and return their predictions."""
        self._passes.open_window()
        if is_incremental(self.method, self.state, window.steps):
            self._update = IncrementalUpdate(self.method, self.state)
        return self.method.forecast(self.state.slabs, window)

    def close_window(
        self, window: Window, predicted: Floats, control: list[Floats] | None = None
    ) -> Result:
        """Take the step at the end of a window, whose forecast has made the predictions."""
        require_possible(self.method, self.state, window.steps, control is not None)
        return self._step(window.observations, predicted, window.cycle, window, control)

    def _step(
        self,
        observations: ObservationSet,
        predicted: Floats,
        cycle: int,
        window: Window | None,
        control: list[Floats] | None,
    ) -> Result:
        state, variables = self.state, self.state.analysed
        if isinstance(observations, TableSet):
            observations.least_spread = self.method.assumed_spread(state.slabs, observations)
        observed = observations.screen(predicted)
        # Later in a run, a misfit may be the forecast's fault.
        if isinstance(observations, TableSet) and not (window and window.first):
            require_own_terms(self._world, observations)
        drift = self._drift(window, predicted) if window else None
        del predicted
        self._passes.prepare(observations, observed, window)
        update, self._update = self._update, None
        if update:
            update.keep_forecast()

        seen = for_logarithms(observations, observed, state)
        if isinstance(state.values[0], Held):
            outcome, not_positive, clipped = self._in_parts(observations, seen, cycle, control)
            control = None  # each part has been recentred
        else:
            outcome, not_positive, clipped = self._whole(seen, cycle, window)
        self._passes.finish(outcome, window)
        if control is not None:
            more = self._recentre(observations, outcome, control)
            clipped = {name: count + more[name] for name, count in clipped.items()}
        if window and any(variable.constrained for variable in variables):
            outcome.counts["clipped"] = sum(clipped.values())
        cells = self._count_cells(not_positive, clipped)
        if update and window:
            update.spread(window)

        fitted = observations.predict(state.slabs) if outcome.fitted is None else outcome.fitted
        if drift is not None and outcome.fitted is None:
            fitted += drift
        observations.record("analysis", fitted)
        tally = statistics.Tally.of(self._world, observations)
        if not self.has_warned_of_fit:
            self.has_warned_of_fit = tally.warn_if_worse(observations.kinds, window is not None)
        return Result(observed, outcome, tally, cells, fitted)

    def _whole(self, observed: Observed, cycle: int, window: Window | None) -> _Analysed:
        method, state, variables = self.method, self.state, self.state.analysed
        with (
            transforms.bearings(variables, state.values),
            transforms.logarithms(variables, state.values) as not_positive,
        ):
            if window:
                outcome = method.assimilate(state.slabs, observed, window)
            else:
                # A method breaks down only after its exchanges, so all ranks can be told.
                told = nullcontext() if observed.again else self._world.together()
                with self._world.meter.phase["analysis"], told:
                    outcome = method.analyse(state.slabs, observed, cycle)
        return outcome, not_positive, {v.name: transforms.clip(v, state.values) for v in variables}

    def _in_parts(
        self,
        observations: ObservationSet,
        observed: Observed,
        cycle: int,
        control: list[Floats] | None,
    ) -> _Analysed:
        parts = Parts(self.state, observations, control)
        with self._world.meter.phase["analysis"], self._world.together():
            outcome = self.method.analyse_parts(parts, observed, cycle)
        return outcome, parts.not_positive, parts.clipped

    def _recentre(
        self, observations: ObservationSet, outcome: Outcome, control: list[Floats]
    ) -> dict[str, int]:
        """Returns how many values of each variable that has carried past its bounds."""
        state = self.state
        before = None if outcome.fitted is None else observations.predict(state.slabs)
        transforms.recentre(state.analysed, state.values, control)
        clipped = {each.name: transforms.clip(each, state.values) for each in state.analysed}
        if before is not None and outcome.fitted is not None:
            outcome.fitted = outcome.fitted + observations.predict(state.slabs) - before
        return clipped

    def _drift(self, window: Window, predicted: Floats) -> Floats | None:
        """The predictions made during a window, less what its last state would give for them.

        The analysis exists only at the window's end. At an earlier observation it is taken as the
        forecast of that time plus the increment at the end. A method that fits a whole
        trajectory has no such increment, so there the analysis is left unknown.
        """
        earlier = [each for each in window.observations.operators if each.step < window.steps]
        if not earlier or self.method.refits or self._passes.reruns:
            return None
        rows = np.concatenate([operator.index for operator in earlier])
        window.observations.earlier = rows
        drift = np.zeros_like(predicted)
        if self.method.needs_model:
            drift[rows] = np.nan
        else:
            drift[rows] = (predicted - predict(earlier, self.state.slabs, len(predicted)))[rows]
        return drift

    def _count_cells(self, not_positive: Mapping[str, int], clipped: Mapping[str, int]) -> Floats:
        """Sum the cells that needed care, warn of each kind once, and stop at a failed analysis.

        Writing takes NaN to mean "leave as it is", which must not hide a failure.
        """
        state, counts = self.state, []
        for variable in state.analysed:
            name, missing = variable.name, state.missing.get(variable.name, (0, 0))
            lost = transforms.not_finite(variable, state.values) - sum(missing)
            counts.append([*missing, not_positive.get(name, 0), clipped[name], lost])
        if not counts:
            return np.zeros((len(CELLS), 0))
        totals = self._world.reduce(counts, "sum")
        for variable, (*cells, lost) in zip(state.analysed, totals.tolist(), strict=True):
            if lost > 0:
                raise RunError(
                    f"the analysis of {variable.name} is not finite at {lost} cells. Look for "
                    "undeclared fill values in the members and the observations, or set "
                    "ensemble.bounds."
                )
            for (kind, warning), count in zip(CELLS.items(), cells, strict=True):
                if warning and count and (kind, variable.name) not in self._warned:
                    self._warned.add((kind, variable.name))
                    log.warning(warning, variable.name, count)
        return totals[:, :-1].T.astype(float)


def require_possible(method: Method, state: State, steps: int | None, has_control: bool) -> None:
    """Refuse the settings of the step that this front, or a window of ``steps``, cannot serve."""
    is_incremental(method, state, steps)
    if (method.setup.optional(FilterSettings) or FilterSettings()).recentre and not has_control:
        problem = "needs members in files, with `hpcda analyse` or [cycling]. Remove it."
        raise SettingError("analysis.recentre", problem)


def named_cells(cells: Floats, state: State) -> dict[str, dict[str, int]]:
    """:attr:`Result.cells` for a summary: under each kind, the variables that have such cells."""
    names = [variable.name for variable in state.analysed]
    return {
        kind: {name: int(count) for name, count in zip(names, counts, strict=True) if count}
        for kind, counts in zip(CELLS, cells, strict=True)
    }
