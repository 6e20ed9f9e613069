"""The true fluxes of twin inversions.

``unknowns`` is (ny, nx, categories, 1) in a step, counted from the end of the spin-up. ``flux`` is
(ny, nx, categories, steps of a window), or has one step if it is constant.
"""

from dataclasses import dataclass

import numpy as np

from hpcda.arrays import Floats
from hpcda.flux.problem import Problem
from hpcda.flux.settings import TrueFactorSettings, TrueSourceSettings
from hpcda.grids.slab import Layout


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
