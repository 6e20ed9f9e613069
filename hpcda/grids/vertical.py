"""Vertical coordinates: interpolation is linear in the level, or in the logarithm of pressure."""

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.grids.rectilinear import fraction

#: Levels are often stored in single precision, so a smaller relative difference counts as none.
_PRECISION = 2e-7


def bracket_levels(
    profiles: Floats, values: Floats, logarithmic: bool
) -> tuple[Bools, Ints, Floats]:
    """Find the two levels of a profile that lie on either side of each value.

    ``profiles`` is (1, levels) if it serves all the ``values`` (p,), and otherwise (p, levels). A
    profile has at least two levels, is monotonic, and may end in NaN.

    Returns whether each value is within its profile, the index of the first of the two levels, and
    the weight of the second. A value beyond an end gives all its weight to the level at that end.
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
