"""A file's positions and levels, in the terms of the grid."""

import re

import numpy as np

from hpcda.arrays import Bools, Floats
from hpcda.io.observations.records import Records, Request
from hpcda.io.observations.roles import key, measures
from hpcda.io.units import declared, unit_ratio
from hpcda.observations.table import Table, Target

_LEVEL_UNITS = {"pressure": "Pa", "height": "m", "depth": "m"}
_BACKWARD = {"y": "s(outh)?", "x": "w(est)?"}
_DEGREES = r"(°|º|deg(rees?)?)?[ _.]*"


def place_rows(
    request: Request, records: Records, table: Table, rows: Bools, target: Target
) -> Bools:
    """Set the coordinates of one variable's rows, and return those that lack one."""
    settings = request.source
    for role, name, values in (("y", target.y_name, table.y), ("x", target.x_name, table.x)):
        if name is None:
            values[rows] = 0.0
        elif target.spherical:
            values[rows] = _degrees(request, records, role, values[rows])
        else:
            values[rows] = _on_plane(request, records, role, rows, values[rows], target)
    if target.spherical:
        absurd = rows & ((np.abs(table.y) > 90) | (np.abs(table.x) > 720))
        records.note("rejected, because the latitude or longitude is not on the globe", absurd)
        table.y[absurd] = table.x[absurd] = np.nan
    if target.level_kind or target.level_name:
        table.level[rows] = _levels(request, records, rows, table.level, target)[rows]
    else:
        table.level[rows] = np.nan
        _note_profiles(request, records, rows)
    lost = np.isnan(table.y) | np.isnan(table.x)
    if target.level_name and not settings.predicted and "kernel" not in records.extra:
        lost |= np.isnan(table.level)
        if "level" not in records.numbers and settings.level is None:
            records.note("rejected for want of a level; set columns.level or `level`", rows)
    return rows & lost


def _degrees(request: Request, records: Records, role: str, values: Floats) -> Floats:
    """North or east."""
    units = (records.units.get(role) or "").strip().lower()
    if re.fullmatch("rad(ians?)?", units):
        return np.degrees(values)
    if re.fullmatch(_DEGREES + _BACKWARD[role], units):
        return -values
    if _is_length(units):
        raise request.fail(
            f"column {records.names[role]!r} is in {units}, but the grid has latitudes and "
            "longitudes. Give those, or name the grid's own axes as grid.x and grid.y."
        )
    return values


def _on_plane(
    request: Request, records: Records, role: str, rows: Bools, values: Floats, target: Target
) -> Floats:
    name, units = records.names.get(role, role), records.units.get(role) or ""
    axis, own = (target.y_name, target.x_name)[role == "x"], target.plane_units[role == "x"]
    geographic = measures(name) or re.fullmatch(_DEGREES + "(n|e|north|east)", units.lower())
    if geographic and role not in request.source.roles and key(name) != key(axis or ""):
        problem = f"column {name!r} is a place on the globe, but the grid is a plane"
        if declared(own):
            raise request.fail(
                f"{problem}, with {axis} in {own}. Give the observations' {axis}, or add latitudes "
                "and longitudes to the members."
            )
        records.note(
            f"{problem}, so it is taken as {axis}. If that is right, say so with "
            f'columns = {{ {role} = "{name}" }}',
            rows,
        )
        return values
    if role in target.counted:
        _refuse_units(request, name, units, str(axis), f"grid.{role}")
    if not (_is_length(units) or _is_length(own)):
        return values
    return request.conversion(units, own, f"positions in {name!r}").values(values)


def _levels(
    request: Request, records: Records, rows: Bools, given: Floats, target: Target
) -> Floats:
    """For all rows. The model's top and bottom are infinite, until an operator finds them."""
    settings, kind = request.source, target.level_kind
    if isinstance(settings.level, str):
        if kind == "other" and not target.below_zero:
            raise request.fail(
                f"level = {settings.level!r} needs levels of pressure, height or depth, and "
                f"{target.level_name} is none of them. Give a number."
            )
        rises = kind == "height" or target.below_zero
        return np.full(len(given), np.inf if rises == (settings.level == "top") else -np.inf)
    name = records.names.get("level", "")
    levels, units = given.copy(), settings.level_units or records.units.get("level")
    if settings.level is not None:
        levels[:], units, name = settings.level, settings.level_units, ""
    elif records.level_kinds:
        kind = "height" if kind == "depth" else kind
        other = rows & ~records.level_kinds.where(lambda each: each == kind)
        levels[other], units = np.nan, units or _LEVEL_UNITS.get(kind or "")
        if target.level_name and not settings.predicted:
            records.note(f"rejected, because the level is not a {target.level_kind}", other)
    if "level" in target.counted:
        _refuse_units(request, name or "level", units, str(target.level_name), "grid.vertical")
        if measures(name) and key(name) != key(target.level_name or ""):
            records.note(
                f"column {name!r} is taken as level numbers from 0, since {target.level_name} has "
                "no coordinate. Name one as grid.vertical",
                rows,
            )
    elif settings.level_units and not declared(target.level_units):
        raise request.fail(
            f"`level_units` has no effect, because {target.level_name or 'the level'} declares no "
            "units to convert to. Remove it, or give that coordinate a units attribute."
        )
    levels = request.conversion(units, target.level_units, "levels", "level_units").values(levels)
    return -np.abs(levels) if target.below_zero and measures(name) == "depth" else levels


def _note_profiles(request: Request, records: Records, rows: Bools) -> None:
    levels, settings = records.other_levels, request.source
    if levels is None or settings.predicted or not (known := rows & np.isfinite(levels)).any():
        return
    records.note(
        "the file's rows lie at several levels, but all are compared with the variable's only one. "
        'Pick those that suit it with level_range, or accept all with columns = { level = "" }',
        known & (np.abs(levels) > np.abs(levels[known]).min()),
    )


def _refuse_units(request: Request, name: str, units: str | None, axis: str, setting: str) -> None:
    if _is_length(units) or (declared(units) and unit_ratio(units, "Pa")):
        raise request.fail(
            f"{name!r} is in {units}, but {axis} has no coordinate, so it counts points from 0. "
            f"Give such numbers, or name a coordinate as {setting}."
        )


def _is_length(units: str | None) -> bool:
    # The pattern spares the common spellings of degrees the cost of loading UDUNITS.
    plain = not declared(units) or re.match(r"°|º|deg|1$", str(units).lower())
    return not plain and unit_ratio(units, "m") is not None
