"""What a vertical coordinate is, and how a variable's attributes show its kind and direction."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpcda.arrays import Floats
from hpcda.io.attributes import text
from hpcda.io.stores.hyperslabs import View

PRESSURE = r"(?i:[hkm]?pa|(hecto|kilo)?pascals?|mb|[md]?bars?|(milli|deci)bars?|atm)"
LENGTH = r"(?i:[ck]?m|(centi|kilo)?met(er|re)s?|m [am]sl|gpm|ft|feet)"
GEOPOTENTIAL = r"m\W*2[ ./]*s\W*2"


@dataclass(frozen=True, eq=False)
class Vertical:
    """Either a list of levels, or a formula from which each column's levels are computed."""

    name: str
    kind: str  #: pressure, height, depth or other
    units: str | None
    #: The levels in use, ascending, if they are the same in every column.
    points: Floats | None = None
    #: A key of ``formulas.FORMULAS``; None for the sum of the inputs.
    formula: str | None = None
    #: The formula's inputs, by its names for them. A term is a variable of the files and a part is
    #: another coordinate; each has the factor that converts its units. A constant is one number,
    #: or one for each level or interface in the file's order.
    terms: dict[str, tuple[str, float]] = field(default_factory=dict)
    parts: dict[str, tuple["Vertical", float]] = field(default_factory=dict)
    constants: dict[str, Floats | float] = field(default_factory=dict)
    counted: bool = False  #: the file has no coordinate, so the points are level numbers
    rises: bool | None = None  #: whether larger values lie higher; None if the file does not say
    above_ground: bool = False  #: a height that counts from the ground, not from the sea
    nominal: bool = False  #: its values only label levels that follow the terrain
    on_interfaces: bool = False  #: it has one more value than there are levels
    #: The least and greatest of the numbers that label levels in Pa, unless those are pressures.
    label_range: tuple[float, float] | None = None
    #: The same levels in other terms, by :attr:`measure`; also "interfaces" and "nominal".
    others: dict[str, "Vertical"] = field(default_factory=dict)
    #: The files and the variable beside which the terms are stored, if not the field's own.
    host: tuple[tuple[Path, ...], View] | None = None

    @property
    def measure(self) -> str:
        """The kind, but "height_above_ground" or "sea_pressure" where it is one of those."""
        if self.kind == "other" and re.fullmatch(PRESSURE, self.units or ""):
            return "sea_pressure"
        return "height_above_ground" if self.above_ground else self.kind

    @property
    def by_column(self) -> bool:
        """Whether it may differ from column to column."""
        return bool(self.formula or self.terms or self.parts)

    def variables(self) -> Iterator[str]:
        """The variables from which it is computed."""
        yield from (name for name, _ in self.terms.values())
        for part, _ in self.parts.values():
            yield from part.variables()


def described(variable: Any) -> str:
    """What a variable says of itself, in lower case."""
    keys = ("standard_name", "long_name", "description")
    return " ".join([variable.name, *(text(variable, key) for key in keys)]).lower()


def meaning(variable: Any, values: Floats | None = None) -> Vertical:
    """The kind, units and direction of a coordinate variable.

    Its units, its standard name and its ``values`` all outweigh the attribute ``positive``, which
    some models set to say in which order they store their levels.
    """
    units, words = text(variable, "units"), described(variable)
    name, standard = variable.name, text(variable, "standard_name")
    title = f"{name} {standard}".lower()
    rises = {"up": True, "down": False}.get(text(variable, "positive").lower())
    if re.fullmatch(PRESSURE, units):
        # Sea pressure starts at zero and grows in step with depth: no logarithm suits it.
        marine = "sea_water" in title or units.lower().startswith("d")
        nominal = bool(re.search(r"hybrid|sigma|\bref(erence)?\b", words))
        return Vertical(
            name, "other" if marine else "pressure", units, rises=False, nominal=nominal
        )
    if re.fullmatch(GEOPOTENTIAL, units):
        return Vertical(name, "height", "m", rises=True)
    if not units and re.match(r"pres|plev|isobaric|.* air_pressure", title):
        return Vertical(name, "pressure", None, rises=False)
    if re.fullmatch(LENGTH, units) or (not units and "depth" in title):
        upward = re.search(r"height|\balt|geopot|\bph\b", words)
        unsigned = values is not None and bool((values >= 0).all())
        if unsigned and "depth" in title:
            rises = False
        elif unsigned and standard in ("height", "altitude"):
            rises = True
        depth = rises is False or (rises is None and "depth" in title)
        if rises is None:
            rises = False if "depth" in words else True if upward else None
        above = standard == "height" or bool(re.search(r"above.?(the )?ground|agl\b", words))
        kind = "depth" if depth else "height"
        return Vertical(name, kind, units or None, rises=rises, above_ground=above and not depth)
    if re.fullmatch(r"atmosphere_\w*sigma\w*_coordinate", standard):
        # Such a coordinate is largest at the ground, unless it only numbers the levels.
        numbers = values is not None and len(values) > 2 and bool((values % 1 == 0).all())
        rises = rises if numbers else False
    return Vertical(name, "other", units or None, rises=rises)
