"""Methods that estimate one state: the members' mean is their background."""

from collections.abc import Sequence

import numpy as np

from hpcda.analysis.protocol import Method
from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.grids.slab import Slab, member_mean


class SingleState(Method):
    """A single analysis moves every member by the mean's increment; a run cycles the mean."""

    fewest_members = 1

    def forecast(self, slabs: Sequence[Slab], window: Window) -> Floats:
        collapse(slabs)
        return super().forecast(slabs, window)


def collapse(slabs: Sequence[Slab]) -> None:
    """Put the members on their mean. Nothing else would stop them from drifting apart."""
    for slab in slabs:
        if slab.values.shape[-1] > 1:
            mean = member_mean(slab.values)
            np.copyto(slab.values, mean, where=np.isfinite(mean))


def shift(slab: Slab, increment: Floats) -> None:
    """Add ``increment``, one number for each value, to the members of those not masked."""
    increment = increment.reshape(*slab.values.shape[:3], 1)
    moved = (increment != 0) & np.isfinite(slab.values).all(axis=-1, keepdims=True)
    np.add(slab.values, increment, out=slab.values, where=moved)


def means(slabs: Sequence[Slab]) -> list[Slab]:
    """The members' mean, as slabs of one member."""
    return [Slab(slab.layout, member_mean(slab.values)) for slab in slabs]
