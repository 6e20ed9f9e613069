"""Describe the vertical coordinates that are computed from several of a file's variables."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.io.attributes import text
from hpcda.io.levels.coordinate import LENGTH, PRESSURE, Vertical, meaning
from hpcda.io.levels.formulas import HYBRID, STANDARD
from hpcda.io.levels.search import Search, counterparts, factor
from hpcda.io.stores.header import Header
from hpcda.io.units import conversion, unit_ratio

#: Pa. Hybrid coefficients that are fractions refer to this, unless the file gives another.
_REFERENCE = 1e5
#: No pressure in hPa is larger.
_MOST_HECTOPASCALS = 1200
#: Metres. An ocean model keeps a layer that holds no water a millimetre thick, or less.
_VANISHED = 0.005


def summed(header: Header, variables: list[Any]) -> Vertical:
    """The sum of some variables. One that a convention sums is replaced by its own terms."""
    first = meaning(variables[0])
    recipe = getattr(variables[0], "recipe", None) if len(variables) == 1 else None
    if recipe and recipe.formula == " + ".join(recipe.inputs):
        terms = dict.fromkeys(recipe.inputs, factor(header, variables[0], first.units))
    else:
        terms = {v.name: factor(header, v, first.units) for v in variables}
    named = variables[0].name in header.grid.vertical
    name = " + ".join([v.name for v in variables] if named else terms)
    return replace(first, name=name, terms={n: (n, f) for n, f in terms.items()})


def by_formula(search: Search, variable: Any) -> Vertical | None:
    """The coordinate that ``formula_terms`` describe; None if it lacks a surface pressure."""
    header, formula = search.header, text(variable, "standard_name")
    remedy = f"name a variable that holds the levels, such as {variable.name}, as grid.vertical."
    if formula not in STANDARD:
        raise header.error(f"{variable.name} is a {formula!r}, which is not supported: {remedy}")
    kind, measure, _ = STANDARD[formula]
    sources = {term: header.variables.get(name) for term, name in _named(variable).items()}
    constants: dict[str, Floats | float] = {}
    if measure == "ps" and (search.grid.surface_pressure or sources.get("ps") is None):
        if (surface := search.surface_pressure) is None:
            return None
        sources["ps"] = surface
        if isinstance(surface, float | int):
            constants["ps"] = surface
            del sources["ps"]
    if formula == HYBRID and sources.get("a") is not None:
        if _unit_of_coefficient(search, sources["a"]):
            sources["ap"] = sources.pop("a")
            sources.pop("p0", None)
        else:
            sources.setdefault("p0", None)
    for term, source in {**({} if constants else {measure: None}), **sources}.items():
        if source is None or counterparts(header, source, search.field) is None:
            raise header.error(
                f"the term {term!r} in {variable.name}:formula_terms is not in the file, or does "
                f"not fit {search.field.name}. Add it, or {remedy}"
            )
    units = "Pa" if constants else text(sources[measure], "units") or None
    terms = {t: (v.name, factor(header, v, units)) for t, v in sources.items() if v is not None}
    found = Vertical(variable.name, kind, units, formula=formula, terms=terms, constants=constants)
    if formula == HYBRID and (edges := hybrid(search, variable, units, interfaces=True)):
        surface = {"terms": {"ps": terms["ps"]}} if "ps" in terms else {}
        found.others["interfaces"] = replace(edges, **surface)
    return replace(found, rises=kind == "height")


def hybrid(
    search: Search, label: Any, units: str | None, interfaces: bool = False
) -> Vertical | None:
    """Pressure from hybrid coefficients and a surface pressure, if the file has them.

    ``label`` is the variable that labels the levels, or None. ``units`` default to those of the
    surface pressure.
    """
    surface, found = search.surface_pressure, coefficients(search, label, interfaces)
    if surface is None or found is None:
        return None
    a, b, name = found
    constants: dict[str, Floats | float] = {"b": b}
    terms, own, number = {}, "Pa", isinstance(surface, float | int)
    if not number:
        own = _pressure_units(search, surface)
    units = units or own
    constants["ap"] = a * (unit_ratio("Pa", units) or 1.0)
    if number:
        constants["ps"] = surface * (unit_ratio(own, units) or 1.0)
    else:
        terms["ps"] = (surface.name, unit_ratio(own, units) or 1.0)
    name += f" × {f'{surface:g} Pa' if number else surface.name}"
    result = Vertical(name, "pressure", units, None, HYBRID, terms, constants=constants)
    if not interfaces and (edges := hybrid(search, label, units, interfaces=True)):
        result.others["interfaces"] = edges
    return replace(result, rises=False, on_interfaces=interfaces)


def coefficients(
    search: Search, label: Any, interfaces: bool = False
) -> tuple[Floats, Floats, str] | None:
    """Hybrid coefficients a, in Pa, and b, with their names; only at interfaces, if asked."""
    named = _named(label) if label is not None else {}
    listed = [named.get("a") or named.get("ap", ""), named.get("b", "")]
    for a, b in search.coefficients(listed):
        values = search.profile(a)
        if interfaces and len(values) == search.depth:
            continue
        if unit := _unit_of_coefficient(search, a):
            return values * unit, search.profile(b), f"{a.name} + {b.name}"
        variables = search.header.variables
        names = [*search.grid.hybrid[2:], named.get("p0", ""), "P0", "p0"]
        p0, unit = next((variables[name] for name in names if name in variables), None), _REFERENCE
        if p0 is not None:
            unit = search.typical(p0) * (unit_ratio(_pressure_units(search, p0), "Pa") or 1.0)
        return values * unit, search.profile(b), f"{a.name} × {unit:g} Pa + {b.name}"
    return None


def layers(
    search: Search, thickness: Any, kind: str, top_first: bool, label: Any, units: str | None
) -> Vertical:
    """The middles of layers: below the top of the air or of the sea, or above the ground."""
    own = text(thickness, "units")
    if not re.fullmatch(PRESSURE if kind == "pressure" else LENGTH, own):
        own = "Pa" if kind == "pressure" else "m"
    units, from_top = units or own, kind != "height"
    constants: dict[str, Floats | float] = {"step": 1 if top_first == from_top else -1}
    if kind == "depth":
        constants["least"] = _VANISHED * (unit_ratio("m", units) or 1.0)
    elif kind == "pressure":
        top = search.grid.top_pressure
        if top is None and (found := coefficients(search, label, interfaces=True)):
            top = float((found[0] + _REFERENCE * found[1]).min())
        constants["base"] = (top or 0.0) * (unit_ratio("Pa", units) or 1.0)
    middles = Vertical(
        f"the sum of {thickness.name}",
        kind,
        units,
        formula="layers",
        terms={"thickness": (thickness.name, unit_ratio(own, units) or 1.0)},
        constants=constants,
        rises=not from_top,
        above_ground=not from_top,
    )
    edges = replace(middles, formula="interfaces", on_interfaces=True)
    return replace(middles, others={"interfaces": edges})


def other_height(search: Search, height: Vertical) -> Vertical | None:
    """A height above the ground from one above the sea, or the reverse, if the terrain is known."""
    if (terrain := search.at_surface("terrain")) is None:
        return None
    sign = 1 if height.above_ground else -1
    return Vertical(
        f"{height.name} {'+' if sign > 0 else '-'} {terrain.name}",
        "height",
        height.units,
        terms={"ground": (terrain.name, sign * factor(search.header, terrain, height.units))},
        parts={"height": (height, 1.0)},
        rises=True,
        above_ground=not height.above_ground,
    )


def hydrostatic(search: Search, pressure: Vertical) -> Vertical | None:
    """The height above the ground of levels that follow it, from their temperature."""
    header, temperature = search.header, search.on_levels("temperature")
    if temperature is None or not pressure.by_column:
        return None
    units, scale = text(temperature, "units"), unit_ratio(pressure.units, "Pa") or 1.0
    if not unit_ratio(units, "K") or conversion(units, "K").offset:
        return None
    terms, parts = {"t": (temperature.name, 1.0)}, {"p": (pressure, scale)}
    if (humidity := search.on_levels("humidity")) is not None:
        terms["q"] = (humidity.name, unit_ratio(text(humidity, "units"), "kg kg-1") or 1.0)
    surface = search.surface_pressure
    if hasattr(surface, "name"):
        terms["ps"] = (surface.name, unit_ratio(_pressure_units(search, surface), "Pa") or 1.0)
    elif "interfaces" in pressure.others and len(header.selected(search.dimension)) > 1:
        parts["interfaces"] = (pressure.others["interfaces"], scale)
    else:
        return None
    name = f"the hydrostatic height of {temperature.name}"
    return Vertical(
        name, "height", "m", None, "hydrostatic", terms, parts, rises=True, above_ground=True
    )


def ground(search: Search, own: Vertical) -> Vertical | None:
    """Where the ground is in a coordinate of pressure or height, if the file says."""
    if own.measure == "height_above_ground":
        return Vertical("the ground", own.kind, own.units, constants={"ground": 0.0})
    if own.kind == "pressure" and hasattr(surface := search.surface_pressure, "name"):
        scale = unit_ratio(_pressure_units(search, surface), own.units or "") or 1.0
    elif own.kind == "height" and (surface := search.at_surface("terrain")) is not None:
        scale = factor(search.header, surface, own.units)
    else:
        return None
    terms = {"ground": (surface.name, scale)}
    return Vertical(surface.name, own.kind, own.units, terms=terms) if own.units else None


def _named(variable: Any) -> dict[str, str]:
    pairs = re.findall(r"(\w+)\s*:\s*(\S+)", text(variable, "formula_terms"))
    return {term.lower(): name for term, name in pairs}


def _pressure_units(search: Search, variable: Any) -> str:
    """The units of a pressure near the ground. Its size shows them if they are not stated."""
    units = text(variable, "units")
    if re.fullmatch(PRESSURE, units):
        return units
    return "hPa" if 0 < search.typical(variable) < _MOST_HECTOPASCALS else "Pa"


def _unit_of_coefficient(search: Search, a: Any) -> float | None:
    """The unit in Pa of the hybrid coefficient a; None if it is a fraction of a reference."""
    units, largest = text(a, "units"), float(np.abs(search.profile(a)).max())
    if re.fullmatch(PRESSURE, units):
        return unit_ratio(units, "Pa")
    return None if largest <= 1 else 100.0 if largest < _MOST_HECTOPASCALS else 1.0
