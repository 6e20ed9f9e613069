"""Convert dates and times to seconds since 1970 in the ensemble's calendar.

A date keeps its year, month and day when it moves from one calendar to another.
"""

import calendar as gregorian
import datetime
import re
from collections.abc import Sequence

import cftime
import numpy as np

from hpcda.arrays import Floats
from hpcda.io.netcdf import EPOCH, epoch_seconds
from hpcda.io.providers.records import Labels, Records, Request

DAY = 86400.0
REAL = ("standard", "gregorian", "proleptic_gregorian")
#: How ObsPack and ICOS say that a mean is dated by its start.
AT_START = re.compile(r"reported at the (beginning|start) of the averaging")
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_OF_DAY = re.compile(
    r"(?:(?:,? +(?:at )?|[t_])(\d{1,2})(?::?(\d\d)(?::?(\d\d(?:[.,]\d+)?))?)? ?([ap]m)?)?"
    r" ?(?:z|utc|gmt)? ?(?:([+-])(\d\d?):?(\d\d)?)?"
)
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:(?=\D|$)|(?=\d{4}$|\d{6}$))")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})")
_DAY_NAME = re.compile(r"(\d\d?)(?:st|nd|rd|th|\.)?[- ]?([a-z]{3,})[.,]?[- ]?(\d{4})")
_NAME_DAY = re.compile(r"([a-z]{3,})\.? (\d\d?)(?:st|nd|rd|th)?,? (\d{4})")
_OFFSET = re.compile(r"(?i)(?:utc|gmt)? ?([+-])(\d\d?(?:\.\d+)?)(?::?(\d\d))?")
#: Such as CET, MSK or Europe/Moscow; not UTC, nor a format such as HHMM.
_NAMED_ZONE = re.compile(
    r"(?!(?:UTC?|GMT|GPS|ISO|[YMDHS]+)$)[A-Z]{2,5}|(?i:local.*)"
    r"|(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific|US)/.+"
)

#: Year, month, day, and seconds after midnight UTC.
Moment = tuple[float, float, float, float]


class Ambiguous(ValueError):
    """Day and month could be either way round."""


def day_comes_first(cells: Sequence[str]) -> bool | None:
    """Tell whether dates such as 01/02/2024 start with the day; None if the cells do not show it.

    A number above 12 in either place settles it.
    """
    dates = [found for cell in cells if (found := _YEAR_LAST.match(cell.strip()))]
    first, second = (any(int(date[i]) > 12 for date in dates) for i in (1, 3))
    return None if first == second else first


def from_text(
    cells: Labels, day_first: bool | None, strict: bool, request: Request, records: Records
) -> Floats:
    """Parse times written as text. A bad one is an error if ``strict``, and otherwise NaN."""
    moments = np.full((len(cells.names), 4), np.nan)
    pattern = request.source.time_format
    for code, cell in enumerate(cells.names):
        try:
            if cell:
                moments[code] = (
                    _parse_with_format(cell, pattern)
                    if pattern
                    else _parse_any_format(cell, day_first)
                )
        except (ValueError, re.error) as error:
            if not strict:
                continue
            cause = f"does not fit time_format {pattern!r}" if pattern else "is not a known date"
            if isinstance(error, Ambiguous):
                cause = "could have the day or the month first"
            raise request.fail(
                f"the time {cell[:40]!r} {cause}. Write it as 2024-02-01T12:00, set time_format "
                '(as "%d/%m/%Y %H:%M"), or leave times unread with columns = { time = "" }.',
                records.place(np.argmax(cells.codes == code)),
            ) from None
    unread = np.isnan(moments[:, 0])[cells.codes] & cells.where(bool)
    records.note("the date cannot be read, so the row has no time; set `time_format`", unread)
    return _seconds(moments[cells.codes], request, records)


def from_parts(parts: Sequence[Floats], request: Request, records: Records) -> Floats:
    """Build times from columns of year, month, day and, if given, hour, minute and second."""
    seconds = of_day(parts[3:], records)
    return _seconds(np.stack([*parts[:3], seconds], axis=1), request, records)


