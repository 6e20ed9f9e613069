"""Ensemble optimal interpolation: the Kalman update of one state, with a static ensemble."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from hpcda._kernels.rows import moments
from hpcda.analysis.denkf import damped_rows
from hpcda.analysis.local.update import LocalAnalysis
from hpcda.analysis.localization import LocalSettings, SubdomainSettings, is_disjoint
from hpcda.analysis.protocol import Outcome, Setup
from hpcda.analysis.requirements import require_operators
from hpcda.analysis.single import SingleState, means, shift
from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.errors import InputError
from hpcda.grids.slab import Slab, copies, member_mean
from hpcda.observations.block import Observed
from hpcda.observations.sampler import predict
from hpcda.observations.sets import ObservationSet
from hpcda.schema import SettingError, setting


@dataclass(frozen=True, kw_only=True)
class EnoiSettings:
    """``[analysis]``"""

    scale: float = setting("The factor on the static ensemble's anomalies.", 1.0, above=0)
    static: tuple[Path, ...] | None = setting(
        "The files of the static ensemble, such as past states of the model, on the background's "
        "grid. ensemble.files then names the background alone.",
        None,
    )
    static_dimension: str | None = setting(
        'The dimension along which the static states lie, where a file holds several: "time".', None
    )
    samples: int | None = setting(
        "Make the static ensemble from this many states of a free run of the model. Without it "
        "or `static`, the members that the analysis or the run starts from serve.",
        None,
        at_least=2,
    )
    sample_every: int | None = setting(
        "The number of model steps between the states that analysis.samples takes from a free run.",
        None,
        at_least=1,
        at_most=10**6,
    )

    def __post_init__(self) -> None:
        if self.static and self.samples:
            raise SettingError("static", "cannot go with `samples`. Keep one.")
        if self.static_dimension and not self.static:
            raise SettingError("static_dimension", "has no effect without `static`. Add that.")
        if (self.samples is None) != (self.sample_every is None):
            missing = "samples" if self.samples is None else "sample_every"
            raise SettingError(missing, "is missing: samples and sample_every go together.")


class Enoi(SingleState):
    """The mean moves as in ``letkf``, by a covariance that never changes."""

    sections: ClassVar[Mapping[str, type]] = {
        "analysis": EnoiSettings,
        "localization": LocalSettings,
        "subdomains": SubdomainSettings,
    }
    localizes_tables = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._settings = setup.settings(EnoiSettings)
        if self._settings.samples and (setup.model is None or setup.model.on_files):
            problem = "needs a built-in or Python model. Remove it: the members are the samples."
            raise SettingError("analysis.samples", problem)
        self._size = self._settings.samples or setup.members
        self._local: LocalAnalysis | None = None
        if self._settings.static:
            return
        if self._size < 2:
            other = "set analysis.samples" if setup.model else "choose oi"
            raise InputError(
                "enoi takes its covariance from a static ensemble, and there is one member. Add "
                f"members, name past states in analysis.static, or {other}."
            )
        self._plan()

    def take_static(self, values: Sequence[Floats]) -> None:
        """Keep the anomalies of the states of ``analysis.static``, given for each slab."""
        for number, states in enumerate(values):
            states -= member_mean(states)
            self.fields["static", number] = states
        self._size = values[0].shape[-1]
        self._plan()

    def assumed_spread(self, slabs: Sequence[Slab], observations: ObservationSet) -> Floats | None:
        if ("static", 0) not in self.fields:
            return None
        return np.sqrt(moments(observations.predict(self._around(slabs)))[1])

    def _plan(self) -> None:
        setup = self.setup
        disjoint = is_disjoint(setup)
        localization = setup.settings(LocalSettings)
        self._local = LocalAnalysis(
            "enkf",
            self._size,
            setup.layouts,
            localization,
            disjoint,
            max_observations=localization.max_observations,
        )

    def forecast(self, slabs: Sequence[Slab], window: Window) -> Floats:
        if ("static", 0) not in self.fields:
            for number, states in enumerate(self._static(slabs, window.first)):
                self.fields["static", number] = states.values - member_mean(states.values)
        return super().forecast(slabs, window)

    def analyse(self, slabs: Sequence[Slab], observed: Observed, cycle: int) -> Outcome:
        if self._local is None:
            problem = "needs a background in files, with `hpcda analyse` or [cycling]. Remove it."
            raise SettingError("analysis.static", problem)
        scale = self._settings.scale
        if ("static", 0) in self.fields:
            work, observed = self._dressed(slabs, observed)
            scale = 1.0
        else:
            work = copies(slabs)
        before = [member_mean(slab.values) for slab in work]
        rows = damped_rows(observed.whitened(), scale, 0.0)
        self._local.kernel.promise_share(0.0)
        counts = self._local.update(work, observed.network, rows, scale, everywhere=False)
        for slab, after, mean in zip(slabs, work, before, strict=True):
            shift(slab, np.nan_to_num(member_mean(after.values) - mean))
        return Outcome(counts)

    def _static(self, slabs: Sequence[Slab], first: int) -> Sequence[Slab]:
        model, every = self.setup.model, self._settings.sample_every
        if model is None or every is None:
            return slabs
        free = means(slabs)
        states: list[list[Floats]] = [[] for _ in slabs]
        for sample in range(self._size):
            with slabs[0].layout.decomposition.world.meter.phase["forecast"]:
                model.advance(free, first + sample * every, every)
            for kept, slab in zip(states, free, strict=True):
                kept.append(slab.values.copy())
        return [Slab(s.layout, np.concatenate(k, -1)) for s, k in zip(slabs, states, strict=True)]

    def _around(self, slabs: Sequence[Slab]) -> list[Slab]:
        scale = self._settings.scale
        return [
            Slab(slab.layout, member_mean(slab.values) + scale * self.fields["static", number])
            for number, slab in enumerate(slabs)
        ]

    def _dressed(self, slabs: Sequence[Slab], observed: Observed) -> tuple[list[Slab], Observed]:
        """The forecast with the static anomalies around it, and what that ensemble predicts."""
        require_operators(slabs[0].layout.decomposition.world, observed, "enoi")
        work = self._around(slabs)
        predicted = predict(observed.operators, work, len(observed.network))
        # The innovation stays that of the forecast, at each observation's own time.
        predicted += (moments(observed.predicted)[0] - moments(predicted)[0])[:, None]
        return work, dataclasses.replace(observed, predicted=predicted)
