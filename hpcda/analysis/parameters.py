"""Estimate a model's parameters with its state.

Each member runs with its own value θ. For the analysis θ becomes a uniform field beside the state,
which the method updates at every point from θ's covariance with the observations in reach. The
member's new θ is a mean of that field, in which each point counts by the information about θ that
its observations hold. So points that no observation reaches do not dilute the estimate.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from hpcda.analysis.local.update import LocalAnalysis
from hpcda.analysis.localization import LocalizationSettings, is_disjoint
from hpcda.analysis.protocol import Method, Outcome, Wrapper
from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.grids.slab import Slab
from hpcda.observations.block import Observed
from hpcda.parallel.random import Random
from hpcda.schema import SettingError, setting


@dataclass(frozen=True, kw_only=True)
class ParameterSettings:
    """``[model.estimate.NAME]``"""

    guess: float = setting(
        "The first guess of the estimated parameter, which is the members' mean at the start."
    )
    error: float = setting(
        "The standard deviation of the members' values of the parameter at the start.", above=0
    )
    least_error: float = setting(
        "The smallest standard deviation that the members' values of the parameter may have, so "
        "that the estimate can still move.",
        0.0,
        at_least=0,
    )

    def __post_init__(self) -> None:
        if self.least_error > self.error:
            raise SettingError("least_error", "must not exceed error.")


class Estimating(Wrapper):
    """Updates a model's parameters with its state, as one more slab.

    ``inner`` was built on the state's layouts, followed by that of the parameters.
    """

    def __init__(self, inner: Method, estimates: Mapping[str, ParameterSettings]) -> None:
        super().__init__(inner)
        self._estimates = dict(sorted(estimates.items()))
        guess, error, self._least = np.array(
            [dataclasses.astuple(each) for each in self._estimates.values()]
        ).T[:, :, None]
        random = Random(self.setup.seed, "parameters")
        draws = random.centred(0, np.arange(len(estimates)), self.setup.members)
        self.notes["parameters"] = guess + error * draws / _spread(draws)
        setup = self.setup
        localization = setup.optional(LocalizationSettings) or LocalizationSettings(taper="none")
        self._reach = LocalAnalysis("letkf", 2, setup.layouts, localization, is_disjoint(setup))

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
        mean_of = self._averaging(observed, prior)
        if again := observed.again:

            def predict(trial: Sequence[Slab]) -> Floats:
                self.notes["parameters"] = mean_of(trial[-1].values)
                return again.predict(trial[:-1])

            observed = dataclasses.replace(observed, again=again._replace(predict=predict))
        outcome = self.inner.assimilate([*slabs, field], observed, window)
        self.notes["parameters"] = self._widened(mean_of(field.values))
        for name, values in self.values.items():
            outcome.figures[f"{name}_mean"] = float(values.mean())
            outcome.figures[f"{name}_spread"] = float(values.std(ddof=1))
        outcome.fields = {k: v for k, v in outcome.fields.items() if k[1] < len(slabs)}
        return outcome

    def _averaging(self, observed: Observed, prior: Floats) -> Callable[[Floats], Floats]:
        """The weighted mean over the grid of (ny, nx, parameters, members). Both are collective.

        A parameter of which no observation tells anything keeps its ``prior``.
        """
        world, predicted = self.setup.world, observed.predicted
        y = (predicted - predicted.mean(axis=1, keepdims=True)) / observed.network.error[:, None]
        anomalies = prior - prior.mean(axis=1, keepdims=True)
        information = np.column_stack([np.square((y * each).sum(axis=1)) for each in anomalies])
        weights = self._reach.sums(self.setup.layouts[-1:], observed.network, information)[0][:, 0]
        total = world.sum(weights)[:, None]

        def mean_of(values: Floats) -> Floats:
            count, members = values.shape[2:]
            terms = weights[:, :, None] * values.reshape(-1, count, members)
            sums = world.sum(terms.reshape(-1, count * members)).reshape(count, members)
            return np.where(total > 0, sums / np.where(total > 0, total, 1.0), prior[:, :members])

        return mean_of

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
