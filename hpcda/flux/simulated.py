"""A twin on real files: their rows keep places, times, kernels and errors, but get new values."""

from collections.abc import Sequence

import numpy as np

from hpcda.analysis.window import Window, propagate
from hpcda.arrays import Floats
from hpcda.flux import truth as truths
from hpcda.flux.offsets import Offsets
from hpcda.flux.problem import Problem
from hpcda.flux.settings import TrueFactorSettings
from hpcda.grids.slab import Slab
from hpcda.observations.sets import TableSet
from hpcda.parallel.random import Random


class Simulated:
    """Keeps the true state in an experiment's ``fields``. Every method is collective."""

    def __init__(
        self,
        source: TrueFactorSettings,
        problem: Problem,
        seed: int,
        fields: dict[tuple[str, int], Floats],
    ) -> None:
        self.truth = truths.on_sphere(source, problem, seed)
        self._model, self._seed, self._fields = problem.model, seed, fields

    def start(
        self, slabs: Sequence[Slab], initial: tuple[float, float | None], offsets: Offsets
    ) -> None:
        """From slabs without errors. The true concentrations and offsets are draws of the prior."""
        own = [slab.values[..., :1].copy() for slab in slabs]
        (error, length), (number, rows) = initial, self._model.tracer
        draw = truths.field(slabs[number].layout, Random(self._seed, "first guess"), 0, length)
        own[number][:, :, rows] += error * draw[:, :, None]
        offsets.draw(slabs[0].layout, own[0], Random(self._seed, "true offsets"), centred=False)
        self._fields |= {("truth", n): values for n, values in enumerate(own)}

    def observe(self, slabs: Sequence[Slab], window: Window) -> None:
        """Take the truth through a window, and put what it gives in place of the values."""
        model, observations = self._model, window.observations
        assert isinstance(observations, TableSet)
        own = [Slab(slab.layout, self._fields["truth", n]) for n, slab in enumerate(slabs)]
        unknowns, true = (
            model.unknowns(own[0].values),
            self.truth.unknowns(own[0].layout, window.first),
        )
        unknowns[...] = 0.0
        unknowns[:, :, : true.shape[2]] = true
        exact = propagate(model, own, window)[:, 0]
        model.close_window(own, window.cycle)
        self._fields |= {("truth", n): slab.values for n, slab in enumerate(own)}
        draws = Random(self._seed, "observation errors").normal(
            window.cycle, observations.table.index, 1
        )
        np.copyto(
            observations.value, exact + observations.error * draws[:, 0], where=np.isfinite(exact)
        )

    def concentration(self) -> list[Floats]:
        number, rows = self._model.tracer
        return [self._fields["truth", number][:, :, rows].ravel()]
