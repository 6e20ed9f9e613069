"""One results folder, checked and read on demand."""

import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from hpcda.arrays import Array, Floats
from hpcda.errors import InputError
from hpcda.io.attributes import attribute, text
from hpcda.io.clock import parse_date, parse_duration
from hpcda.io.netcdf import reading
from hpcda.schema import flatten
from hpcda.version import FORMAT_VERSION, VERSION


class Folder:
    """The results of one command. ``label`` names it in figures and tables."""

    def __init__(self, path: Path, label: str | None = None) -> None:
        self.path, self.label = path, label or path.resolve().name
        self.summary = _summary(path)
        self.command: str = self.summary.get("command", "")

    def has(self, name: str) -> bool:
        """Whether the run wrote this file and it is still there."""
        return name in self.summary.get("files", ()) and (self.path / name).is_file()

    def each(self, name: str, windows: str) -> list[str]:
        """The result ``name``, or else the files that a run left in its subfolder ``windows``."""
        if self.has(name):
            return [name]
        if "end" not in self.summary:
            return []
        # An extension that has not finished leaves later ones.
        last = re.sub("[-:]", "", self.summary["end"])[:15]
        dated = (self.path / windows).glob("*[0-9]T[0-9]*.nc")
        return sorted(f"{windows}/{path.name}" for path in dated if path.stem.zfill(15) <= last)

    @property
    def fields(self) -> str | None:
        """The latest file of means, spreads and increments."""
        return max(self.each("analysis.nc", "fields"), default=None)

    def missing(self) -> list[str]:
        """The files that the summary lists but the folder no longer has."""
        return [name for name in self.summary.get("files", ()) if not (self.path / name).exists()]

    @contextmanager
    def open(self, name: str) -> Iterator[Any]:
        path = self.path / name
        # An absolute path, since the library takes a name such as "http://..." for an address.
        with reading(path), netCDF4.Dataset(path.resolve()) as dataset:
            yield dataset

    def read(self, name: str) -> str:
        """A text file; empty if it is absent."""
        path = self.path / name
        return path.read_text(encoding="utf-8", errors="replace") if self.has(name) else ""

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The resolved settings, by dotted key."""
        try:
            return flatten(tomllib.loads(self.read("config.toml")))
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"{self.path / 'config.toml'}: is no longer valid TOML ({error}). Restore it, or "
                "move it out of the folder."
            ) from None

    @cached_property
    def history(self) -> "History | None":
        if not self.has("history.nc"):
            return None
        with self.open("history.nc") as dataset:
            return History(dataset, self._clock(dataset))

    def _clock(self, history: Any) -> tuple[float, float, str] | None:
        """A run's start and window in seconds, and its calendar."""
        window, start = self.settings.get("cycling.window"), self.summary.get("start")
        if not (window and start):
            return None
        calendar = _calendar(history)
        if not calendar and self.has("final.nc"):  # release 0.1.0 dated only that
            with self.open("final.nc") as dataset:
                calendar = _calendar(dataset)
        try:
            calendar = calendar or "standard"
            return parse_date(start, calendar), parse_duration(window), calendar
        except ValueError:
            return None

    @property
    def mixes_units(self) -> bool:
        """Whether a run's pooled scores of the state add variables of different units."""
        own = self.history.units.get("variable") if self.history else None
        return len(set(own or self.units.values())) > 1

    @property
    def mixes_observations(self) -> bool:
        """The same for its scores of the observations."""
        types = [each for each in self.summary.get("types", ()) if each["used"]]
        own = self.history.units.get("type") if self.history else None
        return len(set(own or [each["variable"] for each in types])) > 1

    @cached_property
    def state_units(self) -> str:
        """The units of the model's state, if all of it has the same ones."""
        if units := self.settings.get("model.units") if "model.species" in self.settings else "":
            return str(units)
        units = set(self.units.values())
        return units.pop() if len(units) == 1 and "" not in units else "state units"

    @cached_property
    def units(self) -> dict[str, str]:
        """The units of each variable in :attr:`fields`."""
        if not self.fields:
            return {}
        with self.open(self.fields) as dataset:
            stored = dataset.variables.items()
            return {
                name.removesuffix("_increment"): text(variable, "units")
                for name, variable in stored
                if name.endswith("_increment")
            }

    @property
    def inflation(self) -> float:
        """The factor on the forecast anomalies; its time mean where it adapts."""
        return self.summary.get("inflation") or self.settings.get("inflation.multiplicative", 1.0)


