"""Settings that take one number, or a table with one for each variable."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import suggest
from hpcda.grids.slab import Layout
from hpcda.schema import SettingError

ByVariable = float | dict[str, float] | None


def check_numbers(key: str, given: ByVariable, zero: bool) -> None:
    """Refuse a table's numbers that are negative or infinite, or zero unless that is allowed."""
    for name, number in given.items() if isinstance(given, Mapping) else ():
        if not (0 < number < math.inf or (zero and number == 0)):
            least = "at least" if zero else "above"
            raise SettingError(f"{key}.{name}", f"must be {least} 0 and finite, not {number}.")


def check_names(key: str, given: ByVariable, layouts: Sequence[Layout], every: bool) -> None:
    """Refuse a table that names other variables than the layouts', or must name ``every`` one."""
    if not isinstance(given, Mapping):
        return
    known = dict.fromkeys(name for layout in layouts for name in layout.variables)
    if not known:
        raise SettingError(key, "must be one number, since this state has no named variables.")
    for name in sorted(given.keys() - known.keys()):
        raise SettingError(f"{key}.{name}", f"is not analysed. {suggest(name, known)}")
    for name in sorted(known.keys() - given.keys()) if every else ():
        raise SettingError(key, f"has no value for {name}. Add one.")


def by_row(given: ByVariable, layout: Layout, rows: int) -> Floats:
    """The number of each of a slab's rows; 0 where none is given."""
    if not isinstance(given, Mapping):
        return np.full(rows, given or 0.0)
    return np.array([given.get(name, 0.0) for name in layout.variables or [""] * rows])


def runs_of(numbers: Floats) -> Iterator[tuple[slice, float]]:
    """Each run of equal numbers, and its number."""
    start = 0
    for number, run in groupby(numbers.tolist()):
        stop = start + len(list(run))
        yield slice(start, stop), number
        start = stop
