"""Observations in netCDF: flat files such as ObsPack's, satellite columns, and JEDI's IODA."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError
from hpcda.io.attributes import text
from hpcda.io.netcdf import is_numeric
from hpcda.io.providers import times
from hpcda.io.providers.flags import usual_rule
from hpcda.io.providers.records import NAMED, NUMERIC, Labels, Records, Request
from hpcda.io.providers.roles import SENSOR_ERRORS, key
from hpcda.io.providers.series import Series, find_series
from hpcda.io.providers.slices import MOST_LEVELS, Box, Slice, box_shape, boxes, opened

#: Observations in one part of a file.
SLICE = 1 << 16


class NetcdfSheet:
    """A netCDF file of observations, read in slices of each series.

    Records are numbered along the flattened array of values.
    """

    noun = "record"

    def __init__(self, request: Request, dataset: Any) -> None:
        self.request = request
        self.parts: list[tuple[Series, Box]] = []
        self.sizes: list[int] = []
        for series in find_series(request, dataset):
            values = dataset[series.roles["value"]]
            request.check_count(sum(self.sizes) + math.prod(values.shape))
            for box in boxes(values, SLICE):
                self.parts.append((series, box))
                self.sizes.append(math.prod(box_shape(box)))

    def read(self, part: int) -> Records:
        series, box = self.parts[part]
        with opened(self.request.path) as dataset:
            cut = Slice(self.request, dataset, series.roles["value"], box)
            records = Records(cut.line, self.noun)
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
                    records.good_flag = usual_rule(name, cut.flag_meanings(name))
            if error := series.roles.get("error"):
                records.meanings["error"] = text(dataset[error], "long_name")
                records.sensor_errors = key(error) in SENSOR_ERRORS
            records.other_flags = {n: cut.bits(path) for n, path in series.other_flags.items()}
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

    def _times(self, cut: Slice, series: Series, records: Records) -> Floats:
        seconds = self._dates(cut, series.clock, records)
        if times.AT_START.search(text(cut.dataset[series.clock[0]], "comment")):
            if "time_interval" in cut.dataset.variables:
                return seconds + np.nan_to_num(cut.numbers("time_interval")) / 2
            times.note_start_of_means(self.request, records)
        if series.of_day:
            return times.with_hours(seconds, [cut.numbers(n) for n in series.of_day], records)
        if series.unread_clock and "time" not in series.clock[0].lower():
            times.note_unread_clock(seconds, series.unread_clock, self.request, records)
        return seconds

    def _dates(self, cut: Slice, clock: tuple[str, ...], records: Records) -> Floats:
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

    def _predicted(self, cut: Slice, series: Series) -> Floats:
        if series.name and not series.predicted and self.request.source.types:
            return np.full((math.prod(cut.shape), self.request.members), np.nan)
        if len(series.predicted) == 1:
            found = cut.numbers(series.predicted[0], wide=True)
            self.request.check_members(found.shape[1], series.predicted[0])
            return found
        self.request.check_members(len(series.predicted), "its variables")
        return np.stack([cut.numbers(name) for name in series.predicted], axis=1)


def _add_meaning(values: Any, series: Series, records: Records) -> None:
    """What the values' own attributes say of them. A column is not the quantity at one level."""
    records.differences = "difference" in text(values, "units_metadata")
    if (name := text(values, "standard_name")) and not (records.quantities or series.retrieval):
        records.quantities = Labels([name], np.zeros(len(records.line), np.int64))


def _add_ioda(series: Series, cut: Slice, records: Records) -> None:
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


def _add_retrieval(series: Series, cut: Slice, records: Records) -> None:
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
