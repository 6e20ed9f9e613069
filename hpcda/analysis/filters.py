"""The local ensemble filters: ``letkf``, ``enkf`` and ``pi``.

Their equations are in :mod:`hpcda.analysis.reference`. The classes here prepare the observations,
inflate the ensemble and call the compiled kernels.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import ClassVar

from hpcda._kernels import local
from hpcda._kernels.rows import moments
from hpcda.analysis.filter_settings import (
    EnkfSettings,
    FilterSettings,
    LetkfSettings,
    PiSettings,
    PlainPiSettings,
)
from hpcda.analysis.inflation.schemes import Inflation
from hpcda.analysis.inflation.settings import InflationSettings
from hpcda.analysis.iteration import Iteration
from hpcda.analysis.local.stride import StrideSettings
from hpcda.analysis.local.update import LocalAnalysis, Transform
from hpcda.analysis.localization import (
    LocalizationSettings,
    LocalSettings,
    SubdomainSettings,
    has_automatic_radius,
    is_disjoint,
)
from hpcda.analysis.parts import Parts
from hpcda.analysis.protocol import Method, Outcome, Setup
from hpcda.analysis.radius import AutomaticRadius
from hpcda.analysis.rotation import Rotation, RotationSettings
from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.errors import InputError, log
from hpcda.grids.slab import Slab
from hpcda.observations.block import Network, Observed
from hpcda.parallel.random import Random

_PASSES_FOR_LOGARITHMS = 5


class EnsembleMethod(Method):
    """Inflation around an ``update`` of the ensemble, and a rotation if its settings have one."""

    sections: ClassVar[Mapping[str, type]] = {
        "analysis": FilterSettings,
        "localization": LocalizationSettings,
        "inflation": InflationSettings,
    }

    is_filter = True
    in_parts = True
    localizes_tables = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._inflation = Inflation(setup, self.fields, self.notes)
        self._radius = AutomaticRadius(setup, self.notes) if has_automatic_radius(setup) else None
        rotation = setup.optional(RotationSettings)
        self._rotation = (
            Rotation(setup.seed, setup.members) if rotation and rotation.rotate else None
        )
        self._window_steps: int | None = None
        self.passes = (setup.optional(FilterSettings) or FilterSettings()).iterations

    def forecast(self, slabs: Sequence[Slab], window: Window) -> Floats:
        self._window_steps = window.steps
        return super().forecast(slabs, window)

    def analyse(
        self,
        slabs: Sequence[Slab],
        observed: Observed,
        cycle: int,
        past: Sequence[Slab] = (),
        iteration: Iteration | None = None,
    ) -> Outcome:
        """Inflate, update, relax and rotate. A smoother's ``past`` states take the same update."""
        chosen = self._radius.apply(slabs, observed) if self._radius else {}
        inflated = self._inflation.inflate(slabs, observed, cycle)
        factor, everywhere = inflated.factor, self._inflation.settings.where == "everywhere"
        update = partial(self.apply, cycle=cycle, factor=factor, everywhere=everywhere)
        if observed.again:
            iteration = Iteration.of(self.passes or _PASSES_FOR_LOGARITHMS, observed.again)
        if iteration:
            outcome, inflated.observed = iteration(update, slabs, inflated.observed)
            outcome.figures |= {"iterations": iteration.done, "converged": int(iteration.converged)}
        else:
            outcome = update(slabs, inflated.observed)
        outcome.seen = inflated.observed, factor
        if past:
            for slab in past:
                # The past was inflated in its own cycle, so the factor must cancel here.
                mean = moments(slab.entries)[0][:, None]
                slab.entries[...] = mean + (slab.entries - mean) / factor
            self.apply(past, inflated.observed, cycle, factor, True)
        self._inflation.relax(slabs, inflated)
        outcome.figures |= chosen | inflated.figures
        outcome.figures |= self._inflation.observation_error(slabs, observed, self._window_steps)
        outcome.fields |= inflated.fields
        if self._rotation:
            self._rotation([*slabs, *past], cycle)  # the same for both, so members stay paired
        return outcome

    def analyse_parts(self, parts: Parts, observed: Observed, cycle: int) -> Outcome:
        inflated = self._inflation.plan_for_parts(parts, observed, cycle)
        # A node between two parts is solved for both, so with a stride they had better be large.
        stride = (self.setup.optional(StrideSettings) or StrideSettings()).stride
        each = parts.analysed(large=stride > 1)
        if self._rotation:
            each = self._rotation.after(each, cycle)
        each = self._inflation.around(each, inflated, cycle)
        everywhere = self._inflation.settings.where == "everywhere"
        outcome = self.apply(each, inflated.observed, cycle, inflated.factor, everywhere)
        outcome.figures |= inflated.figures
        outcome.fields |= inflated.fields
        return outcome

    def apply(
        self, slabs: Iterable[Slab], observed: Observed, cycle: int, factor: float, everywhere: bool
    ) -> Outcome:
        """:meth:`update`, for observations whose errors may correlate."""
        outcome = self.update(slabs, observed.whitened(), cycle, factor, everywhere)
        if observed.errors and outcome.perturbations is not None:
            outcome.perturbations = observed.errors.colour(outcome.perturbations)
        return outcome

    def update(
        self, slabs: Iterable[Slab], observed: Observed, cycle: int, factor: float, everywhere: bool
    ) -> Outcome:
        """Analyse, with ``factor`` on the anomalies of the state and of the predictions.

        The observations' errors are independent. Points that none reaches get the factor only if
        ``everywhere``. A method that works ``in_parts`` may go through ``slabs`` only once.
        """
        raise NotImplementedError


