"""Recognise a variable's vertical coordinate: a list of levels, a sum of fields or a CF formula."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.io.attributes import text
from hpcda.io.axes import role
from hpcda.io.stores.header import Header
from hpcda.io.stores.hyperslabs import Span
from hpcda.io.units import unit_ratio

GRAVITY = 9.80665
_PRESSURE = r"[hkm]?pa|(hecto|kilo)?pascals?|mb|[md]?bars?|(milli|deci)bars?|atm"
_LENGTH = r"[ck]?m|(centi|kilo)?met(er|re)s?|m [am]sl|gpm|ft|feet"
_GEOPOTENTIAL = r"m\W*2[ ./]*s\W*2"

Terms = dict[str, Floats]


def _song_haidvogel(t: Terms) -> Floats:
    a, b, s = t["a"], t["b"], t["s"]
    surface, bottom = np.sinh(a * s) / np.sinh(a), np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2))
    stretch = (1 - b) * surface + b * (bottom - 0.5)
    return -(t["eta"] * (1 + s) + t["depth_c"] * s + (t["depth"] - t["depth_c"]) * stretch)


def _roms_first(t: Terms) -> Floats:
    level = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
    return -(level + t["eta"] * (1 + level / t["depth"]))


def _roms_second(t: Terms) -> Floats:
    level = (t["depth_c"] * t["s"] + t["depth"] * t["c"]) / (t["depth_c"] + t["depth"])
    return -(t["eta"] + (t["eta"] + t["depth"]) * level)


#: By standard name: the kind of coordinate, the term that gives its units, and its formula.
#: A term that the file leaves out is zero. Ocean coordinates are turned into depths.
FORMULAS: dict[str, tuple[str, str, Callable[[Terms], Floats]]] = {
    "atmosphere_ln_pressure_coordinate": ("pressure", "p0", lambda t: t["p0"] * np.exp(-t["lev"])),
    "atmosphere_sigma_coordinate": (
        "pressure",
        "ps",
        lambda t: t["ptop"] + t["sigma"] * (t["ps"] - t["ptop"]),
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": (
        "pressure",
        "ps",
        lambda t: t["ap"] + t["a"] * t["p0"] + t["b"] * t["ps"],
    ),
    "atmosphere_hybrid_height_coordinate": ("height", "a", lambda t: t["a"] + t["b"] * t["orog"]),
    "ocean_sigma_coordinate": (
        "depth",
        "depth",
        lambda t: -(t["eta"] + t["sigma"] * (t["depth"] + t["eta"])),
    ),
    "ocean_s_coordinate": ("depth", "depth", _song_haidvogel),
    "ocean_s_coordinate_g1": ("depth", "depth", _roms_first),
    "ocean_s_coordinate_g2": ("depth", "depth", _roms_second),
}


@dataclass(frozen=True, eq=False)
class Vertical:
    """Either ``points``, ascending, or ``terms`` from which each column's levels are computed."""

    name: str
    kind: str  #: pressure, height, depth or other
    units: str | None
    points: Floats | None = None
    #: By term: the variable, and the factor that brings it to the coordinate's units.
    terms: dict[str, tuple[str, float]] = field(default_factory=dict)
    formula: str | None = None  #: a key of FORMULAS; None for a sum
    counted: bool = False  #: the file has no coordinate, so the points are level numbers
    rises: bool | None = None  #: whether larger values lie higher; None if the file does not say


def find_vertical(
    header: Header, field: Any, dimension: str | None
) -> tuple[Vertical | None, Span]:
    """The vertical coordinate of ``field`` along ``dimension``, and the order of its levels."""
    listed = [*field.dimensions, *text(field, "coordinates").split()]
    options = [v for v in header.candidates(field) if v.name in listed and role(v) == "level"]
    if dimension is None:
        scalar = next((v for v in options if v.ndim == 0), None)
        if scalar is None:
            return None, Span()
        return replace(_meaning(scalar), points=header.coordinate(scalar, ()).reshape(1)), Span()
    options = [v for v in options if dimension in v.dimensions]
    given = [header.variable(name) for name in header.grid.vertical if name in header.variables]
    if not given and {"P", "PB"} <= set(header.variables) and dimension.startswith("bottom_top"):
        given = [header.variables["P"], header.variables["PB"]]  # WRF
    if not (given and _serve(header, given, field, dimension)):
        if formula := next((v for v in options if text(v, "formula_terms")), None):
            return _formula(header, formula, field), header.span(dimension)
        given = sorted(options, key=lambda v: _meaning(v).kind == "other")[:1]
    if not given and header.own_coordinate(dimension) is not None:
        given = [header.own_coordinate(dimension)]
    if not given:
        span = header.span(dimension)
        return Vertical(dimension, "other", None, span.places.astype(float), counted=True), span
    vertical = _sum(header, given)
    if [v.dimensions for v in given] != [(dimension,)]:
        return vertical, header.span(dimension)
    points = header.axis_values(given[0], dimension) * vertical.terms[given[0].name][1]
    order = np.argsort(points)
    return replace(vertical, points=points[order], terms={}), header.span(dimension, order)


