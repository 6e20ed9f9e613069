"""Typed, frozen settings: how a part declares them, and how a TOML table becomes them.

A part declares a frozen, keyword-only dataclass whose fields come from :func:`setting`. Field
types may be bool, int, float, str, Path, a Literal of strings, ``tuple[T, ...]``,
``dict[str, T]``, another such dataclass, or a union. Checks across fields go in
``__post_init__`` and raise :class:`SettingError`.

One key's value can leave another key without effect, as a factor of 1 does for the place where it
is applied. That is a warning and not an error, so that a sweep can pass through the value. To give
it, the class has a method ``idle``, which yields the key without effect and the reason.
"""

import dataclasses
import datetime
import math
import os
import sys
import types
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

from hpcda.errors import InputError, suggest

T = TypeVar("T")

_NOUNS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    Path: "a path in quotes",
    tuple: "a list",
    dict: "a table",
}
#: No setting needs a larger number, and below these, squares and counts cannot overflow.
_LARGEST = {int: 10**15, float: 1e100}


class SettingError(InputError):
    """One key is wrong. Callers add the names of the table and the file that it is in."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key, self.problem = key, problem

    def __str__(self) -> str:
        return f"{self.key} {self.problem}"


class _WrongType(Exception):
    pass


def setting(
    doc: str,
    default: Any = dataclasses.MISSING,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    is_limit: bool = False,
) -> Any:
    """Declare a setting. ``doc`` is its line in the manual; the bounds apply to each number.

    If it ``is_limit``, as a radius or a threshold is, a huge number means "none" and is no error.
    """
    bounds = {"at_least": at_least, "above": above, "at_most": at_most}
    metadata = {"doc": doc, "is_limit": is_limit, **bounds}
    if isinstance(default, dict):
        return dataclasses.field(default_factory=default.copy, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


def keys(cls: Any) -> list[str]:
    """The keys that a settings class accepts."""
    return [field.name for field in dataclasses.fields(cls)]


def fold(key: str) -> str:
    """The spelling of a key or a choice that letter case and hyphens do not change."""
    return key.strip().lower().replace("-", "_").replace(" ", "_")


def match(value: object, choices: Iterable[str]) -> str | None:
    """The choice that ``value`` spells, if any."""
    return next((choice for choice in choices if fold(choice) == fold(str(value))), None)


def fold_keys(table: Mapping[str, Any], place: str) -> dict[str, Any]:
    """``table`` with folded keys; two spellings of one key are an error."""
    folded: dict[str, Any] = {}
    for key, value in table.items():
        if fold(key) in folded:
            raise SettingError(_join(place, key), "is given twice, in two spellings. Keep one.")
        folded[fold(key)] = value
    return folded


def parse(cls: type[T], table: Any, place: str, folder: Path = Path()) -> T:
    """Check ``table`` against ``cls``. ``place`` names it, and paths start at ``folder``."""
    if not isinstance(table, Mapping):
        raise SettingError(place, f"must be a table, written [{place}], not {table!r}.")
    given = fold_keys(table, place)
    known = keys(cls)
    for key in given:
        if key not in known:
            raise SettingError(_join(place, key), f"is not a setting. {suggest(key, known)}")
    hints = typing.get_type_hints(cls)
    values = {}
    for field in dataclasses.fields(cls):  # type: ignore[arg-type]
        name = _join(place, field.name)
        if field.name in given:
            values[field.name] = convert(hints[field.name], given[field.name], name, folder)
            if field.metadata["is_limit"]:
                values[field.name] = _capped(values[field.name])
            _check_size(values[field.name], field.metadata, name)
            _check_bounds(values[field.name], field.metadata, name)
        elif field.default is field.default_factory is dataclasses.MISSING:
            raise SettingError(name, f"is missing; add it. {field.metadata['doc']}")
    try:
        return cls(**values)
    except SettingError as error:
        raise SettingError(_join(place, error.key), error.problem) from None


def convert(hint: Any, value: Any, name: str, folder: Path = Path()) -> Any:
    """One TOML value as the type ``hint``."""
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    options = [h for h in typing.get_args(hint) if h is not type(None)] if is_union else [hint]
    for option in options:
        try:
            return _convert(option, value, name, folder)
        except _WrongType:
            continue
    wanted = " or ".join(_NOUNS.get(typing.get_origin(h) or h, "text in quotes") for h in options)
    hint_text = ""
    if isinstance(value, str) and {int, float} & set(options):
        hint_text = " Write numbers without quotes, with a decimal point and no separators."
    raise SettingError(name, f"must be {wanted}, not {value!r}.{hint_text}")


def unparse(value: Any) -> Any:
    """Settings as plain TOML values; :func:`parse` gives them back."""
    if dataclasses.is_dataclass(value):
        pairs = ((key, getattr(value, key)) for key in keys(value))
        return {key: unparse(item) for key, item in pairs if item is not None and item != {}}
    if isinstance(value, Mapping):
        return {key: unparse(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [unparse(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def flatten(value: Any, place: str = "") -> dict[str, Any]:
    """Each value of nested tables, by the dotted key that ``--set`` takes."""
    if isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return {place: value}
    tables = (flatten(item, _join(place, str(key))) for key, item in value.items())
    return {key: item for table in tables for key, item in table.items()}


def _convert(hint: Any, value: Any, name: str, folder: Path) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if hint is Any:
        return value
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return parse(hint, value, name, folder)
    if origin is tuple:
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(convert(arguments[0], item, name, folder) for item in items)
    if origin is dict and isinstance(value, Mapping):
        return {k: convert(arguments[1], v, _join(name, k), folder) for k, v in value.items()}
    if origin is Literal and isinstance(value, str):
        if choice := match(value, arguments):
            return choice
        raise SettingError(name, f"cannot be {value!r}. {suggest(value, arguments)}")
    if hint is Path and isinstance(value, str | Path):
        return _path(str(value), folder)
    if hint is str and isinstance(value, datetime.date):
        return value.isoformat()
    if hint in (str, bool) and isinstance(value, hint):
        return value
    if hint in (int, float) and isinstance(value, int | float) and not isinstance(value, bool):
        if isinstance(value, int) and abs(value) > sys.float_info.max:
            raise SettingError(name, "has too many digits.")
        if math.isnan(value):
            raise SettingError(name, "must be a number, not nan.")
        if hint is float or float(value).is_integer():
            return hint(value)
    raise _WrongType


def _path(text: str, folder: Path) -> Path:
    path = folder / os.path.expanduser(text)
    if "\\" in text and not os.path.lexists(path):  # typed on Windows
        path = folder / text.replace("\\", "/")
    # Only the folder is resolved: a link keeps its own name, which outputs reuse.
    return Path(os.path.realpath(path.parent)) / path.name


def _capped(value: Any) -> Any:
    """A finite limit, lowered to the largest number that can be computed with."""
    if isinstance(value, tuple):
        return tuple(map(_capped, value))
    largest = _LARGEST.get(type(value))
    return min(value, largest) if largest and math.isfinite(value) else value


def _check_size(value: Any, bounds: Mapping[str, Any], name: str) -> None:
    """Refuse a number that is too large, or too near zero, to compute with.

    A list with no bounds is exempt: it may hold fill values, or stand for an open range.
    """
    if isinstance(value, dict):
        for key, item in value.items():
            _check_size(item, bounds, _join(name, key))
    elif isinstance(value, tuple) and (bounds["at_least"], bounds["above"]) != (None, None):
        for item in value:
            _check_size(item, bounds, name)
    elif (largest := _LARGEST.get(type(value))) and math.isfinite(value):
        if abs(value) > largest and bounds["at_most"] is None:
            raise SettingError(name, f"is {value:g}, which is too large. Keep within {largest:g}.")
        if 0 < value < 1 / largest and bounds["above"] is not None:
            raise SettingError(name, f"must be at least {1 / largest:g}, not {value:g}.")


def _check_bounds(value: Any, bounds: Mapping[str, Any], name: str) -> None:
    if isinstance(value, tuple):
        for item in value:
            _check_bounds(item, bounds, name)
    elif isinstance(value, int | float):
        if math.isinf(value):
            raise SettingError(name, f"must be finite, not {value}.")
        if bounds["at_least"] is not None and value < bounds["at_least"]:
            raise SettingError(name, f"must be at least {bounds['at_least']}, not {value}.")
        if bounds["above"] is not None and value <= bounds["above"]:
            raise SettingError(name, f"must be above {bounds['above']}, not {value}.")
        if bounds["at_most"] is not None and value > bounds["at_most"]:
            raise SettingError(name, f"must be at most {bounds['at_most']}, not {value}.")


def _join(place: str, key: str) -> str:
    return f"{place}.{key}" if place else key
