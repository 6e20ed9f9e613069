"""An observation operator with its derivative and its adjoint."""

from collections.abc import Callable, Sequence

import numpy as np

from hpcda.arrays import Floats
from hpcda.observations.block import Network
from hpcda.observations.sampler import ObservationOperator


class LinearOperator:
    """An operator, and its derivative where it last predicted. Every method is collective."""

    def __init__(self, operator: ObservationOperator, network: Network) -> None:
        self.slab, self._operator = operator.slab, operator
        self._kept = np.flatnonzero(operator.index >= 0)
        self._rows = operator.index[self._kept]
        # An operator of several variables samples each in turn.
        blocks = max(len(operator.sampler.entries) // max(len(operator.index), 1), 1)
        keys = np.full(len(operator.index), -1)
        keys[self._kept] = network.key[self._rows]
        self._add = operator.sampler.adjoint(np.tile(keys, blocks))
        self._slopes = np.ones((blocks, len(operator.index)))

    def predict(self, fields: Sequence[Floats], out: Floats) -> None:
        """Fill this operator's rows of ``out`` (p,) with H(fields)."""
        samples = self._operator.sampler(fields[self.slab])
        if self._operator.transform is not None:
            samples = self._differentiate(self._operator.transform, samples)
        out[self._rows] = samples[self._kept, 0]

    def tangent(self, changes: Sequence[Floats], out: Floats) -> None:
        samples = self._operator.sampler(changes[self.slab]).reshape(self._slopes.shape)
        out[self._rows] = sum(self._slopes * samples, np.zeros(1))[self._kept]

    def adjoint(self, weights: Floats, gradients: Sequence[Floats]) -> None:
        """Add Hᵀ ``weights`` (p,) to the gradients."""
        self._spread(self._slopes, weights, gradients)

    def place(self, figures: Floats, fields: Sequence[Floats]) -> None:
        """Add a figure for each observation (p,) to the values that it samples."""
        self._spread(np.ones_like(self._slopes), figures, fields)

    def add_rows(self, matrix: Floats) -> None:
        """Add the derivative to ``matrix`` (p, entries of the whole slab). Not collective."""
        sampler = self._operator.sampler
        shape = (*self._slopes.shape, sampler.entries.shape[1])
        terms = (self._slopes[..., None] * sampler.weights.reshape(shape))[:, self._kept]
        entries = np.maximum(sampler.entries.reshape(shape)[:, self._kept], 0)
        np.add.at(matrix, (self._rows[:, None], entries), terms)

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
