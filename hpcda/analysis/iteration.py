"""Gauss-Newton passes of an ensemble filter's update, for observations that are not linear.

A filter fits one straight line to the observation operator h, across the whole prior. Each further
pass linearizes h about the last analysis instead, and updates the prior again with the predictions

    gᵢ = h(m) + H (xᵢ − m),     xᵢ: the prior members; m: the last analysis's mean; H = h′(m).

So every observation is still used once. Without localization this is the iterated ensemble Kalman
filter in its finite-difference form (Sakov, Oliver and Bertino, 2012). Since only the predictions
change between passes, it works with any filter and any localization.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcda._kernels.rows import moments
from hpcda.analysis.protocol import Outcome
from hpcda.analysis.single import means
from hpcda.arrays import Floats
from hpcda.grids.slab import Slab, copies
from hpcda.observations.block import Observed, Reprediction

#: Given the prior and the last analysis, returns g (p, members) in the rows of ``Observed``.
#: It changes neither. Collective.
Linearization = Callable[[Sequence[Slab], Sequence[Slab]], Floats]

#: Predictions that differ by less than this many observation errors are the same.
_SAME = 1e-6
#: The differences' step, in prior spreads. A model in single precision can still resolve it.
_STEP = 1e-2
_TOLERANCE = 0.05


@dataclass
class Iteration:
    """Repeats an update at most ``passes`` times. Its results are the same on any ranks."""

    passes: int
    linearize: Linearization
    #: It stops when a pass has moved no mean by more than this many analysis spreads.
    tolerance: float = 0.2
    #: Of the last call: the passes that it made, and whether it stopped by itself.
    done: int = 0
    converged: bool = False

    def __call__(
        self,
        update: Callable[[Sequence[Slab], Observed], Outcome],
        slabs: Sequence[Slab],
        observed: Observed,
    ) -> tuple[Outcome, Observed]:
        """Analyse the slabs in place. Returns the last pass's outcome and predictions. Collective.

        The first pass is the ordinary update, and for a linear h it is the only one.
        """
        world = slabs[0].layout.decomposition.world
        prior = copies(slabs) if self.passes > 1 else []
        with world.together():  # an update breaks down only after its exchanges
            outcome, self.done, self.converged = update(slabs, observed), 1, False
        while self.done < self.passes and not self.converged:
            predicted = self.linearize(prior, slabs)
            if observed.again:
                predicted[observed.again.fixed] = observed.predicted[observed.again.fixed]
            change = np.abs(predicted - observed.predicted) / observed.network.error[:, None]
            largest = world.reduce(np.where(np.isnan(change), np.inf, change).max(initial=0), "max")
            if not _SAME < largest < np.inf:  # if h has failed, the last analysis stands
                self.converged = bool(largest <= _SAME)
                break
            before = [moments(slab.entries)[0] for slab in slabs]
            for slab, first in zip(slabs, prior, strict=True):
                slab.values[...] = first.values
            observed = replace(observed, predicted=predicted)
            with world.together():
                outcome, self.done = update(slabs, observed), self.done + 1
            moved = any(self._has_moved(*pair) for pair in zip(slabs, before, strict=True))
            self.converged = not world.reduce(int(moved), "max")
        return outcome, observed

    @classmethod
    def of(cls, passes: int, again: Reprediction) -> "Iteration":
        """The passes for observations that other members can predict ``again``."""
        linearize = by_differences(again.predict, _STEP, again.by_member, not again.runs_model)
        return cls(passes, linearize, _TOLERANCE)

    def _has_moved(self, slab: Slab, before: Floats) -> bool:
        mean, variance = moments(slab.entries)
        allowed = self.tolerance * np.sqrt(variance) + 1e-12 * np.abs(mean)
        return bool((np.abs(mean - before) > allowed).any())


def by_differences(
    predict: Callable[[Sequence[Slab]], Floats],
    step: float = 1e-3,
    by_member: bool = True,
    central: bool = False,
) -> Linearization:
    """The linearization of any ``predict``, which gives h (p, members) and may change its slabs.

    It costs two predictions: at m, and at the fraction ``step`` of the way from m to each member.
    The first takes a single member, unless h differs ``by_member``. ``central`` differences cost a
    third, and keep the curvature of h out of its slope.
    """

    def linearize(prior: Sequence[Slab], analysis: Sequence[Slab]) -> Floats:
        def towards_prior(share: float) -> Floats:
            trial = copies(prior)
            for slab, last in zip(trial, analysis, strict=True):
                mean = moments(last.entries)[0][:, None]
                slab.entries[...] = mean + share * (slab.entries - mean)
            return predict(trial)

        centre = towards_prior(0.0) if by_member else predict(means(analysis))
        if central:
            return centre + (towards_prior(step) - towards_prior(-step)) / (2 * step)
        return centre + (towards_prior(step) - centre) / step

    return linearize