def of_day(parts: Sequence[Floats], records: Records) -> Floats:
    """Return the seconds after midnight, from the hour and, if given, the minute and second."""
    seconds = np.zeros(len(records.line))
    for part, length, most in zip(parts, (3600, 60, 1), (24, 60, 61), strict=False):
        wrong = (part < 0) | (part > most)
        records.note("the hour, minute or second is out of range, so the row has no time", wrong)
        seconds += np.where(wrong, np.nan, part) * length
    return seconds


def with_hours(dates: Floats, parts: Sequence[Floats], records: Records) -> Floats:
    """Add hour, minute and second, unless the dates carry a time of day themselves."""
    return dates + of_day(parts, records) if _whole_days(dates) else dates


def note_unread_clock(seconds: Floats, name: str, request: Request, records: Records) -> None:
    """Warn if no date has a time of day, while the unread column ``name`` may hold it."""
    if request.timed and _whole_days(seconds):
        records.note(
            f"dates are taken at midnight, since column {name!r} is not read. If it holds the "
            "time of day, call it `hour` or `time`, and the dates `date`",
            np.arange(len(records.line)),
        )


def note_start_of_means(request: Request, records: Records) -> None:
    """Warn of means that are dated by their start, in a file that does not give their length."""
    if request.timed and "time" not in request.source.roles:
        records.note(
            "the file dates any means by their start, and gives no middle, so they are compared "
            'with the model at their start. Accept that with columns = { time = "time" }',
            np.arange(len(records.line)),
        )


def _whole_days(seconds: Floats) -> bool:
    return not (seconds % DAY > 0).any()


def clock_digits(cells: Sequence[str]) -> int:
    """Return the width to which times of day such as 130 (01:30) need padding with zeros."""
    most = max((len(cell) for cell in cells if cell.isdigit()), default=0)
    return most + most % 2


