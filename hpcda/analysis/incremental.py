"""The incremental analysis update (Bloom et al. 1996, Mon. Wea. Rev. 124, 1256-1271).

The window is run a second time, and an equal share of each member's increment is added after every
step. So the model adjusts to it gradually, where all of it at once would set off fast waves.
"""

from dataclasses import replace

import numpy as np

from hpcda.analysis.filter_settings import FilterSettings
from hpcda.analysis.protocol import Method
from hpcda.analysis.window import Window
from hpcda.grids.slab import copies
from hpcda.schema import SettingError
from hpcda.state import transforms
from hpcda.state.state import State

_KEY = "analysis.incremental"


def is_incremental(method: Method, state: State, steps: int | None) -> bool:
    """Whether the update is incremental. Raises if windows of ``steps`` do not allow that."""
    if not (method.setup.optional(FilterSettings) or FilterSettings()).incremental:
        return False
    if (model := method.setup.model) is None:
        problem = "needs a model, as in `hpcda run`. For a model that spreads them itself"
        raise SettingError(_KEY, f"{problem}, set output.increments instead.")
    if not model.can_rerun:
        raise SettingError(_KEY, "runs each window again, which this model cannot. Remove it.")
    if (method.passes or 1) > 1:
        raise SettingError(_KEY, "cannot go with analysis.iterations. Keep one.")
    if steps == 1:
        problem = "has no effect in windows of one step. Shorten cycling.step"
        raise SettingError(_KEY, f"{problem}, or observe a twin less often.")
    for variable in state.analysed:
        if variable.meaning.is_direction:
            problem = f"cannot spread an increment of {variable.name}, which is a direction."
            raise SettingError(_KEY, f"{problem} Analyse the components instead.")
    return True


class IncrementalUpdate:
    """One window's update. Build it before the forecast. All of it is collective."""

    def __init__(self, method: Method, state: State) -> None:
        assert method.setup.model is not None
        self._method, self._state, self._model = method, state, method.setup.model
        self._start, self._notes = copies(state.slabs), dict(method.notes)
        self._model.mark()

    def keep_forecast(self) -> None:
        """Keep the forecast. Call it just before the analysis."""
        self._shares = [values.copy() for values in self._state.values]

    def spread(self, window: Window) -> None:
        """Replace the analysis by the end of a second run, which takes the increments in shares."""
        state, notes = self._state, self._method.notes
        for number, (slab, start) in enumerate(zip(state.slabs, self._start, strict=True)):
            forecast, share = self._shares[number], slab.values - self._shares[number]
            # A variable that is analysed as its logarithm stays positive: its shares are factors.
            for rows in slab.layout.logarithmic:
                before, after = forecast[:, :, rows], slab.values[:, :, rows]
                ratio = np.divide(after, before, out=np.ones_like(after), where=before > 0)
                share[:, :, rows] = np.log(np.maximum(ratio, np.finfo(float).tiny))
            share /= window.steps
            self._shares[number], slab.values = share, start.values
        self._model.rewind()
        # The increments correct the forecast as it was made, with the parameters of that time.
        learnt = dict(notes)
        notes.update(self._notes)
        self._method.rerun(state.slabs, replace(window, visit=self._add_share))
        notes.update(learnt)

    def _add_share(self, step: int) -> None:
        for slab, share in zip(self._state.slabs, self._shares, strict=True):
            values = slab.values + share
            for rows in slab.layout.logarithmic:
                values[:, :, rows] = slab.values[:, :, rows] * np.exp(share[:, :, rows])
            slab.values[...] = values
        for variable in self._state.analysed:
            transforms.clip(variable, self._state.values)
