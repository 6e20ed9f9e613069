"""Which station each row comes from: by its name where it has one, and otherwise by its position.

A station is known by a number that depends on that name or position alone. So it is the same in
every file, on every rank and on every day.
"""

import hashlib

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.io.providers.records import Records
from hpcda.io.providers.settings import SourceSettings
from hpcda.observations.table import Table
from hpcda.parallel.random import Random

#: What tables hold in place of a name that is not known.
_NO_NAME = ("", "nan", "na", "n/a", "none", "null", "<na>", "-", "--", "unknown", "missing")


def identify(table: Table, records: Records, settings: SourceSettings) -> dict[float, str]:
    """Set ``table.extra["station"]`` if a setting needs it. Returns the names that a bias needs."""
    if settings.bias != "station" and not settings.error_vertical_scale:
        return {}
    numbers = Random(0, "stations").uniform(0, _sites(table, records))  # a hash that is a double
    table.extra["station"] = numbers
    if settings.bias != "station":
        return {}
    named, labels = _has_name(records, len(table)), records.stations
    return {
        float(numbers[row]): labels.names[labels.codes[row]].strip()
        if labels and named[row]
        else f"x={table.x[row]:.7g} y={table.y[row]:.7g}"
        for row in np.unique(numbers, return_index=True)[1]
    }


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
