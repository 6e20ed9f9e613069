"""The Kalman filter and the extended one, with a dense covariance P, for small problems.

    forecast   P ← M P Mᵀ + Q                       at each model step
    analysis   x ← x + K(y − Hx),  P ← P − K H P    with K = P Hᵀ (H P Hᵀ + R)⁻¹

The model acts on the columns of P as on members, over all ranks. Rank 0 does the algebra.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcda.analysis.background import BackgroundSettings, check_tables, dense_covariance
from hpcda.analysis.inflation.settings import InflationSettings
from hpcda.analysis.on_root import RowsOnRoot, StateOnRoot
from hpcda.analysis.protocol import Outcome, Setup
from hpcda.analysis.requirements import require_independent_errors, require_operators
from hpcda.analysis.single import SingleState, collapse, means, shift
from hpcda.analysis.window import Window, propagate
from hpcda.arrays import Floats
from hpcda.errors import InputError
from hpcda.grids.noise import noise
from hpcda.grids.slab import Slab, values_of
from hpcda.models.protocol import Model
from hpcda.observations.block import Network, Observed
from hpcda.observations.operators.linear import LinearOperator
from hpcda.observations.sampler import ObservationOperator, places_of
from hpcda.parallel.random import Random
from hpcda.schema import SettingError, keys, setting

#: The most values in the state, and observations at one time. Such a matrix takes 200 MB.
LARGEST = 5000


@dataclass(frozen=True, kw_only=True)
class KalmanSettings:
    """``[analysis]``"""

    model_error: float = setting(
        "The standard deviation of the white noise that each model step adds to each value.",
        0.0,
        at_least=0,
    )


class Kalman(SingleState):
    """P starts as ``[background]``. The model must be linear, but for a forcing."""

    sections: ClassVar[Mapping[str, type]] = {
        "analysis": KalmanSettings,
        "background": BackgroundSettings,
        "inflation": InflationSettings,
    }
    name: ClassVar[str] = "kf"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._world = setup.world
        check_tables(setup)
        self._model_error = setup.settings(KalmanSettings).model_error
        if self._model_error and setup.model is None:
            raise SettingError("analysis.model_error", "has no effect without a model. Remove it.")
        given, plain = setup.settings(InflationSettings), InflationSettings()
        for key in keys(InflationSettings):
            if key != "multiplicative" and getattr(given, key) != getattr(plain, key):
                problem = f"has no effect with {self.name}. Use multiplicative, or model_error."
                raise SettingError(f"inflation.{key}", problem)
        if setup.model is not None and setup.model.on_files:
            raise InputError(
                f"{self.name} would run the external model once for each of its values. Choose an "
                "ensemble method, such as letkf."
            )
        rows = setup.model.rows if setup.model else 1
        size = sum(math.prod(e.grid.shape) * (len(e.variables) or rows) for e in setup.layouts)
        if size > LARGEST:
            raise InputError(
                f"{self.name} holds a dense covariance, for up to {LARGEST} values, and this state "
                f"has {size}. Choose letkf or 3dvar, or a smaller grid."
            )
        self._state: StateOnRoot | None = None

    def forecast(self, slabs: Sequence[Slab], window: Window) -> Floats:
        assert self.setup.model is not None
        collapse(slabs)
        self._start = means(slabs)
        if window.cycle == 0:
            self._check_model(self.setup.model, self._start, window.first)
        return propagate(self.setup.model, slabs, window)

    def assimilate(self, slabs: Sequence[Slab], observed: Observed, window: Window) -> Outcome:
        model, states, phase = self.setup.model, self._start, self._world.meter.phase
        assert model is not None
        state, covariance = self._begin(states, observed)
        if len({operator.step for operator in observed.operators}) > 1:
            what = f"{self.name} and several observation times in a cycle"
            require_independent_errors(observed, what)
            observed = dataclasses.replace(observed, errors=None)
        for step in range(window.steps + 1):
            if step:
                with phase["forecast"]:
                    covariance = self._step(
                        model, state, covariance, states, window.first + step - 1
                    )
            if operators := [operator for operator in observed.operators if operator.step == step]:
                with phase["analysis"]:
                    increments = self._update(state, covariance, states, observed, operators)
                for each, increment in zip(states, increments, strict=True):
                    shift(each, increment)
        for number, (slab, rows) in enumerate(zip(slabs, state.scatter(covariance), strict=True)):
            np.copyto(slab.values, states[number].values, where=np.isfinite(states[number].values))
            self.fields["covariance", number] = rows
        return self._outcome(state, covariance, states)

    def analyse(self, slabs: Sequence[Slab], observed: Observed, cycle: int) -> Outcome:
        states = means(slabs)
        state, covariance = self._begin(states, observed)
        increments = self._update(state, covariance, states, observed, observed.operators)
        for slab, increment in zip(slabs, increments, strict=True):
            shift(slab, increment)
        return self._outcome(state, covariance, states)

    def _check_model(self, model: Model, states: Sequence[Slab], step: int) -> None:
        """A linear step takes 0, u and 2u to points on a line."""
        random, lines = Random(self.setup.seed, "linearity"), []
        for slab in states:
            draws = noise(slab.layout, random, 0, slab.values.shape[2]).reshape(slab.values.shape)
            lines.append(Slab(slab.layout, (slab.values + draws) * [0.0, 1.0, 2.0]))
        model.advance(lines, step, 1)
        ends = np.nan_to_num(np.concatenate([slab.entries for slab in lines]))
        sizes = [np.abs(each).max(initial=0) for each in (np.diff(ends, 2), ends)]
        bend, size = self._world.reduce(sizes, "max")
        if bend > 1e-10 * size:
            raise SettingError(
                "analysis.method", "is 'kf', which needs a linear model. Choose ekf for this one."
            )

    def _step(
        self, model: Model, state: StateOnRoot, covariance: Floats, states: list[Slab], step: int
    ) -> Floats:
        """Advance ``states`` by one step, and return M (M P)ᵀ + Q."""
        for _ in range(2):
            changes = list(map(Slab, self.setup.layouts, state.scatter(covariance)))
            product = state.gather(self._derivative(model, states, changes, step))
            covariance = product.T if self._world.is_root else product
        covariance[np.diag_indices(len(covariance))] += self._model_error**2
        model.advance(states, step, 1)
        return covariance

    def _derivative(
        self, model: Model, states: Sequence[Slab], changes: Sequence[Slab], step: int
    ) -> list[Floats]:
        """M times ``changes``. What the model makes of zero is its forcing."""
        for slab in changes:
            slab.values = np.concatenate([slab.values, np.zeros_like(slab.values[..., :1])], -1)
        model.advance(changes, step, 1)
        return [slab.values[..., :-1] - slab.values[..., -1:] for slab in changes]

    def _begin(self, states: Sequence[Slab], observed: Observed) -> tuple[StateOnRoot, Floats]:
        """The inflated covariance at the start of a cycle, on rank 0."""
        require_operators(self._world, observed, self.name)
        state = self._state = self._state or StateOnRoot(states)
        if ("covariance", 0) in self.fields:
            covariance = state.gather([self.fields["covariance", n] for n in range(len(states))])
        else:
            covariance = np.zeros((state.size * self._world.is_root, state.size))
            for number, (slab, part) in enumerate(zip(states, state.parts, strict=True)):
                block = dense_covariance(self.setup, number, slab.values.shape[2])
                if self._world.is_root:
                    covariance[part, part] = block
        covariance *= self.setup.settings(InflationSettings).multiplicative ** 2
        return state, covariance

    def _update(
        self,
        state: StateOnRoot,
        covariance: Floats,
        states: Sequence[Slab],
        observed: Observed,
        operators: Sequence[ObservationOperator],
    ) -> list[Floats]:
        """Take in the observations of ``operators``. Changes P in place; returns the increments."""
        used = np.concatenate([operator.index[operator.index >= 0] for operator in operators])
        if (count := int(self._world.reduce(len(used), "sum"))) > LARGEST:
            raise InputError(
                f"{self.name} takes up to {LARGEST} observations at a time, and there are {count}. "
                "Thin them, or choose 3dvar."
            )
        own = observed.network.select(used)
        on_root = RowsOnRoot(self._world, own.subdomain, own.key)
        places = places_of(used, len(observed.network))
        predicted, h = _linearised([p.renumbered(places) for p in operators], own, states, state)
        both = np.column_stack([observed.value[used] - predicted, h])
        if observed.errors:  # then these are all the rows
            both = observed.errors.whiten(both[places])[used]
        innovation, h = on_root.gather(both[:, 0]), on_root.gather(both[:, 1:])
        errors = np.diag(np.square(on_root.gather(own.error)))
        increment = np.zeros((0, 1))
        with self._world.together():
            if self._world.is_root:
                cross = h @ covariance
                try:
                    gain = np.linalg.solve(cross @ h.T + errors, cross).T
                except np.linalg.LinAlgError:
                    raise InputError(
                        "two observations of one place have errors too small to tell apart. Merge "
                        "them, or give them larger errors."
                    ) from None
                increment = gain @ innovation[:, None]
                covariance -= gain @ cross
                covariance[...] = (covariance + covariance.T) / 2
        return state.scatter(increment)

    def _outcome(self, state: StateOnRoot, covariance: Floats, states: Sequence[Slab]) -> Outcome:
        variances = state.scatter(np.maximum(np.diagonal(covariance), 0)[:, None])
        for slab, variance in zip(states, variances, strict=True):
            variance[~np.isfinite(slab.values)] = np.nan
        wet = np.concatenate([each[np.isfinite(each)] for each in variances])
        return Outcome(
            figures={"analysis_deviation": math.sqrt(self._world.mean(wet))},
            fields={("analysis_variance", n): each[..., 0] for n, each in enumerate(variances)},
        )


class ExtendedKalman(Kalman):
    """M is the model's tangent-linear step along the filter's own trajectory."""

    name = "ekf"
    linearises = True

    def _check_model(self, model: Model, states: Sequence[Slab], step: int) -> None:
        if not model.offers("tangent"):
            raise SettingError(
                "analysis.method",
                "is 'ekf', which needs the model's tangent-linear step, and this one has no "
                "`tangent`. Choose kf if it is linear, or else letkf or 4denvar.",
            )

    def _derivative(
        self, model: Model, states: Sequence[Slab], changes: Sequence[Slab], step: int
    ) -> list[Floats]:
        model.tangent(states, changes, step)
        return [slab.values for slab in changes]


def _linearised(
    operators: Sequence[ObservationOperator],
    network: Network,
    slabs: Sequence[Slab],
    state: StateOnRoot,
) -> tuple[Floats, Floats]:
    """The predictions (p,) of a network that the operators cover, and H (p, size). Collective."""
    predicted, h = np.empty(len(network)), np.zeros((len(network), state.size))
    for operator in operators:
        linear = LinearOperator(operator, network)
        linear.predict(values_of(slabs), predicted)
        linear.add_rows([h[:, part] for part in state.parts])
    return predicted, h
