"""An ensemble of files: checked against the method, spread over the ranks, loaded as slabs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcda.analysis.local.balance import work
from hpcda.analysis.localization import GAUSSIAN_CUT
from hpcda.arrays import Floats, Ints
from hpcda.config.document import Config
from hpcda.config.method import Choice
from hpcda.errors import InputError, log
from hpcda.grids.protocol import Grid
from hpcda.grids.slab import Layout, Slab
from hpcda.io.stores.describe import describe
from hpcda.io.stores.levels import read_levels
from hpcda.io.stores.model import Ensemble, Field
from hpcda.io.stores.read import read_members
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from hpcda.io.stores.view import LEVEL, TIME
from hpcda.io.units import unit_ratio
from hpcda.observations.operators import Quantity
from hpcda.observations.table import Target
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.world import World
from hpcda.state import transforms
from hpcda.state.masks import mask_land


@dataclass(eq=False)
class State:
    """This rank's share of the members, and where each variable stands in it."""

    slabs: list[Slab]
    quantities: dict[str, Quantity]

    @property
    def values(self) -> list[Floats]:
        return [slab.values for slab in self.slabs]

    @property
    def decompositions(self) -> list[Decomposition]:
        return [slab.layout.decomposition for slab in self.slabs]


class Domain:
    """Takes ``[ensemble]`` and ``[grid]``, and reads headers and coordinates only. Collective."""

    def __init__(self, world: World, config: Config, choice: Choice) -> None:
        self.world, self._choice = world, choice
        self.settings = config.section("ensemble", EnsembleSettings)
        grid, fewest = config.section("grid", GridSettings), choice.cls.fewest_members
        with world.meter.phase["read"]:
            self.ensemble = ensemble = describe(world, self.settings, grid, single=choice.is_single)
        if ensemble.members < fewest:
            raise InputError(
                f"{ensemble.files[0]}: the ensemble has {ensemble.members} members, and "
                f"{choice.name} needs {fewest}. Add members, or choose another analysis.method."
            )
        self.tiling = choice.subdomains.tile(ensemble.grids[0].grid.shape)
        self._spacing = _spacing(ensemble.grids[0].grid)
        self._warn_of_unlike_variables()
        self._warn_of_short_distances()

    def facts(self) -> dict[str, Any]:
        """For ``hpcda check``."""
        ensemble = self.ensemble
        return {
            "method": self._choice.name,
            "grid": ensemble.grids[0].summary(),
            "variables": {field.name: ensemble.summary(field) for field in ensemble.fields},
            "members": ensemble.members,
            "subdomains": self.tiling.count,
        }

    def targets(self) -> dict[str, Target]:
        """What observations are read and checked against."""
        return {
            name: replace(target, assumed_error=self._choice.assumed_error(name))
            for name, target in self.ensemble.targets().items()
        }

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

    def load(self, decompositions: list[Decomposition], members: int | None = None) -> State:
        """Read the members, or the first few, with their vertical coordinates."""
        state = _load(self.ensemble, decompositions, self.settings, members)
        several = state.values[0].shape[-1] > 1
        if several and not self._choice.is_single:
            self._warn_of_copies(state)
        for field in self.ensemble.fields:
            numbers = self.settings.missing_values.get(field.name)
            # The first of many members cannot tell land from a dry day.
            if numbers is not None or members is None:
                mask_land(field, state.values, numbers, self.world, "ensemble.missing_values")
        return state

    def _warn_of_copies(self, state: State) -> None:
        same = all(map(transforms.members_agree, state.values))
        if self.world.reduce(int(same), "min") and not self._choice.sections["inflation"].adds:
            log.warning(
                "the members are all the same, so %s can correct nothing. `hpcda perturb` makes an "
                "ensemble from one file.",
                self._choice.name,
            )

    def _warn_of_short_distances(self) -> None:
        grid, background = self.ensemble.grids[0].grid, self._choice.sections.get("background")
        steps = [step for step, n in zip(self._spacing, grid.shape, strict=True) if n > 1]
        scale = getattr(background, "length_scale", None) or 0
        reaches = {
            "[localization]": self._choice.reach,
            "background.length_scale": GAUSSIAN_CUT * scale,
        }
        for name, reach in reaches.items():
            if steps and 0 < reach < min(steps) / 2:
                units = "km" if grid.metric.spherical else "in the grid's units"
                log.warning(
                    f"{name} reaches {reach:g}, but the grid's points are about {min(steps):.3g} "
                    f"apart, so an observation corrects little or nothing. Distances are {units}."
                )

    def _warn_of_unlike_variables(self) -> None:
        ensemble, sections = self.ensemble, self._choice.sections
        for field in ensemble.fields:
            apart = field.view.shape[LEVEL] > 1 and np.isnan(_level_scale(field, ensemble))
            if apart and getattr(sections.get("localization"), "vertical_radius", None):
                log.warning(
                    "%s is %s, unlike the first variable with levels, so it is not localized "
                    "vertically.",
                    *(field.name, ensemble.summary(field)),
                )
        adds = "inflation" in sections and sections["inflation"].adds
        if adds and len({field.units for field in ensemble.fields}) > 1:
            log.warning(
                "inflation.additive adds noise of one size to variables of different units. "
                "inflation.relax_spread or inflation.adaptive would scale with each."
            )


