"""The flux smoother of Klimova (2024), with transport as the observation operator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hpcda.analysis.protocol import Method, Outcome, Wrapper
from hpcda.analysis.window import Window, propagate
from hpcda.arrays import Floats
from hpcda.config.method import FILTERS, Choice
from hpcda.flux.problem import Problem
from hpcda.grids.slab import Slab
from hpcda.observations.block import Observed
from hpcda.schema import SettingError
from hpcda.variational.fourdvar import FluxErrors

#: These take the slab for the state at the window's end, or break up members between windows.
_NOT_FOR_FLUXES = (
    *(("inflation", key) for key in ("additive", "adaptive")),
    *(("inflation", f"estimate_{error}_error") for error in ("model", "observation")),
    ("analysis", "rotate"),
)


def for_fluxes(choice: Choice, problem: Problem, errors: FluxErrors | None = None) -> Choice:
    """The chosen filter as a flux smoother, or 4D-Var with the ``errors`` of the fluxes."""
    flux = problem.settings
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

    The slab's first row is the concentration, and its others are the newest window's fluxes. The
    unknowns are the concentration at the start of the oldest of ``lag`` windows, and the fluxes
    of them all. Each window's observations are used once, in one transform of all the unknowns;
    transport then runs again from the updated values.
    """

    refits = True

    def __init__(self, inner: Method, problem: Problem) -> None:
        super().__init__(inner)
        self.lag, self.window = problem.settings.lag, problem.settings.window

    def forecast(self, slabs: Sequence[Slab], window: Window) -> Floats:
        self._slide(slabs[0].values, window.cycle)
        return super().forecast(slabs, window)

    def assimilate(self, slabs: Sequence[Slab], observed: Observed, window: Window) -> Outcome:
        (slab,), unknowns = slabs, self.fields["unknowns", 0]
        # The operators would sample the window's end, which is not among the unknowns.
        observed = replace(observed, operators=())
        meter, model = slab.layout.decomposition.world.meter, self.setup.model
        assert model is not None
        with meter.phase["analysis"]:
            outcome = self.inner.analyse([Slab(slab.layout, unknowns)], observed, window.cycle)
        slab.values[:, :, 0] = unknowns[:, :, 0]
        for number, fluxes in self.fluxes(window.cycle).items():
            slab.values[:, :, 1:] = fluxes
            if number < window.cycle:
                with meter.phase["forecast"]:
                    model.advance(slabs, number * window.steps, window.steps)
            else:
                outcome.fitted = propagate(model, slabs, window)
            if number == window.cycle + 1 - self.lag:  # the oldest leaves before the next cycle
                unknowns[:, :, 0] = slab.values[:, :, 0]
        return outcome

    def fluxes(self, cycle: int) -> dict[int, Floats]:
        """The flux rows (ny, nx, categories, members) of the windows in hand, oldest first."""
        blocks = np.split(self.fields["unknowns", 0][:, :, 1:], self.lag, axis=2)
        return {n: block for n, block in enumerate(blocks, cycle + 1 - self.lag) if n >= 0}

    def _slide(self, values: Floats, cycle: int) -> None:
        """Drop the oldest window and take in the newest. Those before the first are masked."""
        ny, nx, rows, members = values.shape
        if cycle == 0:
            unknowns = np.full((ny, nx, 1 + self.lag * (rows - 1), members), np.nan)
            unknowns[:, :, 0] = values[:, :, 0]
        else:
            unknowns = self.fields["unknowns", 0]
        parts = [unknowns[:, :, :1], unknowns[:, :, rows:], values[:, :, 1:]]
        self.fields["unknowns", 0] = np.concatenate(parts, axis=2)
