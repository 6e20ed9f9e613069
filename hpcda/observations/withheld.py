"""Find gross errors among withheld observations without looking at any forecast.

Runs are compared by their error at the withheld observations. A test against the forecast would
drop the very rows that a poor run misses, and so make that run look good.
"""

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.observations.gross_errors import SENTINELS
from hpcda.observations.table import Status, Table
from hpcda.parallel.world import World

#: A value is rejected this many widths outside the middle four fifths of its type's values. The
#: first is for a common fill value such as -999, and the second for any other.
_WIDTHS = (5.0, 100.0)


def reject_gross_errors(world: World, table: Table, kinds: int) -> None:
    """Mark as outliers the withheld rows that lie far from all others of their type. Collective."""
    live = table.live()
    counts = world.reduce(np.bincount(table.kind[live], minlength=kinds), "sum")
    values = [np.sort(table.value[live & (table.kind == kind)]) for kind in range(kinds)]
    trimmed = np.where(counts > 2, np.maximum(counts // 10, 1), 0)
    ends = _order_statistics(world, values, np.column_stack([trimmed, counts - 1 - trimmed]))
    rows = np.flatnonzero(table.status == Status.WITHHELD)
    (low, high), value = ends[table.kind[rows]].T, table.value[rows]
    limit = np.where(np.isin(value, SENTINELS), *_WIDTHS) * (high - low + table.error[rows])
    table.status[rows[(value < low - limit) | (value > high + limit)]] = Status.OUTLIER


def _order_statistics(world: World, values: list[Floats], places: Ints) -> Floats:
    """For each list of sorted values, those at ``places`` among all ranks', by bisection."""
    extremes = [(own.min(initial=np.inf), -own.max(initial=-np.inf)) for own in values]
    ends = np.nan_to_num(world.reduce(np.reshape(extremes, (-1, 2)), "min"), posinf=0.0)
    low, high = (np.repeat(end[:, None], 2, axis=1) for end in (ends[:, 0], -ends[:, 1]))
    for _ in range(200):
        if np.allclose(low, high, rtol=1e-6, atol=0):
            break
        middle = low / 2 + high / 2
        below = [np.searchsorted(own, m, "right") for own, m in zip(values, middle, strict=True)]
        enough = world.reduce(np.reshape(below, (-1, 2)), "sum") > places
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high
