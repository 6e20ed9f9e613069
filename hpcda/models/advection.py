"""A tracer in a uniform wind on a periodic line or plane: ∂q/∂t + u·∇q = κ∇²q.

Along each axis a step is semi-Lagrangian interpolation, then backward-Euler diffusion with
centred differences. The inverse of the diffusion matrix decays geometrically from its diagonal,
so both together are one convolution, exact to rounding within a halo. No solve crosses the ranks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from hpcda.arrays import Floats, aligned_zeros
from hpcda.grids.rectilinear import periodic_cells
from hpcda.grids.slab import Layout, Slab
from hpcda.models.protocol import Model
from hpcda.parallel.convolution import Convolution
from hpcda.parallel.random import Random
from hpcda.schema import SettingError, setting

#: The largest Courant number, and the largest κ Δt / Δx².
_LONGEST = 1e12


@dataclass(frozen=True, kw_only=True)
class AdvectionSettings:
    shape: tuple[int, ...] = setting(
        "The number of cells along x, or along y and x.", at_least=2, at_most=10**8
    )
    length: tuple[float, ...] = setting("The domain's length along each axis.", above=0)
    velocity: tuple[float, ...] = setting("The wind along each axis, of either sign.")
    diffusivity: float = setting(
        "The tracer's diffusivity, in length² per unit of time.", 0.0, at_least=0
    )
    dt: float = setting("The time step. The Courant number may exceed one.", above=0)
    interpolation: Literal["cubic", "linear"] = setting(
        "How the tracer is interpolated at the departure point. Linear interpolation is "
        "diffusive, but keeps a positive field positive.",
        "cubic",
    )
    initial_state: Literal["sine", "zero"] = setting(
        "The truth's first state. `sine` is the product of one wave along each axis.", "sine"
    )

    def __post_init__(self) -> None:
        if len(self.shape) not in (1, 2):
            raise SettingError("shape", "takes one number or two: [x] or [y, x].")
        for key in ("length", "velocity"):
            if len(getattr(self, key)) != len(self.shape):
                raise SettingError(key, f"needs {len(self.shape)} numbers, one for each of shape.")


class Advection(Model):
    Settings = AdvectionSettings

    def __init__(self, settings: AdvectionSettings) -> None:
        super().__init__(settings)
        ny, nx = (1, *settings.shape)[-2:]
        self.grid, self.dt = periodic_cells(ny, nx), settings.dt
        #: The offset and the taps of one step, by axis (0 for y, 1 for x).
        self.stencils: dict[int, tuple[int, Floats]] = {}
        axes = zip(settings.shape, settings.length, settings.velocity, strict=True)
        for axis, (cells, length, velocity) in enumerate(axes, 2 - len(settings.shape)):
            dx = length / cells
            if max(abs(velocity) / dx, settings.diffusivity / dx**2) * settings.dt > _LONGEST:
                problem = f"is {settings.dt:g}, in which the tracer crosses its domain many times."
                raise SettingError("model.dt", f"{problem} Shorten it, or check the other units.")
            offset, taps = _departure_stencil(velocity * settings.dt / dx, settings.interpolation)
            green = _diffusion_weights(settings.diffusivity * settings.dt / dx**2, cells)
            self.stencils[axis] = (offset - len(green) // 2, np.convolve(taps, green))
        self._spare: dict[tuple[int, ...], Floats] = {}

    def bind(self, layouts: Sequence[Layout]) -> None:
        self._decomposition = layouts[0].decomposition
        self._sweeps = [
            Convolution(self._decomposition, axis, offset, taps)
            for axis, (offset, taps) in self.stencils.items()
        ]

    def initial_state(self, layout: Layout, random: Random) -> Floats:
        state = np.full(layout.decomposition.box.size, float(self.settings.initial_state == "sine"))
        cells = self.grid.coordinates(layout.decomposition.columns)
        for axis in self.stencils:
            state *= np.sin(2 * np.pi * cells[axis] / self.grid.shape[axis])
        return state[:, None]

    def advance(self, slabs: Sequence[Slab], first: int, steps: int) -> None:
        self._run(slabs[0], self._sweeps * steps)

    def tangent(self, states: Sequence[Slab], changes: Sequence[Slab], step: int) -> None:
        self._run(changes[0], self._sweeps)

    def adjoint(self, states: Sequence[Slab], changes: Sequence[Slab], step: int) -> None:
        self._run(changes[0], self._transposed)

    def retreat(self, slabs: Sequence[Slab], last: int, steps: int) -> None:
        """The wind is reversed. Diffusion keeps its sign, since undoing it is ill-posed."""
        self._run(slabs[0], self._transposed * steps)

    @cached_property
    def _transposed(self) -> list[Convolution]:
        """The transposes of the convolutions, in reverse order, with halos on the other side."""
        return [
            Convolution(self._decomposition, axis, 1 - offset - len(taps), taps[::-1])
            for axis, (offset, taps) in reversed(self.stencils.items())
        ]

    def _run(self, slab: Slab, sweeps: Sequence[Convolution]) -> None:
        shape = slab.values.shape
        if shape not in self._spare:  # kept, because fresh pages cost more than a sweep
            self._spare[shape] = aligned_zeros(shape)
        now, spare = slab.values, self._spare[shape]
        for sweep in sweeps:
            sweep(now, spare)
            now, spare = spare, now
        if now is not slab.values:
            slab.values[...] = now


def _departure_stencil(courant: float, interpolation: str) -> tuple[int, Floats]:
    """Return the stencil that interpolates to the departure point, ``courant`` cells upstream.

    A stencil is the offset of its first cell and the Lagrange weights of its cells.
    """
    if abs(courant - round(courant)) < 1e-12:
        return -round(courant), np.ones(1)
    left = math.floor(-courant)
    nodes = range(left - 1, left + 3) if interpolation == "cubic" else range(left, left + 2)
    weights = [math.prod((-courant - m) / (n - m) for m in nodes if m != n) for n in nodes]
    return nodes[0], np.array(weights)


def _diffusion_weights(number: float, cells: int) -> Floats:
    """Return the weights of one implicit diffusion step, with ``number`` = κ Δt / Δx².

    They are one row of the inverse of I − number · δ² on a ring of ``cells``, centred on the
    diagonal and cut off where they fall below rounding error.
    """
    if number == 0:
        return np.ones(1)
    decay = 2 * number / (1 + 2 * number + math.sqrt(1 + 4 * number))
    half = min(math.floor(math.log(2.0**-53 * (1 - decay)) / math.log(decay)), cells // 2)
    distance = np.abs(np.arange(-half, half + 1))
    row = decay**distance + decay ** (cells - distance)
    if 2 * half == cells:  # both ends are the same cell
        row[[0, -1]] /= 2
    return row / math.fsum(row)
