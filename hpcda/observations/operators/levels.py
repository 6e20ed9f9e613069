"""Give observations their level in the observed variable's coordinate, and in localization's."""

import numpy as np

from hpcda.grids.vertical import find_levels
from hpcda.observations.operators.sampling import AT_END, Sampling
from hpcda.observations.table import OTHER_LEVEL, Status


def place_levels(sampling: Sampling, at_end: bool) -> None:
    """Complete ``table.level``, and set ``table.place.level``. Collective.

    ``at_end`` says whether some rank's rows may lie at "top" or "bottom".
    """
    table = sampling.table
    keys = [key for key in sorted(table.extra) if key.startswith(OTHER_LEVEL)]
    brought = [table.has(key)[sampling.rows] for key in keys]
    sizes = np.array([own.sum() for own in brought], np.int64)
    counts = sampling.state.world.reduce(sizes, "sum") if keys else sizes
    for key, own, count in zip(keys, brought, counts, strict=True):
        if count:
            _convert(sampling.select(own), key)
    if at_end:
        _find_top_and_bottom(sampling.select(np.isinf(table.level[sampling.rows])))
    _localize(sampling)


def _convert(sampling: Sampling, key: str) -> None:
    """Find rows between the levels in their own terms, and give them the coordinate there."""
    table, variable, measure = sampling.table, sampling.anchor, key.removeprefix(OTHER_LEVEL)
    theirs, own = sampling.levels(variable.name, measure), sampling.levels(variable.name)
    assert theirs is not None and own is not None
    theirs = np.where(np.isnan(own), np.nan, theirs)
    found = find_levels(theirs, table.extra[key][sampling.rows], measure == "pressure")
    sampling.reject(~found.inside & ~table.has("predicted")[sampling.rows], Status.OUTSIDE_LEVELS)
    table.level[sampling.rows] = found.interpolate(own, variable.pressure)


def _find_top_and_bottom(sampling: Sampling) -> None:
    """Give an infinite level that of the last cell that is not masked at its place."""
    level, name = sampling.table.level, sampling.anchor.name
    if (levels := sampling.levels(name)) is None:
        level[sampling.rows] = np.nan
        return
    ends = sampling.table.extra.setdefault(AT_END, np.full(len(level), np.nan))
    ends[sampling.rows] = np.sign(level[sampling.rows])
    level[sampling.rows] = sampling.at_ends(name, levels)


def _localize(sampling: Sampling) -> None:
    table, rows, variable = sampling.table, sampling.rows, sampling.anchor
    if variable.localize is not None and variable.levels is not None:
        level = variable.levels if variable.levels.shape == (1,) else table.level[rows]
        table.place.level[rows] = variable.localize(level)
    elif (profile := sampling.levels(variable.name, "localization")) is not None:
        if profile.shape[1] == 1:
            table.place.level[rows] = profile[:, 0]
        elif (own := sampling.levels(variable.name)) is not None:
            found = find_levels(own, table.level[rows], variable.pressure)
            found = found._replace(inside=np.isfinite(table.level[rows]))
            table.place.level[rows] = found.interpolate(profile)
