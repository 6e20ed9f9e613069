"""Convert observations to the ensemble's units and variables, and mark the unusable ones."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.io.providers import stations
from hpcda.io.providers.adjustments import adjust, by_row, missing_as_nan, total_error
from hpcda.io.providers.flags import flagged
from hpcda.io.providers.observables import as_component, observed_by_row
from hpcda.io.providers.places import place_rows
from hpcda.io.providers.records import MOST_TYPES, Labels, Observable, Question, Records, Request
from hpcda.io.providers.roles import key
from hpcda.io.units import Conversion, conversion, declared, for_quantity, unit_ratio
from hpcda.observations.table import Status, Table, Target
from hpcda.parallel.random import Random


@dataclass(eq=False)
class Part:
    """Converted observations, not yet numbered. Each row's ``kind`` is an index into ``types``."""

    table: Table
    types: list[tuple[str, str | None]]  #: name and variable
    notes: list[tuple[str, Ints]]
    #: How many rows took their error from the settings.
    defaulted: int
    #: What must be answered before the rows can be converted.
    questions: list[Question]
    picked: bool = False  #: as in :class:`Records`
    #: As ``Catalogue.stations``.
    stations: dict[float, str] = field(default_factory=dict)


class _Given(NamedTuple):
    """What the settings say of each row. A standard deviation that they do not give is NaN."""

    error: Floats
    representation: Floats
    floor: Floats
    flagged: Bools


