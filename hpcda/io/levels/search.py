"""Look through a file for the variables that say where a field's levels are."""

import re
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hpcda.arrays import Floats
from hpcda.io.attributes import text
from hpcda.io.coding import decoded
from hpcda.io.levels.coordinate import GEOPOTENTIAL, LENGTH, PRESSURE, described
from hpcda.io.levels.settings import REFERENCE
from hpcda.io.meanings.interpreted import interpreted
from hpcda.io.stores.header import Header
from hpcda.io.units import unit_ratio
from hpcda.observations.quantities.air import GRAVITY


class _Sign(NamedTuple):
    """How a variable is recognised: by its quantity, or by a name together with its units."""

    quantities: tuple[str, ...]
    names: str = "(?!)"
    units: str = ""


_HEIGHT = f"{LENGTH}|{GEOPOTENTIAL}"
_SIGNS = {
    "pressure": _Sign(("air_pressure",), "pressure|pres|pmid|met_pmid|pfull", PRESSURE),
    "height": _Sign(
        ("altitude", "height_above_mean_sea_level", "geopotential_height", "geopotential"),
        "z3|ght|z_ifc|z_mc|hhl|zgrid",
        _HEIGHT,
    ),
    "height_above_ground": _Sign(("height",)),
    "depth": _Sign(("depth",)),
    "pressure_thickness": _Sign(
        ("air_pressure_thickness", "atmosphere_layer_thickness_expressed_as_pressure"),
        "delp|dpres|pdel|(met_)?delp_?dry",
        f"{PRESSURE}|none|",
    ),
    "thickness": _Sign(("cell_thickness",), "thkcello|layerthickness|e3t(_0)?", LENGTH),
    "surface_pressure": _Sign(
        ("surface_air_pressure",), "ps|sp|aps|psfc|pressfc|surface_?pressure|met_psc2wet", PRESSURE
    ),
    "terrain": _Sign(
        ("surface_altitude", "surface_geopotential"), "orog|hsurf|hgt_m|ter|phis|terrain", _HEIGHT
    ),
    "temperature": _Sign(("air_temperature",)),
    "humidity": _Sign(("specific_humidity",)),
}
#: The usual names of hybrid coefficients: those at the levels come before those at interfaces.
_COEFFICIENTS = [pair.split() for pair in ("hyam hybm", "hyai hybi", "ak bk", "ap bp", "ap b")]
_found: "WeakKeyDictionary[Header, dict[str, list[Any]]]" = WeakKeyDictionary()


