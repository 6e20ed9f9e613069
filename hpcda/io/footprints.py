"""Files of footprints, in the layouts of NAME and STILT.

A *series* has a record for each time at which a site was sampled, as NAME's files do. It may
resolve each record by the age of the air. STILT writes a file for each receptor instead, names it
after the receptor's time and place, and dates its records by when the air touched the ground.
"""

import datetime
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError, suggest
from hpcda.grids.cells import Cells
from hpcda.io.attributes import text
from hpcda.io.clock import parse_duration
from hpcda.io.coding import decoded
from hpcda.io.maps import Map, MapSettings, ascending_dates
from hpcda.io.patterns import matches, nothing_matches
from hpcda.io.stores.formats import open_store
from hpcda.io.stores.store import Store
from hpcda.schema import SettingError, setting

UNITS = "(mol/mol)/(mol m-2 s-1)"
_VARIABLES = ("fp", "srr", "foot", "foot1")
#: NAME's dimension of the air's age, in hours.
_AGE = "H_back"
#: The values that are read at once.
_AHEAD = 1 << 24
_NUMBER = r"(-?\d+(?:\.\d*)?(?:e-?\d+)?)"
_STILT = re.compile(rf"(?<!\d)(\d{{12}})_{_NUMBER}_{_NUMBER}_")
_EARLY_STILT = re.compile(r"(\d{4}(?:x\d\d){3,4})x([\d.]+)([NS])x([\d.]+)([EW])x")


@dataclass(frozen=True, kw_only=True)
class FootprintFiles:
    """``[[model.footprints]]``"""

    file: Path = setting("A netCDF file of footprints, or a pattern for several.")
    variable: str | None = setting(
        "The footprints' variable. Default: fp, srr, foot or foot1. NAME's fp_HiTRes and "
        "fp_time_resolved also say when the air met each cell.",
        None,
    )
    units: str | None = setting("The footprints' units, in place of those in the file.", None)
    select: dict[str, int] = setting("An index for each further dimension, as { lev = 0 }.", {})
    receptor: tuple[float, ...] | None = setting(
        "The site's [latitude, longitude], for files that do not give it.", None
    )
    period: str | None = setting(
        'How long the sample of each record took, such as "1h". The observations within it are '
        "averaged. Default: as the file says, or else an instant.",
        None,
    )

    def __post_init__(self) -> None:
        if self.receptor and (len(self.receptor) != 2 or abs(self.receptor[0]) > 90):
            raise SettingError("receptor", f"must be [latitude, longitude], not {self.receptor}.")
        try:
            if self.period is not None:
                parse_duration(self.period)
        except ValueError as error:
            raise SettingError("period", str(error)) from None


class Layer(NamedTuple):
    """The part of a footprint that the air picked up between two times, in ``UNITS``."""

    values: Floats
    start: float
    #: Equal to ``start`` where the file does not resolve the time.
    end: float


class Receptors:
    """The footprints of one entry of ``model.footprints``. Every array runs along them."""

    def __init__(self, settings: FootprintFiles) -> None:
        self.settings, self.paths = settings, matches(settings.file)
        if not self.paths:
            raise InputError(f"No footprint file {nothing_matches(settings.file)}")
        self._open = lru_cache(64)(self._describe)
        named = [_named_receptor(path.name) for path in self.paths]
        self._one_each = all(named) and not self._open(0).positions
        if self._one_each:
            times, y, x = np.array(named).T
            if _STILT.search(self.paths[0].name) and not _holds(self.cells(0), y[0], x[0]):
                y, x = (x, y) if _holds(self.cells(0), x[0], y[0]) else (y, x)
            half = parse_duration(settings.period) / 2 if settings.period else 0.0
            rows = np.column_stack([np.arange(len(y)), 0 * y, times - half, times + half, y, x])
        else:
            rows = np.vstack([self._series(number) for number in range(len(self.paths))])
        if settings.receptor:
            rows[:, 4:] = settings.receptor
        self.file, self.record = rows[:, :2].T.astype(np.int64)
        #: When the sample was taken, and where; NaN for a place that is not known.
        self.start, self.end, self.y, self.x = rows[:, 2:].T
        self.time = (self.start + self.end) / 2

    def __len__(self) -> int:
        return len(self.file)

    def field(self, number: int) -> Map:
        """The variable that holds a footprint."""
        return self._open(int(self.file[number])).field

    def cells(self, file: int) -> Cells:
        return self._open(file).cells

    def reach(self) -> float:
        """The most seconds by which a layer starts before its receptor's time."""
        if not self._one_each:
            return max(float(self._open(n).ages.max(initial=0)) for n in range(len(self.paths)))
        # Particles that leave the grid early shorten a file, so each must be looked at.
        starts = (self._open(n).field.times for n in range(len(self)))
        spans = (time - t[0] for time, t in zip(self.time, starts, strict=True) if t is not None)
        return max(0.0, *spans, 0.0)

    def layers(self, number: int, reader: "ReadAhead") -> Iterator[Layer]:
        """A footprint's parts, with NaN where the file has no value."""
        own, time = self._open(int(self.file[number])), float(self.time[number])
        field, record, scale = own.field, int(self.record[number]), own.scale
        if self._one_each and field.records > 1:
            assert field.times is not None
            length = np.diff(field.times).min()
            for hour, start in enumerate(field.times.tolist()):
                yield Layer(scale * reader.read(field, hour), start, start + length)
        elif ages := own.ages.tolist():
            for age, (young, old) in enumerate(pairwise(ages)):
                values = reader.read(field, record, {_AGE: age}, len(ages))
                yield Layer(scale * values, time - old, time - young)
            if own.rest:
                yield Layer(scale * reader.read(own.rest, record), *[time - ages[-1]] * 2)
        else:
            yield Layer(scale * reader.read(field, record), time, time)

    def _series(self, number: int) -> Floats:
        own = self._open(number)
        if (times := own.field.times) is None:
            raise own.field.error("has no dates, by which to pair it with observations. Add them.")
        start, end = times - own.before, times - own.before + own.period
        place = own.positions or (np.nan, np.nan)
        return np.column_stack(
            np.broadcast_arrays(number, np.arange(len(times)), start, end, *place)
        )

    def _describe(self, number: int) -> "_File":
        with open_store(self.paths[number]) as store:
            return _File(self.settings, store)


