"""Work out what the levels of observations measure, and express them in the model's terms."""

import re
from dataclasses import dataclass

import numpy as np

from hpcda.arrays import Bools, Floats
from hpcda.grids.seawater import decibars_at, depth_at
from hpcda.io.providers.records import Records, Request
from hpcda.io.providers.roles import key, measures
from hpcda.io.units import LEVEL_UNITS, declared, unit_ratio
from hpcda.observations.table import OTHER_LEVEL, Table, Target

_ABOVE_GROUND = r"above_?(the_)?(ground|surface)|agl(\b|_)|in(take|let)_height"
_ABOVE_SEA = r"altitude|a[m.]*s\.?l\b|msl\b|above_(mean_)?sea|geopotential|gpm"
#: No pressure in hPa is larger.
_MOST_HECTOPASCALS = 2000


def set_levels(
    request: Request, records: Records, table: Table, rows: Bools, target: Target
) -> Bools:
    """Set the level of one variable's rows, and return which of all rows have one.

    A level in the terms of the variable's own coordinate goes to ``table.level``, where "top" and
    "bottom" are infinities. Any other goes to ``table.extra``, in Pa or m, for the operator.
    """
    settings = request.source
    if isinstance(settings.level, str):
        rises = target.below_zero or target.level_rises
        if rises is None:
            raise request.fail(
                f"level = {settings.level!r} needs to know which way {target.level_name} counts. "
                "Give a number, or set grid.first_level."
            )
        table.level[rows] = np.inf if rises == (settings.level == "top") else -np.inf
        return rows
    given = _Given(request, records, target, table.level.copy(), table.y)
    if settings.level is not None:
        given.values[:], given.units = settings.level, settings.level_units
    else:
        given.name = records.names.get("level", "")
        given.units = settings.level_units or records.units.get("level")
    table.level[rows], placed = np.nan, np.zeros(len(rows), bool)
    for measure, own in given.groups(rows):
        if measure in target.other_levels:
            extra = table.extra.setdefault(OTHER_LEVEL + measure, np.full(len(rows), np.nan))
            extra[own] = given.in_other_terms(measure, own)
            placed[own] = np.isfinite(extra[own])
        else:
            table.level[own] = given.in_own_terms(measure, own)
    return placed | ~np.isnan(table.level)


