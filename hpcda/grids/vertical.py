"""Vertical coordinates: interpolation is linear in the level, or in the logarithm of pressure."""

from typing import NamedTuple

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


class Bracket(NamedTuple):
    """Where p values lie in their profiles."""

    inside: Bools  #: (p,)
    levels: Ints  #: (p, 2) the level on either side
    weights: Floats  #: (p, 2)

    def interpolate(self, profiles: Floats, logarithmic: bool = False) -> Floats:
        """Other profiles (p or 1, levels) at the same places; NaN outside them."""
        rows = np.arange(len(self.inside))[:, None] * (len(profiles) > 1)
        pairs = np.where(self.weights != 0, profiles[rows, self.levels], 1.0)
        weighted = pairs**self.weights if logarithmic else pairs * self.weights
        return np.where(self.inside, (np.prod if logarithmic else np.sum)(weighted, 1), np.nan)


def find_levels(profiles: Floats, values: Floats, logarithmic: bool) -> Bracket:
    """:func:`bracket_levels` for profiles in any order. Levels that are NaN are skipped."""
    order = np.argsort(profiles, axis=1, kind="stable")
    ordered = np.take_along_axis(profiles, order, axis=1)
    # A profile with one level has it on both sides.
    alone = np.isnan(ordered[:, 1])
    order[alone, 1], ordered[alone, 1] = order[alone, 0], ordered[alone, 0]
    inside, low, weight = bracket_levels(ordered, values, logarithmic)
    rows = np.arange(len(values))[:, None] * (len(profiles) > 1)
    levels = order[rows, np.stack([low, low + 1], axis=1)]
    return Bracket(inside, levels, np.stack([1 - weight, weight], axis=1))
