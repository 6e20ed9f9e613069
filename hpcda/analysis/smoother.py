"""Ensemble smoothers: a filter's transform, applied to earlier times as well.

Each is a layer that :func:`around` puts on top of one of the ensemble filters.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcda._kernels import rows as kernels
from hpcda.analysis.filters import EnsembleMethod
from hpcda.analysis.protocol import Method, Outcome, Setup
from hpcda.analysis.window import Window, propagate
from hpcda.arrays import Floats
from hpcda.grids.slab import Slab, mean_and_spread
from hpcda.observations.block import Observed
from hpcda.schema import setting


@dataclass(frozen=True, kw_only=True)
class SmootherSettings:
    """``[smoother]``"""

    lag: int = setting("How many later cycles go on correcting each analysis.", at_least=1)


def around(layer: type[Method], inner: type[Method]) -> type[Method]:
    """The filter ``inner`` as a smoother. They are one object, so a checkpoint holds both."""
    return type(f"{inner.__name__}{layer.__name__}", (layer, inner), {})


class LagSmoother(EnsembleMethod):
    """The fixed-lag ensemble Kalman smoother.

    The filter's own analyses are unchanged. The last ``lag`` of them are kept as further rows,
    oldest first, and take each later transform.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.lag: int = setup.sections["smoother"].lag
        self._layouts = [
            dataclasses.replace(layout, levels=np.tile(layout.levels, self.lag))
            if layout.levels is not None
            else layout
            for layout in setup.layouts
        ]

    def assimilate(self, slabs: Sequence[Slab], window: Window) -> Outcome:
        for number, slab in enumerate(slabs):
            ny, nx, rows, members = slab.values.shape
            past = self.fields.get(("past", number))
            if past is None:  # masked, until there are that many analyses
                past = np.full((ny, nx, self.lag * rows, members), np.nan)
            self.fields["past", number] = np.concatenate([past[:, :, rows:], slab.values], axis=2)
        outcome = super().assimilate(slabs, window)
        if self._rotation:  # members must stay paired
            self._rotation(self._past(), window.cycle)
        outcome.lag = self.lag
        for number, slab in enumerate(self._past()):
            oldest = np.split(slab.values, self.lag, axis=2)[0].copy()
            outcome.smoothed.append(oldest)
            for name, values in zip(("mean", "spread"), mean_and_spread(oldest), strict=True):
                outcome.fields[f"smoothed_{name}", number] = values[..., 0]
        return outcome

    def update(
        self, slabs: Sequence[Slab], observed: Observed, cycle: int, factor: float, everywhere: bool
    ) -> Outcome:
        past = self._past()
        for slab in past:
            # The past was inflated in its own cycle, so the factor must cancel here.
            mean = kernels.moments(slab.entries)[0][:, None]
            slab.entries[...] = mean + (slab.entries - mean) / factor
        super().update(past, observed, cycle, factor, True)
        return super().update(slabs, observed, cycle, factor, everywhere)

    def _past(self) -> list[Slab]:
        return [Slab(layout, self.fields["past", n]) for n, layout in enumerate(self._layouts)]


class FluxSmoother(EnsembleMethod):
    """The flux smoother of Klimova (2024), with transport as the observation operator.

    The slab's first row is the concentration, and its others are the newest window's fluxes. The
    unknowns are the concentration at the start of the oldest of ``lag`` windows, and the fluxes
    of them all. Each window's observations are used once, in one transform of all the unknowns;
    transport then runs again from the updated values.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.window, self.lag = setup.sections["flux"].window, setup.sections["flux"].lag
        #: What the last analysis predicts (p, members) for its batch.
        self.fitted = np.empty((0, setup.members))

    def assimilate(self, slabs: Sequence[Slab], window: Window) -> Outcome:
        (slab,) = slabs
        unknowns = self._slide(slab.values, window.cycle)
        # The operators would sample the window's end, which is not among the unknowns.
        observed = dataclasses.replace(window.forecast(slabs), operators=())
        meter, model = slab.layout.decomposition.world.meter, self.setup.model
        assert model is not None
        with meter.phase["analysis"]:
            outcome = self.analyse([Slab(slab.layout, unknowns)], observed, window.cycle)
        slab.values[:, :, 0] = unknowns[:, :, 0]
        for number, fluxes in self.fluxes(window.cycle).items():
            slab.values[:, :, 1:] = fluxes
            if number < window.cycle:
                with meter.phase["forecast"]:
                    model.advance(slabs, number * window.batch.steps, window.batch.steps)
            else:
                self.fitted = propagate(model, slabs, window.batch)
            if number == window.cycle + 1 - self.lag:  # the oldest leaves before the next cycle
                unknowns[:, :, 0] = slab.values[:, :, 0]
        return outcome

    def fluxes(self, cycle: int) -> dict[int, Floats]:
        """The flux rows (ny, nx, categories, members) of the windows in hand, oldest first."""
        blocks = np.split(self.fields["unknowns", 0][:, :, 1:], self.lag, axis=2)
        return {n: block for n, block in enumerate(blocks, cycle + 1 - self.lag) if n >= 0}

    def _slide(self, values: Floats, cycle: int) -> Floats:
        """Drop the oldest window and take in the newest. Those before the first are masked."""
        ny, nx, rows, members = values.shape
        if cycle == 0:
            unknowns = np.full((ny, nx, 1 + self.lag * (rows - 1), members), np.nan)
            unknowns[:, :, 0] = values[:, :, 0]
        else:
            unknowns = self.fields["unknowns", 0]
        parts = [unknowns[:, :, :1], unknowns[:, :, rows:], values[:, :, 1:]]
        self.fields["unknowns", 0] = np.concatenate(parts, axis=2)
        return self.fields["unknowns", 0]