class ReadAhead:
    """Reads many records at once, since a compressed file unpacks them together anyway."""

    def __init__(self) -> None:
        self._block = lru_cache(2)(Map.block)

    def read(
        self, field: Map, record: int, choice: Mapping[str, int] | None = None, depth: int = 1
    ) -> Floats:
        """One field. ``depth`` is the length of the dimension that ``choice`` picks from."""
        count = max(1, _AHEAD // (depth * math.prod(field.grid.shape)))
        first = record - record % count
        records = range(first, min(first + count, field.records))
        return field.pick(self._block(field, records, *(choice or ())), record, choice)


class _File:
    """The header of one file."""

    def __init__(self, settings: FootprintFiles, store: Store) -> None:
        known = store.numeric()
        name = settings.variable or next((each for each in _VARIABLES if each in known), None)
        if name is None:
            problem = f"has no variable {' or '.join(_VARIABLES)}. Set `variable` beside its file."
            raise InputError(f"{store.path}: {problem} {suggest('', known)}")
        aged = _AGE in store.variable(name).dimensions and _AGE not in settings.select
        # NAME's resolved footprints are in the units of their sum, and do not say so.
        units = (
            settings.units
            or text(known[name], "units")
            or text(known.get("fp", known[name]), "units")
        )
        own = MapSettings(file=store.path, variable=name, units=units, select=settings.select)
        self.field = field = Map(replace(own, select={**own.select, _AGE: 0}) if aged else own)
        self.scale, self.cells = field.factor((UNITS, 1.0)), Cells.around(field.grid)
        #: The edges of the layers in seconds of age, and the footprint of any older air.
        self.ages: Floats = np.zeros(0)
        self.rest: Map | None = None
        if aged:
            self._read_ages(store, own)
        #: The length of each record's sample, and how much of it lies before the record's date.
        self.period, self.before = self._sampling(settings, store)
        pair = [known.get(f"release_{axis}") for axis in ("lat", "lon")]
        usable = all(each is not None and each.size in (1, field.records) for each in pair)
        self.positions = [decoded(each).ravel() for each in pair] if usable else []

    def _read_ages(self, store: Store, own: MapSettings) -> None:
        variable = store.variable(_AGE)
        if text(variable, "units").lower() not in ("", "h", "hr", "hrs", "hour", "hours"):
            raise self.field.error(f"needs {_AGE} in hours. Convert it.")
        ages = 3600.0 * decoded(variable)
        if len(ages) < 2 or not (np.diff(ages) > 0).all() or ages[0] < 0:
            raise self.field.error(f"needs two or more ascending hours in {_AGE}. Correct them.")
        if own.variable == "fp_HiTRes":  # its last layer holds all older air
            self.ages = ages
            self.rest = Map(replace(own, select={**own.select, _AGE: len(ages) - 1}))
            return
        self.ages = np.append(ages, 2 * ages[-1] - ages[-2])
        if "fp_residual" in store.variables:
            self.rest = Map(replace(own, variable="fp_residual"))

    def _sampling(self, settings: FootprintFiles, store: Store) -> tuple[Any, Any]:
        clock, times = store.variables.get(self.field.along), self.field.times
        if clock is None or times is None:
            return 0.0, 0.0
        bounds = store.variables.get(text(clock, "bounds"))
        if not settings.period and bounds is not None and bounds.shape == (len(times), 2):
            ends = np.sort(decoded(bounds)).T
            opens, closes = (ascending_dates(clock, e, self.field.error) for e in ends)
            return closes - opens, times - opens
        written = settings.period or text(clock, "period")
        try:
            period = parse_duration(written) if written else 0.0
        except ValueError:
            raise self.field.error(
                f'has samples of {written!r}, which is no duration. Add period = "1h" or the like '
                "beside its file."
            ) from None
        return period, period * {"left": 0.0, "right": 1.0}.get(text(clock, "label").lower(), 0.5)


def _named_receptor(name: str) -> tuple[float, float, float] | None:
    """The time, latitude and longitude in the name of one of STILT's files."""
    if found := _STILT.search(name):
        digits, y, x = found[1], float(found[3]), float(found[2])
    elif found := _EARLY_STILT.search(name):
        digits = found[1].replace("x", "").ljust(12, "0")
        y, x = (float(found[n]) * (-1 if found[n + 1] in "SW" else 1) for n in (2, 4))
    else:
        return None
    try:
        date = datetime.datetime.strptime(digits + "Z", "%Y%m%d%H%M%z")
    except ValueError:
        return None
    return date.timestamp(), y, x


def _holds(cells: Cells, y: float, x: float) -> bool:
    east = (x - cells.longitudes[0]) % 360
    return bool(cells.latitudes[0] <= y <= cells.latitudes[-1] and east <= np.ptp(cells.longitudes))
