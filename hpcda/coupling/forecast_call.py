"""Call the ``forecast`` of a user's whole-state class, and check what it returns."""

import datetime
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from hpcda.arrays import Array
from hpcda.coupling.user_code import describe_failure
from hpcda.errors import InputError, RunError

Fields = dict[str, Array]


def needs_whole_state(own: Any) -> bool:
    """Whether a user's model is run by ``forecast``. One that has ``step`` and a halo is not."""
    steps = callable(getattr(own, "step", None)) and hasattr(own, "halo")
    return callable(getattr(own, "forecast", None)) and not steps


def plain_date(date: Any) -> Any:
    """A cftime date as a ``datetime``, if its calendar is the ordinary one."""
    if date.calendar not in ("standard", "proleptic_gregorian") or not 1583 <= date.year <= 9999:
        return date
    return datetime.datetime(date.year, date.month, date.day, date.hour, date.minute, date.second)


def forecast(
    own: Any,
    fields: Fields,
    dates: tuple[Any, Any],
    member: int,
    what: str,
    stored: Collection[str],
    required: Collection[str],
) -> Fields:
    """A member's arrays after a forecast, in memory of their own. ``fields`` may be changed.

    Those that are ``stored`` in its file must keep their shapes, and the ``required`` ones must be
    returned. Any other stays as it was if it is not returned. ``what`` begins each message.
    """
    try:
        result = own.forecast(dict(fields), *dates, member)
    except (Exception, SystemExit) as error:
        raise RunError(f"{what} failed ({describe_failure(error)}).") from error
    if not isinstance(result, Mapping):
        raise InputError(
            f"{what} returned {type(result).__name__}. Return a dictionary of arrays, by name."
        )
    for name in required:
        if name not in result:
            raise InputError(f"{what} did not return {name}. Return every analysed variable.")
    new = {name: _array(name, value, what) for name, value in result.items()}
    for name in (name for name in new if name in stored):
        if new[name].shape != fields[name].shape:
            raise InputError(
                f"{what} was given {name} in the shape {fields[name].shape}, and returned "
                f"{new[name].shape}. Return the shape that the member's file has."
            )
        if new[name].dtype.kind not in "fiub":
            raise InputError(f"{what} returned {name} as {new[name].dtype}. Return real numbers.")
        if new[name].dtype.kind == "f" or name in required:
            new[name] = new[name].astype(np.float64, copy=False)
    return fields | new


def differing(these: Fields, those: Fields) -> list[str]:
    """The names of the arrays that have other bits in two forecasts."""
    return [
        name
        for name in these | those
        if name not in these
        or name not in those
        or not np.array_equal(these[name], those[name], equal_nan=these[name].dtype.kind in "fc")
    ]


def _array(name: object, value: Any, what: str) -> Array:
    """Check and copy an array that a model returned, since it may reuse its own for another."""
    if not isinstance(name, str):
        raise InputError(f"{what} returned an array under the key {name!r}. Name each by text.")
    try:
        if np.ma.is_masked(value):
            return np.ma.filled(value.astype(np.float64), np.nan)
        array = np.asarray(value).copy()
    except (TypeError, ValueError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in "fiubcMmSU":
        raise InputError(
            f"{what} returned {name} as {type(value).__name__}, which a checkpoint cannot hold. "
            "Return it as one NumPy array of numbers, or as several."
        )
    return array
