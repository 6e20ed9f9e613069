"""Lorenz (1963), by fourth-order Runge-Kutta. Its three variables are three cells of a ring."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcda._kernels import lorenz, spreading, tangents
from hpcda.arrays import Floats
from hpcda.grids.rectilinear import periodic_cells
from hpcda.grids.slab import Layout, Slab
from hpcda.models.protocol import Model
from hpcda.parallel.gather import Gather
from hpcda.parallel.random import Random
from hpcda.schema import SettingError, setting


@dataclass(frozen=True, kw_only=True)
class Lorenz63Settings:
    initial_state: tuple[float, ...] = setting(
        "The truth's first state, as [x, y, z].", (8.0, 0.0, 30.0)
    )
    sigma: float = setting("The Prandtl number.", 10.0)
    rho: float = setting("The Rayleigh number.", 28.0)
    beta: float = setting("The geometric factor.", 8 / 3)
    dt: float = setting("The time step.", 0.01, above=0)

    def __post_init__(self) -> None:
        if len(self.initial_state) != 3:
            raise SettingError("initial_state", "takes three numbers: [x, y, z].")


class Lorenz63(Model):
    Settings = Lorenz63Settings

    def __init__(self, settings: Lorenz63Settings) -> None:
        super().__init__(settings)
        self.grid, self.dt = periodic_cells(1, 3), settings.dt

    def bind(self, layouts: Sequence[Layout]) -> None:
        box = layouts[0].decomposition.box
        self._whole = Gather(layouts[0].decomposition, np.arange(3))
        self._mine = slice(box.x0, box.x1)

    def initial_state(self, layout: Layout, random: Random) -> Floats:
        return np.array(self.settings.initial_state)[layout.decomposition.columns, None]

    def advance(self, slabs: Sequence[Slab], first: int, steps: int) -> None:
        self._run(slabs[0].entries, steps, self.dt)

    def retreat(self, slabs: Sequence[Slab], last: int, steps: int) -> None:
        self._run(slabs[0].entries, steps, -self.dt)

    def tangent(self, states: Sequence[Slab], changes: Sequence[Slab], step: int) -> None:
        self._multiply(self._jacobian(states[0]), changes[0].entries)

    def adjoint(self, states: Sequence[Slab], changes: Sequence[Slab], step: int) -> None:
        self._multiply(self._jacobian(states[0]).T.copy(), changes[0].entries)

    def _run(self, values: Floats, steps: int, dt: float) -> None:
        whole, s = self._whole.fetch(values), self.settings
        lorenz.steps63(whole, s.sigma, s.rho, s.beta, dt, steps)
        values[:] = whole[self._mine]

    def _jacobian(self, state: Slab) -> Floats:
        whole, s = self._whole.fetch(state.entries), self.settings
        return tangents.jacobian63(whole.ravel(), s.sigma, s.rho, s.beta, s.dt)

    def _multiply(self, matrix: Floats, values: Floats) -> None:
        values[:] = spreading.multiply(matrix, self._whole.fetch(values)[None])[0, self._mine]
