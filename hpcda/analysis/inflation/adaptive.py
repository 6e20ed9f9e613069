"""A factor on the anomalies that each site estimates from the innovations around it.

It is a scalar Kalman filter at each site, on ℓ = ln factor².

An observation with innovation d, error σ and inflated spread s expects d² = σ² + s². With
χ = d² / (σ² + s²) and f = s² / (σ² + s²), its likelihood is to first order that of a measurement
ℓ + (χ − 1) / f of precision f² / 2, where ℓ is that of the observation's own site. The taper
multiplies the precision.

One of the two f in the precision is cut off. Otherwise the places and times at which the spread
is large by chance would count the most, and the factor would come out too small.
"""

import math
from collections.abc import Sequence

import numpy as np

from hpcda._kernels import rows
from hpcda.analysis.local.update import LocalAnalysis
from hpcda.arrays import Floats
from hpcda.grids.slab import Layout
from hpcda.observations.block import PER_COLUMN, Network, Observed

#: The name of the state in ``Method.fields``: (ny, nx, levels, 2), with ℓ and its variance.
STATE = "inflation"
#: χ is cut here, so that a gross error counts as no more than five standard deviations.
LARGEST_CHI = 25.0

_FIRST_VARIANCE = 0.5
_FULL_WEIGHT = 0.05
_LARGEST_STEP = math.log(2)
#: The share of its distance from the first value that ℓ loses in a cycle without observations.
_DECAY = 0.1


class AdaptiveFactor:
    """``drift`` is the factor's expected relative change in one cycle. All of it is collective."""

    def __init__(
        self,
        reach: LocalAnalysis,
        layouts: Sequence[Layout],
        first: float,
        bounds: Sequence[float],
        drift: float,
    ) -> None:
        self._reach, self._layouts = reach, layouts
        self._first, self._bounds = 2 * math.log(first), 2 * np.log(bounds)
        self._growth = (2 * drift) ** 2
        self._levels = [reach.levels_of(layout).levels for layout in layouts]
        self._classes = reach.levels_of(layouts[0]).classes

    def first_states(self) -> list[Floats]:
        return [
            np.full(
                (*layout.decomposition.box.shape, levels.shape[1], 2),
                [self._first, _FIRST_VARIANCE],
            )
            for layout, levels in zip(self._layouts, self._levels, strict=True)
        ]

    def learn(self, states: Sequence[Floats], observed: Observed) -> list[Floats]:
        """Update the states in place. Returns the summed taper at each site (columns, levels)."""
        network = observed.network
        mean, variance = rows.moments(observed.predicted)
        own = self.at_observations(states[0], network)
        variance *= np.exp(own)
        expected = variance + network.error**2
        chi = np.minimum((observed.value - mean) ** 2 / expected, LARGEST_CHI)
        share = variance / expected
        weight = np.minimum(share, _FULL_WEIGHT) / 2
        precision = weight * share
        terms = np.column_stack(
            [np.ones(len(own)), precision, precision * own + weight * (chi - 1)]
        )
        sums = self._reach.sums(self._layouts, network, terms)
        for state, each in zip(states, sums, strict=True):
            self._update(state.reshape(*each.shape[:2], 2), each)
        return [each[..., 0] for each in sums]

    def at_observations(self, state: Floats, network: Network) -> Floats:
        """ℓ of the first slab's site that is nearest to each observation: (p,).

        It is a site of the observed variable, or failing that one that the observation updates.
        """
        columns = self._layouts[0].decomposition.local(network.key // PER_COLUMN)
        levels = self._levels[0]
        logs = state[..., 0].reshape(-1, levels.shape[1])[columns]
        if levels.shape[1] == 1:
            return logs[:, 0]
        gap = np.abs((levels[columns] if len(levels) > 1 else levels) - network.level[:, None])
        # Rows without a level are sorted first, and they suit an observation without one.
        gap = np.where(np.isnan(gap), np.finfo(float).max, gap)
        if self._layouts[0].row_classes is not None:
            own = self._classes == network.row_class[:, None]
            updated = (network.updates[:, None] >> self._classes & 1).astype(bool)
            gap[~np.where(own.any(axis=1, keepdims=True), own, updated)] = np.inf
        nearest = np.argmin(gap, axis=1)
        return logs[np.arange(len(logs)), nearest]

    def _update(self, state: Floats, sums: Floats) -> None:
        log, variance = state[..., 0], state[..., 1]
        taper, precision, weighted = sums.transpose(2, 0, 1)
        np.minimum(variance + self._growth, max(_FIRST_VARIANCE, self._growth), out=variance)
        variance /= 1 + variance * precision
        step = np.clip(variance * (weighted - precision * log), -_LARGEST_STEP, _LARGEST_STEP)
        log += np.where(taper > 0, step, _DECAY * (self._first - log))
        np.clip(log, *self._bounds, out=log)
