"""Observation operators: interpolation in space and time, and satellite columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.errors import InputError
from hpcda.grids.rectilinear import Axis
from hpcda.grids.slab import Slab
from hpcda.grids.vertical import bracket_levels
from hpcda.observations.placement import Placed, is_live
from hpcda.observations.sampler import ObservationOperator, Sampler, predict
from hpcda.observations.table import Catalogue, Status, Table
from hpcda.parallel.decomposition import Decomposition

#: Rows along one axis (p, k), and their weights.
Stencil = tuple[Ints, Floats]


@dataclass(frozen=True, eq=False)
class Quantity:
    """Where a variable stands: in ``slab`` from ``row`` on, all levels of each time in turn."""

    slab: int = 0
    row: int = 0
    #: The vertical coordinate: ascending (levels,), or (ny, nx, times, levels) over the box.
    levels: Floats | None = None
    pressure: bool = False  #: interpolate in the logarithm of that coordinate
    times: Floats | None = None  #: ascending, in the table's seconds; None for a single time
    #: Turns a level into the coordinate of vertical localization; NaN if it is another kind.
    level_scale: float = 1.0

    @property
    def depth(self) -> int:
        """The number of levels."""
        return 1 if self.levels is None else self.levels.shape[-1]


def build_operators(
    placed: Placed, catalogue: Catalogue, quantities: Mapping[str, Quantity], slabs: Sequence[Slab]
) -> list[ObservationOperator]:
    """Probes that index the table; rows outside the levels or the times are marked. Collective."""
    table, operators = placed.table, []
    sampled = is_live(table) & ~_has(table, "predicted")
    is_column = _has(table, "column_weight")
    for name, quantity in quantities.items():
        kinds = [number for number, kind in enumerate(catalogue.kinds) if kind.variable == name]
        if not kinds:
            continue
        slab, mine = slabs[quantity.slab], sampled & np.isin(table.kind, kinds)
        ends = any(catalogue.kinds[number].at_end for number in kinds)
        operators.append(
            _operator(placed, np.flatnonzero(mine & ~is_column), quantity, slab, ends=ends)
        )
        rows = np.flatnonzero(mine & is_column)
        if slab.layout.decomposition.world.reduce(len(rows), "sum"):
            if not quantity.pressure or quantity.depth < 2:
                raise InputError(
                    f"column observations of {name} need it on several levels of pressure. Name "
                    "its pressure as grid.vertical, or supply the members' predictions."
                )
            operators.append(_operator(placed, rows, quantity, slab, column=True))
    return operators


def predict_prior(
    table: Table, operators: Sequence[ObservationOperator], slabs: Sequence[Slab]
) -> Floats:
    """:func:`predict` with the predictions that were supplied; marks rows on masked cells."""
    predicted = predict(operators, slabs, len(table))
    if (supplied := _has(table, "predicted")).any():
        predicted[supplied] = table.extra["predicted"][supplied, : predicted.shape[1]]
    table.status[is_live(table) & ~np.isfinite(predicted).all(axis=1)] = Status.MASKED
    return predicted


def localization_levels(
    table: Table, catalogue: Catalogue, quantities: Mapping[str, Quantity]
) -> Floats:
    """Each row's level for vertical localization; NaN where it has none."""
    levels = np.full(len(table), np.nan)
    for number, kind in enumerate(catalogue.kinds):
        quantity, rows = quantities.get(kind.variable or ""), table.kind == number
        if quantity is not None and quantity.levels is not None:
            single = quantity.levels.shape == (1,)
            levels[rows] = (quantity.levels if single else table.level[rows]) * quantity.level_scale
    return levels


def _has(table: Table, extra: str) -> Bools:
    if extra not in table.extra:
        return np.zeros(len(table), bool)
    return np.asarray(np.isfinite(table.extra[extra]).any(axis=1))


def _operator(
    placed: Placed,
    rows: Ints,
    quantity: Quantity,
    slab: Slab,
    column: bool = False,
    ends: bool = False,
) -> ObservationOperator:
    table, decomposition = placed.table, slab.layout.decomposition
    steps = _in_time(table, rows, quantity)
    profiles = _profiles(placed, rows, quantity, decomposition, steps)
    if profiles is None:
        levels = _only(len(rows))
        table.level[rows[np.isinf(table.level[rows])]] = np.nan
    elif column:
        if quantity.levels is not None and quantity.levels.ndim == 1:  # some lie below the ground
            above = _unmasked(placed, rows, quantity, slab, profiles)
            unbroken = (np.diff(np.isnan(above).astype(int), axis=1) >= 0).all(axis=1)
            profiles = np.where((unbroken & ~np.isnan(above[:, 1]))[:, None], above, profiles)
        levels = _through_column(table, rows, profiles)
    else:
        if ends:
            _find_ends(placed, rows, quantity, slab, profiles)
        levels = _at_level(table, rows, profiles, quantity.pressure)
    live = is_live(table)[rows]
    rows, per_column = rows[live], slab.values.shape[2]
    # Entries and weights are outer products of (column, time, level).
    within = quantity.row + steps[0][live, :, None] * quantity.depth + levels[0][live, None]
    entries = placed.columns[rows, :, None, None] * per_column + within[:, None]
    shares = steps[1][live, :, None] * levels[1][live, None]
    weights = placed.weights[rows, :, None, None] * shares[:, None]
    shape = (len(rows), int(np.prod(entries.shape[1:])))
    sampler = Sampler(decomposition, per_column, entries.reshape(shape), weights.reshape(shape))
    offset = partial(np.add, table.extra["column_offset"][rows, None]) if column else None
    return ObservationOperator(sampler, rows, quantity.slab, transform=offset)


