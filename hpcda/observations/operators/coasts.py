"""Interpolate beside a coast from the wet neighbours alone, for the observations that ask."""

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.grids.slab import Slab
from hpcda.observations.sampler import Sampler
from hpcda.parallel.decomposition import Decomposition
from hpcda.state.variables import Variable

#: The array in ``Table.extra`` that marks these observations.
WET_NEIGHBOURS = "wet_neighbours"


def over_wet_cells(
    slab: Slab, variable: Variable, entries: Ints, weights: Floats, asked: Bools
) -> Floats:
    """Return ``weights`` (p, columns, times, levels) without the dry cells. Collective.

    Each level keeps its share, so the floor may lie at another level in each column. A layer that
    has vanished is dry too.
    """
    values = slab.values[..., 0].copy()
    values[:, :, variable.rows][_dry(slab, variable)] = np.nan
    wanted, own = entries[asked].reshape(-1, 1), weights[asked]
    used = (own != 0).reshape(-1, 1).astype(float)
    sampler = Sampler(slab.layout.decomposition, values.shape[2], wanted, used)
    wet = np.isfinite(sampler(values[..., None])).reshape(own.shape)
    total, left = own.sum(axis=1, keepdims=True), (own * wet).sum(axis=1, keepdims=True)
    changed = ~wet.all(axis=1, keepdims=True) & (left * total > 0)
    result = weights.copy()
    result[asked] = np.where(changed, own * wet * total / np.where(changed, left, 1.0), own)
    return result


def wet_profiles(
    slab: Slab, variable: Variable, profiles: Floats, entries: Ints, weights: Floats
) -> Floats:
    """Interpolate ``profiles`` (ny, nx, times, n) between the columns that are not dry. Collective.

    Each of the n values comes from the columns that have it, and is NaN if none does.
    """
    dry = _dry(slab, variable)
    if profiles.shape[2] * profiles.shape[3] == dry.shape[2]:
        # Where every column is dry, a level keeps its place, so that its rows count as masked.
        wet = _mean(
            slab.layout.decomposition, profiles, dry.reshape(profiles.shape), entries, weights
        )
    else:
        wet = np.full((len(entries), profiles.shape[3]), np.nan)
    land = np.asarray(dry.all(axis=2))[..., None, None]
    in_sea = _mean(slab.layout.decomposition, profiles, land, entries, weights)
    return np.where(np.isnan(wet), in_sea, wet)


def _mean(
    owners: Decomposition, profiles: Floats, dry: Bools, entries: Ints, weights: Floats
) -> Floats:
    sampler, known = (
        Sampler(owners, profiles.shape[2], entries, weights),
        ~(dry | np.isnan(profiles)),
    )
    share = sampler(known.astype(np.float64))
    return sampler(np.where(known, profiles, 0.0)) / np.where(share > 0, share, np.nan)


def _dry(slab: Slab, variable: Variable) -> Bools:
    """Which of a variable's cells (ny, nx, rows) are masked, or lie in layers without water."""
    dry = np.isnan(slab.values[:, :, variable.rows, 0])
    if variable.levels is not None and variable.levels.ndim > 1:
        dry |= np.isnan(variable.levels).reshape(dry.shape)
    return dry
