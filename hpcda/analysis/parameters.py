"""Estimate a model's parameters with its state.

Each member runs with its own value θ. For the analysis θ becomes a uniform field beside the state,
which the method updates at every point from θ's covariance with the observations in reach. The
member's new θ is the mean of that field.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from hpcda.analysis.protocol import Method, Outcome, Wrapper
from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.grids.slab import Layout, Slab
from hpcda.observations.block import Observed
from hpcda.parallel.random import Random
from hpcda.schema import SettingError, setting


@dataclass(frozen=True, kw_only=True)
class ParameterSettings:
    """``[model.estimate.NAME]``"""

    guess: float = setting("The members' mean at the start.")
    error: float = setting("Their standard deviation at the start.", above=0)
    least_error: float = setting(
        "Their standard deviation is kept at this or more, so that the estimate can still move.",
        0.0,
        at_least=0,
    )

    def __post_init__(self) -> None:
        if self.least_error > self.error:
            raise SettingError("least_error", "must not exceed error.")


class Estimating(Wrapper):
    """``inner`` was built on the state's layouts and then one more, that of the parameters."""

    def __init__(self, inner: Method, estimates: Mapping[str, ParameterSettings]) -> None:
        super().__init__(inner)
        self._estimates = dict(sorted(estimates.items()))
        guess, error, self._least = np.array(
            [dataclasses.astuple(each) for each in self._estimates.values()]
        ).T[:, :, None]
        random = Random(self.setup.seed, "parameters")
        draws = random.centred(0, np.arange(len(estimates)), self.setup.members)
        self.notes["parameters"] = guess + error * draws / _spread(draws)

    @property
    def values(self) -> dict[str, Floats]:
        """Each parameter's value in each member."""
        return dict(zip(self._estimates, self.notes["parameters"], strict=True))

    def forecast(self, slabs: Sequence[Slab], window: Window) -> Floats:
        with self._running():
            return super().forecast(slabs, window)

    def rerun(self, slabs: Sequence[Slab], window: Window) -> Floats:
        with self._running():
            return super().rerun(slabs, window)

    def assimilate(self, slabs: Sequence[Slab], observed: Observed, window: Window) -> Outcome:
        layout, prior = self.setup.layouts[-1], self.notes["parameters"]
        field = Slab(layout, np.tile(prior, (*layout.decomposition.box.shape, 1, 1)))
        if again := observed.again:

            def predict(trial: Sequence[Slab]) -> Floats:
                self.notes["parameters"] = _mean(layout, trial[-1].values)
                return again.predict(trial[:-1])

            observed = dataclasses.replace(observed, again=again._replace(predict=predict))
        outcome = self.inner.assimilate([*slabs, field], observed, window)
        self.notes["parameters"] = self._widened(_mean(layout, field.values))
        for name, values in self.values.items():
            outcome.figures[f"{name}_mean"] = float(values.mean())
            outcome.figures[f"{name}_spread"] = float(values.std(ddof=1))
        outcome.fields = {k: v for k, v in outcome.fields.items() if k[1] < len(slabs)}
        return outcome

    @contextmanager
    def _running(self) -> Iterator[None]:
        model = self.setup.model
        assert model is not None
        model.parameters = self.values
        try:
            yield
        finally:
            model.parameters = {}

    def _widened(self, values: Floats) -> Floats:
        mean = values.mean(axis=1, keepdims=True)
        spread = np.maximum(_spread(values), np.finfo(float).tiny)
        return mean + (values - mean) * np.maximum(1.0, self._least / spread)


def _spread(values: Floats) -> Floats:
    return values.std(axis=1, ddof=1, keepdims=True)


def _mean(layout: Layout, values: Floats) -> Floats:
    """Over the grid, of (ny, nx, parameters, members). Collective."""
    count, members = values.shape[2:]
    sums = layout.decomposition.world.sum(values.reshape(-1, count * members))
    return sums.reshape(count, members) / np.prod(layout.grid.shape)
