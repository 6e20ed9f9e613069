"""The true fluxes of twin inversions.

``unknowns`` is (ny, nx, categories, 1) in a step, counted from the end of the spin-up. ``flux`` is
(ny, nx, categories, steps of a window), or has one step if it is constant.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcda.arrays import Floats
from hpcda.flux.problem import Problem
from hpcda.flux.settings import TrueFactorSettings, TrueSourceSettings
from hpcda.grids.noise import noise
from hpcda.grids.slab import Layout
from hpcda.parallel.random import Random


@dataclass
class GrowingSource:
    """The source of Klimova (2024) on a line or a plane, with windows of ``steps`` steps."""

    source: TrueSourceSettings
    steps: int

    def unknowns(self, layout: Layout, step: int) -> Floats:
        source, (low, high) = self.source, self.source.interval
        y, x = (
            (count == 1) | (np.arange(count) / count >= low) & (np.arange(count) / count <= high)
            for count in layout.grid.shape
        )
        down, across = layout.decomposition.box.slices
        strength = source.strength * source.growth ** (step // (source.growth_every or 1))
        return np.where(np.outer(y[down], x[across]), strength, 0.0)[:, :, None, None]

    def flux(self, layout: Layout, window: int) -> Floats:
        steps = range(window * self.steps, (window + 1) * self.steps)
        return np.concatenate([self.unknowns(layout, step) for step in steps], axis=3)


class ScaledInventories:
    """The inventories, times a factor in each region."""

    def __init__(self, source: TrueFactorSettings, problem: Problem) -> None:
        assert problem.regions
        self._problem, self._factors = problem, problem.regions.factors(source.factors)

    def unknowns(self, layout: Layout, step: int) -> Floats:
        factors = self._factors[layout.decomposition.box.slices][:, :, None]
        window = step // self._problem.settings.window
        return np.stack([each.unknown(factors, window) for each in self._problem.inventories], 2)

    def flux(self, layout: Layout, window: int) -> Floats:
        model = self._problem.model
        return model.fluxes(self.unknowns(layout, window * model.window), window)


class DrawnFromPrior:
    """One draw from the prior, of the fluxes and of any inflow."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._seed = problem, seed
        self._drawn: list[Floats] = []

    def unknowns(self, layout: Layout, step: int) -> Floats:
        while len(self._drawn) <= step // self._problem.settings.window:
            window, rows = len(self._drawn), []
            for number, prior in enumerate(self._problem.priors):
                random, mean = Random(self._seed, f"true flux {number}"), prior.mean
                if window:
                    kept = prior.memory * (self._drawn[-1][:, :, number] - mean)
                    rows.append(
                        mean + kept + prior.step * field(layout, random, window, prior.step_length)
                    )
                else:
                    rows.append(mean + prior.error * field(layout, random, 0, prior.length))
            self._drawn.append(np.stack(rows, axis=2))
        return self._drawn[step // self._problem.settings.window]

    def flux(self, layout: Layout, window: int) -> Floats:
        model = self._problem.model
        return model.fluxes(self.unknowns(layout, window * model.window), window)


def on_sphere(
    source: TrueFactorSettings, problem: Problem, seed: int
) -> ScaledInventories | DrawnFromPrior:
    """The truth that ``[twin.source]`` describes."""
    return (
        DrawnFromPrior(problem, seed) if source.from_prior else ScaledInventories(source, problem)
    )


def field(layout: Layout, random: Random, cycle: int, length: float | None) -> Floats:
    """One field of unit variance, (ny, nx, 1)."""
    shape = (*layout.decomposition.box.shape, 1)
    if length == math.inf:
        return np.full(shape, random.normal(cycle, np.zeros(1, np.int64), 1)[0, 0])
    return noise(layout, random, cycle, 1, length).reshape(shape)