def convert_records(request: Request, records: Records, source: int, random: Random) -> Part:
    """Convert the records of one part of a file. ``source`` is the file's number."""
    settings, count = request.source, len(records.line)
    if any(len(each.names) > MOST_TYPES for each in (records.types, records.quantities) if each):
        raise request.fail(f"has over {MOST_TYPES} types, the limit. Check columns.type.")
    adjust(request, records)
    labels, observables, questions = observed_by_row(request, records, _title(request))
    numbers, spherical = {}, any(target.spherical for target in request.targets.values())
    for role in ("y", "x", "level", "time", "value", "error"):
        found = records.numbers.get(role, np.full(count, np.nan))
        angle = spherical and role in ("y", "x")
        # A sentinel such as -99 is also a good longitude; impossible ones are rejected later.
        plain = angle or role in ("time", "value", "error")
        numbers[role] = missing_as_nan(found, () if plain else settings.missing_values)
    table = Table(
        index=np.zeros(count, np.int64),
        source=np.full(count, source),
        line=records.line,
        kind=labels.codes,
        status=np.zeros(count, np.int64),
        **numbers,  # type: ignore[arg-type]
    )
    if settings.predicted:
        table.extra["predicted"] = records.extra["predicted"]
    types = [
        (name, each.name if each else None)
        for name, each in zip(labels.names, observables, strict=True)
    ]
    if questions:
        return Part(table, types, [], 0, questions, records.picked)
    variables = Labels([variable or "" for _, variable in types], labels.codes)
    _set_status(table, variables.where("".__eq__), Status.UNMAPPED_TYPE)
    given = _Given(
        by_row(settings.error, labels),
        by_row(settings.representation_error, labels),
        by_row(settings.error_floor, labels),
        flagged(request, records),
    )
    defaulted = int((np.isnan(table.error) & ~np.isnan(given.error)).sum())
    for name, observed in {each.name: each for each in observables if each}.items():
        for rows in _by_units(records, variables.where(name.__eq__)):
            _convert_rows(request, records, table, rows, observed, given)
    if settings.variable and records.other_types:
        _note_other_types(records, records.other_types, settings.variable)
    if settings.withheld:
        _set_status(table, stations.is_withheld(table, records, settings, random), Status.WITHHELD)
    if settings.withheld_hours:
        _set_status(
            table, np.isin(table.time // 3600 % 24, settings.withheld_hours), Status.WITHHELD
        )
    if settings.bias_levels and "level" not in records.numbers:
        raise request.fail("has no level for `bias_levels` to go by. Remove that setting.")
    names = stations.identify(table, records, settings)
    return Part(table, types, records.notes, defaulted, [], records.picked, names)


def _by_units(records: Records, rows: Bools) -> Iterator[Bools]:
    """Divide rows by their units, and give ``records`` the units of each group in its turn."""
    if records.value_units is None:
        yield rows
        return
    for units in dict.fromkeys(records.value_units.names):
        if (own := rows & records.value_units.where(units.__eq__)).any():
            records.units["value"] = units
            yield own


def _note_other_types(records: Records, others: Labels, variable: str) -> None:
    """Warn if the file's own types suggest that some rows observe another variable.

    Several types alone are no sign of that, since they may be platforms that observe one variable.
    """
    named = [name for name in others.names if name]
    if variable in named or (len(named) > 1 and key(records.names["other type"]) == "variable"):
        own = variable if variable in named else named[0]
        records.note(
            f"the file's own column of types names another variable, but the row is used as "
            f'{variable}. To pick the rows, write types = {{ "{own}" = "{variable}" }} in place '
            "of `variable`",
            others.where(lambda name: name not in ("", own)),
        )


def _convert_rows(
    request: Request,
    records: Records,
    table: Table,
    rows: Bools,
    found: Observable,
    given: _Given,
) -> None:
    """Convert the rows that observe one variable, and set the status of the unusable ones."""
    settings, raw_error = request.source, table.error.copy()
    variable, target = found.name, request.targets[found.name]
    scale = error_scale = Conversion()
    # Supplied predictions are in the file's units, whatever the variable's are.
    if not settings.predicted:
        if settings.units and not declared(target.units):
            raise request.fail(
                f"`units` has no effect, because {variable!r} declares no units to convert to. "
                "Remove it, or give the variable a units attribute."
            )
        units = settings.units or records.units.get("value")
        wanted = for_quantity(target.units, found.quantity)
        what = f"values of {variable!r}"
        scale = request.conversion(for_quantity(units, found.quantity), wanted, what, "units")
        if found.difference or records.differences:
            scale = Conversion(scale.scale)
        own = settings.units or records.units.get("error") or units
        what = f"errors of {variable!r}"
        error_scale = request.conversion(for_quantity(own, found.quantity), wanted, what, "units")
        _note_relabelling(records, settings.units, rows)
    stated = scale if settings.units or found.by_quantity else Conversion()
    for role in found.reads & set(records.numbers):
        metres = request.conversion(records.units.get(role), "m", f"values of {role}")
        lengths = metres.values(missing_as_nan(records.numbers[role], settings.missing_values))
        table.extra.setdefault(role, np.full(len(rows), np.nan))[rows] = lengths[rows]
    with np.errstate(over="ignore"):
        table.value[rows] = scale.values(table.value[rows])
        if "direction" in records.numbers:
            table.value[rows] = as_component(request, records, table.value, found)[rows]
        error = error_scale.differences(table.error[rows])
    default, representation, floor = (stated.differences(each[rows]) for each in given[:3])
    error = np.where(np.isnan(error), default, error)
    table.error[rows] = total_error(error, settings.error_factor, representation, floor)

    absent = ~np.isfinite(table.value)
    if settings.predicted:
        absent |= np.isnan(table.extra["predicted"]).any(axis=1)
    if "kernel" in records.extra:
        absent |= _add_column_operator(request, records, table, rows, target, scale)
    _set_status(table, rows & absent, Status.MISSING_VALUE)
    if records.off_surface is not None and settings.level is None:
        # Neither is a sounding a temperature at 2 m, nor a station one at 850 hPa.
        aloft = bool(target.level_name) or target.level_kind == "pressure"
        astray = rows & (records.off_surface != aloft)
        _set_status(table, astray, Status.OUTSIDE_LEVELS)
        rows = rows & ~astray
    _set_status(table, place_rows(request, records, table, rows, target), Status.MISSING_POSITION)
    if settings.level_range:
        if "level" not in records.numbers:
            raise request.fail("has no level for `level_range` to test. Remove that setting.")
        (low, high), level = settings.level_range, records.numbers["level"]
        within = (level >= low) & (level <= high) | np.isnan(level) & (not target.level_name)
        _set_status(table, rows & ~within, Status.OUTSIDE_LEVELS)
    _set_status(table, rows & given.flagged, Status.PROVIDER_FLAG)
    if settings.valid_range:
        low, high = stated.values(np.array(settings.valid_range))
        _set_status(table, rows & ((table.value < low) | (table.value > high)), Status.OUT_OF_RANGE)
    _set_status(table, rows & ~np.isfinite(table.error), Status.MISSING_ERROR)
    if (wrong := rows & (table.status == Status.USED) & (table.error <= 0)).any():
        row = np.argmax(wrong)
        remedy = 'replace the file\'s errors with `error` and columns = { error = "" }'
        if raw_error[row] < 0:
            remedy = "list it in `missing_values` if it means missing"
        raise request.fail(
            f"the error is {raw_error[row]:g}, but a standard deviation must be above zero. "
            f"Correct it, or {remedy}.",
            records.place(row),
        )
    if records.sensor_errors and settings.error_factor == 1 and not target.assumed_error:
        alone = np.isfinite(raw_error) & np.isnan(given.representation) & np.isnan(given.floor)
        records.note(
            "the error is the instrument's alone, and leaves out what the model cannot represent, "
            "so the row gets too much weight. Add a `representation_error`",
            rows & alone & (table.status == Status.USED),
        )


def _note_relabelling(records: Records, units: str | None, rows: Bools) -> None:
    """Warn if `units` replaces a label that would have been converted correctly without it."""
    label = records.units.get("value")
    converts = units and declared(label) and unit_ratio(label, units) is not None
    if converts and conversion(label, units) != Conversion():
        records.note(
            f"the file says that its values are in {label}, but `units` has them read as "
            f"{units}, with no conversion. Unless the file's label is wrong, remove `units`",
            rows,
        )


def _add_column_operator(
    request: Request, records: Records, table: Table, rows: Bools, target: Target, scale: Conversion
) -> Bools:
    """Store the operator Σ w (1 − a) x_prior + Σ w a x of satellite column retrievals.

    w is the pressure weight and a the averaging kernel. Returns the rows that lack a part of it.
    """
    if target.level_kind != "pressure":
        raise request.fail(
            "holds columns on pressure levels, but the variable has no pressure coordinate. "
            "Give it one, or supply the members' values with `predicted`."
        )
    if isinstance(request.source.level, str):
        raise request.fail("holds whole columns, so `level` has no effect. Remove it.")
    pressure, weight, kernel, prior = (
        missing_as_nan(records.extra[name], request.source.missing_values)
        for name in ("pressure", "weight", "kernel", "prior")
    )
    units = request.source.level_units or records.units["pressure"]
    to_levels = request.conversion(units, target.level_units, "levels", "level_units")
    pressure = to_levels.values(pressure)
    if records.units["prior"] and not request.source.units:
        scale = request.conversion(records.units["prior"], target.units, "priors", "units")
    # Levels below the ground are left out by a missing or zero weight, or a missing pressure.
    padding = (weight == 0) | np.isnan(weight) & (np.isnan(pressure) | np.isnan(kernel))
    terms = np.where(padding, 0.0, weight * (1 - kernel) * scale.values(prior) + 0 * pressure)
    order = np.argsort(padding, axis=1, kind="stable")
    arrays = {"column_pressure": pressure, "column_weight": weight * kernel}
    if "thickness" in records.extra:
        arrays["column_thickness"] = to_levels.differences(records.extra["thickness"])
    for name, values in arrays.items():
        table.extra[name] = np.take_along_axis(np.where(padding, np.nan, values), order, axis=1)
    table.extra["column_offset"] = terms.sum(axis=1)
    return rows & (np.isnan(table.extra["column_offset"]) | padding.all(axis=1))


def _set_status(table: Table, rows: Bools, status: Status) -> None:
    """Give ``rows`` a status, except those that have already been rejected for another reason."""
    table.status[rows & (table.status == Status.USED)] = status


def _title(request: Request) -> str:
    """The one type of a file without types: the column, or else the file, that it comes from."""
    return request.source.roles.get("value") or request.source.file[0].stem
