"""Convert the positions and levels of observations to the grid's coordinates."""

import re

import numpy as np

from hpcda.arrays import Bools, Floats
from hpcda.io.providers.levels import set_levels
from hpcda.io.providers.records import Records, Request
from hpcda.io.providers.roles import key, measures
from hpcda.io.units import declared, unit_ratio
from hpcda.observations.table import Table, Target
from hpcda.observations.thinning import runs
from hpcda.schema import fold

#: Labels of coordinates that count southward or westward. The s of "degrees" is not one.
_BACKWARD = {"y": "((?<![eg])s|south)", "x": "w(est)?"}
_DEGREES = r"(°|º|deg(rees?)?)?[ _.]*"


def place_rows(
    request: Request, records: Records, table: Table, rows: Bools, target: Target
) -> Bools:
    """Set the coordinates of one variable's rows, and return the rows whose position is missing."""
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
        levelled = set_levels(request, records, table, rows, target)
    else:
        table.level[rows], levelled = np.nan, np.zeros(len(rows), bool)
    if isinstance(settings.level, str) or not (target.level_kind or target.level_name):
        _note_profiles(request, records, table, rows, target)
    lost = np.isnan(table.y) | np.isnan(table.x)
    if target.level_name and not settings.predicted and "kernel" not in records.extra:
        lost |= ~levelled
        if "level" not in records.numbers and settings.level is None:
            known = {target.level_measure, *target.other_levels} - {None, "other", "nominal"}
            terms = " or ".join(sorted(str(each).replace("_", " ") for each in known))
            records.note(
                f"rejected for want of a level; set columns.level or `level`. The members' levels "
                f"are known only by {terms}",
                rows,
            )
    return rows & lost


def _degrees(request: Request, records: Records, role: str, values: Floats) -> Floats:
    """Convert latitudes (role y) to degrees north, or longitudes (role x) to degrees east."""
    units = (records.units.get(role) or "").strip().lower()
    if re.fullmatch("rad(ians?)?", units):
        return np.degrees(values)
    name = records.names.get(role, "")
    in_name = re.search(rf"(°|º|deg(rees?)?)[ _.]*{_BACKWARD[role]}$", name.lower())
    if in_name or re.fullmatch(_DEGREES + _BACKWARD[role], units):
        if (values < 0).any():
            raise request.fail(
                f"column {name!r} counts {'south' if role == 'y' else 'west'}ward, but has cells "
                "with a sign or a letter of their own. Take the direction out of its heading."
            )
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
    """Convert positions to the units of a plane grid's axis, after checking that they suit it."""
    name, units = records.names.get(role, role), records.units.get(role) or ""
    axis, own = (target.y_name, target.x_name)[role == "x"], target.plane_units[role == "x"]
    words = [fold(word) for word, column in request.source.columns.items() if column == name]
    geographic = re.fullmatch(_DEGREES + "(n|e|north|east)", units.lower()) or any(
        measures(word) in ("latitude", "longitude")
        for word in (name, records.meanings.get(role, ""), *words)
    )
    if geographic and key(axis or "") != key(name) and not {role, fold(axis or "")} & {*words}:
        problem = f"column {name!r} is a place on the globe, but the grid is a plane"
        if declared(own):
            raise request.fail(
                f"{problem}, with {axis} in {own}. Give the observations' {axis}, or add latitudes "
                "and longitudes to the members."
            )
        if role in target.indices:
            raise request.fail(
                f"column {name!r} is a place on the globe, but the members have no positions: "
                f"{axis} only counts their points. Name the file that has the positions as "
                f'grid.file. If {name!r} does count points, set columns = {{ {role} = "{name}" }}.'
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


def _note_profiles(
    request: Request, records: Records, table: Table, rows: Bools, target: Target
) -> None:
    """Warn if observations at several levels are all compared with one level of a variable."""
    levels, name = records.other_levels, records.names.get("other level", "")
    if levels is None or request.source.predicted:
        return
    rows = rows & np.isfinite(levels) & ~np.isin(levels, request.source.missing_values)
    if not rows.any():
        return
    if measures(name) == "depth":
        depth = np.abs(levels[rows]).min() if target.only_depth is None else target.only_depth
        far = np.abs(np.abs(levels) - depth) > max(5.0, 0.2 * depth)
    elif measures(name) in ("pressure", "height"):
        # Stations differ in both too, but only a profile has several at one place and time.
        placed = np.flatnonzero(rows & np.isfinite(table.y + table.x))
        place = [each[placed] for each in (table.y, table.x, table.time)]
        order, first = runs(place, [levels[placed]])
        far, ordered = np.zeros(len(rows), bool), placed[order]
        far[ordered[1:]] = ~first[1:] & (np.diff(levels[ordered]) != 0)
    else:
        far = np.abs(levels) > np.abs(levels[rows]).min()
    records.note(
        "the file's rows lie at other levels, but all are compared with one level of the variable. "
        'Pick those that suit it with level_range, or accept all with columns = { level = "" }',
        rows & far,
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
