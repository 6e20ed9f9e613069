"""Each cycle's scores and counts, the same on every rank."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcda._kernels import verification
from hpcda.analysis.protocol import Outcome
from hpcda.arrays import Floats, known_mean
from hpcda.errors import RunError, log
from hpcda.grids.slab import Slab
from hpcda.observations.block import Observed
from hpcda.parallel.world import World

#: Signs of divergence: so many cycles, with so many observations, and √χ² past this.
_DIVERGED = ((20, 50, 2.0), (5, 20, 4.0))


class Scores:
    """Build it on the first ensemble, whose masked values it remembers. Collective."""

    def __init__(self, world: World, slabs: Sequence[Slab], discard: int) -> None:
        self.world, self._discard = world, discard
        #: One value for each cycle, by name.
        self.history: defaultdict[str, list[float]] = defaultdict(list)
        #: The names in the history that count things; the summary adds them up.
        self.counted: list[str] = []
        #: This rank's share of the truth's ranks among the forecast members, in scored cycles.
        self.ranks = np.zeros(slabs[0].values.shape[-1] + 1, np.int64)
        #: Sums over the scored cycles, for this rank's subdomains.
        self.by_subdomain: dict[str, Floats] = {}
        self._wet = [np.isfinite(slab.entries).all(axis=1) for slab in slabs]
        self._points = int(world.reduce(sum(wet.sum() for wet in self._wet), "sum"))
        self._warned, self._threshold = False, 0.0

    def forecast(self, step: int, slabs: Sequence[Slab], truth: Sequence[Floats] | None) -> None:
        """Open the record of the cycle that ends at ``step``."""
        self.history["step"].append(step)
        ranks = self.ranks if step > self._discard else self.ranks.copy()
        sums = self.world.sum(_terms(slabs, truth, ranks)).tolist()
        self._record_state("forecast", slabs, truth, sums)
        if truth is not None:
            self.history["crps_forecast"].append(sums[3] / self._points)

    def analysis(
        self,
        slabs: Sequence[Slab],
        truth: Sequence[Floats] | None,
        observed: Observed,
        read: int,
        outcome: Outcome,
    ) -> None:
        """Close the cycle's record."""
        counts = {"observations_read": read, **outcome.counts}
        sums = self.world.sum(
            _terms(slabs, truth, None),
            verification.innovations(observed.predicted, observed.value, observed.network.error),
            np.array([list(counts.values())], np.float64),
        ).tolist()
        self._record_state("analysis", slabs, truth, sums)
        used, bias, square, expected, chi_square = sums[4:9]
        each = 1 / used if used else math.nan
        self.counted = [*counts, "observations_used"]
        self.record(dict(zip(self.counted, [*sums[9:], used], strict=True)))
        self.record(outcome.figures)
        history = self.history
        history["innovation_mean"].append(bias * each)
        history["innovation_rms"].append(math.sqrt(square * each))
        history["innovation_expected"].append(math.sqrt(expected * each))
        history["chi_square"].append(chi_square * each)
        if history["step"][-1] > self._discard:
            for name, values in outcome.by_subdomain.items():
                self.by_subdomain[name] = self.by_subdomain.get(name, 0.0) + values
        if not used:
            log.warning("cycle %d has no usable observations; the forecast goes on.", self.cycles)
        for cycles, fewest, limit in _DIVERGED:
            if self.cycles % cycles == 0:
                self._watch_divergence(self.innovation_ratio(cycles, fewest), limit)

    def outliers(self, count: float, threshold: float) -> None:
        """Note how many observations of all ranks the outlier test has rejected in this cycle."""
        self._threshold = threshold
        self.record({"outliers": count})

    def record(self, figures: Mapping[str, float]) -> None:
        """Add figures that are the same on every rank, and that come in every cycle."""
        for name, value in figures.items():
            values = self.history[name]  # shorter, if an older checkpoint lacked the figure
            values += [math.nan] * (self.cycles - 1 - len(values)) + [value]

    @property
    def cycles(self) -> int:
        return len(self.history["step"])

    @property
    def scored(self) -> int:
        """How many of the last cycles count toward the means."""
        return sum(step > self._discard for step in self.history["step"])

    def innovation_ratio(self, cycles: int, fewest_observations: int) -> float:
        """√χ² over the last ``cycles``; NaN unless they are all scored and hold enough data.

        An outlier counts as lying at the threshold, or a diverged filter would look sound by
        rejecting all that it misses.
        """
        history = self.history
        if self.cycles < cycles or history["step"][-cycles] <= self._discard:
            return math.nan
        used = sum(history["observations_used"][-cycles:])
        rejected = np.nansum(history.get("outliers", [])[-cycles:])
        if used + rejected < fewest_observations:
            return math.nan
        chi_square = known_mean(history["chi_square"][-cycles:]) if used else 0.0
        share = rejected / (used + rejected)
        return math.sqrt((1 - share) * chi_square + share * self._threshold**2)

    def summary(self) -> dict[str, Any]:
        """Counts over all cycles, and time means over the scored ones."""
        totals = {name: int(sum(self.history[name])) for name in self.counted}
        read, used = totals.pop("observations_read"), totals.pop("observations_used")
        means = {
            name: known_mean(values[len(values) - self.scored :])
            for name, values in self.history.items()
            if name != "step" and name not in self.counted
        }
        observations = {"read": read, "used": used, "rejected": read - used}
        return {"cycles": self.cycles, "observations": observations, **totals, **means}

    def _record_state(
        self, stage: str, slabs: Sequence[Slab], truth: object, sums: list[float]
    ) -> None:
        if sums[0] < self._points:
            raise self._blown_up(stage, slabs)
        self.history[f"spread_{stage}"].append(math.sqrt(sums[1] / self._points))
        if truth is not None:
            self.history[f"rmse_{stage}"].append(math.sqrt(sums[2] / self._points))

    def _blown_up(self, stage: str, slabs: Sequence[Slab]) -> RunError:
        sound = np.ones(len(self.ranks) - 1, np.int64)
        for slab, wet in zip(slabs, self._wet, strict=True):
            sound &= (np.abs(slab.entries[wet]) < verification.BLOWN_UP / 2).all(axis=0)
        member = int(np.argmin(self.world.reduce(sound, "min")))
        masked = self.world.reduce(int(not all(wet.all() for wet in self._wet)), "max")
        spreading = " Or masked cells, which are NaN, have spread into their neighbours." * int(
            masked
        )
        return RunError(
            f"the {stage} blew up in cycle {self.cycles} (step {self.history['step'][-1]:g}), "
            f"first in member {member}, counted from 0. Try a shorter time step, less inflation "
            f"or a smaller localization radius.{spreading}"
        )

    def _watch_divergence(self, ratio: float, limit: float) -> None:
        if ratio > limit and not self._warned:
            self._warned = True
            log.warning(
                "by cycle %d the innovations are %.1f times their expected size, so the filter "
                "may be diverging. Raise the inflation (with [flux], the prior's errors instead), "
                "or check the observation errors.",
                *(self.cycles, ratio),
            )


def _terms(slabs: Sequence[Slab], truth: Sequence[Floats] | None, ranks: Any) -> Floats:
    terms = [
        verification.against_truth(slab.entries, truth[number] if truth else None, ranks)
        for number, slab in enumerate(slabs)
    ]
    return terms[0] if len(terms) == 1 else np.concatenate(terms)
