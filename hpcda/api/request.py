"""The settings and the members of one call, checked and laid out on subdomains."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcda.api.arguments import digest, reals
from hpcda.api.grid import Grid
from hpcda.api.observations import Observations, checked
from hpcda.arrays import Array, Ints
from hpcda.config.document import Config
from hpcda.config.method import choose_method
from hpcda.errors import InputError
from hpcda.grids.slab import Layout, Slab
from hpcda.observations.quality import OutlierSettings
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.route import Route
from hpcda.parallel.world import World
from hpcda.schema import fold_keys


class Request:
    """One rank's settings and members, checked. Building one does not communicate."""

    def __init__(
        self, config: Config, ensemble: ArrayLike, grid: Grid | None, region: Any, ranks: int
    ) -> None:
        self.choice = choose_method(config)
        self.threshold = config.section("quality", OutlierSettings).outlier_threshold
        config.finish("analyse")
        if getattr(self.choice.sections.get("inflation"), "previous", None):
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
        self._columns = columns.ravel()
        self._values = values.reshape(columns.size, self.rows, self.members)
        self.tiling = self.choice.subdomains.tile(grid._ordered.grid.shape)
        self.form = (grid._digest, self.rows, self.members)

    def observations(self, given: Observations | None) -> dict[str, Array]:
        """As arrays. Those that need no place, and have none, stand at the first column."""
        choice, grid = self.choice, self.grid
        everywhere = "localization" in choice.sections and math.isinf(choice.reach)
        everywhere &= getattr(choice.subdomains, "observations", "") != "disjoint"
        placeless = everywhere and getattr(given, "predicted", None) is not None
        placeless = placeless and getattr(given, "x", None) is getattr(given, "y", None) is None
        needs = set() if placeless else {"x", "y"} if grid._needs_y else {"x"}
        if len(grid.shape) == 1 and not grid._needs_y and getattr(given, "y", None) is not None:
            raise InputError("Observations.y has no effect, since the grid is a line. Remove it.")
        own = checked(given, self.rows, self.members, grid._levels, needs)
        first = grid._ordered.grid.coordinates(np.zeros(len(own["value"]), np.int64))
        return own | {name: c for name, c in zip("yx", first, strict=True) if name not in needs}

    def distribute(self, world: World) -> tuple[Slab, Route, Ints]:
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
        layout = Layout(
            self.grid._ordered.grid, decomposition, None if levels is None else levels[None]
        )
        return Slab(layout, values.reshape(*box.shape, self.rows, self.members)), route, places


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
