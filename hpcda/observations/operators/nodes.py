"""The nodes of a stencil: the values of the model from which each observation is interpolated."""

import re
from typing import NamedTuple

import numpy as np

from hpcda.arrays import PIECE, Array, Floats, Ints
from hpcda.errors import InputError
from hpcda.grids.protocol import Grid
from hpcda.observations.operators.sampling import Sampling, Stencil
from hpcda.observations.quantities.rule import ANY_PRESSURE, LEVEL_DEPTH
from hpcda.observations.sampler import Sampler


class Nodes(NamedTuple):
    """The indices (p, k) of a stencil's entries."""

    column: Ints
    time: Ints
    level: Ints

    @classmethod
    def of(cls, sampling: Sampling, stencil: Stencil) -> "Nodes":
        variable = stencil.variable
        column, row = np.divmod(stencil.entries, sampling.state.slab_of(variable).values.shape[2])
        return cls(column, *np.divmod(row - variable.row, variable.depth))


def of_variable(sampling: Sampling, stencil: Stencil, name: str) -> Stencil | None:
    """The stencil that samples a variable at each node of another's; None if it lies elsewhere.

    A variable on the interfaces between the other's levels gives the mean of the two beside each.
    """
    state, anchor = sampling.state, stencil.variable
    variable, at = state.variables[name], Nodes.of(sampling, stencil)
    slab, (own, theirs) = state.slab_of(variable), (variable.levels, anchor.levels)
    if slab.layout.grid is not state.slab_of(anchor).layout.grid:
        return None
    if variable.times is not None and not np.array_equal(variable.times, anchor.times):  # type: ignore[arg-type]
        return None
    listed = [levels for levels in (own, theirs) if levels is not None and levels.ndim == 1]
    alike = not listed or (len(listed) == 2 and np.array_equal(listed[0], listed[1]))
    if variable.depth == 1 and (anchor.depth > 1 or not variable.pressure or alike):
        levels = [0 * at.level]
    elif alike and variable.depth - anchor.depth in (0, 1):
        levels = [at.level + step for step in range(1 + variable.depth - anchor.depth)]
    else:
        return None
    first = at.column * slab.values.shape[2] + variable.row
    first += at.time * variable.depth * (variable.times is not None)
    entries = np.stack([(first + level).T for level in levels], axis=-1)
    weights = np.broadcast_to((stencil.weights != 0).T[..., None] / len(levels), entries.shape)
    return Stencil(variable, entries, weights)


def coordinate(sampling: Sampling, stencil: Stencil, wanted: str) -> Floats:
    """The pressure in Pa, or the depth in m, at a stencil's nodes: (p, k)."""
    variable, at = stencil.variable, Nodes.of(sampling, stencil)
    levels = variable.coordinate("depth" if wanted == LEVEL_DEPTH else "pressure")
    if levels is None and wanted == LEVEL_DEPTH:
        levels = variable.coordinate("height")  # some oceans count upward from their surface
    if levels is None:
        if wanted == ANY_PRESSURE:
            return np.full(at.level.shape, np.nan)
        raise InputError(
            f"Converting {variable.name} needs {wanted}, but its vertical coordinate does not "
            "give that. Name a variable that does as grid.vertical."
        )
    if levels.ndim == 1:
        values = levels[np.clip(at.level, 0, variable.depth - 1)]
    else:
        times, depth = levels.shape[2:]
        entries = ((at.column * times + at.time) * depth + at.level).reshape(-1, 1)
        used = (stencil.weights != 0).reshape(-1, 1) * 1.0
        decomposition = sampling.state.slab_of(variable).layout.decomposition
        sampler = Sampler(decomposition, times * depth, entries, used)
        values = sampler(levels[..., None]).reshape(at.level.shape)
    return np.abs(values)


def all_levels(sampling: Sampling, name: str) -> Stencil:
    """The sum of a variable's levels, which are categories."""
    shape = (len(sampling.rows), sampling.state.variables[name].depth)
    return sampling.weighted(name, (np.broadcast_to(np.arange(shape[1]), shape), np.ones(shape)))