@dataclass(eq=False)
class _Given:
    """The levels as a file or its settings give them."""

    request: Request
    records: Records
    target: Target
    values: Floats
    latitude: Floats
    name: str = ""
    units: str | None = None

    @property
    def in_sea(self) -> bool:
        return self.target.level_measure in ("depth", "sea_pressure") or self.target.below_zero

    @property
    def by_row(self) -> bool:
        """Whether each row says what its level measures, as in a DART sequence."""
        settings = self.request.source
        return bool(self.records.level_kinds and settings.level is None and not settings.level_kind)

    def groups(self, rows: Bools) -> list[tuple[str, Bools]]:
        """The rows whose level can be used, by what it measures."""
        if not self.by_row:
            return [(self._measure(rows), rows)]
        kinds, target, found = self.records.level_kinds, self.target, []
        assert kinds is not None
        renamed = {"other": "model_level"}
        usable = {target.level_measure, *target.other_levels}
        if self.in_sea:  # DART gives the ocean's depths as heights
            renamed |= {"height": "depth", "pressure": "sea_pressure"}
            usable |= {"depth", "sea_pressure"}
        left = rows.copy()
        for kind in kinds.names:
            measure, own = renamed.get(kind, kind), rows & kinds.where(kind.__eq__)
            if own.any() and (measure in usable or measure == target.level_kind):
                found.append((measure, own))
                left &= ~own
        if target.level_name and not self.request.source.predicted:
            self.records.note(f"rejected, because the level is not a {target.level_kind}", left)
        return found

    def _measure(self, rows: Bools) -> str:
        """What a column measures: by the settings, then its units, then its name."""
        target, units, own = self.target, self.units, self.target.level_measure or ""
        meaning = self.records.meanings.get("level", "") if self.name else ""
        words, named = f"{key(self.name)} {meaning} {units or ''}".lower(), measures(self.name)
        named = "depth" if meaning == "depth" else named
        if said := self.request.source.level_kind:
            return "sea_pressure" if said == "pressure" and self.in_sea else said
        if key(self.name).startswith("model_level") and not self._is_named(target.level_name):
            return "model_level"
        labelled = self._is_named(target.level_label)
        if labelled and "nominal" in target.other_levels and not _is(units, "Pa"):
            return "nominal"
        if _is(units, "Pa") or (named == "pressure" and not declared(units)):
            return "sea_pressure" if self.in_sea else "pressure"
        if self._is_named(target.level_name):
            return "depth" if named == "depth" else own
        if not (_is(units, "m") or named or re.search(_ABOVE_GROUND, words)):
            return "nominal" if not declared(units) and self._are_labels(rows) else own
        if named == "depth" or self.in_sea:
            return "depth" if named == "depth" or own == "sea_pressure" else own
        if meaning == "height" or re.search(_ABOVE_GROUND, words):
            return "height_above_ground"
        if re.search(_ABOVE_SEA, words):
            return "height"
        known = [own, *sorted(target.other_levels)]
        return next((each for each in known if each.startswith("height")), "height")

    def _is_named(self, name: str | None) -> bool:
        return bool(self.name) and key(self.name) == key(name or "")

    def _are_labels(self, rows: Bools) -> bool:
        """Whether bare numbers lie among those that label the levels, and so are no pressures."""
        values, ends = self.values[rows], self.target.label_range
        return ends is not None and not ((values < ends[0]) | (values > ends[1])).any()

    def in_other_terms(self, measure: str, rows: Bools) -> Floats:
        """The levels of some rows, in Pa or m if they have units."""
        if measure not in LEVEL_UNITS:
            return self.values[rows]
        units = self._units(measure, rows, self.target.other_levels[measure])
        return self._convert(self.values[rows], units, LEVEL_UNITS[measure])

    def in_own_terms(self, measure: str, rows: Bools) -> Floats:
        """The levels of some rows in the units of the variable's own coordinate."""
        target, values, own = self.target, self.values[rows], self.target.level_measure
        latitude = self.latitude[rows] if target.spherical else 45.0
        if measure == "sea_pressure" and own != measure:
            decibars = self._convert(values, self._units(measure, rows, "dbar"), "dbar")
            depth = self._convert(depth_at(decibars, latitude), "m", target.level_units)
            return -depth if target.below_zero else depth
        if (measure, own) == ("depth", "sea_pressure"):
            depth = self._convert(np.abs(values), self._units(measure, rows, "m"), "m")
            return self._convert(decibars_at(depth, latitude), "dbar", target.level_units)
        if self.request.source.level_units and not declared(target.level_units):
            self._check(measure, rows)
            raise self.request.fail(
                f"`level_units` has no effect, because {target.level_name or 'the level'} declares "
                "no units to convert to. Remove it, or give that coordinate a units attribute."
            )
        self._check(measure, rows)
        units = self._units(measure, rows, target.level_units)
        values = self._convert(values, units, target.level_units)
        return -np.abs(values) if target.below_zero and measure == "depth" else values

    def _check(self, measure: str, rows: Bools) -> None:
        """Refuse, or warn of, levels that are compared with a coordinate of another kind."""
        target, name = self.target, self.name or "level"
        own, axis = target.level_measure, target.level_name or "the level"
        if measure == own or (self.in_sea and measure == "depth"):
            return
        remedy = {
            "pressure": "grid.vertical, grid.hybrid with grid.surface_pressure, or grid.thickness",
            "depth": "grid.vertical or grid.thickness",
        }.get(measure, "grid.vertical")
        if measure.startswith("height") and target.level_kind == "height":
            problem = "since the terrain is unknown. Name it in ensemble.quantities as "
            remedy = "surface_altitude, or set `level_kind`"
        elif self.request.source.level_kind or (
            own == "other" and (_is(self.units, "m") or _is(self.units, "Pa"))
            and (declared(target.level_units) or "level" in target.counted)
        ):  # fmt: skip
            units = f"in {self.units}" if declared(self.units) else f"a {measure}"
            problem = (
                f"{axis} has no coordinate, so it counts points from 0. Give such numbers, or"
                if "level" in target.counted
                else f"the members do not give the {measure} of the levels of {axis}. Add it, and"
            )
            raise self.request.fail(f"{name!r} is {units}, but {problem} name it with {remedy}.")
        elif "level" in target.counted:
            self.records.note(
                f"column {name!r} is taken as level numbers from 0, since {axis} has no "
                f"coordinate. Name one with {remedy}",
                rows,
            )
            return
        else:
            problem = f"which is no {measure}. Describe the model's levels with "
        what = measure.replace("_", " ")
        self.records.note(
            f"the {what} in {name!r} is compared with {axis}, {problem}{remedy}", rows
        )

    def _units(self, measure: str, rows: Bools, model: str | None) -> str | None:
        """The units of some rows' levels. Those that state none have the ``model``'s."""
        if declared(self.units):
            return self.units
        if self.by_row:
            return "Pa" if measure == "sea_pressure" else LEVEL_UNITS.get(measure)
        if self.target.level_name == self.target.level_label:
            return model
        # The units of a computed pressure are on no axis of the files, so a user may expect Pa.
        known = self.values[rows][np.isfinite(self.values[rows])]
        in_pascals = measure == "pressure" and len(known) and known.min() > _MOST_HECTOPASCALS
        return "Pa" if in_pascals and declared(model) else model

    def _convert(self, values: Floats, old: str | None, new: str | None) -> Floats:
        return self.request.conversion(old, new, "levels", "level_units").values(values)


def _is(units: str | None, like: str) -> bool:
    """Whether units are declared, and measure what ``like`` does."""
    return declared(units) and unit_ratio(units, like) is not None
