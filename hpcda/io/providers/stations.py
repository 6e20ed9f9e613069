"""Which station each row comes from: by its name where it has one, and otherwise by its position.

A station is known by a number that depends on that name or position alone. So it is the same in
every file, on every rank and on every day.
"""

import hashlib
from collections.abc import Iterator

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.io.providers.records import Records
from hpcda.io.providers.settings import SourceSettings
from hpcda.observations.table import OFFSET_GROUP, Table
from hpcda.parallel.random import Random

#: What tables hold in place of a name that is not known.
_NO_NAME = ("", "nan", "na", "n/a", "none", "null", "<na>", "-", "--", "unknown", "missing")


def identify(table: Table, records: Records, settings: SourceSettings) -> dict[float, str]:
    """Number the rows' stations and offsets, as the settings need. Returns the offsets' names."""
    by_station, hashed = settings.bias == "station", Random(0, "stations").uniform
    if by_station or settings.error_vertical_scale:
        table.extra["station"] = hashed(0, _sites(table, records))  # a hash that is a double
    if not (by_station or settings.bias_levels):
        return {}
    numbers = table.extra["station"] if by_station else np.zeros(len(table))
    if settings.bias_levels:
        levels = _nearest(np.unique(settings.bias_levels), records.numbers["level"])
        numbers = hashed(1, numbers.view(np.int64) ^ (levels + 0.0).view(np.int64))
    table.extra[OFFSET_GROUP] = numbers
    named, labels = _has_name(records, len(table)), records.stations

    def words(row: int) -> Iterator[str]:
        if by_station and labels and named[row]:
            yield labels.names[labels.codes[row]].strip()
        elif by_station:
            yield f"x={table.x[row]:.7g} y={table.y[row]:.7g}"
        if settings.bias_levels:
            yield f"level={levels[row]:.7g}"

    firsts = np.unique(numbers, return_index=True)[1]
    return {float(numbers[row]): " ".join(words(row)) for row in firsts}


def _nearest(listed: Floats, levels: Floats) -> Floats:
    """The nearest of the sorted ``listed`` to each level; NaN for a row without one."""
    places = np.searchsorted((listed[:-1] + listed[1:]) / 2, levels)
    return np.where(np.isnan(levels), np.nan, listed[places])


def is_withheld(table: Table, records: Records, settings: SourceSettings, random: Random) -> Bools:
    """The rows of the stations that the fraction ``withheld`` picks, in its ``withheld_fold``."""
    start = settings.withheld_fold * settings.withheld
    draws: Floats = random.uniform(0, _sites(table, records))
    return (draws - start % 1) % 1 < settings.withheld


def _sites(table: Table, records: Records) -> Ints:
    y, x = ((np.nan_to_num(c) + 0.0).view(np.uint64) for c in (table.y, table.x))
    sites = ((y ^ (y >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15) + x).view(np.int64)
    if labels := records.stations:
        by_name = np.array([_number(name) for name in labels.names], np.int64)[labels.codes]
        return np.where(_has_name(records, len(table)), by_name, sites)
    return sites


def _has_name(records: Records, count: int) -> Bools:
    if not records.stations:
        return np.zeros(count, bool)
    return records.stations.where(lambda name: name.strip().casefold() not in _NO_NAME)


def _number(name: str) -> int:
    """The same for "01001", "1001" and "1001.0", which a spreadsheet turns into one another."""
    name = name.strip().casefold()
    if (whole := name.removesuffix(".0")).isdecimal():
        name = whole.lstrip("0")
    digest = hashlib.blake2b(name.encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)
