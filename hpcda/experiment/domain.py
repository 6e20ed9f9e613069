"""Spread an ensemble of files over the ranks, and load it as slabs."""

from dataclasses import dataclass

import numpy as np

from hpcda.analysis.local.balance import work
from hpcda.arrays import Floats, Ints
from hpcda.grids.protocol import Grid
from hpcda.grids.slab import Layout, Slab
from hpcda.io.ensemble.levels import read_levels
from hpcda.io.ensemble.model import Ensemble, Field
from hpcda.io.ensemble.read import read_members
from hpcda.io.ensemble.settings import EnsembleSettings
from hpcda.io.ensemble.vertical import unit_ratio
from hpcda.io.ensemble.view import LEVEL, TIME
from hpcda.observations.operators import Quantity
from hpcda.parallel.decomposition import Decomposition, Tiling
from hpcda.parallel.world import World


@dataclass(eq=False)
class State:
    """This rank's share of the members, and where each variable stands in it."""

    slabs: list[Slab]
    quantities: dict[str, Quantity]

    @property
    def values(self) -> list[Floats]:
        return [slab.values for slab in self.slabs]


def decompose(
    world: World, ensemble: Ensemble, tiling: Tiling, observations: Ints, reach: float
) -> list[Decomposition]:
    """A decomposition for each grid, balanced by unmasked columns and observations. Collective."""
    first = Decomposition(world, tiling)
    if world.size > 1:
        wet = _wet_columns(ensemble, first)
        steps = _spacing(ensemble.grids[0].grid)
        columns = (reach / steps[0], reach / steps[1])
        first = Decomposition(world, tiling, work(tiling, wet, observations, columns))
    return _for_each_grid(ensemble, first)


def _for_each_grid(ensemble: Ensemble, first: Decomposition) -> list[Decomposition]:
    return [first, *(first.stretched(other.grid.shape) for other in ensemble.grids[1:])]


def _wet_columns(ensemble: Ensemble, even: Decomposition) -> Ints:
    """The columns of each subdomain in which the first member has a value."""
    values = read_members(ensemble, _for_each_grid(ensemble, even), members=1)[0]
    wet = even.columns[~np.isnan(values).all(axis=(2, 3)).ravel()]
    counts = np.bincount(even.tiling.subdomain(wet), minlength=even.tiling.count)
    return even.world.reduce(counts, "sum").reshape(even.tiling.counts)


def _spacing(grid: Grid) -> tuple[float, float]:
    """The typical distance between neighbouring columns along y and along x."""
    (ny, nx), steps = grid.shape, []
    sample = np.linspace(0, ny * nx - 1, min(ny * nx, 1001)).astype(np.int64)
    for stride, has_next in ((nx, sample // nx < ny - 1), (1, sample % nx < nx - 1)):
        pairs = (sample[has_next], sample[has_next] + stride)
        gaps = grid.metric.distance(*(grid.metric.embed(*grid.coordinates(c)) for c in pairs))
        steps.append(float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0)
    return steps[0], steps[1]


def load_state(
    ensemble: Ensemble,
    decompositions: list[Decomposition],
    settings: EnsembleSettings,
    members: int | None = None,
) -> State:
    """Read the members, or the first few, with their vertical coordinates. Collective."""
    by_column = read_levels(ensemble, decompositions, settings)
    quantities = {}
    for field in ensemble.fields:
        vertical = field.vertical
        quantities[field.name] = Quantity(
            field.slab,
            field.row,
            levels=by_column.get(field.name, vertical.points if vertical else None),
            pressure=vertical is not None and vertical.kind == "pressure",
            times=field.times,
            level_scale=level_scale(field, ensemble),
        )
    slabs = []
    for slab, values in enumerate(read_members(ensemble, decompositions, members)):
        levels = _row_levels(ensemble, quantities, slab, decompositions[slab].box.size)
        names = np.full(ensemble.rows(slab), "", object)
        for field in ensemble.fields:
            if field.slab == slab:
                names[field.rows] = field.name
        layout = Layout(ensemble.grids[slab].grid, decompositions[slab], levels, tuple(names))
        slabs.append(Slab(layout, values))
    return State(slabs, quantities)


def level_scale(field: Field, ensemble: Ensemble) -> float:
    """What turns a field's levels into those of the first variable that has several; else NaN."""
    layered = sorted(ensemble.fields, key=lambda other: other.view.shape[LEVEL] < 2)
    main, own = next((other.vertical for other in layered if other.vertical), None), field.vertical
    if main is None or own is None or own.kind != main.kind:
        return np.nan
    if own.kind == "other" and own.units is None:  # level numbers: only stagger may differ
        return 1.0 if own.name.split("_stag")[0] == main.name.split("_stag")[0] else np.nan
    return unit_ratio(own.units, main.units) or np.nan


def _row_levels(
    ensemble: Ensemble, quantities: dict[str, Quantity], slab: int, columns: int
) -> Floats | None:
    """:attr:`Layout.levels` of one slab."""
    placed = [
        (field, levels, quantity.level_scale)
        for field, quantity in zip(ensemble.fields, quantities.values(), strict=True)
        if field.slab == slab
        and (levels := quantity.levels) is not None
        and np.isfinite(quantity.level_scale)
    ]
    if not placed:
        return None
    by_column = any(levels.ndim > 1 for _, levels, _ in placed)
    result = np.full((columns if by_column else 1, ensemble.rows(slab)), np.nan)
    for field, levels, scale in placed:
        times, depth = field.view.shape[TIME], field.view.shape[LEVEL]
        flat = np.tile(levels, times) if levels.ndim == 1 else levels.reshape(-1, times * depth)
        result[:, field.rows] = flat * scale
    return result