class History(dict[str, Floats]):
    """The variables of history.nc."""

    def __init__(self, dataset: Any, clock: tuple[float, float, str] | None = None) -> None:
        #: The start and the window in seconds, and the calendar, if the cycles have dates.
        self.clock = clock
        stored = dataset.variables
        groups = [group for group in ("variable", "type") if f"{group}_name" in stored]
        #: Of each "variable" and each "type", if the run has kept those apart.
        self.names = {group: distinct(stored[f"{group}_name"][:]) for group in groups}
        self.units = {group: list(stored[f"{group}_units"][:]) for group in groups}
        variables = {name: each for name, each in stored.items() if each.dtype is not str}
        super().__init__({name: numbers(variable[...]) for name, variable in variables.items()})
        self.titles = {name: text(each, "long_name") or name for name, each in variables.items()}
        self.dimensions = {name: each.dimensions for name, each in variables.items()}
        self.scored: Array = self["step"] > attribute(dataset, "discarded_steps", 0)

    def known(self, name: str) -> bool:
        return name in self and bool(np.isfinite(self[name]).any())

    @property
    def has_spread(self) -> bool:
        """False for a method that keeps one state, whose spread is zero or rounding error."""
        if not self.known("spread_analysis"):
            return False
        scale = self["innovation_expected"] if self.known("innovation_expected") else [0.0]
        return bool(np.nanmax(self["spread_analysis"]) > 1e-9 * np.nanmin(scale))


def distinct(names: Iterable[object]) -> list[str]:
    """Names that tell apart the types which several tables share: "t", then "t (2)"."""
    seen: Counter[str] = Counter()
    result = []
    for name in map(str, names):
        seen[name] += 1
        result.append(f"{name} ({seen[name]})" if seen[name] > 1 else name)
    return result


def _calendar(dataset: Any) -> str:
    return text(dataset["time"], "calendar") if "time" in dataset.variables else ""


def numbers(values: Any) -> Floats:
    """Values from a file as floats, with NaN where they are masked or infinite."""
    result = np.ma.filled(np.ma.asarray(values, np.float64), np.nan)
    return np.where(np.isfinite(result), result, np.nan)


def mean(values: Floats, axis: Any = None) -> Any:
    """The mean of the values that are not NaN; NaN, with no warning, if there are none."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis) / np.sum(~np.isnan(values), axis)


def rms(values: Floats, axis: Any = None) -> Any:
    return np.sqrt(mean(np.square(values), axis))


def block_means(values: Floats, count: int) -> Floats:
    """Means over at most ``count`` consecutive stretches of nearly equal length."""
    return np.array([mean(part) for part in np.array_split(values, min(count, len(values)) or 1)])


def _summary(folder: Path) -> dict[str, Any]:
    path = folder / "summary.json"
    try:
        summary = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        if (folder / "checkpoints").is_dir():
            raise InputError(
                f"{folder}: the run has not finished. Let it end, or go on with --resume."
            ) from None
        cause = "holds no summary.json" if folder.is_dir() else "is not a folder"
        raise InputError(
            f"{folder}: {cause}. Give the output folder of `hpcda run`, `analyse` or `tune`."
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({error}). Restore it, or run again.") from None
    version = summary.get("format_version") if isinstance(summary, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path}: has no format_version, so it is not a summary of hpcda's.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format {version}, and hpcda {VERSION} reads formats up to "
            f"{FORMAT_VERSION}. Use hpcda {summary.get('version', 'of that format')} or later."
        )
    return summary
