"""Decide how ``hpcda analyse`` holds its members, and keep it within ``resources.memory_mb``."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpcda.analysis.filter_settings import FilterSettings
from hpcda.analysis.localization import has_automatic_radius
from hpcda.config.document import Config
from hpcda.config.method import Choice
from hpcda.config.resources import ResourceSettings
from hpcda.errors import InputError, log
from hpcda.grids.held import Held
from hpcda.io.stores.ensemble import Ensemble
from hpcda.io.stores.holding import WORKING_ROOM, Room
from hpcda.parallel import memory
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.meter import peak_memory_mb
from hpcda.parallel.world import World
from hpcda.schema import SettingError
from hpcda.state.state import State

_MB = 1 << 20
#: About so many arrays (observations, members) exist at once, and so many of one member's size
#: where levels vary from column to column.
_PREDICTIONS, _LEVELS = 5, 4


class Resources:
    """Takes ``[resources]``. All of it is collective."""

    def __init__(self, world: World, config: Config, choice: Choice, ensemble: Ensemble) -> None:
        self._world, self._ensemble = world, ensemble
        self._settings = settings = config.section("resources", ResourceSettings)
        self._obstacle = _obstacle(choice, ensemble)
        share = memory.USABLE * memory.share(world)
        self._limit = int(share if settings.memory_mb is None else settings.memory_mb * _MB)
        with world.together():
            if settings.scratch and not settings.scratch.is_dir():
                problem = f"is {settings.scratch}, which is no folder that every rank sees."
                raise SettingError("resources.scratch", f"{problem} Make it, or name another.")

    def room(
        self, decompositions: Sequence[Decomposition], observations: int, output: Path | None
    ) -> Room | None:
        """The room for members that are held; None if the method needs them whole, and they fit."""
        ensemble, world, given = self._ensemble, self._world, self._settings.memory_mb
        values = sum(each.box.size * ensemble.rows(n) for n, each in enumerate(decompositions))
        by_column = any(field.vertical and field.vertical.by_column for field in ensemble.fields)
        reserved = 8 * (
            _PREDICTIONS * observations * ensemble.members + _LEVELS * by_column * values
        )
        whole = memory.needed(values, ensemble.members) if self._obstacle else 0
        short = int(world.reduce(whole + WORKING_ROOM // 2 - memory.left(self._limit), "max"))
        if given is not None and short > 0:
            least = f"at least {math.ceil(given + short / _MB):,} MB a rank"
            problem = f"hpcda needs {least} here, even with the members on disk. Raise it."
            if self._obstacle:
                problem = f"{self._obstacle} needs all members in memory, {least}. {_REMEDY}"
            raise SettingError("resources.memory_mb", f"is {given:g}, but {problem}")
        if not self._obstacle:
            folder = self._settings.scratch or output or Path.cwd()
            return Room(self._limit, reserved, folder)
        try:
            total = int(world.reduce(values, "sum"))
            memory.require_room(ensemble.files[0], total, ensemble.members, memory.capacity(world))
        except InputError as error:
            raise InputError(f"{error} Unlike {self._obstacle}, letkf works from disk.") from None
        return None

    def facts(self, state: State) -> dict[str, float]:
        """For ``hpcda check``: what the members take on the rank that has most."""
        if not isinstance(state.values[0], Held):
            values = sum(each[..., 0].size for each in state.values)
            return memory.estimate(self._world, values, self._ensemble.members)
        in_memory, on_disk = self._sizes(state)
        return {"memory_per_rank_mb": in_memory} | (
            {"scratch_per_rank_mb": on_disk} if on_disk else {}
        )

    def summary(self, state: State) -> dict[str, float]:
        """For the end of an analysis. It warns if a rank has gone past the setting."""
        given, peak = self._settings.memory_mb, float(self._world.reduce(peak_memory_mb(), "max"))
        if given is not None and peak > given:
            log.warning(
                f"a rank used {peak:,.0f} MB, more than resources.memory_mb. Observations, "
                "coordinates and one chunk of a file stay in memory; more ranks would share them."
            )
        on_disk = self._sizes(state)[1]
        return {"scratch_mb": on_disk} if on_disk else {}

    def _sizes(self, state: State) -> list[float]:
        """The most that a rank holds in memory, and on disk, in MB."""
        sizes = np.zeros(2, np.int64)
        for slab in (*state.slabs, *state.auxiliary):
            if isinstance(slab.values, Held):
                sizes += slab.values.sizes()
        return [
            math.ceil(10 * size / _MB) / 10 for size in self._world.reduce(sizes, "max").tolist()
        ]


_REMEDY = "Raise it, use more ranks, or change that setting."


def _obstacle(choice: Choice, ensemble: Ensemble) -> str | None:
    """What keeps the analysis from going through the members in parts, if anything does."""
    if not choice.cls.in_parts:
        return f"the method {choice.name}"
    passes = (choice.optional(FilterSettings) or FilterSettings()).iterations
    if (passes or 1) > 1:
        return "analysis.iterations"
    if has_automatic_radius(choice):
        return 'localization.radius = "auto"'
    if any(field.logarithmic for field in ensemble.fields):
        if not passes:
            return "ensemble.log_transform without analysis.iterations = 1"
        if choice.inflation.adds:
            return "ensemble.log_transform with additive noise"
    if choice.inflation.estimate_observation_error:
        return "inflation.estimate_observation_error"
    return None
