"""The air of a user's three-dimensional model, as its initial file describes it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpcda.analysis.localization import LocalizationSettings
from hpcda.config.document import Config
from hpcda.config.plugins import users
from hpcda.coupling import forecast_call
from hpcda.coupling.forecast_call import Fields
from hpcda.coupling.user_code import describe_failure
from hpcda.coupling.user_transport import Program, UserTransport, write_state
from hpcda.errors import InputError
from hpcda.experiment.levels import Levels
from hpcda.flux.coupled import Coupled
from hpcda.flux.problem import Problem
from hpcda.grids.protocol import Grid
from hpcda.grids.slab import Layout, Slab, member_mean
from hpcda.grids.subdomains import UnevenTiling
from hpcda.io.meanings.conventions import recognise
from hpcda.io.results.folder import Results
from hpcda.io.stores.describe import describe
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.formats import open_store
from hpcda.io.stores.hyperslabs import X, Y
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from hpcda.io.units import declared, unit_ratio
from hpcda.models.atmosphere import AIR
from hpcda.observations.operators.registry import Derived, direct
from hpcda.observations.table import Table
from hpcda.parallel.members import to_members
from hpcda.parallel.world import World
from hpcda.schema import SettingError
from hpcda.state.state import State


class Layers:
    """Offers what :class:`hpcda.flux.one_layer.OneLayer` does. Every method is collective.

    Each subdomain of the fluxes' grid also takes the same share of the model's grid.
    """

    def __init__(self, world: World, config: Config, air: UserTransport, problem: Problem) -> None:
        self._world, self._air, settings = world, air, air.settings
        self._ensemble = ensemble = _describe(world, air, config.section("grid", GridSettings))
        gas = ensemble.fields[0]
        self.model = model = Coupled(problem, ensemble, _scale(gas, air))
        self.inputs = list(ensemble.inputs)
        self.target = replace(ensemble.targets()[gas.name], units=settings.units)
        self.derived = None if gas.name == settings.species else Derived(gas.name, direct)
        self.grids: list[Grid] = [air.grid, *(each.grid for each in ensemble.grids)]
        self.slabs = {gas.name: 1 + gas.slab}
        if taken := set(model.flux_names) & set(model.initial):
            raise InputError(
                f"{settings.initial}: has a variable {min(taken)}, a name that the "
                "estimated fluxes need. Rename it."
            )
        air.background = float(np.nanmin(model.initial[gas.name])) * _scale(gas, air)
        if settings.command:
            model.forecast = Program(air.command, ensemble.fields, model.plane)
        else:
            plugin = users(settings.forecast, config.folder, "model.forecast")
            config.pin("model.forecast", plugin.spec)
            self.inputs += plugin.files
            self._class, model.forecast = plugin.target, self._call

    def place(self, table: Table) -> None:
        """Give each row to the subdomain that holds its column of the model's grid."""
        rows, grid = np.flatnonzero(table.place.column >= 0), self.grids[self.model.tracer[0]]
        y, x = np.divmod(
            grid.locate(table.place.y[rows], table.place.x[rows]).nearest, grid.shape[1]
        )
        ny, nx = self.grids[0].shape
        table.place.column[rows] = y * ny // grid.shape[0] * nx + x * nx // grid.shape[1]

    def load(self, first: Slab, localization: LocalizationSettings | None) -> State:
        """Add the model's slabs, in which every member is the initial file."""
        ensemble, owners, slabs = self._ensemble, first.layout.decomposition, [first]
        wholes = [np.empty((*g.shape, ensemble.rows(n))) for n, g in enumerate(self.grids[1:])]
        self.model.put(self.model.initial, wholes)
        for grid, whole in zip(self.grids[1:], wholes, strict=True):
            y, x = (-(-owners.tiling.edges(a) * grid.shape[a] // owners.shape[a]) for a in (0, 1))
            own = owners.with_tiling(UnevenTiling((y, x), owners.tiling.size))
            values = whole[own.box.slices][..., None].repeat(first.values.shape[3], axis=3)
            slabs.append(Slab(Layout(grid, own), values))
        state = State(slabs, {f.name: replace(f, slab=1 + f.slab) for f in ensemble.fields})
        self._levels = Levels(ensemble, localization)
        self._levels.attach(state)
        if self._air.settings.forecast:
            with self._world.together():
                self._own = self._build()
        return state

    @property
    def follow(self) -> Callable[[Sequence[Slab]], None] | None:
        """What brings the levels up to date with a forecast, if they can move."""
        if self._levels.terms.isdisjoint(field.name for field in self._ensemble.fields):
            return None
        return lambda slabs: self._levels.follow(slabs, {})

    def facts(self, slabs: Sequence[Slab]) -> dict[str, Any]:
        """Describe the model's state, after one member has been tried for a step."""
        ensemble = self._ensemble
        self.model.advance([Slab(s.layout, s.values[..., :1].copy()) for s in slabs], 0, 1)
        variables = {field.name: ensemble.summary(field) for field in ensemble.fields}
        return {"the model's grid": ensemble.grids[0].summary(), "variables": variables}

    def write(self, results: Results, slabs: Sequence[Slab], step: int) -> None:
        """Write the last concentrations as the initial file of a further run."""
        means = [member_mean(slab.values) for slab in slabs[1:]]
        pairs = zip(slabs[1:], means, strict=True)
        wholes = [to_members(slab.layout.decomposition, mean, range(1)) for slab, mean in pairs]
        path, model = results.path("concentration.nc"), self.model
        self._world.on_root(
            lambda: write_state(
                path, model.fields[0], model.arrays([w[0] for w in wholes]), model.date(step)
            )
        )

    def _build(self) -> Any:
        try:
            own = self._class(**self._air.settings.options)
        except (Exception, SystemExit) as error:
            problem = f"cannot be built ({describe_failure(error)})."
            raise SettingError(
                "model.forecast", f"{problem} Correct it, or model.options."
            ) from None
        if not callable(getattr(own, "forecast", None)):
            problem = "names a class without the method forecast(fields, start, end, member)."
            raise SettingError("model.forecast", f"{problem} Add it.")
        return own

    def _call(
        self, arrays: Fields, fluxes: Fields, dates: tuple[Any, Any], member: int, title: str
    ) -> Fields:
        start, end = map(forecast_call.plain_date, dates)
        gas, initial = self.model.fields[0].name, self.model.initial
        found = forecast_call.forecast(
            self._own, arrays | fluxes, (start, end), member, title, initial, [gas]
        )
        if new := found.keys() - initial.keys() - fluxes.keys():
            raise InputError(
                f"{title} returned {min(new)}, which cannot be kept when a window is run again. "
                "Put it in model.initial and name it in model.carried, or do not return it."
            )
        return found


def _describe(world: World, air: UserTransport, grid: GridSettings) -> Ensemble:
    """The gas, the variables that are carried, and those of the file that give the levels."""
    own, path = air.settings, air.settings.initial
    names = (own.variable or own.species, *own.carried)
    with world.together(), open_store(path) as store:
        stored = {name: set(each.dimensions) for name, each in store.variables.items()}
        for name in names:
            store.variable(name)
    settings = EnsembleSettings(files=(path,), variables=names)
    settings, grid, *_ = world.on_root(lambda: recognise(settings, grid))
    ensemble = describe(world, settings, grid, single=True)
    gas = ensemble.fields[0]
    if (
        gas.times is not None
        or not gas.horizontal.grid.metric.spherical
        or gas.depth < 2
        or not gas.vertical
    ):
        raise InputError(
            f"{path}: {gas.name} must have one time, several levels, and positions in degrees; it "
            f"is {ensemble.summary(gas)}. [grid] can name its coordinates."
        )
    plane = {gas.view.spans[axis].dimension for axis in (Y, X)}
    terms = sorted(
        n for n in Levels(ensemble, None).terms - set(names) if plane <= {*stored.get(n, ())}
    )
    return describe(world, replace(settings, variables=(*names, *terms)), grid, single=True)


def _scale(gas: Field, air: UserTransport) -> float:
    """What turns the file's values into mole fractions in the inversion's units."""
    units = re.sub(r"\s*\(?\bdry\b.*", "", gas.units or "").replace("v/v", "1")
    ratio = unit_ratio(units, "1") if declared(units) or units == "1" else None
    if ratio is None:
        raise InputError(
            f"{gas.files[0]}: {gas.name} is {f'in {gas.units!r}' if gas.units else 'without units'}"
            ", but must be a mole fraction or a mass fraction, such as ppb or kg kg-1. Mend it."
        )
    by_mass = "kg" in units or "mass" in (gas.meaning.quantity or "") or units.startswith("g")
    return ratio * air.parts * (AIR / air.molar_mass if by_mass else 1.0)
