"""An ensemble of files: checked against the method, spread over the ranks, loaded as slabs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.background import BackgroundSettings
from hpcda.analysis.local.balance import work
from hpcda.analysis.localization import GAUSSIAN_CUT, LocalizationSettings
from hpcda.arrays import Floats, Ints
from hpcda.config.document import Config
from hpcda.config.method import Choice
from hpcda.errors import InputError, log
from hpcda.experiment.control import one_state
from hpcda.experiment.holdings import Holdings
from hpcda.experiment.levels import Levels, moved
from hpcda.experiment.sources import ObservationSettings
from hpcda.experiment.table_localization import TableLocalization, require_local_method
from hpcda.grids.protocol import Grid
from hpcda.grids.slab import Layout, Slab
from hpcda.grids.subdomains import follow, within_faces
from hpcda.io.meanings.conventions import recognise
from hpcda.io.providers.globe import are_on_globe
from hpcda.io.stores.describe import describe
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.holding import Room, hold_members
from hpcda.io.stores.read import read_members
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from hpcda.io.stores.tiles import on_disk
from hpcda.observations.table import Target
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.world import World
from hpcda.state import transforms
from hpcda.state.masks import mask_land, unify_masks
from hpcda.state.state import State
from hpcda.state.variables import Variable

#: Gives the slabs' values of some variables, as ``read_members`` does.
Reader = Callable[[Ensemble, Sequence[Decomposition]], list[Floats]]


class Domain:
    """Takes ``[ensemble]`` and ``[grid]``, and reads headers and coordinates only. Collective.

    With ``alone``, it is of the one state in those files, and not of the members.
    """

    def __init__(
        self, world: World, config: Config, choice: Choice, alone: tuple[Path, ...] = ()
    ) -> None:
        self.world, self._choice = world, choice
        self._auxiliary: list[Ensemble] = []
        given = config.section("ensemble", EnsembleSettings), config.section("grid", GridSettings)
        given = (one_state(given[0], alone), given[1]) if alone else given
        self.settings, grid, self._convention, companions = world.on_root(lambda: recognise(*given))
        self._grid = grid
        fewest = 1 if alone else choice.cls.fewest_members
        with world.meter.phase["read"]:
            self.ensemble = ensemble = describe(world, self.settings, grid, single=fewest == 1)
            if self._is_observed_on_globe(config):
                self._grid = grid = replace(grid, distances="km")
                self.ensemble = ensemble = describe(world, self.settings, grid, fewest == 1)
        if ensemble.members < fewest:
            raise InputError(
                f"{ensemble.files[0]}: the ensemble has {ensemble.members} members, and "
                f"{choice.name} needs {fewest}. Add members, or choose another analysis.method."
            )
        self.holdings = Holdings(world, ensemble, self.settings, grid, companions)
        self.inputs = [
            *ensemble.inputs,
            *(own for each in companions for p in each for own in on_disk(p)),
        ]
        first = ensemble.grids[0].grid
        self.tiling = within_faces(choice.subdomains.tile(first.shape), first)
        self._spacing = _spacing(first)
        self._levels = Levels(ensemble, choice.optional(LocalizationSettings))
        self._tables = config.tables("observations", ObservationSettings)
        require_local_method(self._tables, choice)
        self._reach = TableLocalization(self._tables, [field.name for field in ensemble.fields])
        if not alone:
            self._warn_of_unlike_variables()
            self._warn_of_short_distances()

    def _is_observed_on_globe(self, config: Config) -> bool:
        """Whether a grid mapping is needed to place the observations, and no setting decides."""
        ensemble, grid = self.ensemble, self._grid
        if not ensemble.grids[0].axes.mapping or grid.distances or grid.x or grid.y:
            return False
        tables = config.tables("observations", ObservationSettings)
        target = ensemble.targets()[ensemble.fields[0].name]
        return self.world.on_root(
            lambda: are_on_globe([t for t in tables if t.file], target, ensemble.members)
        )

    def facts(self) -> dict[str, Any]:
        """For ``hpcda check``."""
        ensemble = self.ensemble
        return {
            "method": self._choice.name,
            "grid": ensemble.grids[0].summary(),
            "convention": self._convention,
            "variables": {field.name: ensemble.summary(field) for field in ensemble.fields},
            "quantities": {field.name: str(field.meaning) for field in ensemble.fields},
            "members": ensemble.members,
            "subdomains": self.tiling.count,
        }

    def targets(self) -> dict[str, Target]:
        """What observations are read and checked against."""
        return {
            name: replace(target, assumed_error=self._choice.assumed_error(name))
            for name, target in self.ensemble.targets().items()
        }

    def add_auxiliary(self, names: Sequence[str]) -> None:
        """Have :meth:`load` also read these variables, which operators need. None is analysed."""
        self._auxiliary = self.holdings.auxiliary(names)

    def auxiliary_fields(self) -> list[Field]:
        """The auxiliary variables of which each member has its own."""
        own = [part for part in self._auxiliary if part.members == self.ensemble.members]
        return [field for part in own for field in part.fields]

    def auxiliary_apart(self) -> list[str]:
        """The auxiliary variables that can change, and lie in files without an analysed one."""
        own = self.ensemble.by_files()
        apart = [f.name for part in self._auxiliary for f in part.fields if f.files not in own]
        return [name for name in apart if not self.holdings.is_fixed(name)]

    def decompose(self, observations: Ints) -> list[Decomposition]:
        """One for each grid, balanced by unmasked columns and each subdomain's observations."""
        world, ensemble, tiling = self.world, self.ensemble, self.tiling
        first = Decomposition(world, tiling)
        if world.size > 1:
            wet, steps = _wet_columns(ensemble, first), self._spacing
            columns = (self._choice.reach / steps[0], self._choice.reach / steps[1])
            first = Decomposition(world, tiling, work(tiling, wet, observations, columns))
        first.warn_if_idle()
        return for_each_grid(ensemble, first)

    def load(self, decompositions: list[Decomposition], room: Room | None = None) -> State:
        """Read the members, with their vertical coordinates.

        Given a ``room``, all members are held in their files' precision, within that room.
        """
        state = _load(self.ensemble, decompositions, room)
        self.load_auxiliary(state, self._auxiliary, room)
        self._levels.attach(state)
        self._reach.mark([slab.layout for slab in state.slabs])
        self._state, self._files = state, self.ensemble.files
        several = state.values[0].shape[-1] > 1
        if several and not self._choice.is_single:
            self._warn_of_copies(state)
        for field in self.ensemble.fields:
            numbers = self.settings.missing_values.get(field.name)
            mask_land(field, state.values, numbers, self.world, "ensemble.missing_values")
            state.missing[field.name] = unify_masks(field, state.values, self.world)
        return state

    def changes_with_forecast(self, in_files: bool) -> bool:
        """Whether a model can move the levels or change an auxiliary variable.

        One that works ``in_files`` can change any variable, and others only the analysed ones.
        """
        if in_files:
            return bool(self._levels.terms or self._auxiliary)
        return not self._levels.terms.isdisjoint(self.settings.variables)

    def follow(self, slabs: Sequence[Slab], files: tuple[Path, ...] | None) -> None:
        """Bring the levels and the auxiliary variables up to date with a forecast.

        ``slabs`` hold the analysed variables. ``files`` are an external model's latest outputs.
        """
        moves = {}
        if files is not None and files != self._files:
            moves, self._files = {self._files: files}, files
            self._auxiliary = [
                replace(part, fields=tuple(moved(field, moves) for field in part.fields))
                for part in self._auxiliary
            ]
            self._reload_auxiliary(read_members)
        self._levels.follow(slabs, moves)

    def follow_held(self, slabs: Sequence[Slab], read: Reader) -> None:
        """As :meth:`follow`, for a model whose members are in memory, where ``read`` gets them."""
        self._reload_auxiliary(read)
        self._levels.follow_held(slabs)

    def level_terms(self) -> list[str]:
        """The members' fields from which levels are computed, and which are not analysed."""
        names = sorted(self._levels.terms.intersection(self.holdings.stored))
        analysed = {field.name for field in self.ensemble.fields}
        return [n for n in names if n not in analysed and not self.holdings.is_fixed(n)]

    def _reload_auxiliary(self, read: Reader) -> None:
        """Give the auxiliary slabs new values. The slabs stay, since operators refer to them."""
        slabs = iter(self._state.auxiliary)
        for part in self._auxiliary:
            own = [next(slabs) for _ in part.grids]
            if part.members == self.ensemble.members:
                values = read(part, [slab.layout.decomposition for slab in own])
                for field in part.fields:
                    self._mask_missing(field, values)
                for slab, new in zip(own, values, strict=True):
                    slab.values = new

    def _mask_missing(self, variable: Variable, values: list[Floats]) -> None:
        if numbers := self.settings.missing_values.get(variable.name):
            mask_land(variable, values, numbers, self.world, "ensemble.missing_values")

    def load_auxiliary(
        self, state: State, parts: Sequence[Ensemble], room: Room | None = None
    ) -> None:
        """Read the variables that are not analysed into a state, in place of any that it has."""
        state.auxiliary = []
        for part in parts:
            owners = [follow(state.decompositions[0], own.grid) for own in part.grids]
            read = _load(part, owners, room if part.members > 1 else None)
            for name, variable in read.variables.items():
                self._mask_missing(variable, read.values)
                state.variables[name] = replace(variable, slab=len(state.auxiliary) + variable.slab)
            state.auxiliary += read.slabs

    def _warn_of_copies(self, state: State) -> None:
        same = all(map(transforms.members_agree, state.values))
        if self.world.reduce(int(same), "min") and not self._choice.inflation.adds:
            log.warning(
                "the members are all the same, so %s can correct nothing. `hpcda perturb` makes an "
                "ensemble from one file.",
                self._choice.name,
            )

    def _warn_of_short_distances(self) -> None:
        grid, background = self.ensemble.grids[0].grid, self._choice.optional(BackgroundSettings)
        steps = [step for step, n in zip(self._spacing, grid.shape, strict=True) if n > 1]
        scale = background.shortest_scale if background else 0
        reaches = {
            "[localization]": self._choice.reach,
            "background.length_scale": GAUSSIAN_CUT * scale,
            "observations.radius": min((t.radius for t in self._tables if t.radius), default=0),
        }
        for name, reach in reaches.items():
            if steps and 0 < reach < min(steps) / 2:
                units = "km" if grid.metric.spherical else "in the grid's units"
                log.warning(
                    f"{name} reaches {reach:g}, but the grid's points are about {min(steps):.3g} "
                    f"apart, so an observation corrects little or nothing. Distances are {units}."
                )

    def _warn_of_unlike_variables(self) -> None:
        size = self._choice.inflation.additive
        units = {field.units for field in self.ensemble.fields}
        if size and not isinstance(size, dict) and len(units) > 1:
            log.warning(
                "inflation.additive adds noise of one size to variables of different units. "
                "Give each its own, as in additive = { t = 0.3, q = 0.0003 }."
            )


