"""The text files of ICOS's Atmosphere Thematic Centre (Hazan et al., 2016).

The lines above the names give the station's place, the gas, its units and the length of a mean.
"""

import dataclasses
import re
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.io.providers import cells, times
from hpcda.io.providers.delimited import DelimitedSheet
from hpcda.io.providers.header import Header, read_header
from hpcda.io.providers.records import Labels, Records
from hpcda.io.providers.roles import key

_GASES = {
    "co2": "carbon_dioxide",
    "ch4": "methane",
    "co": "carbon_monoxide",
    "n2o": "nitrous_oxide",
}
_SECONDS = {"minute": 60.0, "minutely": 60.0, "hourly": 3600.0, "daily": 86400.0}
#: Correct after manual control, before it, and by the control of the hour that the row lies in.
_GOOD = ("O", "U", "R")
_FILLS = [-999.99, -9.99]
#: A flask has the time at which it was full, and an integrated sample its length in days.
_END, _DAYS = _SPANS = ("samplingend", "integrationtime")


class IcosSheet(DelimitedSheet):
    """A mean is dated by its middle, and lies at the inlet's height."""

    def _read_header(self, text: str) -> Header:
        request = self.request
        self.facts = dict(re.findall(r'(?m)^"?# ([A-Z ]+): *(.*?)[";, \t]*$', text))
        self.gas = self.facts.get("PARAMETER", "").lower()
        self.by_start = bool(times.AT_START.search(text))
        hints = {"value": [self.gas], "flag": ["Flag"], "station": ["Site"]}
        hints |= {"error": ["Stdev", "MeasUnc", "WeightedStdErr"], "time": ["SamplingStart"]}
        header = read_header(request, text, hints, ("level",))
        columns, names = header.roles.columns, [key(name) for name in header.names]
        self.is_gas = names[columns["value"]].partition("_")[0] == self.gas
        if not self.is_gas and "error" not in request.source.roles:
            columns.pop("error", None)
        inlet = [at for at, name in enumerate(names) if name.replace("_", "") == "samplingheight"]
        self.at_inlet = bool(inlet) and request.source.level is None
        self.at_inlet &= "level" not in request.source.roles
        if self.at_inlet:
            columns["level"] = inlet[0]
        if not request.source.roles.get("time"):
            plain = [name.replace("_", "") for name in names]
            header.roles.aside.update({name: plain.index(name) for name in _SPANS if name in plain})
        units = dict.fromkeys(header.roles.used) | header.units
        if self.is_gas:  # as "nmol.mol-¹"
            stated = self.facts.get("MEASUREMENT UNIT", "").replace(".", " ")
            units[columns["value"]] = stated
        fills = {at: _FILLS[: 1 if at in header.roles.clock else None] for at in units}
        return dataclasses.replace(header, units=units, fills=fills)

    def _settle(self, columns: dict[int, Any]) -> None:
        super()._settle(columns)
        self.mark = self.mark or "."  # ICOS writes three decimals, which look like thousands

    def _times(self, columns: dict[int, Any], records: Records) -> Floats:
        start, aside = super()._times(columns, records), self.header.roles.aside
        if _END in aside:
            ends = cells.labels(columns[aside[_END]])
            length = times.from_text(ends, self.day_first, False, self.request, records) - start
        elif _DAYS in aside:
            length = 86400 * self._numbers(columns, aside[_DAYS], "", records)
        else:
            interval = self.facts.get("TIME INTERVAL", "").lower()
            return start + self.by_start * _SECONDS.get(interval, 0.0) / 2
        return start + np.nan_to_num(length) / 2

    def read(self, part: int) -> Records:
        records = super().read(part)
        numbers, first = records.numbers, np.zeros_like(records.line)
        records.good_flag = lambda flag: flag[:1] in _GOOD
        if self.is_gas and self.gas in _GASES:
            records.quantities = Labels([f"mole_fraction_of_{_GASES[self.gas]}_in_dry_air"], first)
        if "error" in numbers:  # a mean of one reading has no spread
            numbers["error"][numbers["error"] == 0] = np.nan
            records.sensor_errors = True
        if self.at_inlet:
            self._raise_to_inlet(records)
        return records

    def _raise_to_inlet(self, records: Records) -> None:
        """The height above the ground, or above the sea if the model knows only that."""
        targets = self.request.targets.values()
        known = {m for each in targets for m in (each.level_measure, *each.other_levels)}
        ground = re.match(r"-?\d+\.?\d*", self.facts.get("ALTITUDE", ""))
        records.names["level"], records.units["level"] = "height_above_ground", "m"
        if ground and "height_above_ground" not in known:
            records.numbers["level"] += float(ground[0])
            records.names["level"] = "altitude"
