"""An observation operator with its derivative and its adjoint."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcda.arrays import Floats
from hpcda.observations.block import Network
from hpcda.observations.sampler import ObservationOperator, Sampler


class _Input(NamedTuple):
    sampler: Sampler
    slab: int
    blocks: slice  #: its place among the operator's blocks of samples
    add: Callable[[Floats, Floats], None]  #: the sampler's adjoint


class LinearOperator:
    """An operator, and its derivative where it last predicted. Every method is collective."""

    def __init__(self, operator: ObservationOperator, network: Network) -> None:
        self._operator, count = operator, len(operator.index)
        self._kept = np.flatnonzero(operator.index >= 0)
        self._rows = operator.index[self._kept]
        keys = np.full(count, -1)
        keys[self._kept] = network.key[self._rows]
        self._inputs, start = [], 0
        for sampler in operator.samplers:
            blocks = len(sampler.entries) // count if count else 1
            if isinstance(sampler.slab, int):  # an auxiliary variable never changes
                add = sampler.adjoint(np.tile(keys, blocks))
                self._inputs.append(
                    _Input(sampler, sampler.slab, slice(start, start + blocks), add)
                )
            start += blocks
        #: The numbers of the slabs that it reads.
        self.slabs = {each.slab for each in self._inputs}
        self._slopes = np.ones((start, count))

    def predict(self, fields: Sequence[Floats], out: Floats) -> None:
        """Fill this operator's rows of ``out`` (p,) with H(fields)."""
        samples = self._operator.sample(fields)
        if self._operator.transform is not None:
            samples = self._differentiate(self._operator.transform, samples)
        out[self._rows] = samples[self._kept, 0]

    def tangent(self, changes: Sequence[Floats], out: Floats) -> None:
        """Fill this operator's rows of ``out`` (p,) with the derivative times ``changes``."""
        total = np.zeros(self._slopes.shape[1])
        for sampler, slab, blocks, _ in self._inputs:
            slopes = self._slopes[blocks]
            total = sum(slopes * sampler(changes[slab]).reshape(slopes.shape), total)
        out[self._rows] = total[self._kept]

    def adjoint(self, weights: Floats, gradients: Sequence[Floats]) -> None:
        """Add Hᵀ ``weights`` (p,) to the gradients."""
        self._spread(self._slopes, weights, gradients)

    def place(self, figures: Floats, fields: Sequence[Floats]) -> None:
        """Add a figure for each observation (p,) to the values that it samples."""
        self._spread(np.ones_like(self._slopes), figures, fields)

    def add_rows(self, matrices: Sequence[Floats]) -> None:
        """Add the derivative to each slab's matrix (p, all its entries). Not collective."""
        for sampler, slab, blocks, _ in self._inputs:
            slopes = self._slopes[blocks]
            shape = (*slopes.shape, sampler.entries.shape[1])
            terms = (slopes[..., None] * sampler.weights.reshape(shape))[:, self._kept]
            entries = np.maximum(sampler.entries.reshape(shape)[:, self._kept], 0)
            np.add.at(matrices[slab], (self._rows[:, None], entries), terms)

    def _spread(self, slopes: Floats, weights: Floats, fields: Sequence[Floats]) -> None:
        samples = np.zeros(slopes.shape[1])
        samples[self._kept] = weights[self._rows]
        for _, slab, blocks, add in self._inputs:
            add((slopes[blocks] * samples).reshape(-1, 1), fields[slab])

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
