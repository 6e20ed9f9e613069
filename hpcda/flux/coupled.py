"""Fluxes on one grid, and the concentrations that a user's model makes of them on its own."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.coupling.by_member import for_each
from hpcda.coupling.forecast_call import Fields
from hpcda.errors import RunError
from hpcda.flux.emissions import Emissions
from hpcda.flux.problem import Problem
from hpcda.grids.slab import Slab
from hpcda.io.clock import Clock
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.hyperslabs import X, Y
from hpcda.io.stores.whole import places, read_whole, rows_of
from hpcda.models.atmosphere import Atmosphere
from hpcda.models.sourced import Sourced, summed
from hpcda.parallel.members import own_members, to_boxes, to_members, turns

#: Takes a member's arrays, its fluxes, the two dates, its number and a title for messages.
Forecast = Callable[[Fields, Fields, tuple[Any, Any], int, str], Fields]


class Coupled(Sourced):
    """The first slab holds only unknowns. The others hold the ``state``'s fields, on its grids.

    The first field is the gas, which the slabs have in the inversion's units: ``scale`` times the
    file's. The model keeps nothing else between calls, so that a window can be run again.
    """

    forecast: Forecast

    def __init__(self, problem: Problem, state: Ensemble, scale: float) -> None:
        air, flux = problem.model.transport, problem.settings
        assert isinstance(air, Atmosphere)
        super().__init__(air, problem.inventories, flux.window, 0.0)
        self.fields, self._scale, gas = state.fields, scale, state.fields[0]
        self.carried, self.rows, self.tracer = 0, len(self.sources), (1 + gas.slab, gas.rows)
        self._emissions = Emissions(air.cells, gas.horizontal.grid, problem.inventories, flux.lag)
        self._clock = Clock(air.start, air.dt, flux.window, 0)
        #: Every variable of the initial file.
        self.initial = read_whole(self.fields, 0)
        self._size = sum(self.initial[field.name].size for field in self.fields)
        across = [gas.view.spans[axis].dimension for axis in (Y, X)]
        #: The dimensions of a flux, in the order that the gas has them.
        self.plane = [name for name in gas.view.dimensions if name in across]
        self.flux_names = ["flux", *(f"flux_{source.name}" for source in self.sources)]

    @property
    def depth(self) -> int:
        return self.carried + math.ceil(self._size / math.prod(self.grid.shape))

    def put(self, arrays: Fields, wholes: Sequence[Floats]) -> None:
        """Put the fields in one member's (ny, nx, rows) of each of the state's grids."""
        for field in self.fields:
            rows_of(field, wholes[field.slab])[...] = (
                self._factor(field) * arrays[field.name][places(field)]
            )

    def arrays(self, wholes: Sequence[Floats]) -> Fields:
        """The reverse: the initial file's variables, with one member's values."""
        arrays = {name: values.copy() for name, values in self.initial.items()}
        for field in self.fields:
            own = arrays[field.name] = arrays[field.name].astype(np.float64)
            own[places(field)] = rows_of(field, wholes[field.slab]) / self._factor(field)
        return arrays

    def advance(self, slabs: Sequence[Slab], first: int, steps: int) -> None:
        world, members = slabs[0].layout.decomposition.world, slabs[0].values.shape[3]
        fluxes = self.fluxes(self.unknowns(slabs[0].values), first // self.window)
        parts = [
            (s.layout.decomposition, s.values) for s in (Slab(slabs[0].layout, fluxes), *slabs[1:])
        ]
        for turn in turns(world, members, self._size):
            wholes, mine = [to_members(*part, turn) for part in parts], own_members(world, turn)
            for_each(world, mine, partial(self._advance_one, wholes, mine, first, steps))
            for (decomposition, values), whole in zip(parts[1:], wholes[1:], strict=True):
                to_boxes(decomposition, whole, turn, values)

    def date(self, step: int) -> Any:
        return self._clock.date(self._clock.time(step))

    def _advance_one(
        self, wholes: Sequence[Floats], mine: range, first: int, steps: int, member: int
    ) -> None:
        estimated, *own = (each[mine.index(member)] for each in wholes)
        each = self._emissions(estimated, first // self.window)
        fields = map(self._as_stored, [summed(each), *np.moveaxis(each, 2, 0)])
        dates, before = (self.date(first), self.date(first + steps)), self.arrays(own)
        title = "the transport of member {}, from {} to {},".format(
            member, *(d.isoformat() for d in dates)
        )
        lacking = [np.isnan(whole) for whole in own]
        self.put(
            self.forecast(
                before, dict(zip(self.flux_names, fields, strict=True)), dates, member, title
            ),
            own,
        )
        for whole, masked in zip(own, lacking, strict=True):
            if count := np.count_nonzero(~np.isfinite(whole) & ~masked):
                raise RunError(
                    f"{title} left {count} values missing or not finite. If a negative flux or "
                    "concentration upsets the model, set positive = true or lower the errors."
                )
            whole[masked] = np.nan

    def _as_stored(self, flux: Floats) -> Floats:
        """A field (ny, nx) in the order of the file's rows and columns."""
        gas = self.fields[0]
        pairs = list(
            zip(gas.view.dimensions, self.initial[gas.name].shape, places(gas), strict=True)
        )
        stored = np.zeros([size for name, size, _ in pairs if name in self.plane])
        stored[tuple(index[0, 0] for name, _, index in pairs if name in self.plane)] = flux
        return stored

    def _factor(self, field: Field) -> float:
        return self._scale if field is self.fields[0] else 1.0
