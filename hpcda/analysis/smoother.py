"""Ensemble smoothers: a filter's transform, applied to earlier times as well.

Each wraps one of the ensemble filters.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcda.analysis.filters import EnsembleMethod
from hpcda.analysis.protocol import Method, Outcome, Wrapper
from hpcda.analysis.window import Window, propagate
from hpcda.arrays import Floats
from hpcda.grids.slab import Slab, mean_and_spread
from hpcda.observations.block import Observed
from hpcda.schema import setting


@dataclass(frozen=True, kw_only=True)
class SmootherSettings:
    """``[smoother]``"""

    lag: int = setting("How many later cycles go on correcting each analysis.", at_least=1)


class Smoother(Wrapper):
    """Applies an ensemble filter's update to the last ``lag`` cycles too."""

    inner: EnsembleMethod

    def __init__(self, inner: Method, lag: int) -> None:
        super().__init__(inner)
        self.lag = lag


class LagSmoother(Smoother):
    """The fixed-lag ensemble Kalman smoother.

    The filter's own analyses are unchanged. The last ``lag`` of them are kept as further rows,
    oldest first, and take each later transform.
    """

    def __init__(self, inner: Method, lag: int) -> None:
        super().__init__(inner, lag)
        self._layouts = [
            dataclasses.replace(layout, levels=np.tile(layout.levels, self.lag))
            if layout.levels is not None
            else layout
            for layout in self.setup.layouts
        ]

    def forecast(self, slabs: Sequence[Slab], window: Window) -> Floats:
        for number, slab in enumerate(slabs):
            ny, nx, rows, members = slab.values.shape
            past = self.fields.get(("past", number))
            if past is None:  # masked, until there are that many analyses
                past = np.full((ny, nx, self.lag * rows, members), np.nan)
            self.fields["past", number] = np.concatenate([past[:, :, rows:], slab.values], axis=2)
        return super().forecast(slabs, window)

    def analyse(self, slabs: Sequence[Slab], observed: Observed, cycle: int) -> Outcome:
        outcome = self.inner.analyse(slabs, observed, cycle, self._past())
        outcome.lag = self.lag
        for number, slab in enumerate(self._past()):
            oldest = np.split(slab.values, self.lag, axis=2)[0].copy()
            outcome.smoothed.append(oldest)
            for name, values in zip(("mean", "spread"), mean_and_spread(oldest), strict=True):
                outcome.fields[f"smoothed_{name}", number] = values[..., 0]
        return outcome

    def _past(self) -> list[Slab]:
        return [Slab(layout, self.fields["past", n]) for n, layout in enumerate(self._layouts)]


class FluxSmoother(Smoother):
    """The flux smoother of Klimova (2024), with transport as the observation operator.

    The slab's first row is the concentration, and its others are the newest window's fluxes. The
    unknowns are the concentration at the start of the oldest of ``lag`` windows, and the fluxes
    of them all. Each window's observations are used once, in one transform of all the unknowns;
    transport then runs again from the updated values.
    """

    refits = True

    def __init__(self, inner: Method, lag: int, window: int) -> None:
        super().__init__(inner, lag)
        self.window = window

    def forecast(self, slabs: Sequence[Slab], window: Window) -> Floats:
        self._slide(slabs[0].values, window.cycle)
        return super().forecast(slabs, window)

    def assimilate(self, slabs: Sequence[Slab], observed: Observed, window: Window) -> Outcome:
        (slab,), unknowns = slabs, self.fields["unknowns", 0]
        # The operators would sample the window's end, which is not among the unknowns.
        observed = dataclasses.replace(observed, operators=())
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
