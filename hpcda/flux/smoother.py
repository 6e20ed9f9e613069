"""The flux smoother of Klimova (2024), with transport as the observation operator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hpcda.analysis.exact import Exact
from hpcda.analysis.filters import EnsembleMethod
from hpcda.analysis.iteration import Iteration
from hpcda.analysis.protocol import Method, Outcome, Wrapper
from hpcda.analysis.window import Window, propagate
from hpcda.arrays import Floats
from hpcda.config.method import FILTERS, Choice
from hpcda.errors import log
from hpcda.flux.exact import ExactSmoother
from hpcda.flux.positive import CurvedFluxes, KalmanGain
from hpcda.flux.problem import Problem
from hpcda.grids.slab import Slab, copies
from hpcda.observations.block import Observed
from hpcda.schema import SettingError
from hpcda.variational.fourdvar import FluxErrors

#: These take the slab for the state at the window's end, or break up members between windows.
_NOT_FOR_FLUXES = (
    *(("inflation", key) for key in ("additive", "adaptive")),
    *(("inflation", f"estimate_{error}_error") for error in ("model", "observation")),
    ("analysis", "rotate"),
)
#: The most passes of the update, for fluxes that are not linear in their unknowns.
_PASSES = 10


def for_fluxes(choice: Choice, problem: Problem, errors: FluxErrors | None = None) -> Choice:
    """The chosen filter as a flux smoother, the exact answer, or 4D-Var with these ``errors``."""
    flux = problem.settings
    if choice.cls is Exact:
        if not all(source.linear for source in problem.model.sources):
            reason = "makes the problem nonlinear, so method 'exact' cannot solve it."
            raise SettingError("flux.inventory.positive", f"{reason} Remove it, or choose letkf.")
        return replace(choice, smoother=partial(ExactSmoother, problem=problem))
    if choice.cls.fits_fluxes and errors and problem.model.offers("adjoint"):
        if flux.lag > 1:
            raise SettingError("flux.lag", f"must be 1 with method {choice.name!r}.")
        return replace(choice, sections={**choice.sections, "flux": errors})
    if not choice.cls.is_filter:
        reason = f"is {choice.name!r}, which cannot estimate these fluxes. {FILTERS}"
        raise SettingError("analysis.method", reason)
    for section, key in _NOT_FOR_FLUXES:
        if getattr(choice.sections[section], key, False):
            raise SettingError(f"{section}.{key}", "cannot go with [flux]. Remove it.")
    return replace(choice, smoother=partial(FluxSmoother, problem=problem))


class FluxSmoother(Wrapper):
    """Estimates the fluxes of the last ``lag`` windows with an ensemble filter's update.

    The unknowns are the model's state at the start of the oldest of those windows, and the fluxes
    of them all. Each window's observations are used once, in one transform of all the unknowns;
    transport then runs again from the updated values. Fluxes that keep their sign are not linear
    in their unknowns, so their update is repeated in several passes.
    """

    refits = True
    inner: EnsembleMethod

    def __init__(self, inner: Method, problem: Problem) -> None:
        super().__init__(inner)
        self.lag, self.window = problem.settings.lag, problem.settings.window
        self._problem, self._model = problem, problem.model
        linear = all(source.linear for source in self._model.sources)
        if linear and (self.passes or 1) > 1:
            log.warning("analysis.iterations has no effect, since these fluxes enter linearly.")
        self._passes = 1 if linear else self.passes or _PASSES
        self._gain = KalmanGain(self.setup) if self._passes > 1 else None
        self._has_warned = False

    def forecast(self, slabs: Sequence[Slab], window: Window) -> Floats:
        self._slide(slabs, window.cycle)
        return super().forecast(slabs, window)

    def assimilate(self, slabs: Sequence[Slab], observed: Observed, window: Window) -> Outcome:
        unknowns = [Slab(slab.layout, self.fields["unknowns", n]) for n, slab in enumerate(slabs)]
        # The operators would sample the window's end, which is not among the unknowns.
        observed = replace(observed, operators=())
        with self.setup.world.meter.phase["analysis"]:
            if self._gain:
                outcome = self._iterate(self._gain, unknowns, observed, window)
            else:
                outcome = self.inner.analyse(unknowns, observed, window.cycle)
        outcome.fitted = self._rerun(unknowns, slabs, window, final=True)
        return outcome

    def fluxes(self, cycle: int, values: Floats | None = None) -> dict[int, Floats]:
        """Views of each window's unknowns (ny, nx, rows, members), oldest first."""
        values = self.fields["unknowns", 0] if values is None else values
        blocks = np.split(self._model.unknowns(values), self.lag, axis=2)
        return {n: block for n, block in enumerate(blocks, cycle + 1 - self.lag) if n >= 0}

    def _iterate(
        self, gain: KalmanGain, unknowns: Sequence[Slab], observed: Observed, window: Window
    ) -> Outcome:
        def predict(trial: Sequence[Slab]) -> Floats:
            slabs = copies(trial)
            slabs[0].values = slabs[0].values[:, :, : self._model.rows].copy()
            return window.observations.screened(self._rerun(trial, slabs, window))

        prior = copies(unknowns)
        curved = CurvedFluxes(self._problem, partial(self.fluxes, window.cycle), predict, observed)
        iteration = Iteration(self._passes, curved.linearize, tolerance=0.1)
        outcome = self.inner.analyse(unknowns, observed, window.cycle, iteration=iteration)
        if iteration.done > 1 and iteration.converged:
            curved.bend(gain, prior, unknowns, window.cycle)
        if not iteration.converged and not self._has_warned:
            self._has_warned = True
            log.warning(
                "the update of window %d had not converged after %d passes, so its fluxes may be "
                "off. Raise analysis.iterations or the observations' errors, or set positive = "
                "false.",
                *(window.cycle + 1, iteration.done),
            )
        return outcome

    def _rerun(
        self, unknowns: Sequence[Slab], slabs: Sequence[Slab], window: Window, final: bool = False
    ) -> Floats:
        """Run ``slabs`` through the windows in hand. Returns the predictions for the newest."""
        model = self._model
        self._copy_state(unknowns, slabs)
        for number, fluxes in self.fluxes(window.cycle, unknowns[0].values).items():
            model.unknowns(slabs[0].values)[...] = fluxes
            if number < window.cycle:
                with self.setup.world.meter.phase["forecast"]:
                    model.advance(slabs, number * window.steps, window.steps)
            else:
                predicted = propagate(model, slabs, window)
            model.close_window(slabs, number)
            if final and number == window.cycle + 1 - self.lag:  # the oldest window now leaves
                self._copy_state(slabs, unknowns)
        return predicted

    def _copy_state(self, sources: Sequence[Slab], targets: Sequence[Slab]) -> None:
        """Copy all that passes from one window to the next."""
        for number, (source, target) in enumerate(zip(sources, targets, strict=True)):
            rows = slice(None if number else self._model.carried)
            target.values[:, :, rows] = source.values[:, :, rows]

    def _slide(self, slabs: Sequence[Slab], cycle: int) -> None:
        """Drop the oldest window and take in the newest. Those before the first are masked."""
        model, newest = self._model, self._model.unknowns(slabs[0].values)
        if cycle == 0:
            self.fields |= {("unknowns", n): slab.values.copy() for n, slab in enumerate(slabs)}
            earlier = np.tile(newest * np.nan, (1, 1, self.lag - 1, 1))
        else:
            earlier = self.fields["unknowns", 0][:, :, model.rows :]
        carried = self.fields["unknowns", 0][:, :, : model.carried]
        self.fields["unknowns", 0] = np.concatenate([carried, earlier, newest], axis=2)
