"""A transport model with surface fluxes: qₖ₊₁ = F qₖ + gain · Σ φ."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids.slab import Layout, Slab
from hpcda.models.protocol import Model
from hpcda.parallel.random import Random


class Source:
    """One category of flux. Here the estimated unknown is the flux; a subclass may convert it."""

    name = "source"

    def bind(self, layout: Layout) -> None:
        """Prepare for this rank's part of the grid."""

    def flux(self, unknown: Floats, window: int) -> Floats:
        """Convert the unknown to the flux in a window. Both are (ny, nx, members)."""
        return unknown


class Sourced(Model):
    """A transport model with sources added.

    Row 0 of the state is the concentration. Each further row is the unknown of one source, which a
    step leaves unchanged. ``window`` is the number of steps over which a flux is constant, and
    ``gain`` is the concentration that a unit of flux adds in one step.
    """

    def __init__(
        self, transport: Model, sources: Sequence[Source], window: int, gain: float = 1.0
    ) -> None:
        super().__init__(transport.settings)
        self.transport, self.sources, self.window, self.gain = transport, sources, window, gain
        self.grid, self.dt, self.rows = transport.grid, transport.dt, 1 + len(sources)

    def bind(self, layouts: Sequence[Layout]) -> None:
        self.transport.bind(layouts)
        for source in self.sources:
            source.bind(layouts[0])

    def initial_state(self, layout: Layout, random: Random) -> Floats:
        state = np.zeros((layout.decomposition.box.size, self.rows))
        state[:, :1] = self.transport.initial_state(layout, random)
        return state

    def fluxes(self, unknowns: Floats, window: int) -> Floats:
        """Convert all the sources' unknowns to fluxes. Both are (ny, nx, categories, members)."""
        each = [source.flux(unknowns[:, :, n], window) for n, source in enumerate(self.sources)]
        return np.stack(each, axis=2)

    def advance(self, slabs: Sequence[Slab], first: int, steps: int) -> None:
        (slab,) = slabs
        tracer = _tracer(slab)
        for step in range(first, first + steps):
            if step == first or step % self.window == 0:
                window = max(step // self.window, 0)  # a spin-up has the first window's flux
                added = self.gain * summed(self.fluxes(slab.values[:, :, 1:], window))
            self.transport.advance([tracer], step, 1)
            tracer.values[:, :, 0] += added
        slab.values[:, :, :1] = tracer.values

    def offers(self, part: Literal["tangent", "adjoint", "retreat"]) -> bool:
        """The tangent and adjoint hold only if every source's unknown is the flux itself."""
        plain = all(type(source).flux is Source.flux for source in self.sources)
        return plain and super().offers(part) and self.transport.offers(part)

    def tangent(self, states: Sequence[Slab], changes: Sequence[Slab], step: int) -> None:
        values, tracer = changes[0].values, _tracer(changes[0])
        self.transport.tangent([_tracer(states[0])], [tracer], step)
        values[:, :, 0] = tracer.values[:, :, 0] + self.gain * summed(values[:, :, 1:])

    def adjoint(self, states: Sequence[Slab], changes: Sequence[Slab], step: int) -> None:
        values, tracer = changes[0].values, _tracer(changes[0])
        values[:, :, 1:] += self.gain * tracer.values
        self.transport.adjoint([_tracer(states[0])], [tracer], step)
        values[:, :, :1] = tracer.values


def _tracer(slab: Slab) -> Slab:
    return Slab(slab.layout, slab.values[:, :, :1].copy())


def summed(fluxes: Floats) -> Floats:
    """Add up the categories (axis 2) one by one, so that rounding does not depend on the shape."""
    return sum((fluxes[:, :, n] for n in range(1, fluxes.shape[2])), fluxes[:, :, 0])