def for_each_grid(ensemble: Ensemble, first: Decomposition) -> list[Decomposition]:
    """The first grid's decomposition, and the same owners on the staggered grids."""
    return [first, *(follow(first, other.grid) for other in ensemble.grids[1:])]


def _wet_columns(ensemble: Ensemble, even: Decomposition) -> Ints:
    """The columns of each subdomain in which the first member has a value."""
    values = read_members(ensemble, for_each_grid(ensemble, even), members=1)[0]
    wet = even.columns[~np.isnan(values).all(axis=(2, 3)).ravel()]
    counts = np.bincount(even.tiling.subdomain(wet), minlength=even.tiling.count)
    return even.world.reduce(counts, "sum").reshape(even.tiling.counts)


def _spacing(grid: Grid) -> tuple[float, float]:
    """The typical distance between neighbouring columns along y and along x."""
    (ny, nx), steps = grid.shape, []
    sample = np.linspace(0, ny * nx - 1, min(ny * nx, 1001)).astype(np.int64)
    for stride, has_next in ((nx, sample // nx < ny - 1), (1, sample % nx < nx - 1)):
        pairs = (sample[has_next], sample[has_next] + stride)
        gaps = grid.metric.distance(*(grid.metric.embed(*grid.coordinates(c)) for c in pairs))
        steps.append(float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0)
    return steps[0], steps[1]


def _load(ensemble: Ensemble, decompositions: list[Decomposition], room: Room | None) -> State:
    if room:
        read = hold_members(ensemble, decompositions, room)
    else:
        read = read_members(ensemble, decompositions)
    slabs = []
    for slab, values in enumerate(read):
        names = np.full(ensemble.rows(slab), "", object)
        for field in ensemble.fields:
            if field.slab == slab:
                names[field.rows] = field.name
        layout = Layout(ensemble.grids[slab].grid, decompositions[slab], None, tuple(names))
        own = (field for field in ensemble.fields if field.slab == slab)
        layout.logarithmic = tuple(field.rows for field in own if field.logarithmic)
        slabs.append(Slab(layout, values))
    return State(slabs, {field.name: field for field in ensemble.fields})
