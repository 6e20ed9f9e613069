"""A user's three-dimensional transport model, which takes one member through some time."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import netCDF4

from hpcda.coupling.command import Command, Date, Task, placeholders, require_known
from hpcda.coupling.forecast_call import Fields
from hpcda.coupling.transport_folder import advice, new_folder, run_task
from hpcda.errors import InputError, RunError
from hpcda.io.clock import write_date
from hpcda.io.netcdf import EPOCH
from hpcda.io.output import writing
from hpcda.io.stores.ensemble import Field
from hpcda.io.stores.formats import format_of
from hpcda.io.stores.whole import read_whole, write_whole_member
from hpcda.io.truncation import require_whole
from hpcda.models.atmosphere import Atmosphere, AtmosphereSettings
from hpcda.schema import SettingError, setting

_PLACEHOLDERS = ("input", "output", "member", "start", "end", "seconds")


@dataclass(frozen=True, kw_only=True)
class UserTransportSettings(AtmosphereSettings):
    """``[model]`` with ``name = "user-transport"``"""

    initial: Path = setting(
        "A netCDF file of the model's state at the start, which also gives its grid and levels. "
        "`resolution` and `region` are those of the estimated fluxes."
    )
    variable: str | None = setting(
        "The gas's variable in the file model.initial. Default: the name in model.species.", None
    )
    carried: tuple[str, ...] = setting(
        "Further variables that the model changes, and that each member must keep. Those that "
        "give its levels are kept anyway.",
        (),
    )
    forecast: str | None = setting(
        'The model as a class with a method `forecast`, written "module:Class".', None
    )
    options: dict[str, float | bool | str] = setting(
        "The arguments for the constructor of the class in model.forecast.", {}
    )
    command: tuple[str, ...] = setting(
        "The model as a program and its arguments, in place of a class. It must read {input} and "
        "write {output}, and may use {member}, {start}, {end} and {seconds}.",
        (),
    )
    time_limit: float | None = setting(
        "The seconds after which one run of the program is ended. Default: no limit.",
        None,
        above=0,
        is_limit=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if bool(self.forecast) == bool(self.command):
            raise SettingError("forecast", "or `command` must name the model. Give one of the two.")
        if self.command and self.options:
            raise SettingError("options", "has no effect on a program. Put them in `command`.")
        if self.time_limit and not self.command:
            raise SettingError("time_limit", "has no effect without `command`. Remove it.")
        used = placeholders("command", self.command)
        require_known("command", used, _PLACEHOLDERS)
        if self.command and not {"input", "output"} <= set(used):
            raise SettingError("command", "must hold {input} and {output}. Add them.")
        if self.command and not shutil.which(self.command[0]):
            problem = f"starts with {self.command[0]!r}, which is no program that can be run."
            raise SettingError("command", f"{problem} Check its path and its mode.")


class UserTransport(Atmosphere):
    """A user's transport, as a model on the cells of the fluxes.

    :mod:`hpcda.flux.layers` runs it on its own grid.
    """

    Settings = UserTransportSettings

    def __init__(self, settings: UserTransportSettings) -> None:
        super().__init__(settings)
        self.command = Command("model.command", settings.command, settings.time_limit)
        self.inputs = [settings.initial, *self.command.files()]

    @property
    def gain(self) -> float:
        return 0.0


class Program:
    """Runs the command on a copy of the initial file that holds a member's values and fluxes.

    The files lie in a new folder under the working one, which is kept if the program fails.
    ``fields`` are the variables that it changes, and ``plane`` the dimensions of a flux.
    """

    def __init__(self, command: Command, fields: Sequence[Field], plane: Sequence[str]) -> None:
        self._command, self._fields, self._plane = command, fields, plane

    def __call__(
        self, arrays: Fields, fluxes: Fields, dates: tuple[Any, Any], member: int, title: str
    ) -> Fields:
        folder = new_folder()
        source, target, found = folder / "input.nc", folder / "output.nc", {}
        write_state(source, self._fields[0], arrays, dates[0])
        with writing(source), netCDF4.Dataset(source, "a") as dataset:
            for name, values in fluxes.items():
                variable = dataset.createVariable(name, "f8", self._plane)
                variable.units, variable[:] = "kg m-2 s-1", values

        def inspect(begun: float) -> str | None:
            try:
                require_whole(target)
                found.update(read_whole([_in(target, each) for each in self._fields], 0))
            except InputError:
                return f"left no whole netCDF file as {target}"
            for name in (each.name for each in self._fields):
                if name not in found or found[name].shape != arrays[name].shape:
                    return f"wrote no {name} of the shape {arrays[name].shape}"
            return None

        seconds = round((dates[1] - dates[0]).total_seconds())
        given = {"start": Date(dates[0]), "end": Date(dates[1]), "seconds": seconds}
        words = self._command.fill(input=source, output=target, member=member, **given)
        task = Task(words, source, target, folder, folder / "log", title, advice(folder), inspect)
        run_task(self._command, task)
        shutil.rmtree(folder, ignore_errors=True)
        return found


def write_state(path: Path, field: Field, arrays: Fields, date: Any) -> None:
    """Write a copy of the file that holds ``field``, with other values and another date."""
    with writing(path):
        shutil.copyfile(field.files[0], path)
        if clipped := write_whole_member(arrays, field, 0, path):
            raise RunError(
                f"{clipped[0]} has left the range of its packing in {field.files[0]}. "
                "Store it as real numbers."
            )
        seconds = float(netCDF4.date2num(date, EPOCH, field.calendar))
        with format_of(path).open_copy(path, path) as store:
            write_date(store, seconds, field.calendar, field.view.fixed)


def _in(path: Path, field: Field) -> Field:
    return replace(field, files=(path,))