def joined(dates: Labels, clocks: Labels) -> Labels:
    """Join dates and times of day into one text. A time that includes a date is left as it is."""
    pairs, codes = np.unique(dates.codes * len(clocks.names) + clocks.codes, return_inverse=True)
    names, digits = [], clock_digits(clocks.names)
    for pair in pairs.tolist():
        date, clock = dates.names[pair // len(clocks.names)], clocks.names[pair % len(clocks.names)]
        clock = clock.zfill(digits) if clock.isdigit() else clock
        names.append(clock if re.match(r"\d{4}-", clock) else f"{date} {clock}".strip())
    return Labels(names, codes)


def zone_in_heading(words: str | None, request: Request) -> float:
    """Return the offset from UTC, in seconds, that a heading such as "time (UTC+3)" states."""
    if found := _OFFSET.fullmatch(words or ""):
        hours = float(found[2]) + int(found[3] or 0) / 60
        return int(f"{found[1]}1") * 3600.0 * hours
    if request.timed and _NAMED_ZONE.fullmatch(words or ""):
        raise request.fail(
            f"its times are in the zone {words!r}, which may mean several offsets. Put the offset "
            'in the heading, as in "time (UTC+1)", or write the times in UTC.'
        )
    return 0.0


def from_counts(
    counts: Floats, units: str | None, calendar: str, request: Request, records: Records
) -> Floats:
    """Convert numbers in CF ``units``, such as "hours since 2020-01-01", from ``calendar``."""
    if not units or " since " not in units.lower():
        records.note(
            "times are plain numbers, and are left unread; give their origin as in "
            'time_format = "hours since 2020-01-01", or silence this with columns = { time = "" }',
            ~np.isnan(counts),
        )
        return np.full(len(counts), np.nan)
    calendar = calendar.lower()
    try:
        origin, later = epoch_seconds(np.array([0.0, 1.0]), units, calendar)
    except (ValueError, TypeError, OverflowError) as error:
        raise request.fail(
            f"cannot read times in {units!r}: {error}. Set `time_format` to the right units."
        ) from None
    step = float(later - origin)
    seconds = float(origin) + counts * (step if step >= 1 else float(f"{step:.1g}"))
    return recast(np.where(np.abs(seconds) < 2.5e11, seconds, np.nan), calendar, request, records)


def recast(seconds: Floats, calendar: str, request: Request, records: Records) -> Floats:
    """Convert seconds since 1970 from ``calendar`` to the ensemble's calendar."""
    if calendar == request.calendar or (calendar in REAL and request.calendar in REAL):
        return seconds
    known = np.abs(seconds) < 6e10  # cftime's range in every calendar
    days, which = np.unique(seconds[known] // DAY, return_inverse=True)
    dates = cftime.num2date(days * DAY, EPOCH, calendar)
    moments = np.full((len(seconds), 4), np.nan)
    moments[known, :3] = np.reshape([(d.year, d.month, d.day) for d in dates], (-1, 3))[which]
    moments[:, 3] = seconds % DAY
    return _seconds(moments, request, records)


def _seconds(moments: Floats, request: Request, records: Records) -> Floats:
    dates = moments[:, :3]
    sound = ((dates >= 0) & (dates <= (9999, 12, 31)) & (dates == np.floor(dates))).all(axis=1)
    packed = dates[sound].astype(np.int64) @ (10000, 100, 1)
    distinct, which = np.unique(packed, return_inverse=True)
    starts = np.array([_midnight(date, request.calendar) for date in distinct.tolist()])
    seconds = np.full(len(moments), np.nan)
    seconds[sound] = starts[which] + moments[sound, 3]
    records.note(
        f"the date does not exist in the {request.calendar} calendar, so the row has no time",
        np.isnan(seconds) & ~np.isnan(moments).any(axis=1),
    )
    return seconds


def _midnight(packed: int, calendar: str) -> float:
    date = (packed // 10000, packed // 100 % 100, packed % 100)
    try:
        if calendar in REAL and date[0] > 1582:
            return gregorian.timegm(datetime.date(*date).timetuple())
        if date[0] == 0 and calendar in (*REAL, "julian"):
            return np.nan
        return float(cftime.date2num(cftime.datetime(*date, calendar=calendar), EPOCH))
    except ValueError:
        return np.nan


def _parse_with_format(cell: str, pattern: str) -> Moment:
    when = datetime.datetime.strptime(cell, pattern)
    seconds = when.hour * 3600 + when.minute * 60 + when.second + when.microsecond / 1e6
    zone = when.utcoffset()
    return when.year, when.month, when.day, seconds - (zone.total_seconds() if zone else 0)


def _parse_any_format(cell: str, day_first: bool | None) -> Moment:
    cell = _WEEKDAY.sub("", " ".join(cell.lower().split()))
    if found := _YEAR_FIRST.match(cell):
        year, _, month, day = found.groups()
    elif found := _COMPACT.match(cell):
        year, month, day = found.groups()
    elif found := _YEAR_LAST.match(cell):
        day, mark, month, year = found.groups()
        if day_first is None and mark != "." and int(day) != int(month):
            raise Ambiguous(cell)
        if day_first is False:
            day, month = month, day
    elif found := _DAY_NAME.match(cell) or _NAME_DAY.match(cell):
        day, name = sorted(found.groups()[:2])
        year = found[3]
        month = 1 + [full.startswith(name) for full in _MONTHS.split()].index(True)
    else:
        raise ValueError(cell)
    rest = cell[found.end() :]
    clock = _OF_DAY.fullmatch("t" + rest if found.re is _COMPACT and rest.isdigit() else rest)
    if not clock or not (1 <= int(month) <= 12 and 1 <= int(day) <= 31):
        raise ValueError(cell)
    hour, minute, second, zone_hour, zone_minute = (
        float((clock[i] or "0").replace(",", ".")) for i in (1, 2, 3, 6, 7)
    )
    if hour > (12 if clock[4] else 24) or minute > 59 or second >= 61 or zone_hour > 14:
        raise ValueError(cell)
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4] == "pm")
    zone = (zone_hour * 3600 + zone_minute * 60) * (-1 if clock[5] == "-" else 1)
    return int(year), int(month), int(day), hour * 3600 + minute * 60 + second - zone
