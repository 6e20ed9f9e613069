"""A transport model with surface fluxes: qₖ₊₁ = F qₖ + gain · Σ φ."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Literal

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids.slab import Layout, Slab
from hpcda.models.protocol import Model
from hpcda.parallel.random import Random


class Source:
    """One category of flux. Here the estimated unknown is the flux; a subclass may convert it."""

    name = "source"
    #: Whether the flux is a linear function of the unknown.
    linear = True

    def bind(self, layout: Layout) -> None:
        """Prepare for this rank's part of the grid."""

    def flux(self, unknown: Floats, window: int) -> Floats:
        """Convert the unknown to the flux in a window. Both are (ny, nx, members)."""
        return unknown


class Sourced(Model):
    """A transport model with sources added.

    ``window`` is the number of steps over which a flux is constant, and ``gain`` is the
    concentration that a unit of flux adds in one step.

    The first slab lies on the fluxes' grid. Its first ``carried`` rows pass from one window to the
    next, and row 0 is the concentration. The other rows are new in each window, and begin with the
    unknown of each source. A step changes only the concentration.
    """

    def __init__(
        self, transport: Model, sources: Sequence[Source], window: int, gain: float = 1.0
    ) -> None:
        super().__init__(transport.settings)
        self.transport, self.sources, self.window, self.gain = transport, sources, window, gain
        self.grid, self.dt, self.rows = transport.grid, transport.dt, 1 + len(sources)
        self.carried = 1
        #: The slab and the rows that hold the concentration.
        self.tracer = (0, slice(0, 1))
        self._conversions: Mapping[int, Callable[[Floats], Floats]] = {}

    @property
    def depth(self) -> int:
        """The numbers that a member carries between windows, for each cell of the fluxes."""
        return self.carried

    def carry(self, count: int) -> slice:
        """Add rows that pass from one window to the next, before the slabs are made."""
        self.carried, self.rows = self.carried + count, self.rows + count
        return slice(self.carried - count, self.carried)

    def bind(self, layouts: Sequence[Layout]) -> None:
        self.transport.bind(layouts)
        for source in self.sources:
            source.bind(layouts[0])

    def initial_state(self, layout: Layout, random: Random) -> Floats:
        state = np.zeros((layout.decomposition.box.size, self.rows))
        state[:, :1] = self.transport.initial_state(layout, random)
        return state

    def unknowns(self, values: Floats) -> Floats:
        """A view of the rows of the first slab's values that are new in each window."""
        return values[:, :, self.carried :]

    def concentration(self, slabs: Sequence[Slab]) -> Slab:
        """A copy of the concentration."""
        slab, rows = slabs[self.tracer[0]], self.tracer[1]
        return Slab(slab.layout, slab.values[:, :, rows].copy())

    def fluxes(self, unknowns: Floats, window: int) -> Floats:
        """Convert a window's unknowns to the sources' fluxes (ny, nx, categories, members)."""
        if window in self._conversions:
            return self._conversions[window](unknowns[:, :, : len(self.sources)])
        each = [source.flux(unknowns[:, :, n], window) for n, source in enumerate(self.sources)]
        return np.stack(each, axis=2)

    @contextmanager
    def converting(self, conversions: Mapping[int, Callable[[Floats], Floats]]) -> Iterator[None]:
        """Let other functions, such as linearizations, give some windows' :meth:`fluxes`."""
        self._conversions = conversions
        try:
            yield
        finally:
            self._conversions = {}

    def total_flux(self, values: Floats, window: int) -> Floats:
        """The sum (ny, nx, members) of the sources, from the first slab's values."""
        return summed(self.fluxes(self.unknowns(values), window))

    def advance(self, slabs: Sequence[Slab], first: int, steps: int) -> None:
        (slab,) = slabs
        tracer = _tracer(slab)
        for step in range(first, first + steps):
            if step == first or step % self.window == 0:
                window = max(step // self.window, 0)  # a spin-up has the first window's flux
                added = self.gain * self.total_flux(slab.values, window)
            self.transport.advance([tracer], step, 1)
            tracer.values[:, :, 0] += added
        slab.values[:, :, :1] = tracer.values

    def close_window(self, slabs: Sequence[Slab], window: int) -> None:
        """Called after a window's last observation, before its unknowns are replaced."""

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


class Remembering(Sourced):
    """A constant background that keeps the fluxes of some past windows, for footprints to see.

    ``remembered`` counts the present window too. ``extra`` further unknowns follow the sources'.
    """

    def __init__(
        self, transport: Model, sources: Sequence[Source], window: int, remembered: int, extra: int
    ) -> None:
        super().__init__(transport, sources, window, 0.0)
        self.remembered, self.rows = remembered, self.rows + extra
        self._past = self.carry((remembered - 1) * len(sources))

    def advance(self, slabs: Sequence[Slab], first: int, steps: int) -> None:
        pass

    def recent_fluxes(self, values: Floats, window: int) -> Floats:
        """The fluxes (ny, nx, remembered × categories, members), from ``window`` backward."""
        present = self.fluxes(self.unknowns(values), window)
        return np.concatenate([present, values[:, :, self._past]], axis=2)

    def close_window(self, slabs: Sequence[Slab], window: int) -> None:
        values = slabs[0].values
        values[:, :, self._past] = self.recent_fluxes(values, window)[:, :, : -len(self.sources)]


def _tracer(slab: Slab) -> Slab:
    return Slab(slab.layout, slab.values[:, :, :1].copy())


def summed(fluxes: Floats) -> Floats:
    """Add up the categories (axis 2) one by one, so that rounding does not depend on the shape."""
    return sum((fluxes[:, :, n] for n in range(1, fluxes.shape[2])), fluxes[:, :, 0])