def nearest_surface(sampling: Sampling, name: str) -> Stencil:
    """A variable at its level nearest the ground or the sea's surface."""
    index = _nearest_level(sampling, name)
    return sampling.weighted(name, (index, np.ones(index.shape)))


def _nearest_level(sampling: Sampling, name: str) -> Ints:
    """The level (p, 1) nearest the surface. Levels of fixed pressure may go on underground."""
    variable, levels = sampling.state.variables[name], sampling.levels(name)
    index = np.zeros((len(sampling.rows), 1), np.int64)
    if levels is None or variable.depth == 1:
        return index
    if variable.pressure:
        ground = sampling.levels(name, "ground")
        distance = -levels if ground is None else np.abs(levels - ground)
        distance = sampling.unmasked(name, distance)
    elif re.search("sea_water", variable.meaning.quantity or ""):
        distance = np.abs(levels)  # an ocean's levels without a coordinate count downward
    elif (heights := sampling.levels(name, "height")) is not None:
        distance = heights
    else:
        raise InputError(
            f"An observation at the surface needs the lowest level of {name}, but its files "
            "do not say which that is. Name its pressure or height as grid.vertical."
        )
    index[:, 0] = np.nan_to_num(distance, nan=np.inf).argmin(axis=1)
    return index


def integral_below(sampling: Sampling, name: str) -> Stencil:
    """A variable's integral over ln p, from each observation to the level nearest the ground."""
    variable, levels = sampling.state.variables[name], sampling.levels(name)
    if levels is None or not variable.pressure or variable.depth < 2:
        raise InputError(
            f"Heights are integrated from {name}, which needs several levels of known pressure. "
            "Name its pressure as grid.vertical."
        )
    sampling.at_level(name)  # rejects the rows beyond the levels
    logs = np.broadcast_to(np.log(levels), (len(sampling.rows), variable.depth))
    order = np.argsort(logs, axis=1)
    ordered = np.take_along_axis(logs, order, axis=1)
    steps, weights = np.diff(ordered, axis=1), np.zeros(logs.shape)
    foot = np.take_along_axis(logs, _nearest_level(sampling, name), axis=1)
    with np.errstate(all="ignore"):
        # The variable is linear in ln p. Each step is covered from its upper end to a share.
        ends = (foot, np.log(sampling.table.level[sampling.rows, None]))
        last, first = (np.clip((end - ordered[:, :-1]) / steps, 0, 1) for end in ends)
    lower = np.nan_to_num(steps * (last**2 - first**2) / 2)
    weights[:, 1:] += lower
    weights[:, :-1] += np.nan_to_num(steps * (last - first)) - lower
    return sampling.weighted(name, (order, weights))


def with_coincident(sampling: Sampling, stencil: Stencil) -> Stencil:
    """A stencil in which each node is joined by the other columns that share its position."""
    slab = sampling.state.slab_of(stencil.variable)
    grid, rows = slab.layout.grid, slab.values.shape[2]
    column, row = np.divmod(stencil.entries, rows)
    own = _sites(grid, np.unique(column))
    # The grid is searched piece by piece, so that no rank holds all of its positions.
    size, found = grid.shape[0] * grid.shape[1], [column.ravel()]
    for start in range(0, size if len(own) else 0, PIECE):
        piece = np.arange(start, min(start + PIECE, size))
        found.append(piece[np.isin(_sites(grid, piece), own)])
    near = np.unique(np.concatenate(found))
    _, site, counts = np.unique(
        _sites(grid, near), return_inverse=True, return_counts=True, equal_nan=False
    )
    order, starts = near[np.argsort(site, kind="stable")], np.cumsum(counts) - counts
    at = site[np.searchsorted(near, column)]
    ahead, count = np.arange(counts.max(initial=1)), counts[at][..., None]
    columns = order[starts[at][..., None] + np.minimum(ahead, count - 1)]
    shape = (len(column), column.shape[1] * len(ahead))
    entries, weights = columns * rows + row[..., None], stencil.weights[..., None] * (ahead < count)
    return Stencil(stencil.variable, entries.reshape(shape), weights.reshape(shape))


def _sites(grid: Grid, columns: Ints) -> Array:
    """One number for the position of each of some columns."""
    y, x = grid.coordinates(columns)
    return np.asarray(y + 1j * x)
