"""Inflation around an ensemble update. With forecast anomalies x and analysis anomalies xᵃ:

before the update   x ← λ x + q η                 λ fixed or adaptive, η centred noise
after it            xᵃ ← (1 − α) xᵃ + α x         relaxation to the prior perturbations
                    σᵃ ← (1 − α') σᵃ + α' σ       relaxation to the prior spread
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from hpcda._kernels import anomalies
from hpcda.analysis.inflation import estimates
from hpcda.analysis.inflation.adaptive import STATE, AdaptiveFactor
from hpcda.analysis.inflation.settings import InflationSettings
from hpcda.analysis.local.update import LocalAnalysis
from hpcda.analysis.localization import LocalizationSettings
from hpcda.analysis.protocol import Method, Outcome
from hpcda.arrays import Array, Floats
from hpcda.grids.noise import noise
from hpcda.grids.slab import Slab
from hpcda.observations.block import Observed
from hpcda.observations.sampler import predict
from hpcda.parallel.random import Random
from hpcda.schema import SettingError

#: ``EnsembleMethod.update``.
Update = Callable[[Sequence[Slab], Observed, int, float, bool], Outcome]


class Inflation:
    """Everything beyond a fixed factor. It keeps its state in ``method``. Collective."""

    def __init__(self, method: Method) -> None:
        setup = method.setup
        self.settings: InflationSettings = setup.sections["inflation"]
        self._method, self._layouts, settings = method, setup.layouts, self.settings
        self._world = setup.layouts[0].decomposition.world
        self._noise = [Random(setup.seed, f"additive {n}") for n in range(len(setup.layouts))]
        if settings.previous and setup.model is not None:
            problem = "is for `hpcda analyse`; a run keeps the estimates in its checkpoints."
            raise SettingError("inflation.previous", f"{problem} Remove it.")
        if settings.adaptive or settings.where == "observed":
            localization = setup.sections.get("localization") or LocalizationSettings(taper="none")
            disjoint = getattr(setup.sections["subdomains"], "observations", None) == "disjoint"
            self._reach = LocalAnalysis("letkf", 2, setup.layouts, localization, disjoint)
        if settings.adaptive:
            self._adaptive = AdaptiveFactor(
                self._reach, setup.layouts, settings.multiplicative, settings.bounds, settings.drift
            )
            for number, state in enumerate(self._adaptive.first_states()):
                method.fields[STATE, number] = state
        if settings.estimate_model_error:
            method.notes["model_error"] = np.array([settings.additive**2, 0.0])
        if settings.estimate_observation_error:
            method.notes["observation_error"] = np.zeros(3)

    def around(
        self, update: Update, slabs: Sequence[Slab], observed: Observed, cycle: int, end: int
    ) -> Outcome:
        """Inflate, update and relax. ``end`` is the step of the window at which the slabs are."""
        settings, notes, own = self.settings, self._method.notes, Outcome()
        inflated = dataclasses.replace(observed, predicted=observed.predicted.copy())
        inflating = self._scale(slabs, inflated, own)
        if settings.adds:
            self._add(slabs, inflated, cycle, inflating)
        if settings.estimate_model_error:
            error = estimates.model_error(self._world, notes["model_error"], inflated)
            own.figures["model_error"] = error
        priors = [slab.entries.copy() for slab in slabs if settings.relaxes]
        outcome = update(slabs, inflated, cycle, 1.0, settings.where == "everywhere")
        for slab, prior in zip(slabs, priors, strict=False):
            anomalies.relax(
                slab.entries, prior, settings.relax_perturbations, settings.relax_spread
            )
        if settings.estimate_observation_error:
            current = [operator for operator in observed.operators if operator.step == end]
            analysed = predict(current, slabs, len(observed.network))
            sums = notes["observation_error"]
            own.figures |= estimates.observation_error(self._world, sums, observed, analysed)
        outcome.figures |= own.figures
        outcome.fields |= own.fields
        return outcome

    def _scale(self, slabs: Sequence[Slab], observed: Observed, own: Outcome) -> list[Array]:
        """Apply the factor. Returns whether each site (columns, levels) is to be inflated."""
        settings, network = self.settings, observed.network
        tapers = factors = [np.ones((1, 1))] * len(slabs)
        if settings.adaptive:
            states = [self._method.fields[STATE, number] for number in range(len(slabs))]
            tapers = self._adaptive.learn(states, observed)
            factors = [np.exp(state[..., 0] / 2).reshape(-1, state.shape[2]) for state in states]
            at_observations = np.exp(self._adaptive.at_observations(states[0], network) / 2)
            each = np.concatenate([factor.ravel() for factor in factors])
            own.figures["inflation"] = self._world.mean(each)
        else:
            if settings.where == "observed":
                sums = self._reach.sums(self._layouts, network, np.ones((len(network), 1)))
                tapers = [each[..., 0] for each in sums]
            factors = [settings.multiplicative * factor for factor in factors]
            at_observations = np.full(len(network), settings.multiplicative)
        inflating = [(taper > 0) | (settings.where == "everywhere") for taper in tapers]
        if settings.adaptive or settings.multiplicative != 1:
            anomalies.scale(observed.predicted, at_observations)
            for number, slab in enumerate(slabs):
                applied = self._by_value(slab, np.where(inflating[number], factors[number], 1.0))
                anomalies.scale(slab.entries, applied)
                if settings.adaptive:
                    own.fields[STATE, number] = applied.reshape(slab.values.shape[:3])
        return inflating

    def _add(
        self, slabs: Sequence[Slab], observed: Observed, cycle: int, inflating: Sequence[Array]
    ) -> None:
        """Add noise to the members, and what it changes in the operators to the predictions."""
        settings, amplitude = self.settings, self.settings.additive
        if settings.estimate_model_error:
            amplitude = math.sqrt(self._method.notes["model_error"][0])
        before = predict(observed.operators, slabs, len(observed.network))
        for slab, random, sites in zip(slabs, self._noise, inflating, strict=True):
            _, _, depth, members = slab.values.shape
            scale = settings.additive_length_scale
            draws = noise(slab.layout, random, cycle, depth * members, scale).reshape(-1, members)
            anomalies.add(slab.entries, draws, self._by_value(slab, amplitude * sites))
        change = predict(observed.operators, slabs, len(observed.network)) - before
        np.add(observed.predicted, change, out=observed.predicted, where=np.isfinite(change))

    def _by_value(self, slab: Slab, by_site: Floats) -> Floats:
        """A figure for each site (columns or 1, levels) as one for each of the slab's entries."""
        ny, nx, depth, _ = slab.values.shape
        result = np.empty((ny * nx, depth))
        if by_site.shape[1] == 1:
            result[:] = by_site
        else:
            sites = self._reach.levels_of(slab.layout)
            result[:, sites.order] = np.repeat(by_site, np.diff(sites.bounds), axis=1)
        return result.ravel()
