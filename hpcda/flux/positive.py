"""The update of fluxes that keep their sign, and so are curved functions f(c) of their unknowns.

Transport is linear in the flux, so only f needs linearizing, and that is done cell by cell: f is
replaced by its regression line over the last analysis's members. One run of the transport then
gives the predictions for the next pass of :mod:`hpcda.analysis.iteration`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hpcda._kernels import local
from hpcda.analysis.local.update import LocalAnalysis
from hpcda.analysis.localization import LocalizationSettings, is_disjoint
from hpcda.analysis.protocol import Setup
from hpcda.arrays import Floats
from hpcda.flux.problem import Problem
from hpcda.grids.slab import Slab, copies, member_mean
from hpcda.observations.block import Observed
from hpcda.parallel.random import Random


class KalmanGain:
    """Applies the localized gain K of an ensemble to vectors in observation space. Collective."""

    def __init__(self, setup: Setup) -> None:
        localization = setup.settings(LocalizationSettings)
        self._local = LocalAnalysis(
            "enkf", setup.members, setup.layouts, localization, is_disjoint(setup)
        )
        self.random = Random(setup.seed, "retrieval noise")

    def times(self, prior: Sequence[Slab], observed: Observed, vectors: Floats) -> list[Floats]:
        """K ``vectors`` (p, members) for each slab; the vectors are centred over the members.

        The stochastic update subtracts K S from the members for perturbations S. So this is the
        difference between its results without and with them.
        """
        network, results = observed.network, []
        if observed.errors:
            vectors, observed = observed.errors.whiten(vectors), observed.whitened()
        for noise in (np.zeros_like(vectors), vectors / network.error[:, None]):
            slabs = copies(prior)
            rows = local.observation_rows(
                observed.predicted, observed.value, network.error, noise, 1.0
            )
            self._local.update(slabs, network, rows)
            results.append(slabs)
        return [a.values - b.values for a, b in zip(*results, strict=True)]


@dataclass
class CurvedFluxes:
    """The passes of one window's update. Collective.

    ``windows`` gives views of each window's unknowns in the first slab's values. ``predict`` runs
    the transport from slabs of unknowns, and returns predictions in the rows of ``observed``.
    """

    problem: Problem
    windows: Callable[[Floats], dict[int, Floats]]
    predict: Callable[[Sequence[Slab]], Floats]
    observed: Observed
    #: For each window: where f was last linearized, the step that was then asked for, and the
    #: share of it that was taken. All are (ny, nx, categories, 1).
    _last: dict[int, tuple[Floats, Floats, Floats]] = field(default_factory=dict)

    def linearize(self, prior: Sequence[Slab], analysis: Sequence[Slab]) -> Floats:
        """The prior members' predictions, with f linearized about the analysis.

        Where the last pass has overshot, the analysis is first moved back.
        """
        first, lines = self._sources(prior), {}
        for window, unknowns in self._sources(analysis).items():
            mean = member_mean(unknowns)
            start = (member_mean(first[window]), 0 * mean, 1.0)
            centre, before, share = self._last.get(window, start)
            # A line that rises by the fraction δ asks for log(1 + δ) more in the exponent, not δ.
            rise = np.maximum(mean - centre, 0.0) * self._lognormal()
            step = mean - centre - rise + np.log1p(rise)
            # Aitken's relaxation damps the cells that swing from pass to pass.
            turn = np.divide(step, before, out=np.zeros_like(step), where=before != 0)
            share = np.clip(share / (1 - np.minimum(turn, 0.9)), 0.2, 1.0)
            self._last[window] = centre + share * step, step, share
            unknowns += self._last[window][0] - mean
            lines[window] = self._line(unknowns, window)
        with self.problem.model.converting(lines):
            self.observed = replace(self.observed, predicted=self.predict(prior))
        return self.observed.predicted

    def bend(
        self, gain: KalmanGain, prior: Sequence[Slab], analysis: Sequence[Slab], cycle: int
    ) -> None:
        """Correct the converged members, which are Gaussian in c, for the curvature of f.

        Curvature moves each member's predictions off the line by r, so that together they would
        fit less well than the observations demand; the members get −K r. It also skews a
        log-normal posterior, which to second order lowers the mean of c by the part of its
        variance that comes from the observation errors, diag(K R Kᵀ).
        """
        model, network = self.problem.model, self.observed.network
        with model.converting({n: self._line(c, n) for n, c in self._sources(analysis).items()}):
            straight = self.predict(analysis)
        residual = self.predict(analysis) - straight
        changes = gain.times(prior, self.observed, residual - member_mean(residual))
        noise = gain.random.centred(cycle, network.key, residual.shape[1]) * network.error[:, None]
        if self.observed.errors:
            noise = self.observed.errors.colour(noise)
        from_noise = self.windows(gain.times(prior, self.observed, noise)[0])
        for slab, change in zip(analysis, changes, strict=True):
            slab.values -= change
        for window, unknowns in self._sources(analysis).items():
            variance = _variance(from_noise[window][:, :, : unknowns.shape[2]])
            # A flux that the observations pull down resists going lower still.
            first = self._sources(prior)[window]
            kept = _variance(unknowns) / np.maximum(_variance(first), 1e-300)
            resistance = 1 + kept * np.maximum(member_mean(first) - member_mean(unknowns), 0.0)
            unknowns -= variance / resistance * self._lognormal()

    def _sources(self, slabs: Sequence[Slab]) -> dict[int, Floats]:
        count = len(self.problem.model.sources)
        return {n: each[:, :, :count] for n, each in self.windows(slabs[0].values).items()}

    def _lognormal(self) -> Floats:
        """1 for each log-normal category and 0 for the others, (categories, 1)."""
        priors = self.problem.priors[: len(self.problem.model.sources)]
        return np.array([[prior.lognormal] for prior in priors], np.float64)

    def _line(self, unknowns: Floats, window: int) -> Callable[[Floats], Floats]:
        """The regression of the fluxes on these members, in each cell and category."""
        fluxes, centre = self.problem.model.fluxes(unknowns, window), member_mean(unknowns)
        level, anomalies = member_mean(fluxes), unknowns - centre
        variance = _variance(unknowns)
        slope = member_mean((fluxes - level) * anomalies) / np.where(variance > 0, variance, 1.0)
        slope = np.where(self._lognormal(), level, slope)  # what a large ensemble would give
        return partial(_on_line, centre, level, slope)


def _on_line(centre: Floats, level: Floats, slope: Floats, unknowns: Floats) -> Floats:
    return level + slope * (unknowns - centre)


def _variance(values: Floats) -> Floats:
    return member_mean(np.square(values - member_mean(values)))