def for_each_grid(ensemble: Ensemble, first: Decomposition) -> list[Decomposition]:
    """The first grid's decomposition, and the same owners on the staggered grids."""
    return [first, *(first.stretched(other.grid.shape) for other in ensemble.grids[1:])]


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


def _load(
    ensemble: Ensemble,
    decompositions: list[Decomposition],
    settings: EnsembleSettings,
    members: int | None,
) -> State:
    by_column = read_levels(ensemble, decompositions, settings)
    quantities = {}
    for field in ensemble.fields:
        vertical = field.vertical
        quantities[field.name] = Quantity(
            field.slab,
            field.row,
            levels=by_column.get(field.name, vertical.points if vertical else None),
            pressure=vertical is not None and vertical.kind == "pressure",
            times=field.times,
            level_scale=_level_scale(field, ensemble),
        )
    slabs = []
    for slab, values in enumerate(read_members(ensemble, decompositions, members)):
        levels = _row_levels(ensemble, quantities, slab, decompositions[slab].box.size)
        names = np.full(ensemble.rows(slab), "", object)
        for field in ensemble.fields:
            if field.slab == slab:
                names[field.rows] = field.name
        layout = Layout(ensemble.grids[slab].grid, decompositions[slab], levels, tuple(names))
        slabs.append(Slab(layout, values))
    return State(slabs, quantities)


def _level_scale(field: Field, ensemble: Ensemble) -> float:
    """What turns a field's levels into those of the first variable that has several; else NaN."""
    layered = sorted(ensemble.fields, key=lambda other: other.view.shape[LEVEL] < 2)
    main, own = next((other.vertical for other in layered if other.vertical), None), field.vertical
    if main is None or own is None or own.kind != main.kind:
        return np.nan
    if own.kind == "other" and own.units is None:  # level numbers: only stagger may differ
        return 1.0 if own.name.split("_stag")[0] == main.name.split("_stag")[0] else np.nan
    return unit_ratio(own.units, main.units) or np.nan


def _row_levels(
    ensemble: Ensemble, quantities: dict[str, Quantity], slab: int, columns: int
) -> Floats | None:
    """:attr:`Layout.levels` of one slab."""
    placed = [
        (field, levels, quantity.level_scale)
        for field, quantity in zip(ensemble.fields, quantities.values(), strict=True)
        if field.slab == slab
        and (levels := quantity.levels) is not None
        and np.isfinite(quantity.level_scale)
    ]
    if not placed:
        return None
    by_column = any(levels.ndim > 1 for _, levels, _ in placed)
    result = np.full((columns if by_column else 1, ensemble.rows(slab)), np.nan)
    for field, levels, scale in placed:
        times, depth = field.view.shape[TIME], field.view.shape[LEVEL]
        flat = np.tile(levels, times) if levels.ndim == 1 else levels.reshape(-1, times * depth)
        result[:, field.rows] = flat * scale
    return result
