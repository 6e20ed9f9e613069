"""Inflation around an ensemble update. With forecast anomalies x and analysis anomalies xᵃ:

before the update   x ← λ x + q η                 λ fixed or adaptive, η centred noise
after it            xᵃ ← (1 − α) xᵃ + α x         relaxation to the prior perturbations
                    σᵃ ← (1 − α') σᵃ + α' σ       relaxation to the prior spread
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from hpcda._kernels import anomalies
from hpcda.analysis import estimates
from hpcda.analysis.adaptive import STATE, AdaptiveFactor
from hpcda.analysis.local import LocalAnalysis
from hpcda.analysis.localization import LocalizationSettings
from hpcda.analysis.protocol import Method, Outcome
from hpcda.arrays import Array, Floats
from hpcda.grids.noise import noise
from hpcda.grids.slab import Slab
from hpcda.observations.block import Observed
from hpcda.parallel.random import Random
from hpcda.schema import SettingError, setting

#: ``EnsembleMethod.update``.
Update = Callable[[Sequence[Slab], Observed, int, float, bool], Outcome]

_BOUNDS, _DRIFT = (1.0, 3.0), 0.002


@dataclass(frozen=True, kw_only=True)
class InflationSettings:
    """``[inflation]``"""

    multiplicative: float = setting(
        "The factor on the forecast anomalies; if adaptive, its first value.", 1.0, above=0
    )
    additive: float = setting(
        "Centred noise added to the forecast members, in the state's units; with "
        "estimate_model_error, its first value.",
        0.0,
        at_least=0,
    )
    additive_length_scale: float | None = setting(
        "L, if that noise correlates horizontally as exp(-d² / 2L²).", None, above=0
    )
    relax_perturbations: float = setting(
        "The share of the forecast anomalies in the analysis anomalies (RTPP).",
        0.0,
        at_least=0,
        at_most=1,
    )
    relax_spread: float = setting(
        "The share of the spread lost in the analysis that is given back (RTPS).", 0.0, at_least=0
    )
    where: Literal["everywhere", "observed"] = setting(
        "With observed, points that no observation reaches are not inflated.", "everywhere"
    )
    adaptive: bool = setting("Estimate the factor at each point from the innovations.", False)
    adaptive_bounds: tuple[float, ...] | None = setting(
        f"The smallest and the largest adaptive factor; by default {list(_BOUNDS)}.", None, above=0
    )
    adaptive_drift: float | None = setting(
        f"The adaptive factor's expected relative change in a cycle; by default {_DRIFT}.",
        None,
        at_least=0,
        at_most=1,
    )
    estimate_model_error: bool = setting(
        "Estimate the size of the additive noise from the innovations.", False
    )
    estimate_observation_error: bool = setting(
        "Report Desroziers' estimate of the observation error. The analysis does not use it.", False
    )
    previous: Path | None = setting(
        "For analyse: the inflation.nc of the analysis before, whose estimates go on here.", None
    )

    def __post_init__(self) -> None:
        for key, active, remedy in (
            ("additive_length_scale", self.adds, "additive"),
            ("adaptive_bounds", self.adaptive, "adaptive = true"),
            ("adaptive_drift", self.adaptive, "adaptive = true"),
            ("previous", self.estimates, "adaptive = true"),
        ):
            if getattr(self, key) is not None and not active:
                raise SettingError(key, f"has no effect without {remedy}. Set that, or remove it.")
        if self.adaptive and self.estimate_model_error:
            problem = "and adaptive would both explain the same innovations. Choose one."
            raise SettingError("estimate_model_error", problem)
        bounds = self.adaptive_bounds or _BOUNDS
        if len(bounds) != 2 or bounds[0] >= bounds[1]:
            raise SettingError("adaptive_bounds", "takes two numbers: [smallest, largest].")
        if self.adaptive and not bounds[0] <= self.multiplicative <= bounds[1]:
            problem = f"is the first adaptive factor, so it must be within {list(bounds)}."
            raise SettingError("multiplicative", f"{problem} Change it, or adaptive_bounds.")

    @property
    def adds(self) -> bool:
        return bool(self.additive) or self.estimate_model_error

    @property
    def relaxes(self) -> bool:
        return bool(self.relax_perturbations or self.relax_spread)

    @property
    def estimates(self) -> bool:
        """Whether one analysis leaves something to the next."""
        return self.adaptive or self.estimate_model_error or self.estimate_observation_error

    @property
    def plain(self) -> bool:
        """Whether there is only a fixed factor, which an update applies in its own pass."""
        return not (self.adds or self.relaxes or self.estimates)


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
            drift = _DRIFT if settings.adaptive_drift is None else settings.adaptive_drift
            bounds = settings.adaptive_bounds or _BOUNDS
            self._adaptive = AdaptiveFactor(
                self._reach, setup.layouts, settings.multiplicative, bounds, drift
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
            current = [probe for probe in observed.probes if probe.step == end]
            analysed = estimates.sample(slabs, observed, current)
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
            total, count = self._world.sum(np.column_stack([each, np.ones(len(each))]))
            own.figures["inflation"] = float(total / count)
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
        """Add noise to the members, and what it changes in the probes to the predictions."""
        settings, amplitude = self.settings, self.settings.additive
        if settings.estimate_model_error:
            amplitude = math.sqrt(self._method.notes["model_error"][0])
        before = estimates.sample(slabs, observed, observed.probes)
        for slab, random, sites in zip(slabs, self._noise, inflating, strict=True):
            _, _, depth, members = slab.values.shape
            scale = settings.additive_length_scale
            draws = noise(slab.layout, random, cycle, depth * members, scale).reshape(-1, members)
            anomalies.add(slab.entries, draws, self._by_value(slab, amplitude * sites))
        change = estimates.sample(slabs, observed, observed.probes) - before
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
