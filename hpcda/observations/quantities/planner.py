"""Find the shortest way from the variables that a model stores to a quantity that is observed."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from hpcda.observations.quantities import air, table
from hpcda.observations.quantities.rule import BELOW, GIVEN, NEAREST, OWN, SURFACE, Rule
from hpcda.observations.quantities.steps import (
    Apply,
    Below,
    Component,
    Given,
    Nearest,
    Read,
    Step,
    variables,
)
from hpcda.state.variables import Meaning

#: What each part of a derivation costs. The cheapest derivation is taken.
_ANALYSED, _AUXILIARY, _GUESSED, _RULE, _GIVEN, _ASSUMPTION = 1.0, 1.1, 0.05, 0.3, 2.5, 100.0


@dataclass(frozen=True)
class Stored:
    """One variable of the model's files, whether or not it is analysed."""

    name: str
    meaning: Meaning
    units: str | None
    levels: int  #: how many it has; 0 for a field at the surface
    analysed: bool
    #: Whether its levels are categories, which an observation without a level sees together.
    categories: bool = False
    #: The variable that weighs its categories, or the columns that share a position.
    weights: str | None = None
    #: For the thicknesses in pressure of all the air's layers: the pressure in Pa above them.
    top: float | None = None

    @property
    def quantity(self) -> str | None:
        return table.standard(self.meaning.quantity)


class _Way(NamedTuple):
    cost: float
    step: Step


