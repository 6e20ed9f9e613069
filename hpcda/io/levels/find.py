"""Choose a variable's vertical coordinate, and find the same levels in other terms."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from hpcda.errors import InputError
from hpcda.io.attributes import text
from hpcda.io.axes import role
from hpcda.io.levels import computed
from hpcda.io.levels.coordinate import LENGTH, Vertical, meaning
from hpcda.io.levels.formulas import STANDARD
from hpcda.io.levels.search import Search, factor, thickness_of
from hpcda.io.stores.header import Header
from hpcda.io.stores.hyperslabs import Span


def find_vertical(
    header: Header, field: Any, dimension: str | None
) -> tuple[Vertical | None, Span]:
    """The vertical coordinate of ``field`` along ``dimension``, and the order of its levels.

    It is the one that the settings name; or else the pressure or depth at which the levels really
    lie; or else the variable that labels them.
    """
    listed = [*field.dimensions, *text(field, "coordinates").split()]
    options = [v for v in header.candidates(field) if v.name in listed and role(v) == "level"]
    if dimension is None:
        scalar = next((v for v in options if v.ndim == 0), None)
        if scalar is None:
            return None, Span()
        return replace(meaning(scalar), points=header.coordinate(scalar, ()).reshape(1)), Span()
    search = Search(header, field, dimension)
    options = [v for v in options if dimension in v.dimensions]
    options.sort(key=lambda v: (not text(v, "formula_terms"), meaning(v).kind == "other"))
    label = options[0] if options else header.own_coordinate(dimension)
    nominal = _of_variables(search, [label]) if label is not None else _counted(search)
    given = [header.variable(name) for name in header.grid.vertical if name in header.variables]
    given = given if given and search.serve(given) else []
    thickness = given.pop() if len(given) == 1 and thickness_of(header, given[0]) else None
    real = _real(search, label, nominal, thickness, strict=not given)
    if given:
        own = _of_variables(search, given)
    else:
        first = next(iter(real.values()), nominal)
        own = first if first.kind != "height" or first.formula in STANDARD else nominal
    if nominal.measure != "other" and not nominal.nominal:
        real.setdefault(nominal.measure, nominal)
    others = _with_heights(search, real | {own.measure: own})
    others = {key: each for key, each in others.items() if key != own.measure} | own.others
    if own.by_column and nominal.measure == "other" and not nominal.by_column:
        others["nominal"] = nominal
        if own.units == "Pa" and not given and own.name != nominal.name:
            labels = np.asarray(nominal.constants["levels"])
            own = replace(own, label_range=(float(labels.min()), float(labels.max())))
    if ground := computed.ground(search, own):
        others["ground"] = ground
    own = replace(own, others=others)
    if own.by_column:
        return own, header.span(dimension)
    points = np.asarray(own.constants["levels"])[header.span(dimension).places]
    if not own.counted:  # it must be complete, and the same in all members
        header.axis_values(header.variables[own.name], dimension)
    order = np.argsort(points)
    return replace(own, points=points[order]), header.span(dimension, order)


def _counted(search: Search) -> Vertical:
    levels = np.arange(search.depth, dtype=float)
    rises = {"top": False, "bottom": True, None: None}[search.grid.first_level]
    return Vertical(
        search.dimension, "other", None, constants={"levels": levels}, counted=True, rises=rises
    )


def _of_variables(search: Search, variables: list[Any]) -> Vertical:
    """A list of levels, or the sum of some fields."""
    if [v.dimensions for v in variables] != [(search.dimension,)]:
        return computed.summed(search.header, variables)
    levels = search.profile(variables[0])
    found, first = meaning(variables[0], levels), search.grid.first_level
    if first and found.measure == "other":
        found = replace(found, rises=bool(levels[-1] > levels[0]) == (first == "bottom"))
    scale = factor(search.header, variables[0], found.units)
    return replace(found, constants={"levels": levels * scale})


def _real(
    search: Search, label: Any, nominal: Vertical, thickness: Any, strict: bool
) -> dict[str, Vertical]:
    """The coordinates that give the levels' true places, by measure, with the best one first.

    Without ``strict``, ``formula_terms`` that cannot be followed are passed over.
    """
    header, grid = search.header, search.grid
    found: list[Vertical | None] = []
    # A list of true pressures, heights or depths needs nothing else to explain it.
    plain = nominal.measure != "other" and not nominal.nominal
    if thickness is None and grid.thickness in header.variables:
        named = header.variables[grid.thickness]
        thickness = named if search.dimension in named.dimensions else None
    if thickness is not None and search.serve([thickness]):
        found.append(_layers(search, thickness, label, nominal))
    units = _pressure_units(search, label, nominal)
    if grid.hybrid:
        found.append(computed.hybrid(search, label, units))
        if found[-1] is None and computed.coefficients(search, label):
            raise header.error(
                "grid.hybrid needs a surface pressure, and none is recognised beside "
                f"{search.field.name}. Name it, or give one value, as grid.surface_pressure."
            )
    if label is not None and text(label, "formula_terms") and not any(found):
        try:
            found.append(computed.by_formula(search, label))
        except InputError:
            if strict:
                raise
    pairs = search.coefficients([])
    beside = nominal.kind == "pressure" and any(search.dimension in a.dimensions for a, _ in pairs)
    if plain and not beside and not (nominal.kind == "depth" and not nominal.by_column):
        found.append(nominal)
    if (variable := search.on_levels("pressure")) is not None and not beside:
        found.append(_of_variables(search, [variable]))
    if (variable := search.on_levels("pressure_thickness", staggered=False)) is not None:
        # Those of dry air add up to less than the pressure, so coefficients come before them.
        if "dry" in variable.name.lower() and (beside or not plain):
            found.append(computed.hybrid(search, label, units))
        found.append(_layers(search, variable, label, nominal))
    if beside or not plain:
        found.append(computed.hybrid(search, label, units))
    in_air = any(each and each.kind == "pressure" for each in (*found, nominal))
    if (variable := search.on_levels("thickness", staggered=False)) is not None:
        found.append(_layers(search, variable, label, nominal, in_air))
    if (variable := search.on_levels("depth", staggered=False)) is not None and variable.ndim > 2:
        found.append(_of_variables(search, [variable]))  # a list of depths then only labels them
    if plain:
        found.append(nominal)
    for what in ("depth", "height", "height_above_ground"):
        if (variable := search.on_levels(what)) is not None:
            found.append(_of_variables(search, [variable]))
    real: dict[str, Vertical] = {}
    for each in filter(None, found):
        real.setdefault(each.measure, each)
    if nominal.nominal and next(iter(real), None) != "pressure":
        return {"pressure": nominal} | real
    return real


def _with_heights(search: Search, known: dict[str, Vertical]) -> dict[str, Vertical]:
    """Add the heights above the sea and above the ground, as far as they can be derived."""
    height = known.get("height") or known.get("height_above_ground")
    if height is None and "pressure" in known:
        height = computed.hydrostatic(search, known["pressure"])
    derived = [height, computed.other_height(search, height)] if height else []
    return {each.measure: each for each in derived if each} | known


def _layers(
    search: Search, thickness: Any, label: Any, nominal: Vertical, in_air: bool = False
) -> Vertical:
    of_length = re.fullmatch(LENGTH, text(thickness, "units"))
    in_sea = nominal.kind == "depth" or "sea_water" in text(search.field, "standard_name")
    if (
        of_length
        or (in_sea and not text(thickness, "units"))
        or text(thickness, "standard_name") == "cell_thickness"
    ):
        above_zero = nominal.kind == "height" and np.min(nominal.constants.get("levels", 0)) >= 0
        kind = "height" if in_air or above_zero or nominal.kind == "pressure" else "depth"
    else:
        kind = "pressure"
    units = nominal.units if nominal.kind == kind else None
    return computed.layers(
        search, thickness, kind, _top_first(search, label, nominal), label, units
    )


def _top_first(search: Search, label: Any, nominal: Vertical) -> bool:
    """Whether the first level is the highest, as it is in most models."""
    if search.grid.first_level:
        return search.grid.first_level == "top"
    if coefficients := computed.coefficients(search, label):
        return bool(coefficients[1][0] <= coefficients[1][-1])
    levels = np.atleast_1d(nominal.constants.get("levels", 0.0))
    if nominal.kind in ("depth", "height") and levels.max() <= 0:
        return bool(levels[0] >= levels[-1])
    if nominal.rises is None or levels[0] == levels[-1] or "kg" in (nominal.units or ""):
        return True  # layers of constant density go from light to heavy, whatever `positive` says
    return bool(levels[0] > levels[-1]) == nominal.rises


def _pressure_units(search: Search, label: Any, nominal: Vertical) -> str | None:
    """The units of the numbers that label hybrid levels, if those are nominal pressures."""
    if nominal.kind == "pressure":
        return nominal.units
    levels, found = nominal.constants.get("levels", 0.0), computed.coefficients(search, label)
    if found and np.shape(levels) == found[0].shape:
        hectopascals = found[0] / 100 + 1000 * found[1]
        return "hPa" if np.allclose(hectopascals, np.asarray(levels), rtol=0.02) else None
    return None
