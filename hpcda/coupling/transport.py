"""A user's program as the transport of an inversion."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcda.arrays import Floats
from hpcda.coupling.command import (
    Command,
    Date,
    Task,
    escaped,
    placeholders,
    require_known,
)
from hpcda.coupling.transport_folder import advice, new_folder, run_task
from hpcda.errors import InputError, RunError
from hpcda.grids.slab import Slab
from hpcda.io.clock import Clock
from hpcda.io.coding import Coding
from hpcda.io.netcdf import opened
from hpcda.io.results.states import grid_file
from hpcda.io.truncation import require_whole
from hpcda.models.atmosphere import Atmosphere, LayerSettings
from hpcda.schema import SettingError, setting

_PLACEHOLDERS = ("input", "output", "start", "end", "seconds")


@dataclass(frozen=True, kw_only=True)
class ExternalTransportSettings(LayerSettings):
    """``[model]`` with ``name = "external-transport"``"""

    program: Path = setting("An executable file that moves all members through one step.")
    arguments: tuple[str, ...] = setting(
        "The program's arguments, which may use {input}, {output}, {start}, {end} and {seconds}.",
        ("{input}", "{output}"),
    )
    time_limit: float | None = setting(
        "The seconds after which one run of the program is ended. Default: no limit.",
        None,
        above=0,
        is_limit=True,
    )
    background: float = setting("The gas's mole fraction at the start, in model.units.", at_least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        used = placeholders("arguments", self.arguments)
        require_known("arguments", used, _PLACEHOLDERS)
        if not {"input", "output"} <= set(used):
            raise SettingError("arguments", "must hold {input} and {output}. Add them.")
        if not shutil.which(self.program):
            problem = f"is {self.program}, which cannot be run. Check its path and its mode."
            raise SettingError("program", problem)


class ExternalTransport(Atmosphere):
    """For each step the program reads and writes ``species(member, latitude, longitude)``.

    The files lie in a new folder under the working one, which is kept if the program fails.
    """

    Settings = ExternalTransportSettings

    def __init__(self, settings: ExternalTransportSettings) -> None:
        super().__init__(settings)
        words = (escaped(settings.program), *settings.arguments)
        self.command = Command("model.arguments", words, settings.time_limit)
        self.background = settings.background
        self.inputs = list(dict.fromkeys([settings.program, *self.command.files()]))
        self._clock = Clock(self.start, self.dt, 1, 0)
        self._words(Path(), 0)

    def advance(self, slabs: Sequence[Slab], first: int, steps: int) -> None:
        for step in range(first, first + steps):
            self._step(slabs[0], step)

    def _step(self, slab: Slab, step: int) -> None:
        world, settings = slab.layout.decomposition.world, self.settings
        folder = world.on_root(new_folder)
        with grid_file(folder / "input.nc", slab.layout) as file:
            about = {"long_name": "mole fraction", "units": settings.units}
            file.write(settings.species, slab.values, (None, "member"), **about)
        world.on_root(lambda: self._run(folder, step))
        with world.together():
            slab.values = self._read(folder, slab)
        world.on_root(lambda: shutil.rmtree(folder, ignore_errors=True))

    def _words(self, folder: Path, step: int) -> list[str]:
        start, end = (Date(self._clock.date(self.time(n))) for n in (step, step + 1))
        files = {name: folder / f"{name}.nc" for name in ("input", "output")}
        return self.command.fill(start=start, end=end, seconds=f"{self.dt:.12g}", **files)

    def _run(self, folder: Path, step: int) -> None:
        files = (folder / "input.nc", folder / "output.nc", folder, folder / "log")
        task = Task(self._words(folder, step), *files, "the transport program", advice(folder))
        run_task(self.command, task)

    def _read(self, folder: Path, slab: Slab) -> Floats:
        name, shape = self.settings.species, (slab.values.shape[3], *self.grid.shape)
        try:
            require_whole(folder / "output.nc")
            with opened(folder / "output.nc") as dataset:
                variable = dataset.variables.get(name)
                if variable is None or variable.shape != shape:
                    raise _failure(folder, f"wrote no {name} of the shape {shape}")
                stored = variable[:, *slab.layout.decomposition.box.slices]
                values = Coding.of(variable).decode(np.asarray(stored))
        except InputError:
            raise _failure(folder, "left no whole netCDF file as its output") from None
        if not np.isfinite(values).all():
            raise _failure(folder, f"left values of {name} missing or not finite")
        return np.ascontiguousarray(np.moveaxis(values, 0, -1)).reshape(slab.values.shape)


def _failure(folder: Path, problem: str) -> RunError:
    return RunError(f"the transport program {problem}. {advice(folder)}")
