"""Observations in netCDF: flat files such as ObsPack's, satellite columns, and JEDI's IODA."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import netCDF4
import numpy as np

from hpcda.arrays import Array, Floats
from hpcda.errors import InputError
from hpcda.io.netcdf import is_numeric, reading, text
from hpcda.io.providers import times
from hpcda.io.providers.records import NAMED, NUMERIC, Labels, Records, Request
from hpcda.io.providers.roles import NOAA_FLAGS, key, noaa_flag_is_good
from hpcda.io.providers.series import Series, find_series
from hpcda.io.truncation import require_whole

#: Observations in one part of a file.
SLICE = 1 << 16
MOST_LEVELS = 1000


def recognise(request: Request, head: bytes) -> "NetcdfSheet | None":
    if not head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return None
    request.refuse("decimal")
    return NetcdfSheet(request)


class NetcdfSheet:
    """A netCDF file of observations, read in slices of each series' first dimension.

    Records are numbered along the flattened array of values.
    """

    noun = "record"

    def __init__(self, request: Request) -> None:
        self.request = request
        self.parts: list[tuple[Series, slice]] = []
        self.sizes: list[int] = []
        require_whole(request.path)
        with self._opened() as dataset:
            for series in find_series(request, dataset):
                shape = dataset[series.roles["value"]].shape or (1,)
                request.check_count(sum(self.sizes) + math.prod(shape))
                width = math.prod(shape[1:])
                step = max(SLICE // max(width, 1), 1)
                for start in range(0, shape[0] if width else 0, step):
                    rows = slice(start, min(start + step, shape[0]))
                    self.parts.append((series, rows))
                    self.sizes.append((rows.stop - start) * width)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        path = self.request.path
        # The library warns of fill values on text, which providers often declare.
        with reading(path), warnings.catch_warnings(action="ignore"):
            try:
                with netCDF4.Dataset(path) as dataset:
                    yield dataset
            except InputError:
                raise
            except (AttributeError, LookupError, TypeError, ValueError) as error:
                raise RuntimeError(error) from error  # a damaged header or attribute

    def read(self, part: int) -> Records:
        series, rows = self.parts[part]
        with self._opened() as dataset:
            cut = _Slice(self.request, dataset, series.roles["value"], rows)
            first = rows.start * math.prod(cut.shape[1:])
            records = Records(1 + first + np.arange(self.sizes[part]), self.noun)
            for role, name in series.roles.items():
                if role in NUMERIC:
                    records.numbers[role] = cut.numbers(name)
                    records.units[role] = text(dataset[name], "units")
                    records.names[role] = name
                    records.meanings[role] = text(dataset[name], "standard_name")
                elif role == "station":
                    with suppress(InputError):  # a variable of that name may hold anything
                        records.stations = cut.labels(name)
                elif role in NAMED:
                    setattr(records, NAMED[role], cut.labels(name))
                else:
                    records.flags = cut.labels(name)
                    records.good_flag = noaa_flag_is_good if name in NOAA_FLAGS else _is_zero
            _add_meaning(dataset[series.roles["value"]], series, records)
            if series.name:
                _add_ioda(series, cut, records)
            if series.clock:
                records.numbers["time"] = self._times(cut, series, records)
            records.names |= {f"other {role}": name for role, name in series.aside.items()}
            with suppress(InputError):  # other variables may hold anything
                if "level" in series.aside:
                    records.other_levels = cut.numbers(series.aside["level"])
                if "type" in series.aside:
                    records.other_types = cut.labels(series.aside["type"])
            if self.request.source.predicted:
                records.extra["predicted"] = self._predicted(cut, series)
            if series.retrieval:
                _add_retrieval(series, cut, records)
        return records

    def _times(self, cut: "_Slice", series: Series, records: Records) -> Floats:
        seconds = self._dates(cut, series.clock, records)
        if series.of_day:
            return times.with_hours(seconds, [cut.numbers(n) for n in series.of_day], records)
        if series.unread_clock and "time" not in series.clock[0].lower():
            times.note_unread_clock(seconds, series.unread_clock, self.request, records)
        return seconds

    def _dates(self, cut: "_Slice", clock: tuple[str, ...], records: Records) -> Floats:
        request, variable = self.request, cut.dataset[clock[-1]]
        if len(clock) > 2:
            return times.from_parts([cut.numbers(name) for name in clock], request, records)
        units = request.source.time_format or text(variable, "units")
        # Other numbers are digits, as 20240101.
        counts = " since " in units.lower() or (len(clock) == 1 and key(clock[0]) != "date")
        if is_numeric(variable) and counts:
            calendar = text(variable, "calendar") or "standard"
            return times.from_counts(cut.numbers(clock[-1]), units, calendar, request, records)
        cells = cut.labels(clock[-1])
        if len(clock) == 2:
            cells = times.joined(cut.labels(clock[0]), cells)
        return times.from_text(cells, None, not is_numeric(variable), request, records)

    def _predicted(self, cut: "_Slice", series: Series) -> Floats:
        if series.name and not series.predicted and self.request.source.types:
            return np.full((math.prod(cut.shape), self.request.members), np.nan)
        if len(series.predicted) == 1:
            found = cut.numbers(series.predicted[0], wide=True)
            self.request.check_members(found.shape[1], series.predicted[0])
            return found
        self.request.check_members(len(series.predicted), "its variables")
        return np.stack([cut.numbers(name) for name in series.predicted], axis=1)


class _Slice:
    """A slice of the observed values, which reads other variables broadcast to the same shape."""

    def __init__(self, request: Request, dataset: Any, name: str, rows: slice) -> None:
        self.request, self.dataset, self.name, self.rows = request, dataset, name, rows
        self.dimensions: tuple[str, ...] = dataset[name].dimensions
        self.shape = (rows.stop - rows.start, *dataset[name].shape[1:])

    def numbers(self, name: str, wide: bool = False) -> Floats:
        """(n,), or (n, k) if ``wide``, with NaN for what the file marks as missing."""
        if not is_numeric(self.dataset[name]):
            raise self.request.fail(f"{name} does not hold numbers. Name another with `columns`.")
        return self._broadcast(np.ma.filled(self._stored(name, wide).astype(np.float64), np.nan))

    def labels(self, name: str) -> Labels:
        variable = self.dataset[name]
        if is_numeric(variable):
            return Labels.of(self.numbers(name))
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        characters = variable.dtype == "S1" and bool(self._others(name))
        stored = self._stored(name, characters)
        if characters:
            stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
        if stored.dtype.kind == "S":
            stored = np.char.decode(stored, "utf-8", "replace")
        return Labels.of(self._broadcast(stored.astype(str)))

    def _others(self, name: str) -> list[int]:
        """The variable's axes that the values lack."""
        return [i for i, d in enumerate(self.dataset[name].dimensions) if d not in self.dimensions]

    def _stored(self, name: str, wide: bool) -> Array:
        """The rows, with axes in the values' order, and one more at the end if ``wide``."""
        variable, others = self.dataset[name], self._others(name)
        long = [axis for axis in others if variable.shape[axis] != 1]
        if len(long) > wide or (long and variable.shape[long[0]] > 100 * MOST_LEVELS):
            raise self.request.fail(
                f"{name}{variable.dimensions} does not lie along {self.name}{self.dimensions}. "
                "Name another variable with `columns`, or give it one entry for each value."
            )
        first = self.dimensions[:1]
        where = tuple(self.rows if d in first else slice(None) for d in variable.dimensions)
        stored = np.asanyarray(variable[where or ...])
        own = [variable.dimensions.index(d) for d in self.dimensions if d in variable.dimensions]
        shape = [
            length if d in variable.dimensions else 1
            for d, length in zip(self.dimensions or ("",), self.shape, strict=True)
        ]
        return stored.transpose(own + others).reshape(shape + [-1] * wide)

    def _broadcast(self, stored: Array) -> Array:
        rest = stored.shape[len(self.shape) :]
        return np.broadcast_to(stored, self.shape + rest).reshape(-1, *rest)


