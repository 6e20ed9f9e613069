"""Find the columns of a table that together give each row's time."""

import re
from collections.abc import Sequence

_CLOCK = (
    *("years?|yr|yyyy", "months?|mon?", "days?|dd|dy"),
    *("(?:hours?|hr|hh)(?:_utc)?", "minutes?|min|mn|mm", "seconds?|sec|ss"),
)
_OF_DAY = ("time", "time_utc", "utc_time", "time_gmt", "utc")
_CLOCKLIKE = re.compile(r"(?:.*_)?(?:hours?|hr|hh\w*|time|utc)(?:_.*)?")


def time_columns(
    time: int | None, keys: list[str], explicit: bool
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the indices in ``keys`` of the columns that hold the time, as two tuples.

    The first is one column of times, or a date and a time of day, or year, month, day and so on.
    The second is the hour, minute and second, where those stand beside a column of dates.

    ``time`` is the column that was found for the role, and ``explicit`` says that the user named
    it.
    """
    if time is not None and "date" in keys and keys[time] in (*_OF_DAY, "date"):
        date, others = keys.index("date"), [keys.index(k) for k in _OF_DAY if k in keys]
        if keys[time] != "date" or (others and not explicit):
            return (date, others[0] if keys[time] == "date" else time), ()
        return (date,), () if explicit else _parts(keys, "", _CLOCK[3:])
    if explicit or (time is not None and keys[time] not in _OF_DAY):
        return (() if time is None else (time,)), ()
    for prefix in ("", "sample_"):
        if len(parts := _parts(keys, prefix, _CLOCK)) >= (3 if time is None else 5):
            return parts, ()
    return (() if time is None else (time,)), ()


def _parts(keys: list[str], prefix: str, spellings: Sequence[str]) -> tuple[int, ...]:
    """Find a column for each of ``spellings`` in turn, and stop at the first that is missing."""
    parts: list[int] = []
    for spelling in spellings:
        found = [i for i, name in enumerate(keys) if re.fullmatch(f"{prefix}(?:{spelling})", name)]
        # "mm" means minutes only after "hh", and "min" only if there is no "max".
        found = [i for i in found if keys[i] != "mm" or (i and keys[i - 1] == "hh")]
        found = [i for i in found if keys[i] != "min" or "max" not in keys]
        # Beside "year" and "month", "days" counts the days in a mean.
        found = [i for i in found if keys[i] != f"{prefix}days" or keys[parts[0]].endswith("s")]
        if not found:
            break
        parts.append(max(found, key=lambda at: len(keys[at])))  # "minute" before "min"
    return tuple(parts)


def unread_clock(keys: list[str], read: set[int]) -> int | None:
    """Return a column that is not read although its name suggests a time of day, if any."""
    return next((i for i, k in enumerate(keys) if i not in read and _CLOCKLIKE.fullmatch(k)), None)
