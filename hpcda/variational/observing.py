"""The observation side of a cost function: R^(−½), and the operator with its linearisation."""

from collections.abc import Callable, Sequence

import numpy as np

from hpcda.analysis.local.neighbours import Neighbourhood
from hpcda.arrays import Floats, Ints
from hpcda.grids.slab import Layout
from hpcda.observations.block import Network
from hpcda.observations.sampler import Probe


class Whitening:
    """W with WᵀW = R⁻¹. Correlated errors make dense blocks within a subdomain. Collective."""

    def __init__(self, network: Network, layout: Layout) -> None:
        self._error = network.error
        self._blocks: list[tuple[Ints, Floats]] = []
        if not layout.decomposition.world.reduce(int(network.error_scale.any()), "max"):
            return
        Neighbourhood(network, layout, None, 0.0)  # refuses large and singular blocks
        rows = np.flatnonzero(network.error_scale > 0)
        labels = network.subdomain[rows] * (network.group.max(initial=0) + 1) + network.group[rows]
        for label in np.unique(labels):
            block = rows[labels == label]
            position = network.position[block]
            distance = layout.grid.metric.distance(position[:, None], position[None])
            correlation = np.exp(-distance / network.error_scale[block[0]])
            self._blocks.append((block, np.linalg.inv(np.linalg.cholesky(correlation))))

    def __call__(self, values: Floats) -> Floats:
        result = values / self._error
        for block, inverse in self._blocks:
            result[block] = (inverse * result[block]).sum(axis=1)
        return result

    def adjoint(self, values: Floats) -> Floats:
        result = values.copy()
        for block, inverse in self._blocks:
            result[block] = (inverse * result[block, None]).sum(axis=0)
        return result / self._error


class LinearProbe:
    """A probe, and its derivative where it last predicted. Every method is collective."""

    def __init__(self, probe: Probe, network: Network) -> None:
        self.slab, self._probe = probe.slab, probe
        self._kept = np.flatnonzero(probe.index >= 0)
        self._rows = probe.index[self._kept]
        # An operator of several variables samples each in turn.
        blocks = max(len(probe.sampler.entries) // max(len(probe.index), 1), 1)
        keys = np.full(len(probe.index), -1)
        keys[self._kept] = network.key[self._rows]
        self._add = probe.sampler.adjoint(np.tile(keys, blocks))
        self._slopes = np.ones((blocks, len(probe.index)))

    def predict(self, fields: Sequence[Floats], out: Floats) -> None:
        """Fill this probe's rows of ``out`` (p,) with H(fields)."""
        samples = self._probe.sampler(fields[self.slab])
        if self._probe.transform is not None:
            samples = self._differentiate(self._probe.transform, samples)
        out[self._rows] = samples[self._kept, 0]

    def tangent(self, changes: Sequence[Floats], out: Floats) -> None:
        samples = self._probe.sampler(changes[self.slab]).reshape(self._slopes.shape)
        out[self._rows] = sum(self._slopes * samples, np.zeros(1))[self._kept]

    def adjoint(self, weights: Floats, gradients: Sequence[Floats]) -> None:
        """Add Hᵀ ``weights`` (p,) to the gradients."""
        self._spread(self._slopes, weights, gradients)

    def place(self, figures: Floats, fields: Sequence[Floats]) -> None:
        """Add a figure for each observation (p,) to the values that it samples."""
        self._spread(np.ones_like(self._slopes), figures, fields)

    def _spread(self, slopes: Floats, weights: Floats, fields: Sequence[Floats]) -> None:
        samples = np.zeros(slopes.shape[1])
        samples[self._kept] = weights[self._rows]
        self._add((slopes * samples).reshape(-1, 1), fields[self.slab])

    def _differentiate(self, transform: Callable[[Floats], Floats], samples: Floats) -> Floats:
        """The transform of the samples; its slopes are central differences, good to about 1e-8."""
        blocks, count = self._slopes.shape
        centre = samples.reshape(blocks, count)
        step = np.where(centre == 0, 1e-8, 1e-4 * np.abs(centre))
        moved = np.repeat(centre[..., None], 2 * blocks + 1, axis=2)
        for block in range(blocks):
            moved[block, :, 1 + 2 * block] += step[block]
            moved[block, :, 2 + 2 * block] -= step[block]
        results = transform(moved.reshape(blocks * count, 2 * blocks + 1))
        self._slopes = (results[:, 1::2] - results[:, 2::2]).T / (2 * step)
        return results[:, :1]
