"""Inflation around an ensemble update. With forecast anomalies x and analysis anomalies xᵃ:

before the update   x ← λ x + q η                 λ fixed or adaptive, η centred noise
after it            xᵃ ← (1 − α) xᵃ + α x         relaxation to the prior perturbations
                    σᵃ ← (1 − α') σᵃ + α' σ       relaxation to the prior spread
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from hpcda._kernels import anomalies
from hpcda.analysis.inflation import estimates
from hpcda.analysis.inflation.adaptive import STATE, AdaptiveFactor
from hpcda.analysis.inflation.additive import AdditiveNoise
from hpcda.analysis.inflation.settings import InflationSettings
from hpcda.analysis.local.update import LocalAnalysis
from hpcda.analysis.localization import LocalizationSettings, is_disjoint
from hpcda.analysis.logarithms import same_means
from hpcda.analysis.parts import Parts
from hpcda.analysis.protocol import Setup
from hpcda.arrays import Array, Floats
from hpcda.grids.held import Part, as_parts
from hpcda.grids.slab import Slab
from hpcda.observations.block import Observed
from hpcda.observations.sampler import predict
from hpcda.schema import SettingError


@dataclasses.dataclass(eq=False)
class Inflated:
    """What :meth:`Inflation.inflate` leaves for the update, and for the relaxation after it."""

    observed: Observed
    #: A fixed factor is left to the update, whose kernel applies it without a further pass.
    factor: float = 1.0
    #: The inflated members, if they are to be relaxed to.
    priors: list[Floats] = dataclasses.field(default_factory=list)
    #: For each slab, by site (columns or 1, levels): whether it is inflated, and by what factor.
    sites: list[Array] = dataclasses.field(default_factory=list)
    factors: list[Floats] = dataclasses.field(default_factory=list)
    #: Those of the noise, as they were before this analysis had estimated them anew.
    sizes: float | dict[str, float] = 0.0
    figures: dict[str, float] = dataclasses.field(default_factory=dict)
    fields: dict[tuple[str, int], Floats] = dataclasses.field(default_factory=dict)


class Inflation:
    """All the schemes. They keep what they learn in ``fields`` and ``notes``. Collective."""

    def __init__(
        self, setup: Setup, fields: dict[tuple[str, int], Floats], notes: dict[str, Floats]
    ) -> None:
        self.settings = settings = setup.settings(InflationSettings)
        self._fields, self._notes = fields, notes
        self._layouts, self._world = setup.layouts, setup.world
        self._noise = AdditiveNoise(setup, notes)
        if settings.previous and setup.model is not None:
            problem = "is for `hpcda analyse`; a run keeps the estimates in its checkpoints."
            raise SettingError("inflation.previous", f"{problem} Remove it.")
        if settings.adaptive or settings.where == "observed":
            localization = setup.optional(LocalizationSettings) or LocalizationSettings(
                taper="none"
            )
            disjoint = is_disjoint(setup)
            by_level = setup.layouts[0].by_level
            self._reach = LocalAnalysis(
                "letkf", 2, setup.layouts, localization, disjoint, by_level=by_level
            )
        if settings.adaptive:
            self._adaptive = AdaptiveFactor(
                self._reach, setup.layouts, settings.multiplicative, settings.bounds, settings.drift
            )
            for number, state in enumerate(self._adaptive.first_states()):
                fields[STATE, number] = state
        if settings.estimate_observation_error:
            notes["observation_error"] = np.zeros(3)

    def inflate(self, slabs: Sequence[Slab], observed: Observed, cycle: int) -> Inflated:
        """Inflate the members in place, and a copy of their predictions."""
        result = self._plan(observed)
        for part in as_parts(slabs):
            self._scale(result, part)
        if self.settings.adds:
            before = observed.sample(slabs)
            for part in as_parts(slabs):
                self._add(result, cycle, part)
            self._follow_noise(result, observed.sample(slabs) - before)
        result.priors = [slab.entries.copy() for slab in slabs if self.settings.relaxes]
        return result

    def plan_for_parts(self, parts: Parts, observed: Observed, cycle: int) -> Inflated:
        """Inflate a copy of the predictions, and leave the members to :meth:`around`."""
        result = self._plan(observed)
        if self.settings.adds:
            before = parts.sample(observed, partial(self._scale, result))
            after = parts.sample(observed, partial(self._inflate, result, cycle))
            self._follow_noise(result, after - before)
        return result

    def around(self, parts: Iterable[Part], inflated: Inflated, cycle: int) -> Iterator[Part]:
        """Pass each part on inflated, and relax it when it comes back."""
        for part in parts:
            self._inflate(inflated, cycle, part)
            inflated.priors = [part.entries.copy()] if self.settings.relaxes else []
            yield part
            self.relax([part], inflated)

    def relax(self, slabs: Sequence[Slab], inflated: Inflated) -> None:
        """Relax the analysed members to the prior perturbations or spread."""
        shares = self.settings.relax_perturbations, self.settings.relax_spread
        for slab, prior in zip(slabs, inflated.priors, strict=False):
            with same_means([slab]):
                anomalies.relax(slab.entries, prior, *shares)

    def observation_error(
        self, slabs: Sequence[Slab], observed: Observed, end: int | None
    ) -> dict[str, float]:
        """Desroziers' estimate, if it is asked for, from the observations of the step ``end``."""
        if not self.settings.estimate_observation_error:
            return {}
        current = [operator for operator in observed.operators if operator.step == (end or 0)]
        count = len(observed.network)
        analysed = observed.sample(slabs) if end is None else predict(current, slabs, count)
        sums = self._notes["observation_error"]
        return estimates.observation_error(self._world, sums, observed, analysed)

    def _plan(self, observed: Observed) -> Inflated:
        """Find each site's factor, and apply it to a copy of the predictions."""
        settings, network = self.settings, observed.network
        # The update's own factor would move the mean of a variable that is held as logarithms.
        if settings.plain and (observed.tangent is None or settings.multiplicative == 1):
            return Inflated(observed, settings.multiplicative)
        observed = dataclasses.replace(observed, predicted=observed.predicted.copy())
        own = Inflated(observed, sizes=self._noise.sizes())
        tapers = factors = [np.ones((1, 1))] * len(self._layouts)
        if settings.adaptive:
            states = [self._fields[STATE, number] for number in range(len(self._layouts))]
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
        own.sites = [(taper > 0) | (settings.where == "everywhere") for taper in tapers]
        if settings.adaptive or settings.multiplicative != 1:
            with same_means([], observed):
                anomalies.scale(observed.predicted, at_observations)
            own.factors = [np.where(*pair, 1.0) for pair in zip(own.sites, factors, strict=True)]
        return own

    def _inflate(self, own: Inflated, cycle: int, part: Part) -> None:
        self._scale(own, part)
        self._add(own, cycle, part)

    def _scale(self, own: Inflated, part: Part) -> None:
        if own.factors:
            applied = self._by_value(part, own.factors[part.number])
            with same_means([part]):
                anomalies.scale(part.entries, applied)
            if self.settings.adaptive:
                box, rows = part.layout.decomposition.box, part.values.shape[2]
                if (STATE, part.number) not in own.fields:
                    own.fields[STATE, part.number] = np.empty((*box.shape, rows))
                field = own.fields[STATE, part.number].reshape(-1, rows)
                field[part.columns] = applied.reshape(-1, rows)

    def _add(self, own: Inflated, cycle: int, part: Part) -> None:
        if self.settings.adds:
            self._noise.add(part, cycle, own.sizes, self._by_value(part, own.sites[part.number]))

    def _follow_noise(self, own: Inflated, change: Floats) -> None:
        """Add to the predictions what the noise changes in the operators, and learn from them."""
        predicted = own.observed.predicted
        np.add(predicted, change, out=predicted, where=np.isfinite(change))
        if self.settings.estimate_model_error:
            own.figures |= self._noise.learn(own.observed)

    def _by_value(self, slab: Part, by_site: Floats) -> Floats:
        """A figure for each site (columns or 1, levels) as one for each of the slab's entries."""
        ny, nx, depth, _ = slab.values.shape
        result, by_site = np.empty((ny * nx, depth)), slab.own(by_site)
        if by_site.shape[1] == 1:
            result[:] = by_site
        else:
            sites = self._reach.levels_of(slab.layout)
            result[:, sites.order] = np.repeat(by_site, np.diff(sites.bounds), axis=1)
        return result.ravel()
