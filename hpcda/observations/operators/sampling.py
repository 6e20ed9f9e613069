"""Read the state at the places, levels and times of some observations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcda.arrays import Array, Bools, Floats, Ints
from hpcda.grids.rectilinear import Axis
from hpcda.grids.vertical import find_levels
from hpcda.observations.operators import coasts
from hpcda.observations.sampler import ObservationOperator, Sampler
from hpcda.observations.table import Status, Table
from hpcda.state.state import State
from hpcda.state.variables import Variable

#: For each observation, some indices along one axis (p, k) and their weights (p, k).
Weights = tuple[Ints, Floats]
#: The array in ``Table.extra`` that is -1 for a row at the least level, and 1 at the greatest.
AT_END = "at_end"


class Stencil(NamedTuple):
    """The values of one variable that make a sample for each of p observations."""

    variable: Variable
    #: Both are (p, k), or (levels, p, k) for whole profiles. :class:`Sampler` defines an entry.
    entries: Ints
    weights: Floats


class Sampling:
    """The p observations ``rows`` of a table, which lie on the grid and levels of ``anchor``.

    To build an operator, ask for a :class:`Stencil` of each variable that it needs, and pass them
    to :meth:`operator`. A variable may be staggered against the anchor, and need not be analysed.
    Observations that one of them cannot serve are rejected in the table. All of it is collective.
    """

    def __init__(self, table: Table, rows: Ints, state: State, anchor: str) -> None:
        self.table, self.rows, self.state = table, rows, state
        self.anchor = state.variables[anchor]

    def select(self, kept: Bools) -> "Sampling":
        """The sampling of some of the observations."""
        return Sampling(self.table, self.rows[kept], self.state, self.anchor.name)

    def reject(self, which: Bools, status: Status) -> None:
        """Give some of the observations a reason for being left out, unless they have one."""
        self.table.status[self.rows[which & self.table.live(self.rows)]] = status

    def at_level(self, name: str) -> Stencil:
        """A variable interpolated to each observation's place, time and level."""
        variable, levels = self.state.variables[name], self.levels(name)
        level, only = self.table.level[self.rows], _only(len(self.rows))
        if levels is None:
            return self.weighted(name, only)
        if levels.shape[1] == 1:
            # A station's height need not be that of a 2 m temperature, but 850 hPa is not 500 hPa.
            other = np.abs(level - levels[0]) > 1e-3 * np.abs(levels[0])
            self.reject(other & variable.pressure, Status.OUTSIDE_LEVELS)
            return self.weighted(name, only)
        if AT_END in self.table.extra and variable is not self.anchor:
            level = self.at_ends(name, levels)  # a staggered variable has a top of its own
        found = find_levels(levels, level, variable.pressure)
        inside = found.inside
        by_column = variable.levels is not None and variable.levels.ndim > 1
        if by_column and variable.rises is False and not variable.pressure:
            # Water above the middle of the top layer, which is at most half as deep as the next.
            first, second = np.sort(levels, axis=1)[:, :2].T
            inside = inside | ((level >= 0) & (level <= first) & (2 * first <= second))
        if variable.in_layers and (edges := self.levels(name, "interfaces")) is not None:
            # The outer halves of the top and bottom layers have those layers' values.
            ends = [end(edges[:, :-1], edges[:, 1:]) for end in (np.minimum, np.maximum)]
            within = (ends[0] <= level[:, None]) & (level[:, None] <= ends[1])
            inside = inside | (within & np.isfinite(levels)).any(axis=1)
        self.reject(np.isnan(level), Status.MISSING_POSITION)
        self.reject(~inside, Status.OUTSIDE_LEVELS)
        return self.weighted(name, (found.levels, found.weights))

    def at_ends(self, name: str, levels: Floats) -> Floats:
        """The observations' levels, where "top" and "bottom" are a variable's last unmasked."""
        end, levels = self.table.extra[AT_END][self.rows], self.unmasked(name, levels)
        least, greatest = (each.reduce(levels, axis=1) for each in (np.fmin, np.fmax))
        return np.select([end < 0, end > 0], [least, greatest], self.table.level[self.rows])

    def profile(self, name: str) -> Stencil:
        """Every level of a variable, interpolated to each observation's place and time."""
        first = self.weighted(name, _only(len(self.rows)))
        entries = first.entries + np.arange(first.variable.depth)[:, None, None]
        return Stencil(first.variable, entries, np.broadcast_to(first.weights, entries.shape))

    def weighted(self, name: str, levels: Weights) -> Stencil:
        """A weighted sum of a variable's levels, interpolated in the horizontal and in time."""
        variable = self.state.variables[name]
        (columns, across), (times, in_time) = self._horizontal(variable), self._in_time(variable)
        slab = self.state.slab_of(variable)
        per_column = slab.values.shape[2]
        # Entries and weights are outer products of (column, time, level).
        within = variable.row + times[:, :, None] * variable.depth + levels[0][:, None]
        entries = columns[:, :, None, None] * per_column + within[:, None]
        weights = across[:, :, None, None] * (in_time[:, :, None] * levels[1][:, None])[:, None]
        if (asked := self._uses_wet_neighbours()) is not None:
            weights = coasts.over_wet_cells(slab, variable, entries, weights, asked)
        shape = (len(self.rows), int(np.prod(entries.shape[1:])))
        return Stencil(variable, entries.reshape(shape), weights.reshape(shape))

    def levels(self, name: str, measure: str | None = None) -> Floats | None:
        """A variable's vertical coordinate at the observations: (p, levels), or (1, levels).

        A layer that has vanished is NaN. With a ``measure``, it is that one of
        :attr:`Variable.coordinate`.
        """
        variable = self.state.variables[name]
        known = variable.coordinate(measure) if measure else variable.levels
        if known is None or (not measure and variable.depth == 1 and known.ndim > 1):
            return None
        if known.ndim == 1:
            return known[None]
        (columns, across), (times, in_time) = self._horizontal(variable), self._in_time(variable)
        count, shape = known.shape[2], (len(self.rows), across.shape[1] * times.shape[1])
        entries = (columns[:, :, None] * count + times[:, None]).reshape(shape)
        weights = (across[:, :, None] * in_time[:, None]).reshape(shape)
        slab = self.state.slab_of(variable)
        levels = Sampler(slab.layout.decomposition, count, entries, weights)(known)
        if (asked := self._uses_wet_neighbours()) is not None:
            stencil = entries[asked], weights[asked]
            levels[asked] = coasts.wet_profiles(slab, variable, known, *stencil)
        if measure != "localization":
            self.reject(np.asarray(np.isnan(levels).all(axis=1)), Status.MASKED)
        return levels

    def interfaces(self, name: str) -> Floats | None:
        """The limits (p or 1, levels + 1) of a variable's layers, in the terms of :meth:`levels`.

        None if the model does not give them, as it does by thicknesses or hybrid coefficients.
        """
        return self.levels(name, "interfaces")

    def unmasked(self, name: str, levels: Floats) -> Floats:
        """``levels`` (p, levels), with NaN where the variable is masked but not throughout."""
        variable = self.state.variables[name]
        slab = self.state.slab_of(variable)
        first = slab.values[:, :, variable.row : variable.row + variable.depth, 0].copy()
        columns, weights = self._horizontal(variable)
        wet = np.isfinite(Sampler(slab.layout.decomposition, 1, columns, weights)(first))
        if (asked := self._uses_wet_neighbours()) is not None:
            stencil = columns[asked], weights[asked]
            wet[asked] = np.isfinite(
                coasts.wet_profiles(slab, variable, first[:, :, None], *stencil)
            )
        return np.where(wet | ~wet.any(axis=1, keepdims=True), levels, np.nan)

    def operator(
        self, function: Callable[..., Floats] | None, /, **inputs: Stencil | Array
    ) -> ObservationOperator:
        """The operator that predicts ``function(**inputs)``, which must be (p, members).

        A stencil reaches the function as its samples: (p, members), or (levels, p, members) for a
        profile. An array (p, ...) reaches it as it is. Rejected observations are taken out of
        both. Without a function, the samples of the one stencil are the predictions.
        """
        live = self.table.live(self.rows)
        count, samplers, shapes, constants = int(live.sum()), [], {}, {}
        for key, given in inputs.items():
            if not isinstance(given, Stencil):
                constants[key] = given[live]
                continue
            variable, width = given.variable, given.entries.shape[-1]
            slab, shapes[key] = self.state.slab_of(variable), (*given.entries.shape[:-2], count)
            entries = given.entries[..., live, :].reshape(-1, width)
            weights = given.weights[..., live, :].reshape(-1, width)
            source = variable.slab if variable.analysed else slab
            decomposition, rows = slab.layout.decomposition, slab.values.shape[2]
            samplers.append(Sampler(decomposition, rows, entries, weights, source))
        ends = np.cumsum([len(sampler.entries) for sampler in samplers])[:-1]

        def transform(samples: Floats) -> Floats:
            assert function is not None
            parts = zip(shapes.items(), np.split(samples, ends), strict=True)
            sampled = {key: part.reshape(*shape, samples.shape[1]) for (key, shape), part in parts}
            return function(**sampled, **constants)

        return ObservationOperator(samplers, self.rows[live], transform=function and transform)

    def _uses_wet_neighbours(self) -> Bools | None:
        """Which observations do; None on every rank if no table asks for it."""
        marks = self.table.extra.get(coasts.WET_NEIGHBOURS)
        return None if marks is None else np.isfinite(marks[self.rows])

    def _horizontal(self, variable: Variable) -> Weights:
        """The columns around each observation, on the variable's own grid."""
        table, grid = self.table, self.state.slab_of(variable).layout.grid
        if grid is self.state.slab_of(self.anchor).layout.grid:
            return table.place.columns[self.rows], table.place.weights[self.rows]
        found = grid.locate(table.place.y[self.rows], table.place.x[self.rows])
        self.reject(~found.inside, Status.OUTSIDE_GRID)
        inside = found.inside[:, None]
        return np.where(inside, found.columns, 0), np.where(inside, found.weights, 0.0)

    def _in_time(self, variable: Variable) -> Weights:
        if variable.times is None:
            return _only(len(self.rows))
        time = self.table.time[self.rows]
        inside, low, _, weight = Axis(variable.times, tolerance=1e-3).bracket(time)
        self.reject(np.isnan(time), Status.MISSING_POSITION)
        self.reject(~inside, Status.OUTSIDE_WINDOW)
        return _between(low, np.where(inside, weight, 0.0))


def _only(count: int) -> Weights:
    return np.zeros((count, 1), np.int64), np.ones((count, 1))


def _between(low: Ints, weight: Floats) -> Weights:
    return np.stack([low, low + 1], axis=1), np.stack([1 - weight, weight], axis=1)
