"""Match what the ``[[observations]]`` tables observe with what the model stores."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.errors import InputError, log, suggest
from hpcda.experiment.holdings import Holdings
from hpcda.grids.directions import angles_at, axis_angles, crosses
from hpcda.io.providers.records import Observable, Question
from hpcda.io.units import linear
from hpcda.observations.operators import vectors
from hpcda.observations.operators.quantity import EXTRAS, QuantityOperators
from hpcda.observations.operators.registry import Derived
from hpcda.observations.quantities import air, rule, sea
from hpcda.observations.quantities import table as known
from hpcda.observations.quantities.planner import Planner
from hpcda.observations.quantities.steps import (
    Given,
    Nearest,
    Read,
    Step,
    assumptions,
    variables,
    walk,
)
from hpcda.observations.table import Catalogue, Table, Target
from hpcda.state.variables import is_direction


class _Plan(NamedTuple):
    """How one observable is computed."""

    quantity: str | None
    step: Step
    layered: bool
    source: str | None  #: the variable that the settings named


class Quantities:
    """Answers what rows observe, and then makes the operators for it. All of it is collective.

    ``targets`` and ``derived`` gain an entry for each quantity that is derived.
    """

    def __init__(
        self,
        holdings: Holdings,
        tables: Sequence[Any],
        targets: dict[str, Target],
        derived: dict[str, Derived],
    ) -> None:
        self._holdings, self._tables, self._stored = holdings, tables, holdings.stored
        self._targets, self._derived = targets, derived
        self._analysed = dict(targets)
        self._planner = Planner(holdings.stored, holdings.recipes, linear)
        self._plans: dict[str, _Plan] = {}
        #: For ``hpcda check``: how each thing that is observed is computed.
        self.accounts: dict[str, str] = {}
        #: Likewise, what each variable that is read but not analysed was taken to be.
        self.also_read: dict[str, str] = {}

    def answer(self, number: int, question: Question) -> Observable:
        """What some rows of ``[[observations]]`` table ``number`` observe."""
        table, (wanted, declared, weak) = self._tables[number], question
        if wanted not in self._analysed:
            return self._by_quantity(table, wanted)
        own = self._stored.get(wanted)
        if own is None or table.predicted:
            return Observable(wanted, fixed=True)
        if table.insist or not (own.quantity or own.meaning.part_of):
            return dataclasses.replace(self._as_stored(wanted), fixed=True, reads=frozenset())
        at_depth = declared in (sea.SST, sea.SSS) and (table.level is not None or table.level_range)
        if declared in ("", own.quantity) or (at_depth and "sea_water" in (own.quantity or "")):
            return self._as_stored(wanted)
        if found := self._observable(declared, wanted):
            return found
        clash = f"{table.file[0]} holds {declared}, but {wanted} is {own.meaning}"
        if not (weak or own.meaning.guessed):
            raise InputError(
                f"{clash}, and no rule leads from one to the other with what the files hold. "
                "Observe another variable, correct ensemble.quantities, or set insist = true in "
                "the [[observations]] table to compare them as they are."
            )
        log.warning(f"{clash}. They are compared as they are; insist = true says that is right.")
        return self._as_stored(wanted)

    def prepare(self, table: Table, catalogue: Catalogue) -> None:
        """Make the operators of a table that has been located, as its rows need them."""
        for name in dict.fromkeys(kind.variable for kind in catalogue.kinds):
            if name in self._plans:
                kinds = [n for n, kind in enumerate(catalogue.kinds) if kind.variable == name]
                sources = [self._tables[catalogue.kinds[n].table] for n in kinds]
                rows = table.live() & np.isin(table.kind, kinds)
                self._prepare(name, table, catalogue, rows)
                if name in self._analysed and not all(each.insist for each in sources):
                    self._warn_if_raw(name, table, rows, sources[0])

    def anchor(self, name: str) -> str:
        """The variable on whose grid and levels observations of ``name`` lie."""
        return self.anchor_of(self._plans[name].step) if name in self._plans else name

    def anchor_of(self, step: Step) -> str:
        """The variable at whose points a step is computed.

        One on the interfaces between layers is moved to the layers, where pressure is known.
        """
        first = self._stored[variables(step)[0]]
        if "geopotential" in f"{first.quantity} {first.meaning.part_of}" and step != Read(
            first.name
        ):
            pressure = self._planner.plan(air.P, layered=True)
            for name in variables(pressure)[:1] if pressure else ():
                if self._stored[name].levels == first.levels - 1:
                    return name
        return first.name

    def _as_stored(self, name: str) -> Observable:
        own = self._stored[name]
        self._plans[name] = _Plan(own.quantity, Read(name), bool(own.levels), name)
        found = self._described(name)
        if not own.categories:
            return found
        total = f"{name} total"
        self._add(total, _Plan(own.quantity, Read(name, total=True), False, name), own.units)
        return dataclasses.replace(found, without_level=self._described(total))

    def _by_quantity(self, table: Any, wanted: str) -> Observable:
        quantity = known.standard(wanted)
        if table.variable or not quantity or (wanted in self._stored and wanted != quantity):
            advice = suggest(wanted, [*self._analysed, *([] if table.variable else known.UNITS)])
            if table.variable and known.units_of(wanted):
                advice = f'To derive it from the variables, write quantity = "{wanted}" instead.'
            what = "no quantity" if table.quantity else "not among ensemble.variables"
            raise InputError(f"{table.file[0]} observes {wanted!r}, which is {what}. {advice}")
        if found := self._observable(quantity, None):
            return dataclasses.replace(found, by_quantity=True, fixed=True)
        held = "; ".join(
            f"{each.name} is {each.quantity or each.meaning.part_of or 'unknown'}"
            for each in self._stored.values()
            if each.analysed
        )
        is_known = known.units_of(quantity)
        hint = "" if is_known else f" {suggest(quantity, known.UNITS)}".partition("Choose")[0]
        raise InputError(
            f"{table.file[0]} observes {quantity}, and no rule derives that from what the members "
            f"hold ({held}).{hint.rstrip()} Say what their variables are in ensemble.quantities, "
            "add the files that hold what is lacking, or name a `variable` instead."
        )

    def _observable(self, quantity: str, source: str | None) -> Observable | None:
        """A quantity on levels and at the surface, as far as the files allow each."""
        aloft, below = (self._planner.plan(quantity, each, source) for each in (True, False))
        aloft, below = (step if step and variables(step) else None for step in (aloft, below))
        if aloft and below and _starts_from_levels(below):
            below = None  # rows without a level are then a mistake more often than not
        name = f"{quantity}({source})" if source else quantity
        found: list[Observable] = []
        for layered, step in ((True, aloft), (False, below)):
            if step is not None:
                own = f"{name} at the surface" if found or name in self._analysed else name
                self._add(own, _Plan(quantity, step, layered, source), self._units(quantity, step))
                found.append(self._described(own))
        if len(found) == 2:
            return dataclasses.replace(found[0], without_level=found[1])
        return found[0] if found else None

    def _units(self, quantity: str, step: Step) -> str | None:
        """The units of the variable that is converted, if they suit; else those of the rules."""
        first, usual = self._stored[variables(step)[0]], known.units_of(quantity)
        alike = known.units_of(first.quantity or "") == usual
        return first.units if alike and (first.units or not usual) else usual

    def _add(self, name: str, plan: _Plan, units: str | None) -> None:
        anchor, example = self.anchor_of(plan.step), next(iter(self._analysed.values()))
        target = self._analysed.get(anchor) or self._holdings.target(anchor)
        if not plan.layered:
            flat = dict.fromkeys(("level_name", "level_units", "level_kind", "only_depth"))
            target = dataclasses.replace(target, **flat, counted=target.counted - {"level"})  # type: ignore[arg-type]
        timed = target.timed or example.timed
        target = dataclasses.replace(target, quantity=plan.quantity, part_of=None)
        moves = any(self._stored[each].analysed for each in variables(plan.step))
        target = dataclasses.replace(target, analysed=moves)
        self._targets[name] = dataclasses.replace(target, units=units, timed=timed)
        self._plans[name] = plan

    def _described(self, name: str) -> Observable:
        plan = self._plans[name]
        first = self._stored[variables(plan.step)[0]]
        reads = (
            {EXTRAS[rule.MEAN_SEA_LEVEL]}
            if Given(rule.MEAN_SEA_LEVEL) in walk(plan.step)
            else set()
        )
        if not plan.layered and plan.quantity in air.AT_STATION:
            reads.add(EXTRAS[rule.ELEVATION])
        return Observable(
            name,
            plan.quantity,
            reads=frozenset(reads),
            analysed=first.analysed,
            difference=first.meaning.difference,
        )

    def _prepare(self, name: str, table: Table, catalogue: Catalogue, rows: Bools) -> None:
        (quantity, step, layered, source), planner = self._plans[name], self._planner
        anchor, raw = self.anchor(name), isinstance(step, Read) and step.name == source
        first, terrain = self._stored[variables(step)[0]], None
        at_station = not layered and quantity in air.AT_STATION
        at_station = at_station and self._any(rows & table.has("elevation"))
        planner.polar = quantity is not None and self._crosses_pole(quantity, anchor, table, rows)
        again = (planner.polar or at_station) and planner.plan(quantity or "", layered, source)
        if again:
            step, raw = again, False
        if quantity and at_station:
            terrain = planner.plan(air.TERRAIN, layered=False)
            step = planner.at_station(quantity, step) if not raw else step
            if terrain is None and air.AT_STATION[quantity]:
                log.warning(
                    f"the stations that observe {name} have elevations, but the members' terrain "
                    "is not known, so nothing is corrected for height. Name it, as in "
                    'ensemble.quantities = { orography = "surface_altitude" }, or leave the '
                    'elevations unread with columns = { elevation = "" }.'
                )
        planner.polar = False
        self._check(name, step, table, rows)
        output = (1.0, 0.0)
        if not raw and quantity:
            output = linear(known.units_of(quantity), self._targets[name].units, quantity) or output
        if isinstance(step, Read):  # spare it the way through the rules' units
            step, output = Read(step.name, total=step.total), (1.0, 0.0)
        special = terrain or first.weights or is_direction(quantity)
        if step == Read(name) and not special:
            return
        needed = [*variables(step), *(variables(terrain) if terrain else ()), anchor]
        needed += [by for each in needed if (by := self._stored[each].weights)]
        auxiliary = tuple(each for each in dict.fromkeys(needed) if not self._stored[each].analysed)

        def setting(table: Table, rows: Ints, key: str) -> Floats:
            values = [getattr(self._tables[kind.table], key) for kind in catalogue.kinds]
            return np.array(values, float)[table.kind[rows]]

        build = QuantityOperators(
            quantity, step, output, terrain, self._stored, self.anchor_of, setting
        )
        self._derived[name] = Derived(anchor, build, auxiliary)
        self.also_read |= {each: str(self._stored[each].meaning) for each in auxiliary}
        self.accounts[name] = (
            f"in {self._targets[name].units or 'no units'}"
            f"{', at each station' * bool(terrain)}, from {', '.join(dict.fromkeys(needed))}"
        )

    def _check(self, name: str, step: Step, table: Table, rows: Bools) -> None:
        """Refuse a derivation that is in doubt or lacks an input, and warn of its assumptions."""
        plan, first = self._plans[name], self._stored[variables(step)[0]]
        for each in variables(step):
            if each != plan.source and (rivals := self._planner.rivals(each)):
                raise InputError(
                    f"{name} could be derived from {each} or from {rivals[0]}, which both claim to "
                    f"be {self._stored[each].quantity}. Set the wrong one aside, as in "
                    f'ensemble.quantities = {{ {rivals[0]} = "" }}.'
                )
        lacking = not self._any(table.has("mean_sea_level") & rows) and self._any(rows)
        if Given(rule.MEAN_SEA_LEVEL) in walk(step) and lacking:
            raise InputError(
                f"{plan.quantity} is observed, but {first.name} is {first.quantity}, and they "
                "differ by the mean sea level, which is not known. Name its column, as in columns "
                '= { mean_sea_level = "mdt" }, or a field of the members or of grid.file, as in '
                f'ensemble.quantities = {{ mdt = "{sea.MEAN}" }}. To compare {first.name} as it '
                "is, name it as `variable` and set insist = true."
            )
        as_stored = isinstance(step, Read) and step.name == plan.source
        doubt = [first.meaning.assumption] if first.meaning.assumption and not as_stored else []
        for assumption in [*doubt, *assumptions(step)]:
            log.warning(f"deriving {plan.quantity} from {first.name} assumes {assumption}.")

    def _crosses_pole(self, quantity: str, anchor: str, table: Table, rows: Bools) -> bool:
        """Whether some row of a wind or a current lies where east turns between the nodes."""
        if not any(word in quantity for word in ("wind", "velocity", "speed")):
            return False
        grid, place = self._holdings.grid(anchor), table.place
        near = rows & (np.abs(place.y) > vectors.POLAR) & grid.metric.spherical
        angles = angles_at(grid, place.columns[near], place.y[near], place.x[near], True)[0]
        return self._any(crosses(angles, place.weights[near], vectors.TURNING))

    def _warn_if_raw(self, name: str, table: Table, rows: Bools, source: Any) -> None:
        """Warn where a variable as it is stored is unlikely to be what an instrument measures."""
        own, problem = self._stored[name], None
        along = [names for names in known.VECTORS if own.quantity in names[2:]]
        if own.meaning.part_of:
            whole = own.meaning.part_of.partition(" ")[0]
            problem = f"only part of {own.meaning.part_of}", air.T if whole == air.THETA else whole
        elif along:
            angles = axis_angles(self._holdings.grid(name), table.place.columns[rows, 0])[0]
            if self._any(np.abs(angles) > vectors.STRAIGHT):
                instead = along[0][along[0].index(own.quantity or "") - 2]
                problem = "a component along a grid that is turned against east", instead
        if problem and not source.predicted:
            log.warning(
                f"{source.file[0].name} is compared with {name} as it is stored, which is "
                f'{problem[0]}. Name what was measured in its place, such as "{problem[1]}" in '
                "`quantity` or `types`. If the values are in the model's own terms, insist = true "
                "says so."
            )

    def _any(self, flags: Bools) -> bool:
        return bool(self._holdings.world.reduce(int(flags.any()), "max"))


def _starts_from_levels(step: Step) -> bool:
    """Whether what a step converts is a variable with levels, at the one nearest the surface."""
    return isinstance(
        next(each for each in walk(step) if isinstance(each, Nearest | Read)), Nearest
    )
