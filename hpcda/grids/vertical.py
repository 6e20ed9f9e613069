"""Vertical coordinates: interpolation is linear in the level, or in the logarithm of pressure."""

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.grids.rectilinear import fraction

#: Levels are often stored in single precision, so a value this close, relatively, is on one.
_PRECISION = 2e-7


def bracket_levels(
    profiles: Floats, values: Floats, logarithmic: bool
) -> tuple[Bools, Ints, Floats]:
    """Whether each value is within its profile, the first of its two levels, the second's weight.

    ``profiles`` is (1, levels) for all ``values`` (p,), or (p, levels). Each has two levels or
    more, runs one way, and may end in NaN. Past an end, the weight picks the end's level.
    """
    tolerance = _PRECISION * (np.ones_like(values) if logarithmic else np.abs(values))
    if logarithmic:
        tiny = np.finfo(np.float32).tiny  # a model's top may be at zero pressure
        profiles, values = np.log(np.maximum(profiles, tiny)), np.log(np.maximum(values, tiny))
    sign = np.where(profiles[:, 1] < profiles[:, 0], -1.0, 1.0)
    profiles, values = profiles * sign[:, None], values * sign
    if len(profiles) == 1:
        passed, row = np.searchsorted(profiles[0], values, side="right"), np.zeros(1, np.int64)
    else:
        passed, row = (profiles <= values[:, None]).sum(axis=1), np.arange(len(values))
    last = np.maximum(np.isfinite(profiles).sum(axis=1) - 2, 0)
    low = np.clip(passed - 1, 0, last)
    weight = fraction(values, profiles[row, low], profiles[row, low + 1], tolerance)
    return (weight >= 0) & (weight <= 1), low, np.clip(np.nan_to_num(weight), 0.0, 1.0)
