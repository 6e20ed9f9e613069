"""The settings and the members of one call, checked and laid out on subdomains."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcda.analysis.localization import (
    LocalizationSettings,
    has_automatic_radius,
    is_disjoint,
    log_pressure,
)
from hpcda.api.arguments import digest, reals
from hpcda.api.grid import Grid
from hpcda.api.observations import Observations, as_table, checked
from hpcda.arrays import Array, Floats, Ints
from hpcda.config.document import Config
from hpcda.config.method import choose_method
from hpcda.errors import InputError
from hpcda.grids.slab import Layout, Slab
from hpcda.observations.operators.registry import build_operators
from hpcda.observations.placement import locate, route_to_owners
from hpcda.observations.quality import QualitySettings, note_idle_boxes
from hpcda.observations.sets import TableSet
from hpcda.observations.table import Catalogue, Kind, Target
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.route import Route
from hpcda.parallel.world import World
from hpcda.schema import fold_keys
from hpcda.state.state import State
from hpcda.state.transforms import not_finite
from hpcda.state.variables import Variable

#: What messages and statistics call the members' values.
VARIABLE = "ensemble"


class Request:
    """One rank's settings and members, checked. Building one does not communicate."""

    def __init__(
        self, config: Config, ensemble: ArrayLike, grid: Grid | None, region: Any, ranks: int
    ) -> None:
        self.choice = choose_method(config)
        self.quality = config.section("quality", QualitySettings)
        config.finish("analyse")
        if self.choice.inflation.previous:
            raise InputError("inflation.previous is for files. Pass the last result as previous.")
        self.settings = digest(config.resolved())
        values = reals("ensemble", ensemble)
        if ranks > 1 and (grid is None or region is None):
            raise InputError("with several ranks, give the whole grid and each rank's region.")
        if grid is None:
            grid = Grid(x=np.arange(max(1, len(np.atleast_1d(values)))))
        if not isinstance(grid, Grid):
            raise InputError(f"grid must be an hpcda.Grid, not {type(grid).__name__}.")
        self.grid, self.shape, axes = grid, values.shape, len(grid.shape)
        columns = grid._columns((slice(None),) * axes if region is None else region)
        if values.shape[:axes] != columns.shape or values.ndim - axes not in (1, 2):
            points = ", ".join(map(str, columns.shape))
            raise InputError(
                f"ensemble has the shape {values.shape}, but must be ({points}, members) or "
                f"({points}, rows, members). The members come last."
            )
        self.rows, self.members = (1, *values.shape[axes:])[-2:]
        if self.members < self.choice.cls.fewest_members or not self.rows:
            raise InputError(
                f"ensemble has {self.rows} rows and {self.members} members, along its last axis; "
                f"{self.choice.name} needs 1 and {self.choice.cls.fewest_members}."
            )
        if np.isinf(values).any():
            place = tuple(np.argwhere(np.isinf(values))[0].tolist())
            raise InputError(f"ensemble{list(place)} is infinite. Mark missing values with NaN.")
        if grid._levels is not None and len(grid._levels) != self.rows:
            raise InputError(f"the grid has {len(grid._levels)} levels for {self.rows} rows.")
        localization = self.choice.optional(LocalizationSettings)
        self._logarithmic = localization is not None and localization.in_log_pressure
        if self._logarithmic and (grid._levels is None or (grid._levels < 0).any()):
            raise InputError("log-pressure localization needs pressures as the grid's levels.")
        self._columns = columns.ravel()
        self._values = values.reshape(columns.size, self.rows, self.members)
        self.tiling = self.choice.subdomains.tile(grid._ordered.grid.shape)
        self.form = (grid._digest, self.rows, self.members)

    def observations(self, given: Observations | None) -> dict[str, Array]:
        """As arrays. Those that need no place, and have none, stand at the first column."""
        choice, grid = self.choice, self.grid
        everywhere = choice.optional(LocalizationSettings) is not None
        everywhere &= math.isinf(choice.reach) and not is_disjoint(choice)
        everywhere &= not has_automatic_radius(choice)
        placeless = everywhere and getattr(given, "predicted", None) is not None
        placeless = placeless and getattr(given, "x", None) is getattr(given, "y", None) is None
        needs = set() if placeless else {"x", "y"} if grid._needs_y else {"x"}
        if len(grid.shape) == 1 and not grid._needs_y and getattr(given, "y", None) is not None:
            raise InputError("Observations.y has no effect, since the grid is a line. Remove it.")
        own = checked(given, self.rows, self.members, grid._levels, needs)
        first = grid._ordered.grid.coordinates(np.zeros(len(own["value"]), np.int64))
        return own | {name: c for name, c in zip("yx", first, strict=True) if name not in needs}

    def distribute(self, world: World) -> tuple[State, Route, Ints]:
        """A copy of the members on our subdomains, its route and each arrival's place in it."""
        decomposition, levels = Decomposition(world, self.tiling), self.grid._levels
        box, route = decomposition.box, Route(world, decomposition.owner(self._columns))
        places = decomposition.local(route.send(self._columns))
        held = np.bincount(places, minlength=box.size)
        none, several = world.reduce([(held == 0).sum(), (held > 1).sum()], "sum")
        if none or several:
            raise InputError(
                f"the regions must hold each point of the grid once, but {none} points are in "
                f"none and {several} in several. Leave the halos out."
            )
        values = np.empty((box.size, self.rows, self.members))
        values[places] = route.send(self._values)
        levels = None if levels is None else self._localized(levels[None])
        layout = Layout(
            self.grid._ordered.grid, decomposition, levels, in_log_pressure=self._logarithmic
        )
        slab = Slab(layout, values.reshape(*box.shape, self.rows, self.members))
        variable = Variable(name=VARIABLE, rows=slice(0, self.rows))
        missing = {VARIABLE: (not_finite(variable, [slab.values]), 0)}
        return State([slab], {VARIABLE: variable}, missing=missing), route, places

    def observe(self, own: dict[str, Array], state: State) -> tuple[TableSet, Route]:
        """The observations of this rank's subdomains, and the route that has brought them."""
        layout, levelled = state.slabs[0].layout, self.grid._levels is not None
        spherical, world = layout.grid.metric.spherical, state.world
        target = Target(None, spherical, "y", "x", None, assumed_error=self.choice.assumed_error())
        catalogue = Catalogue((), (Kind("observations", VARIABLE, 0),), {VARIABLE: target})
        table = as_table(world, own, levelled, spherical)
        note_idle_boxes(world, table, self.quality)
        locate(table, catalogue, [layout.grid], {VARIABLE: 0})
        if levelled:
            table.place.level[:] = self._localized(table.level)
        route = route_to_owners(table, layout.decomposition)
        table = table.map(route.send)
        operators = build_operators(table, catalogue, state, {}, np.arange(len(table)))
        return TableSet(table, catalogue, operators, layout, self.quality), route

    def _localized(self, levels: Floats) -> Floats:
        """Levels in the coordinate of vertical localization."""
        return log_pressure(levels) if self._logarithmic else levels


def configuration(method: str, seed: int, tables: Mapping[str, Any]) -> Config:
    for name, table in tables.items():
        if not isinstance(table, Mapping):
            raise InputError(
                f"{name} is no argument of analyse, and no table of settings. Write settings as "
                'in localization={"radius": 5}.'
            )
    document = fold_keys(plain({**tables, "seed": seed}), "")
    if "method" in document.setdefault("analysis", {}):
        raise InputError("the method is given twice. Remove it from the table `analysis`.")
    document["analysis"]["method"] = method
    return Config(Path("analyse"), document)


def plain(value: Any) -> Any:
    """As TOML would hold it: no NumPy types, and no key whose value is None."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