def counterparts(header: Header, term: Any, field: Any) -> dict[str, str] | None:
    """The dimension of ``field`` that each of a term's stands for; None if the term does not fit.

    Dimensions that are staggered against each other pair up from the last.
    """
    pairs = {name: name for name in term.dimensions if name in field.dimensions}
    if header.fits(term, field):
        return pairs
    lengths = header.store.dimensions
    others = [name for name in reversed(field.dimensions) if name not in pairs]
    for own in reversed(term.dimensions):
        if own in pairs or len(header.selected(own)) == 1:
            continue
        alike = [
            other
            for other in others
            if abs(lengths[own] - lengths[other]) <= 1
            and header.dimension_role(own) == header.dimension_role(other)
        ]
        if not alike or term.ndim < 2:
            return None
        pairs[own] = alike[0]
        others.remove(alike[0])
    return pairs


def _serve(header: Header, terms: list[Any], field: Any, dimension: str) -> bool:
    pairs = [counterparts(header, term, field) for term in terms]
    return None not in pairs and any(dimension in (each or {}).values() for each in pairs)


def _meaning(variable: Any) -> Vertical:
    """The kind, the units and the direction of a coordinate variable."""
    words = " ".join([variable.name, *(text(variable, n) for n in ("standard_name", "long_name"))])
    found, rises = (
        _kind(variable),
        {"up": True, "down": False}.get(text(variable, "positive").lower()),
    )
    if re.fullmatch(_PRESSURE, found.units or "", re.IGNORECASE) or found.kind == "pressure":
        rises = False
    elif rises is None and found.kind != "other":
        if "depth" in words.lower():
            rises = False
        elif re.search(r"(?i)height|\balt|geopot|\bph\b", words):
            rises = True
    return replace(found, rises=rises)


def _kind(variable: Any) -> Vertical:
    name, units = variable.name, text(variable, "units")
    words = f"{name} {text(variable, 'standard_name')}".lower()
    positive = text(variable, "positive").lower()
    if re.fullmatch(_PRESSURE, units, re.IGNORECASE):
        # Sea pressure starts at zero and grows in step with depth: no logarithm suits it.
        marine = "sea_water" in words or units.lower().startswith("d")
        return Vertical(name, "other" if marine else "pressure", units)
    if re.fullmatch(_GEOPOTENTIAL, units):
        return Vertical(name, "height", "m")
    if not units and re.match(r"pres|plev|isobaric|.* air_pressure", words):
        return Vertical(name, "pressure", None)
    if re.fullmatch(_LENGTH, units, re.IGNORECASE) or (not units and "depth" in words):
        down = positive == "down" or (positive != "up" and "depth" in words)
        return Vertical(name, "depth" if down else "height", units or None)
    return Vertical(name, "other", units or None)


def _sum(header: Header, variables: list[Any]) -> Vertical:
    first = _meaning(variables[0])
    terms = {v.name: (v.name, _factor(header, v, first.units)) for v in variables}
    return replace(first, name=" + ".join(terms), terms=terms)


def _formula(header: Header, variable: Any, field: Any) -> Vertical:
    formula = text(variable, "standard_name")
    names = dict(re.findall(r"(\w+)\s*:\s*(\S+)", text(variable, "formula_terms")))
    remedy = f"name a variable that holds the levels, such as {variable.name}, as grid.vertical."
    if formula not in FORMULAS:
        raise header.error(f"{variable.name} is a {formula!r}, which is not supported: {remedy}")
    kind, measure, _ = FORMULAS[formula]
    sources = {term.lower(): header.variables.get(name) for term, name in names.items()}
    needed = [measure, *(["p0"] if kind == "pressure" and "a" in names else [])]
    for term, source in {**dict.fromkeys(needed), **sources}.items():
        if source is None or counterparts(header, source, field) is None:
            raise header.error(
                f"the term {term!r} in {variable.name}:formula_terms is not in the file, or does "
                f"not fit {field.name}. Add it, or {remedy}"
            )
    units = text(sources[measure], "units") or None
    terms = {
        term: (v.name, _factor(header, v, units)) for term, v in sources.items() if v is not None
    }
    return Vertical(
        variable.name, kind, units, terms=terms, formula=formula, rises=kind == "height"
    )


def _factor(header: Header, variable: Any, units: str | None) -> float:
    """What brings a pressure, a length or a geopotential to ``units``."""
    own = text(variable, "units")
    if re.fullmatch(_GEOPOTENTIAL, own):
        return 1 / GRAVITY
    if not units or own == units or not re.fullmatch(f"{_PRESSURE}|{_LENGTH}", own, re.IGNORECASE):
        return 1.0
    factor = unit_ratio(own, units)
    if factor is None:
        raise header.error(
            f"{variable.name} is in {own}, and the rest of the vertical coordinate in {units}. "
            "Give its terms like units."
        )
    return factor
