"""Make a first ensemble from one model file, by adding correlated noise."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcda._kernels import rows as kernels
from hpcda.arrays import Floats
from hpcda.config.document import Config
from hpcda.errors import InputError, log, suggest
from hpcda.experiment.domain import for_each_grid
from hpcda.grids.noise import noise
from hpcda.grids.slab import Layout
from hpcda.grids.subdomains import within_faces
from hpcda.io.output import writing
from hpcda.io.results.folder import Results
from hpcda.io.stores.describe import describe
from hpcda.io.stores.ensemble import Field
from hpcda.io.stores.formats import format_of
from hpcda.io.stores.hyperslabs import LEVEL
from hpcda.io.stores.members import write_members
from hpcda.io.stores.read import read_members
from hpcda.io.stores.restarts import moved
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from hpcda.io.stores.tiles import MARK, is_tiled, on_disk
from hpcda.parallel import memory
from hpcda.parallel.decomposition import Decomposition, Tiling
from hpcda.parallel.random import Random
from hpcda.parallel.world import World
from hpcda.schema import SettingError, setting
from hpcda.state import transforms
from hpcda.state.masks import mask_land


@dataclass(frozen=True, kw_only=True)
class PerturbSettings:
    """``[perturb]``"""

    file: Path = setting("The model's file, which becomes the members' mean.")
    size: int = setting("The number of members.", at_least=2, at_most=100_000)
    error: dict[str, float] = setting(
        "The standard deviation for each variable that is perturbed, as { t = 1.0 }."
    )
    length_scale: float = setting(
        "The horizontal length scale L of the noise, which correlates as exp(-d² / 2L²) at a "
        "distance d. It is in km on the sphere, and otherwise in the grid's units. 0 gives white "
        "noise.",
        at_least=0,
    )
    vertical_length_scale: float | None = setting(
        "The length scale of the noise's Gaussian correlation in the vertical, counted in levels. "
        "Default: all levels share one pattern.",
        None,
        at_least=0,
    )
    relative: tuple[str, ...] = setting(
        "Variables that are multiplied by a positive factor of mean 1, so that they keep their "
        "sign. Their `error` is that of its logarithm.",
        (),
    )
    bounds: dict[str, tuple[float, ...]] = setting(
        "The [lowest, highest] value of each variable, to which the members are clipped.", {}
    )
    missing_values: dict[str, tuple[float, ...]] = setting(
        "For each variable, the numbers that get no noise, such as { temp = 0 } for land.", {}
    )
    select: dict[str, int | str] = setting(
        'The part of the file to perturb: an index or "start:stop" for each dimension, counted '
        "from 0.",
        {},
    )

    def __post_init__(self) -> None:
        if not self.error:
            raise SettingError("error", "is empty. Name the variables, as { t = 1.0 }.")
        for name, error in self.error.items():
            if not 0 < error < math.inf:
                raise SettingError(f"error.{name}", f"must be above 0, not {error}.")
        for key in ("relative", "bounds", "missing_values"):
            for name in getattr(self, key):
                if name not in self.error:
                    advice = suggest(name, self.error)
                    raise SettingError(key, f"names {name!r}, which is not perturbed. {advice}")
        self.ensemble()

    def ensemble(self) -> EnsembleSettings:
        """The file as an ensemble of one."""
        return EnsembleSettings(
            files=(self.file,),
            variables=tuple(self.error),
            select={**self.select},
            bounds=self.bounds,
        )


class Perturb:
    """``hpcda perturb``. The constructor reads only the file's header. Collective."""

    def __init__(self, world: World, config: Config) -> None:
        self.world, self.config, self.seed = world, config, config.seed
        self.settings = settings = config.section("perturb", PerturbSettings)
        grid = config.section("grid", GridSettings)
        try:
            self.source = describe(world, settings.ensemble(), grid, single=True)
        except InputError as error:  # the reader speaks of the table that it usually serves
            said = str(error).replace("ensemble.files", "perturb.file")
            said = said.replace("ensemble.variables", "perturb.error")
            raise InputError(said.replace("ensemble.select", "perturb.select")) from None
        self.inputs, files = self.source.inputs, self.source.files
        if len(files) > 1:
            raise SettingError("perturb.file", f"matches {len(files)} files. Name one.")
        ending = f".tile{MARK}" * is_tiled(files[0]) + format_of(self.inputs[0]).ending
        self._names = [Path(f"member_{number:03d}{ending}") for number in range(settings.size)]
        #: The files that are written under members/.
        self.written = [own for name in self._names for own in on_disk(name, like=files[0])]
        self._warn_of_distances(grid)
        layered = any(field.view.shape[LEVEL] > 1 for field in self.source.fields)
        if settings.vertical_length_scale is not None and not layered:
            problem = "has no effect, because no variable has several levels. Remove it."
            raise SettingError("perturb.vertical_length_scale", problem)
        values = sum(math.prod(field.view.shape) for field in self.source.fields)
        memory.require_room(self.inputs[0], values, 2 * settings.size, memory.capacity(world))

    def _warn_of_distances(self, grid: GridSettings) -> None:
        """Warn where a length that was meant in km would be taken in other units."""
        horizontal, scale = self.source.grids[0], self.settings.length_scale
        if not scale or horizontal.axes.spherical or grid.x or grid.y or grid.distances:
            return
        if horizontal.axes.mapping:
            log.warning(
                f"perturb.length_scale is in the units of {horizontal.axes.x.name}. Set "
                'grid.distances = "km" for kilometres on the globe, or "grid" to confirm this.'
            )
        elif "x" in horizontal.indices:
            log.warning(
                f"{self.inputs[0]} gives no positions, so perturb.length_scale counts points along "
                f"{horizontal.axes.x.name}. Name a file of positions as grid.file, or confirm this "
                f'with grid.x = "{horizontal.axes.x.name}".'
            )

    def check(self) -> dict[str, Any]:
        """Facts to print."""
        return {
            "grid": self.source.grids[0].summary(),
            "variables": {field.name: self.source.summary(field) for field in self.source.fields},
            "members": self.settings.size,
        }

    def run(self, results: Results) -> dict[str, Any]:
        """Write members/member_000.nc and on, in the file's own format. Returns the summary."""
        world, source, size = self.world, self.source, self.settings.size
        grid = source.grids[0].grid
        first = Decomposition(world, within_faces(Tiling(grid.shape, (8, 8)), grid))
        decompositions = for_each_grid(source, first)
        with world.meter.phase["read"]:
            slabs = read_members(source, decompositions)
        for field in source.fields:
            numbers = self.settings.missing_values.get(field.name)
            mask_land(field, slabs, numbers, world, "perturb.missing_values")
        slabs = [np.repeat(one, size, axis=3) for one in slabs]
        clipped = {}
        for field in source.fields:
            layout = Layout(source.grids[field.slab].grid, decompositions[field.slab])
            self._perturb(field, layout, field.within(slabs[field.slab]))
            if count := int(world.reduce(transforms.clip(field, slabs), "sum")):
                log.warning("%d values of %s left its bounds; they are clipped.", count, field.name)
                clipped[field.name] = count
        with world.meter.phase["write"]:
            # Each member is written as a copy of its own input, so each gets a link to the one.
            links = [results.path(f".links/{name}") for name in self._names]
            world.on_root(lambda: self._link(links))
            write_members(moved(source, links), decompositions, slabs, results.path("members"))
        return {"members": size, "variables": dict(self.settings.error), "clipped": clipped}

    def _perturb(self, field: Field, layout: Layout, values: Floats) -> None:
        """In place, on (member, time, level, y, x). Every time gets the same noise."""
        settings, (members, _, levels, ny, nx) = self.settings, values.shape
        random = Random(self.seed, f"perturbations of {field.name}")
        weights = _vertical_weights(levels, settings.vertical_length_scale)
        draws = np.zeros((levels, ny * nx, members))
        for number, column in enumerate(weights.T):
            pattern = noise(layout, random, number, members, settings.length_scale)
            for level in np.flatnonzero(column):
                draws[level] += column[level] * pattern
        flat = draws.reshape(-1, members)
        flat *= settings.error[field.name]
        shaped = draws.reshape(1, levels, ny, nx, members).transpose(4, 0, 1, 2, 3)
        if field.name in settings.relative:
            np.exp(flat, out=flat)
            flat /= kernels.moments(flat)[0][:, None]
            values *= shaped
        else:
            flat -= kernels.moments(flat)[0][:, None]
            values += shaped

    def _link(self, links: list[Path]) -> None:
        source = self.source.files[0]
        for link in links:
            for own, file in zip(on_disk(link, like=source), on_disk(source), strict=True):
                with writing(own):
                    own.symlink_to(file.absolute())


def _vertical_weights(levels: int, scale: float | None) -> Floats:
    """W (levels, patterns), where WWᵀ is the correlation exp(−d² / 2 scale²) between levels."""
    if scale is None:
        return np.ones((levels, 1))
    if scale < 0.25:  # neighbours correlate by less than 0.001
        return np.eye(levels)
    nodes = np.arange(-3, (levels - 1) / scale + 3.25, 0.5)
    weights = np.exp(-np.square(np.arange(levels)[:, None] / scale - nodes))
    weights[weights < 1e-4] = 0
    return weights / np.sqrt(np.square(weights).sum(axis=1, keepdims=True))
