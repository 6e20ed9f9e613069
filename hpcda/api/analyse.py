"""One analysis of arrays in memory."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpcda.analysis.filters import EnsembleMethod
from hpcda.analysis.protocol import Method
from hpcda.api.arguments import digest, reals
from hpcda.api.grid import Grid
from hpcda.api.observations import Observations, checked, observe
from hpcda.arrays import Array, Floats, Ints
from hpcda.config.document import Config
from hpcda.config.method import choose_method
from hpcda.errors import InputError, RunError
from hpcda.grids.slab import Layout, Slab
from hpcda.observations.quality import OutlierSettings
from hpcda.observations.table import Status
from hpcda.parallel.borrow import borrowed
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.route import Route
from hpcda.parallel.world import World
from hpcda.schema import convert, fold_keys

_Index = slice | Sequence[int] | NDArray[np.integer]
_STATUS_NAMES = np.array([status.name.lower() for status in Status])


@dataclass(frozen=True, eq=False)
class Analysis:
    """What :func:`analyse` returns on one rank."""

    #: The analysed members, shaped like those that were given.
    ensemble: NDArray[np.floating]
    #: For each of this rank's observations, in its order: "used", or why it was not.
    status: NDArray[np.str_]
    #: The prior members' mean and standard deviation at each; NaN where they have none.
    prior_mean: NDArray[np.float64]
    prior_spread: NDArray[np.float64]
    cycle: int
    _memory: Any = field(default=None, repr=False)

    @property
    def used(self) -> NDArray[np.bool_]:
        """Whether each observation was assimilated."""
        return np.asarray(self.status == "used")


def analyse(
    ensemble: ArrayLike,
    observations: Observations | None,
    grid: Grid | None = None,
    *,
    method: str,
    comm: Any = None,
    region: _Index | tuple[_Index, ...] | None = None,
    seed: int = 0,
    cycle: int | None = None,
    previous: Analysis | None = None,
    out: NDArray[np.floating] | None = None,
    **tables: Mapping[str, Any],
) -> Analysis:
    """Assimilate observations into an ensemble ``([y,] x, [rows,] members)``.

    A value that is NaN in any member is left as it is. Without a ``grid``, the first axis is a
    line with x = 0, 1, 2 and so on. ``tables`` are those of a configuration file, such as
    ``localization={"radius": 5}``.

    With an mpi4py communicator the call is collective. Each rank gives ``whole[region]`` and any
    share of the observations, and the result has the same bits as on one rank.

    ``cycle`` and ``seed`` key the random numbers. In a loop, pass the last result as
    ``previous``: it counts the cycles, and carries what a filter learns between them.
    No argument is changed but ``out``, which receives the members and may be ``ensemble``.

    Raises InputError for bad arguments and RunError if the analysis breaks down, on every rank.
    """
    with borrowed(comm) as world:
        with world.together():
            request = _Request(_config(method, seed, tables), ensemble, grid, region, world.size)
            own = request.observations(observations)
            cycle = _cycle(cycle, previous)
            _check_out(out, request.shape)
        _require_agreement(world, request, cycle, own)
        slab, route, places = request.distribute(world)
        observed, fate = observe(own, slab, request.threshold)
        analyser = request.choice.build(slab.values.shape[-1], [slab.layout])
        key = (request.choice.name, request.form, tuple(slab.layout.decomposition.box))
        with world.together():
            _recall(analyser, previous, key)
        wet = np.isfinite(slab.entries).all(axis=1)
        with world.together():  # a method breaks down only after its exchanges
            analyser.analyse([slab], observed, cycle)
            if not np.isfinite(slab.entries.sum(axis=1)[wet]).all():
                raise RunError("the analysis is not finite. Look for fill values in the input.")
        by_column = slab.values.reshape(-1, *slab.values.shape[2:])
        result = route.reply(by_column[places]).reshape(request.shape)
    if out is not None:
        out[...] = np.ma.masked_invalid(result) if np.ma.isMaskedArray(out) else result
    # Other methods keep covariances, which hold only if their own model has advanced them.
    learns = isinstance(analyser, EnsembleMethod) and (analyser.fields or analyser.notes)
    memory = (key, analyser.fields, analyser.notes) if learns else None
    members = result if out is None else out
    return Analysis(members, _STATUS_NAMES[fate.status], *fate[1:], cycle, memory)


class _Request:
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


def _config(method: str, seed: int, tables: Mapping[str, Any]) -> Config:
    for name, table in tables.items():
        if not isinstance(table, Mapping):
            raise InputError(
                f"{name} is no argument of analyse, and no table of settings. Write settings as "
                'in localization={"radius": 5}.'
            )
    document = fold_keys(_plain({**tables, "seed": seed}), "")
    if "method" in document.setdefault("analysis", {}):
        raise InputError("the method is given twice. Remove it from the table `analysis`.")
    document["analysis"]["method"] = method
    return Config(Path("analyse"), document)


def _plain(value: Any) -> Any:
    """As TOML would hold it: no NumPy types, and no key whose value is None."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _cycle(cycle: int | None, previous: Analysis | None) -> int:
    if previous is not None and not isinstance(previous, Analysis):
        raise InputError(f"previous must be an hpcda.Analysis, not {type(previous).__name__}.")
    if cycle is None:
        return 0 if previous is None else previous.cycle + 1
    number: int = convert(int, _plain(cycle), "cycle")
    if not 0 <= number < 2**31:
        raise InputError(f"cycle must be from 0 to {2**31 - 1}, not {number}.")
    return number


def _check_out(out: Any, shape: tuple[int, ...]) -> None:
    if out is None:
        return
    fits = isinstance(out, np.ndarray) and out.shape == shape and out.dtype.kind == "f"
    if not fits or not out.flags.writeable:
        raise InputError(f"out must be a writable array of floats, of the shape {shape}.")


def _require_agreement(world: World, request: _Request, cycle: int, own: dict[str, Floats]) -> None:
    if world.size == 1:
        return
    facts = {
        "settings and seed": request.settings,
        "grid": request.form[0],
        "numbers of rows and members": request.form[1:],
        "cycle": cycle,
    }
    share = digest(*own.values()) if np.isfinite(own["value"]).any() else None
    everyone = world.collect((facts, share))
    for rank, (theirs, _) in enumerate(everyone):
        for name, value in theirs.items():
            if value != everyone[0][0][name]:
                raise InputError(f"ranks 0 and {rank} differ in the {name}. Give all the same.")
    if share is not None and all(theirs == share for _, theirs in everyone):
        raise InputError(
            f"every rank gives the same observations, so each would count {world.size} times. "
            "Give each on one rank only, as by passing None on all ranks but the first."
        )


def _recall(analyser: Method, previous: Analysis | None, key: object) -> None:
    if previous is None or previous._memory is None:
        return
    made_for, fields, notes = copy.deepcopy(previous._memory)
    if made_for != key:
        raise InputError(
            "previous comes from another method, grid, ensemble size or number of ranks. Leave "
            "it out and give cycle instead."
        )
    analyser.fields.update(fields)
    analyser.notes.update(notes)