class Search:
    """The variables of a file that fit a ``field``, whose levels lie along ``dimension``."""

    def __init__(self, header: Header, field: Any, dimension: str) -> None:
        self.header, self.field, self.dimension, self.grid = header, field, dimension, header.grid
        self.depth = header.store.dimensions[dimension]

    def on_levels(self, what: str, staggered: bool = True) -> Any:
        """A field of one of the kinds in ``_SIGNS``, on these levels or on their interfaces."""
        options = []
        for variable in _recognised(self.header)[what]:
            pairs = counterparts(self.header, variable, self.field) or {}
            own = next((name for name in pairs if pairs[name] == self.dimension), None)
            # Another dimension of the same length is another set of levels.
            beside = own and staggered and self.header.store.dimensions[own] != self.depth
            if (own == self.dimension or beside) and variable.name != self.dimension:
                options.append(variable)
        return min(options, key=lambda v: not self.header.fits(v, self.field), default=None)

    def at_surface(self, what: str) -> Any:
        """A field of one of the kinds in ``_SIGNS`` that has no levels."""
        return next(filter(self.is_flat, _recognised(self.header)[what]), None)

    def is_flat(self, variable: Any) -> bool:
        pairs = counterparts(self.header, variable, self.field)
        return pairs is not None and self.dimension not in pairs.values()

    def serve(self, terms: list[Any]) -> bool:
        """Whether the sum of some variables could be the field's vertical coordinate."""
        pairs = [counterparts(self.header, term, self.field) for term in terms]
        return None not in pairs and any(self.dimension in (each or {}).values() for each in pairs)

    @cached_property
    def surface_pressure(self) -> Any:
        """A variable, a number in Pa, or None."""
        given = self.grid.surface_pressure
        if given == REFERENCE:
            return 1e5
        if not isinstance(given, str):
            return given or self.at_surface("surface_pressure")
        variable = self.header.variables.get(given)
        if variable is not None and not self.is_flat(variable):
            raise self.header.error(
                f"grid.surface_pressure names {given}, which is not a field without levels on "
                f"the grid of {self.field.name}. Name another."
            )
        return variable

    def coefficients(self, names: list[str]) -> list[tuple[Any, Any]]:
        """Pairs of hybrid coefficients a and b: the ``names`` first, then the usual ones."""
        variables: Any = self.header.variables
        pairs = []
        folded = {name.lower(): variable for name, variable in variables.items()}
        given: list[list[Any]]
        given = [[variables.get(name) for name in pair[:2]] for pair in (self.grid.hybrid, names)]
        usual: list[list[Any]] = [[folded.get(name) for name in pair] for pair in _COEFFICIENTS]
        for pair in [*given, *usual]:
            axes = [self._level_axis(each) for each in pair if each is not None]
            if len(axes) == 2 and None not in axes:
                lengths = {each.shape[axis] for each, axis in zip(pair, axes, strict=True)}
                elsewhere = lengths == {self.depth} and self.dimension not in pair[0].dimensions
                if len(lengths) == 1 and not (elsewhere and pair in usual and pair != given[0]):
                    pairs.append((pair[0], pair[1]))
        return pairs

    def profile(self, variable: Any) -> Floats:
        """All values of a variable that has one for each level or interface."""
        axis = self._level_axis(variable)
        key = tuple(slice(None) if n == axis else slice(0, 1) for n in range(variable.ndim))
        return decoded(variable, key).ravel()

    def typical(self, variable: Any) -> float:
        """The largest size among a few of a variable's values, which shows unstated units."""
        key = tuple(slice(0, 1 if n < variable.ndim - 2 else 16) for n in range(variable.ndim))
        return float(np.abs(np.nan_to_num(decoded(variable, key))).max())

    def _level_axis(self, variable: Any) -> int | None:
        if self.dimension in variable.dimensions:
            return int(variable.dimensions.index(self.dimension))
        fitting = [n for n, length in enumerate(variable.shape) if length - self.depth in (0, 1)]
        return fitting[-1] if fitting else None


def _recognised(header: Header) -> dict[str, list[Any]]:
    """For each of ``_SIGNS``, the file's variables that show it. Those that say so come first."""
    if header not in _found:
        store = interpreted(header.store, header.settings)
        stored = {name: v for name, v in header.variables.items() if name in store.variables}
        quantities = {name: store.meaning(name).quantity for name in stored}
        unknown = [v for name, v in stored.items() if not quantities[name]]
        unknown = [v for v in unknown if not re.search("perturb|anomal|tendency", described(v))]
        found = _found[header] = {}
        for what, sign in _SIGNS.items():
            said = [v for q in sign.quantities for n, v in stored.items() if quantities[n] == q]
            found[what] = said + [
                v
                for v in unknown
                if re.fullmatch(sign.names, v.name.lower())
                and re.fullmatch(sign.units, text(v, "units"))
            ]
        found["thickness"] += [
            v
            for v in unknown
            if re.fullmatch(r"(layer|cell) thickness(es)?", text(v, "long_name").lower())
            and re.fullmatch(LENGTH, text(v, "units"))
        ]
    return _found[header]


def thickness_of(header: Header, variable: Any) -> bool:
    """Whether a variable holds the thickness of layers."""
    found = _recognised(header)
    return variable.name in [v.name for v in found["thickness"] + found["pressure_thickness"]]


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
        if own in pairs or (lengths[own] and len(header.selected(own)) == 1):
            continue
        alike = [
            other
            for other in others
            if abs(lengths[own] - lengths[other]) <= 1
            and header.direction(own) == header.direction(other)
        ]
        if not alike or term.ndim < 2 or not lengths[own]:
            return None
        pairs[own] = alike[0]
        others.remove(alike[0])
    return pairs


def factor(header: Header, variable: Any, units: str | None) -> float:
    """What brings a pressure, a length or a geopotential to ``units``."""
    own = text(variable, "units")
    if re.fullmatch(GEOPOTENTIAL, own):
        return (unit_ratio("m", units) or 1.0) / GRAVITY
    if not units or own == units or not re.fullmatch(f"{PRESSURE}|{LENGTH}", own):
        return 1.0
    ratio = unit_ratio(own, units)
    if ratio is None:
        raise header.error(
            f"{variable.name} is in {own}, and the rest of the vertical coordinate in {units}. "
            "Give its terms like units."
        )
    return ratio
