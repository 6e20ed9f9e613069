"""The ensemble smoother: a filter's transform, applied to earlier times as well."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcda.analysis.filters import EnsembleMethod
from hpcda.analysis.protocol import Method, Outcome, Wrapper
from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.grids.slab import Layout, Slab, mean_and_spread
from hpcda.observations.block import Observed
from hpcda.schema import setting


@dataclass(frozen=True, kw_only=True)
class SmootherSettings:
    """``[smoother]``"""

    lag: int = setting("How many later cycles go on correcting each analysis.", at_least=1)


class LagSmoother(Wrapper):
    """The fixed-lag ensemble Kalman smoother.

    The filter's own analyses are unchanged. The last ``lag`` of them are kept as further rows,
    oldest first, and take each later transform.
    """

    inner: EnsembleMethod

    def __init__(self, inner: Method, lag: int) -> None:
        super().__init__(inner)
        self.lag = lag
        self._layouts = [_repeated(layout, lag) for layout in self.setup.layouts]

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


def _repeated(layout: Layout, times: int) -> Layout:
    """The layout of several states, one after another along the rows."""
    levels, classes = layout.levels, layout.row_classes
    if levels is None and classes is None:
        return layout
    return dataclasses.replace(
        layout,
        levels=None if levels is None else np.tile(levels, times),
        row_classes=None if classes is None else np.tile(classes, times),
    )
