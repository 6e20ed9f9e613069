"""Label an axis with dates, in any calendar."""

import itertools
from typing import Any

import cftime
import numpy as np

from hpcda.io.netcdf import EPOCH

_HOUR, _DAY = 3600, 86_400
_SECONDS = (1, 10, 60, 600, 1800, *(n * _HOUR for n in (1, 3, 6, 12, 24, 48, 96, 168, 336)))
_MONTHS = (1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200)
_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def date_axis(axes: Any, origin: float, unit: float, calendar: str, most: int = 5) -> None:
    """Put at most ``most`` round dates on an x axis, where x stands for ``origin + x * unit``."""
    first, last = (origin + x * unit for x in axes.get_xlim())
    start, end = cftime.num2date([round(first), round(last)], EPOCH, calendar)
    step = next((each for each in _SECONDS if (last - first) / each <= most), None)
    if step:
        ticks = np.arange(np.ceil(first / step), last // step + 1) * step
    else:
        months = range(12 * start.year + start.month, 12 * end.year + end.month)
        every = next((each for each in _MONTHS if len(months) / each <= most), _MONTHS[-1])
        firsts = [(n // 12, n % 12 + 1) for n in months if n % every == 0]
        days = [cftime.datetime(year, month, 1, calendar=calendar) for year, month in firsts]
        ticks = np.array([cftime.date2num(day, EPOCH, calendar) for day in days], float)
    labels = []
    dates = [None, *(cftime.num2date(round(tick), EPOCH, calendar) for tick in ticks)]
    for before, date in itertools.pairwise(dates):
        assert date is not None
        day = f"{date.day} {_NAMES[date.month - 1]}"
        if not step:
            labels.append(f"{_NAMES[date.month - 1]}\n{date.year}")
        elif step >= _DAY:
            labels.append(day)
        else:
            time = date.strftime("%H:%M" if step >= 60 else "%H:%M:%S")
            labels.append(time if before and before.day == date.day else f"{time}\n{day}")
    axes.set_xticks((ticks - origin) / unit, labels)
    years = "–".join(dict.fromkeys(str(date.year) for date in (start, end)))
    axes.set_xlabel(f"{years}, UTC" if step else "")