class LocalFilter(EnsembleMethod):
    """One of the kernel's transforms at every point."""

    sections: ClassVar[Mapping[str, type]] = {
        **EnsembleMethod.sections,
        "analysis": EnkfSettings,
        "localization": LocalSettings,
        "subdomains": SubdomainSettings,
    }
    transform: ClassVar[Transform]
    mixes: ClassVar[bool] = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        disjoint = is_disjoint(setup)
        if disjoint and setup.layouts[0].decomposition.tiling.count == 1:
            log.warning("subdomains.observations has no effect, since there is one subdomain.")
        stride = (setup.optional(StrideSettings) or StrideSettings()).stride
        if disjoint and stride > 1:
            raise InputError(
                "analysis.stride interpolates weights across the borders of subdomains, so it "
                'cannot go with subdomains.observations = "disjoint". Remove one of them.'
            )
        self._random = Random(setup.seed, "observation perturbations")
        pi, limited = setup.optional(PiSettings), setup.optional(LocalSettings)
        self.local = LocalAnalysis(
            self.transform,
            setup.members,
            setup.layouts,
            setup.settings(LocalizationSettings),
            disjoint,
            self.mixes,
            exact_gain=pi is not None and pi.exact_gain,
            max_observations=limited.max_observations if limited else None,
            stride=stride,
        )

    def update(
        self, slabs: Iterable[Slab], observed: Observed, cycle: int, factor: float, everywhere: bool
    ) -> Outcome:
        rows, outcome = self.rows(observed, cycle, factor)
        outcome.counts = self.local.update(slabs, observed.network, rows, factor, everywhere)
        return outcome

    def rows(self, observed: Observed, cycle: int, factor: float) -> tuple[Floats, Outcome]:
        """The observations as the kernel takes them, and an outcome with their perturbations."""
        error = observed.network.error
        noise = self.noise(observed.network, cycle) if self.perturbs else None
        rows = local.observation_rows(observed.predicted, observed.value, error, noise, factor)
        if noise is not None:
            noise *= error[:, None]
        return rows, Outcome(perturbations=noise)

    def noise(self, network: Network, cycle: int) -> Floats:
        """Centred draws from N(0, R), in units of each observation's error."""
        return self._random.centred(cycle, network.key, self.setup.members)


class Letkf(LocalFilter):
    """The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh, 2007)."""

    sections: ClassVar[Mapping[str, type]] = {
        **LocalFilter.sections,
        "analysis": LetkfSettings,
    }
    transform = "letkf"


class Enkf(LocalFilter):
    """The ensemble Kalman filter with perturbed observations."""

    transform = "enkf"
    perturbs = True


class Pi(LocalFilter):
    """Klimova's π-algorithm. Where its root is ill-defined, a point takes the ``enkf`` update."""

    sections: ClassVar[Mapping[str, type]] = {**LocalFilter.sections, "analysis": PlainPiSettings}
    transform = "pi"
    perturbs = True