class Planner:
    """Plans derivations from the ``stored`` variables and a convention's ``recipes``.

    ``convert(old, new, quantity)`` gives the scale and offset between units, or None if there are
    none. A variable whose units do not suit its quantity is not used.
    """

    def __init__(
        self,
        stored: Mapping[str, Stored],
        recipes: Sequence[Any],
        convert: Callable[[str | None, str | None, str], tuple[float, float] | None],
    ) -> None:
        self.stored, self._convert = stored, convert
        #: Whether some observations lie so near a pole that east and north turn between the nodes.
        self.polar = False
        self._recipes = [recipe for recipe in recipes if set(recipe.inputs) <= set(stored)]

    def plan(self, quantity: str, layered: bool, source: str | None = None) -> Step | None:
        """A derivation on levels or at the surface, which converts ``source`` if that is given."""
        way = self._best(quantity, layered, source, frozenset())
        return way and way.step

    def at_station(self, quantity: str, step: Step) -> Step:
        """``step`` moved from the terrain to a station's height, if a rule does so."""
        rule = air.AT_STATION.get(quantity)
        helpers = [self.plan(need, layered=False) for need in rule.needs[1:]] if rule else []
        known = [each for each in helpers if each is not None]
        return Apply(rule, (step, *known)) if rule and len(known) == len(helpers) else step

    def rivals(self, name: str) -> list[str]:
        """Other variables that claim a variable's quantity on equally good grounds."""
        own = self.stored[name]
        if not own.quantity or "convention" in own.meaning.ground:
            return []
        marks = (own.quantity, own.meaning.ground, bool(own.levels), own.analysed)
        return [
            other.name
            for other in self.stored.values()
            if other is not own
            and (other.quantity, other.meaning.ground, bool(other.levels), other.analysed) == marks
        ]

    def _best(
        self, quantity: str, layered: bool, source: str | None, busy: frozenset[tuple[str, bool]]
    ) -> _Way | None:
        if (quantity, layered) in busy:
            return None
        if quantity in GIVEN:
            return None if source else _Way(_GIVEN, Given(quantity))
        busy |= {(quantity, layered)}
        if quantity.startswith(OWN):
            return self._direct(quantity.removeprefix(OWN), layered, source)
        if quantity.startswith(SURFACE):
            return self._best(quantity.removeprefix(SURFACE), False, source, busy)
        for prefix, kind in ((NEAREST, Nearest), (BELOW, Below)):
            if quantity.startswith(prefix):
                way = self._best(quantity.removeprefix(prefix), True, source, busy)
                return way and _Way(way.cost + _GIVEN, kind(way.step))
        direct = self._direct(quantity, layered, source)
        ways = [direct] if direct else []
        for names in table.VECTORS:
            if quantity in names[:2]:
                ways = list(self._components(names, quantity == names[1], layered, source))
        if not ways:  # what the model stores is always better than a conversion
            ways = list(self._by_rules(quantity, layered, source, busy))
        if quantity in air.IN_ORDER:
            ways = ways[:1]
        return min(ways, key=lambda way: way.cost, default=None)

    def _direct(self, quantity: str, layered: bool, source: str | None) -> _Way | None:
        """The variable or the recipe that holds a quantity."""
        ways, units = [], table.units_of(quantity)
        for each in self.stored.values():
            total = each.categories and not layered
            fits = each.quantity == quantity and (bool(each.levels) == layered or total)
            linear = self._convert(each.units, units, quantity) if fits else None
            if linear and source in (None, each.name):
                ways.append(_Way(self._cost(each), Read(each.name, *linear, total)))
            if quantity == air.PS and not layered and each.top is not None:
                linear = self._convert(each.units, units, quantity)
                if linear and source in (None, each.name):
                    step = Apply(air.under_layers(each.top), (Read(each.name, *linear, True),))
                    ways.append(_Way(self._cost(each) + _RULE, step))
        for recipe in self._recipes:
            first = self.stored[recipe.inputs[0]]
            fits = table.standard(recipe.quantity) == quantity and bool(first.levels) == layered
            linear = self._convert(recipe.units, units, quantity) if fits else None
            if linear and source in (None, *recipe.inputs):
                rule = Rule(quantity, recipe.inputs, _rescaled(recipe, *linear))
                ways.append(_Way(self._cost(first), Apply(rule, tuple(map(Read, recipe.inputs)))))
        return min(ways, key=lambda way: way.cost, default=None)

    def _cost(self, variable: Stored) -> float:
        return (
            _ANALYSED if variable.analysed else _AUXILIARY
        ) + _GUESSED * variable.meaning.guessed

    def _components(
        self, names: Sequence[str], northward: bool, layered: bool, source: str | None
    ) -> Iterator[_Way]:
        """A vector's component from the stored ones, which may be geographic or along the grid."""
        for geographic, pair in ((True, names[:2]), (False, names[2:])):
            ways = [
                self._direct(name, layered, source) or self._direct(name, layered, None)
                for name in pair
            ]
            first, second = (way and way.step for way in ways)
            read = [name for step in (first, second) if step for name in variables(step)]
            own = ways[northward]
            if own and geographic and not self.polar:
                if source in (None, *variables(own.step)):
                    yield own
            elif own and source in (None, *read):
                angle = None if geographic else self._grid_angle()
                lone = 0.0 if geographic or all(ways) else _ASSUMPTION
                yield _Way(
                    own.cost + lone, Component(northward, (first, second), geographic, angle)
                )

    def _grid_angle(self) -> Step | None:
        way = self._direct(table.GRID_ANGLE, False, None)
        if way is None:
            return None
        if isinstance(way.step, Read) and not self.stored[way.step.name].units:
            return replace(way.step, scale=0.017453292519943295)  # CF's units for it are degrees
        return way.step

    def _by_rules(
        self, quantity: str, layered: bool, source: str | None, busy: frozenset[tuple[str, bool]]
    ) -> Iterator[_Way]:
        for rule in table.rules_for(quantity):
            if rule.only == ("surface" if layered else "levels"):
                continue
            ways: list[_Way] = []
            for need in rule.needs:
                if not (way := self._best(need, layered, None if ways else source, busy)):
                    break
                ways.append(way)
            else:
                cost = sum(way.cost for way in ways) + _RULE + _ASSUMPTION * bool(rule.assumes)
                yield _Way(cost, Apply(rule, tuple(way.step for way in ways)))


def _rescaled(function: Callable[..., Any], scale: float, offset: float) -> Callable[..., Any]:
    return lambda *values: scale * function(*values) + offset
