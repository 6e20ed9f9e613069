"""The date at which the members are valid, and the check that none of them is stale."""

import re
from collections.abc import Sequence
from typing import Any

import cftime
import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError, log
from hpcda.io.attributes import text
from hpcda.io.clock import epoch_seconds, parse_date
from hpcda.io.netcdf import EPOCH
from hpcda.io.stores.ensemble import Field
from hpcda.io.stores.header import Header
from hpcda.io.units import unit_ratio
from hpcda.schema import SettingError

#: Dates this many seconds apart count as the same: models round them in their own ways.
_SAME = 60.0
#: Variables that hold dates as text, in WRF's and MPAS's files.
_STAMPS = ("Times", "xtime")
_CLOCK_NAMES = re.compile(r"(valid_|ocean_|x)?time(_counter|_centered|_instant)?|t", re.IGNORECASE)


def read_dates(header: Header, field: Field) -> Floats:
    """When each member of one file is valid, in seconds since 1970; NaN if it does not say."""
    variable, member = header.variables[field.name], header.settings.member_dimension
    unknown = np.full(field.per_file, np.nan)
    if field.times is not None:
        return unknown

    def by_member(source: Any) -> Floats:
        return header.values(source).ravel() + np.zeros(field.per_file)

    single = [
        source
        for source in header.candidates(variable)
        if all(name == member or len(header.selected(name)) == 1 for name in source.dimensions)
    ]
    try:
        if said := header.store.convention.date():
            return np.full(field.per_file, parse_date(said[0], field.calendar) + said[1])
        for name in _STAMPS:
            if (stamps := header.store.variables.get(name)) is not None and stamps.ndim:
                return _stamped(header, stamps, field.calendar) + np.zeros(field.per_file)
        clocks = sorted((each for each in single if _rank(each) is not None), key=_order)
        if not clocks:
            return unknown
        units, calendar = text(clocks[0], "units"), text(clocks[0], "calendar").lower()
        dates = epoch_seconds(by_member(clocks[0]), units, calendar or field.calendar)
        if _rank(clocks[0]) == _ISSUED:
            leads = [each for each in single if text(each, "standard_name") == "forecast_period"]
            second = unit_ratio(text(leads[0], "units"), "s") if leads else None
            return dates + by_member(leads[0]) * second if second else unknown
    except (ValueError, OverflowError):  # a model's own count, which is no date
        return unknown
    return dates


#: The rank of a forecast's time of issue, which gives a date only together with its lead time.
_ISSUED = 3


def _rank(variable: Any) -> int | None:
    """How surely a variable holds the time of validity, from 0; None if it does not."""
    if " since " not in text(variable, "units"):
        return None
    ranks = {"time": int(variable.name != "valid_time"), "forecast_reference_time": _ISSUED}
    if standard := text(variable, "standard_name"):
        return ranks.get(standard)
    return 2 if _CLOCK_NAMES.fullmatch(variable.name) else None


def _order(variable: Any) -> int:
    return _rank(variable) or 0


def _stamped(header: Header, stamps: Any, calendar: str) -> Floats:
    rows = stamps.whole()
    if stamps.ndim > 1 or rows.dtype.itemsize > 1:  # several dates, not the letters of one
        rows = rows[header.span(stamps.dimensions[0]).places]
    else:
        rows = rows[None]
    words = ("".join(np.atleast_1d(row).astype(str)).strip("\0 ") for row in rows)
    return np.array([parse_date(word.replace("_", "T"), calendar) for word in words])


def common_date(dated: Sequence[tuple[Field, Floats]], given: str | None) -> float | None:
    """The date that the members share, from the dates (members,) of each set of files.

    A climatological ensemble, whose dates all differ, has none. ``given`` is ``ensemble.date``,
    which replaces the files' dates.
    """
    if given is not None:
        try:
            return parse_date(given, dated[0][0].calendar)
        except ValueError as error:
            raise SettingError("ensemble.date", str(error)) from None
    shared = [
        (field, date) for field, dates in dated if (date := _shared(field, dates)) is not None
    ]
    for field, date in shared[1:]:
        if abs(date - shared[0][1]) > _SAME:
            log.warning(
                f"{field.name} is dated {show(date, field.calendar)}, but {shared[0][0].name} is "
                f"dated {show(shared[0][1], field.calendar)}. If they belong together, set "
                "ensemble.date."
            )
    return shared[0][1] if shared else None


def _shared(field: Field, dates: Floats) -> float | None:
    known = np.sort(dates[~np.isnan(dates)])
    groups = np.split(known, np.flatnonzero(np.diff(known) > _SAME) + 1)
    most = max(groups, key=len)
    if len(groups) == 1:
        return float(most[0]) if len(most) else None
    remedy = "If the members are meant to differ, set ensemble.date to the date of the analysis."
    if 2 * len(most) > len(known):
        member = int(np.argmax((dates < most[0]) | (dates > most[-1])))
        own, usual = (show(date, field.calendar) for date in (dates[member], most[0]))
        raise InputError(
            f"{field.source(member)}: member {member} is dated {own}, but {len(most)} of the "
            f"{len(dates)} are dated {usual}. Replace it, or leave it out. {remedy}"
        )
    if len(most) > 1:
        first, last = (show(date, field.calendar) for date in known[[0, -1]])
        log.warning(f"the members have {len(groups)} dates, from {first} to {last}. {remedy}")
    return None


def show(seconds: float, calendar: str) -> str:
    """A date for a message."""
    return str(cftime.num2date(round(seconds), EPOCH, calendar).isoformat())
