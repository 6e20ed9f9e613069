"""Lorenz (1996): dxᵢ/dt = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F on a ring, by fourth-order Runge-Kutta."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcda._kernels import lorenz, tangents
from hpcda.arrays import Floats
from hpcda.grids.rectilinear import periodic_cells
from hpcda.grids.slab import Layout, Slab
from hpcda.models.protocol import Model
from hpcda.parallel.gather import Halo
from hpcda.parallel.random import Random
from hpcda.schema import setting


@dataclass(frozen=True, kw_only=True)
class Lorenz96Settings:
    size: int = setting("The number of variables on the ring.", 40, at_least=4, at_most=10**8)
    forcing: float = setting("The forcing F. The model is chaotic at 8.", 8.0)
    dt: float = setting("The time step; 0.05 stands for six hours.", 0.05, above=0)


class Lorenz96(Model):
    Settings = Lorenz96Settings
    estimable = ("forcing",)

    def __init__(self, settings: Lorenz96Settings) -> None:
        super().__init__(settings)
        self.grid, self.dt = periodic_cells(1, settings.size), settings.dt

    def bind(self, layouts: Sequence[Layout]) -> None:
        # Wide enough for all four stages, so that a step needs one exchange.
        self._halo = Halo(layouts[0].decomposition, ((0, 0), lorenz.HALO), (True, True))
        self._index = self._halo.index.ravel()
        self._decomposition = layouts[0].decomposition

    def initial_state(self, layout: Layout, random: Random) -> Floats:
        """Draw a state with mean F/4 and variance F/2, to be spun up onto the attractor."""
        forcing = self.settings.forcing
        draws = random.normal(0, layout.decomposition.columns, 1)
        return forcing / 4 + math.sqrt(abs(forcing) / 2) * draws

    def advance(self, slabs: Sequence[Slab], first: int, steps: int) -> None:
        self._run(slabs[0], steps, self.dt)

    def retreat(self, slabs: Sequence[Slab], last: int, steps: int) -> None:
        self._run(slabs[0], steps, -self.dt)

    def tangent(self, states: Sequence[Slab], changes: Sequence[Slab], step: int) -> None:
        self._linear_step(states[0], changes[0], transpose=False)

    def adjoint(self, states: Sequence[Slab], changes: Sequence[Slab], step: int) -> None:
        self._linear_step(states[0], changes[0], transpose=True)

    def _run(self, slab: Slab, steps: int, dt: float) -> None:
        values = slab.entries
        forcing = np.full(values.shape[1], self.parameters.get("forcing", self.settings.forcing))
        for _ in range(steps):
            values = lorenz.step96(values, self._halo.ghosts(values), self._index, forcing, dt)
        slab.values = values.reshape(slab.values.shape)

    def _linear_step(self, state: Slab, change: Slab, transpose: bool) -> None:
        """Apply one step of the tangent model, or of the adjoint if ``transpose``.

        In both, each point gathers its own terms from a wide halo, so the order of the sums does
        not depend on the number of ranks.
        """
        around, changes = (self._wide_halo.fetch(slab.entries) for slab in (state, change))
        if change.values.size:
            forcing = self.settings.forcing
            values = tangents.step96(around.ravel(), changes[0], forcing, self.dt, transpose)
            change.values = values.reshape(change.values.shape)

    @cached_property
    def _wide_halo(self) -> Halo:
        return Halo(self._decomposition, ((0, 0), (tangents.HALO, tangents.HALO)), (True, True))