def _is_zero(flag: str) -> bool:
    """IODA's PreQC and the retrievals' quality flags are 0 where all is well."""
    return flag in ("0", "")


def _add_meaning(values: Any, series: Series, records: Records) -> None:
    """What the values' own attributes say of them. A column is not the quantity at one level."""
    records.differences = "difference" in text(values, "units_metadata")
    if (name := text(values, "standard_name")) and not (records.quantities or series.retrieval):
        records.quantities = Labels([name], np.zeros(len(records.line), np.int64))


def _add_ioda(series: Series, cut: _Slice, records: Records) -> None:
    if "pressure" in series.roles.get("level", "").lower():
        records.units["level"] = records.units["level"] or "Pa"
    elif "level" in series.roles:
        records.units["level"] = records.units["level"] or "m"
    if records.types:
        return
    records.types = Labels([str(series.name)], np.zeros(len(records.line), np.int64))
    if len(cut.dimensions) == 2:
        across = cut.dimensions[1]
        numbered = across in cut.dataset.variables and cut.dataset[across][:].any()
        places = 1 + np.arange(len(records.line)) % cut.shape[1]
        channels = cut.labels(across) if numbered else Labels.of(places)
        records.types = Labels([f"{series.name}_{n}" for n in channels.names], channels.codes)


def _add_retrieval(series: Series, cut: _Slice, records: Records) -> None:
    for part, name in series.retrieval.items():
        records.extra[part] = cut.numbers(name, wide=True)
        records.units[part] = text(cut.dataset[name], "units")
    levels, pressure = records.extra["kernel"].shape[1], records.extra["pressure"]
    if pressure.shape[1] == levels + 1:  # the kernel is for the layers between them
        records.extra["pressure"] = (pressure[:, 1:] + pressure[:, :-1]) / 2
        records.extra["thickness"] = np.abs(np.diff(pressure, axis=1))
    if levels > MOST_LEVELS or any(records.extra[p].shape[1] != levels for p in series.retrieval):
        raise cut.request.fail(
            f"{', '.join(series.retrieval.values())} must have the same number of levels, and at "
            f"most {MOST_LEVELS}; the pressures may have one more. Check the file."
        )