def _reject(table: Table, rows: Ints, status: Status) -> None:
    table.status[rows[is_live(table)[rows]]] = status


def _only(count: int) -> Stencil:
    return np.zeros((count, 1), np.int64), np.ones((count, 1))


def _between(low: Ints, weight: Floats) -> Stencil:
    return np.stack([low, low + 1], axis=1), np.stack([1 - weight, weight], axis=1)


def _in_time(table: Table, rows: Ints, quantity: Quantity) -> Stencil:
    if quantity.times is None:
        return _only(len(rows))
    time = table.time[rows]
    inside, low, _, weight = Axis(quantity.times, tolerance=1e-3).bracket(time)
    _reject(table, rows[np.isnan(time)], Status.MISSING_POSITION)
    _reject(table, rows[~inside], Status.OUTSIDE_WINDOW)
    return _between(low, np.where(inside, weight, 0.0))


def _profiles(
    placed: Placed, rows: Ints, quantity: Quantity, decomposition: Decomposition, steps: Stencil
) -> Floats | None:
    """The vertical coordinate at each row's place and time, (p, levels) or (1, levels)."""
    if quantity.levels is None or (quantity.depth == 1 and quantity.levels.ndim > 1):
        return None
    if quantity.levels.ndim == 1:
        return quantity.levels[None]
    times, shape = quantity.levels.shape[2], (len(rows), 4 * steps[0].shape[1])
    entries = placed.columns[rows, :, None] * times + steps[0][:, None]
    weights = placed.weights[rows, :, None] * steps[1][:, None]
    sampler = Sampler(decomposition, times, entries.reshape(shape), weights.reshape(shape))
    profiles = sampler(quantity.levels)
    _reject(placed.table, rows[np.isnan(profiles).all(axis=1)], Status.MASKED)
    return profiles


def _unmasked(placed: Placed, rows: Ints, quantity: Quantity, slab: Slab, levels: Floats) -> Floats:
    """The rows' ``levels``, with NaN where the variable is masked but not throughout."""
    first = slab.values[:, :, quantity.row : quantity.row + quantity.depth, 0].copy()
    sampler = Sampler(slab.layout.decomposition, 1, placed.columns[rows], placed.weights[rows])
    wet = np.isfinite(sampler(first))
    return np.where(wet | ~wet.any(axis=1, keepdims=True), levels, np.nan)


def _find_ends(placed: Placed, rows: Ints, quantity: Quantity, slab: Slab, levels: Floats) -> None:
    """Give an infinite level that of the last cell that is not masked at its place."""
    level = placed.table.level
    at_end = np.isinf(level[rows])
    if slab.layout.decomposition.world.reduce(int(at_end.any()), "max"):
        rows, levels = rows[at_end], levels[at_end] if len(levels) > 1 else levels
        levels = _unmasked(placed, rows, quantity, slab, levels)
        ends = (end.reduce(levels, axis=1) for end in (np.fmin, np.fmax))
        level[rows] = np.clip(level[rows], *ends)


def _at_level(table: Table, rows: Ints, profiles: Floats, pressure: bool) -> Stencil:
    level = table.level[rows]
    if profiles.shape[1] == 1:
        # A station's height need not be that of a 2 m temperature, but 850 hPa is not 500 hPa.
        other = np.abs(level - profiles[0]) > 1e-3 * np.abs(profiles[0])
        _reject(table, rows[other & pressure], Status.OUTSIDE_LEVELS)
        return _only(len(rows))
    inside, low, weight = bracket_levels(profiles, level, pressure)
    _reject(table, rows[np.isnan(level)], Status.MISSING_POSITION)
    _reject(table, rows[~inside], Status.OUTSIDE_LEVELS)
    return _between(low, weight)


def _through_column(table: Table, rows: Ints, profiles: Floats) -> Stencil:
    """A weight for every model level. Past the model's ends, its profile is taken as constant."""
    count, depth = len(rows), profiles.shape[1]
    weights, each = np.zeros((count, depth)), np.arange(count)
    pressures, shares = (table.extra[name][rows] for name in ("column_pressure", "column_weight"))
    for pressure, share in zip(pressures.T, np.nan_to_num(shares).T, strict=True):
        _, low, weight = bracket_levels(profiles, pressure, logarithmic=True)
        _reject(table, rows[np.isnan(pressure) & (share != 0)], Status.MISSING_POSITION)
        weights[each, low] += share * (1 - weight)
        weights[each, low + 1] += share * weight
    return np.broadcast_to(np.arange(depth), weights.shape), weights
