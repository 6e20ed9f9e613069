"""Calendar time: dates and durations as people write them, windows, and the date of a file."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import cftime
import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.io.attributes import set_attributes, text
from hpcda.io.netcdf import EPOCH, epoch_seconds, is_numeric

#: Seconds within which two times are the same.
TOLERANCE = 1e-3
_NONE: Mapping[str, int] = MappingProxyType({})
_DATE = re.compile(
    r"(\d{1,4})-(\d\d?)-(\d\d?)(?:[T _](\d\d?)(?::(\d\d)(?::(\d\d))?)?)?"
    r" ?(?:Z|UTC|([+-])(\d\d):?(\d\d))?"
)
_UNITS = {
    "s|secs?|seconds?": 1,
    "min|mins|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": 86400,
    "w|weeks?": 604800,
}


def parse_date(written: str, calendar: str) -> float:
    """Seconds since 1970-01-01 in ``calendar``; UTC unless a zone is given. Raises ValueError."""
    found = _DATE.fullmatch(written.strip().upper())
    if not found:
        raise ValueError(f'must be a date such as "2024-01-31T06:00", not {written!r}.')
    numbers: list[Any] = [int(part or 0) for part in found.group(1, 2, 3, 4, 5, 6, 8, 9)]
    try:
        date = cftime.datetime(*numbers[:6], calendar=calendar)  # type: ignore[misc]
    except ValueError:
        raise ValueError(f"is {written!r}, which the {calendar} calendar does not have.") from None
    zone = (numbers[6] * 3600 + numbers[7] * 60) * (-1 if found[7] == "-" else 1)
    return float(cftime.date2num(date, EPOCH, calendar)) - zone


def parse_duration(written: object) -> int:
    """Whole seconds, from text such as "6h" or "1.5 days". Raises ValueError."""
    for unit, length in _UNITS.items():
        if found := re.fullmatch(rf"(\d+(?:\.\d*)?) ?(?:{unit})", str(written).strip().lower()):
            seconds = float(found[1]) * length
            if 1 <= seconds < 1e12 and abs(seconds - round(seconds)) < 1e-6:
                return round(seconds)
    raise ValueError(
        f'must be a whole number of seconds above 0, with a unit, such as "90s", "30min", "6h" '
        f'or "1d", not {written!r}.'
    )


@dataclass(frozen=True)
class Clock:
    """Windows of ``steps`` model steps from ``start``. Each holds its end, but not its start."""

    start: float  #: seconds since 1970-01-01 in the calendar
    step: float  #: seconds
    steps: int
    cycles: int
    calendar: str = "standard"

    def time(self, step: int) -> float:
        """When the model has taken so many steps."""
        return self.start + step * self.step

    def end(self, cycle: int) -> float:
        """The end of a window, counted from 0."""
        return self.time((cycle + 1) * self.steps)

    def cycle(self, times: Floats) -> Ints:
        """The window of each time; -1 for none."""
        number = np.ceil((times - self.start - TOLERANCE) / (self.steps * self.step)) - 1
        return np.where((number >= 0) & (number < self.cycles), number, -1).astype(np.int64)

    def nearest_step(self, cycle: int, times: Floats) -> Ints:
        """Counted from the window's start; the later one of two that are equally near."""
        return np.floor((times - self.end(cycle - 1)) / self.step + 0.5).astype(np.int64)

    def date(self, seconds: float) -> Any:
        """A cftime date, which has ``isoformat`` and ``strftime``."""
        return cftime.num2date(round(seconds), EPOCH, self.calendar)

    def file_name(self, cycle: int) -> str:
        """The name of a window's results, which is the date of its end."""
        return str(self.date(self.end(cycle)).strftime("%Y%m%dT%H%M%S.nc"))


def _clocks(dataset: Any, records: Mapping[str, int]) -> list[Any]:
    """The variables that hold one time of validity, in the ``records`` of longer dimensions."""
    dated = [
        variable
        for variable in dataset.variables.values()
        if all(
            n == 1 or d in records for d, n in zip(variable.dimensions, variable.shape, strict=True)
        )
        and is_numeric(variable)
        and " since " in text(variable, "units")
    ]
    declared = [variable for variable in dated if text(variable, "standard_name") == "time"]
    named = [
        variable
        for variable in dated
        if not text(variable, "standard_name")
        and re.fullmatch(r"(valid_|ocean_|x)?time(_counter)?|t", variable.name.lower())
    ]
    return declared or named


def _record(variable: Any, records: Mapping[str, int]) -> Any:
    return tuple(records.get(name, 0) for name in variable.dimensions) or ...


def read_date(dataset: Any, calendar: str, records: Mapping[str, int] = _NONE) -> float | None:
    """When a file is valid, in seconds since 1970-01-01; None if it does not say."""
    for variable in _clocks(dataset, records):
        try:
            value = np.asarray(variable[_record(variable, records)], np.float64).ravel()
            return float(epoch_seconds(value, text(variable, "units"), calendar)[0])
        except (ValueError, OverflowError):
            continue
    return None


def write_date(
    dataset: Any, seconds: float, calendar: str, records: Mapping[str, int] = _NONE
) -> bool:
    """Change the date of a file; whether it has one."""
    date = cftime.num2date(round(seconds), EPOCH, calendar)
    clocks = _clocks(dataset, records)
    for variable in clocks:
        units = text(variable, "units")
        try:
            value = np.array(cftime.date2num(date, units, calendar)).astype(variable.dtype)
            error = cftime.num2date(float(value), units, calendar) - date
        except (ValueError, OverflowError):
            error = datetime.timedelta.max
        if abs(error.total_seconds()) >= 1:  # whole days, say, cannot hold six hours
            finer = f"seconds since {date.isoformat(' ')}"
            if variable.size > 1:
                others = cftime.num2date(variable[...], units, calendar)
                variable[...] = cftime.date2num(others, finer, calendar)
            set_attributes(variable, {"units": finer})
            value = np.array(0)
        variable[_record(variable, records)] = value
    return bool(clocks)


def show_date(seconds: float) -> str:
    """Seconds since 1970, for a message."""
    return str(np.datetime64(round(seconds), "s").astype("datetime64[m]"))


def show_span(start: float, end: float) -> str:
    return f"{show_date(start)} to {show_date(end)}"
