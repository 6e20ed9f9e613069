"""Argo's profile files, of one cycle, one float or one day (Wong et al., 2020).

As the Argo user's manual asks, a profile in the data mode A or D gives its adjusted values, flags
and pressures, and one in the mode R its raw ones.
"""

from typing import Any, ClassVar

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.io.attributes import text
from hpcda.io.providers.measured import Measured
from hpcda.io.providers.product import Product
from hpcda.io.providers.records import Labels, Records, Request
from hpcda.io.providers.slices import Slice
from hpcda.observations.quantities import sea

_CORE = {"TEMP": (sea.T, "degC"), "PSAL": (sea.SP, "psu")}
#: The accuracy that Argo states for its sensors. Only delayed-mode profiles carry an error.
_ACCURACY = {"TEMP": 0.002, "PSAL": 0.01}
#: Argo's flags from the best to the worst. 1 is good, 2 probably good, 5 changed and 8 estimated.
_FLAGS = ("1", "2", "5", "8", "0", "3", "4", "9")
_GOOD = _FLAGS[:4]
#: A pressure whose error is larger, in dbar, marks a sensor with an unknown drift.
_WORST_PRESSURE = 20.0


class Argo(Product):
    """A row's flag is the worst of those of its value, pressure, position and time."""

    own: ClassVar = {"level": "PRES*", "error": "*_ADJUSTED_ERROR"}

    @classmethod
    def offers(cls, request: Request, dataset: Any) -> dict[Measured, str]:
        variables = dataset.variables
        if not {"PLATFORM_NUMBER", "JULD", "PRES", "LATITUDE"} <= set(variables):
            return {}
        if "N_MEASUREMENT" in dataset.dimensions:
            raise request.fail("is an Argo trajectory file. Name the float's _prof.nc instead.")
        offered = {}
        for name, variable in variables.items():
            measures = f"{name}_QC" in variables and not name.endswith(("PRES", "_ADJUSTED"))
            if measures and variable.dimensions == ("N_PROF", "N_LEVELS"):
                about = text(variable, "standard_name") or None, text(variable, "units")
                names = (f"{name}_ADJUSTED",)
                offered[Measured(name, *_CORE.get(name, about), name in _CORE, names)] = name
        return offered

    def present(self, cut: Slice, measured: Measured) -> Bools:
        adjusted = _optional(cut, f"{cut.name}_ADJUSTED")
        return np.isfinite(cut.numbers(cut.name)) | np.isfinite(adjusted)

    def fill(self, cut: Slice, measured: Measured, records: Records) -> None:
        name, numbers, source = cut.name, records.numbers, self.request.source
        numbers["value"], value_flag, error = _best(cut, name)
        numbers["level"], pressure_flag, pressure_error = _best(cut, "PRES")
        numbers["y"], numbers["x"] = cut.numbers("LATITUDE"), cut.numbers("LONGITUDE")
        numbers["time"] = cut.seconds("JULD", records)
        stated = np.nan if source.error else _ACCURACY.get(name, np.nan)
        numbers["error"] = np.where(error > 0, error, stated)
        records.sensor_errors = True
        records.names["level"], records.units["level"] = "PRES", "dbar"
        if not source.level_range:
            records.names["other level"], records.other_levels = "depth", numbers["level"]
        drifting = _FLAGS.index("4") * (pressure_error > _WORST_PRESSURE)
        flags = [value_flag, pressure_flag, _ranks(cut, "POSITION_QC"), _ranks(cut, "JULD_QC")]
        records.flags = Labels(_FLAGS, np.max([*flags, drifting], axis=0))
        records.good_flag = _GOOD.__contains__
        records.stations = cut.labels("PLATFORM_NUMBER")


def _best(cut: Slice, name: str) -> tuple[Floats, Ints, Floats]:
    """A parameter's values, the ranks of their flags, and their errors, by each profile's mode."""
    adjusted = _is_adjusted(cut, name)
    if not cut.has(f"{name}_ADJUSTED"):
        return cut.numbers(name), _ranks(cut, f"{name}_QC"), np.full(len(adjusted), np.nan)
    return (
        np.where(adjusted, cut.numbers(f"{name}_ADJUSTED"), cut.numbers(name)),
        np.where(adjusted, _ranks(cut, f"{name}_ADJUSTED_QC"), _ranks(cut, f"{name}_QC")),
        np.where(adjusted, _optional(cut, f"{name}_ADJUSTED_ERROR"), np.nan),
    )


def _is_adjusted(cut: Slice, name: str) -> Bools:
    """Biogeochemical and synthetic files give a mode for each parameter."""
    if not cut.has("PARAMETER_DATA_MODE"):
        return cut.labels("DATA_MODE").where(("A", "D").__contains__)
    profiles = cut.box[0]
    listed = np.ascontiguousarray(cut.dataset["STATION_PARAMETERS"][profiles])
    listed = np.char.strip(listed.view(f"S{listed.shape[-1]}")[..., 0])
    modes = np.isin(cut.dataset["PARAMETER_DATA_MODE"][profiles], (b"A", b"D"))
    by_profile = (modes & (listed == name.encode())).any(axis=1)
    return np.asarray(by_profile)[(cut.line - 1) // cut.shape[1] - profiles.start]


def _ranks(cut: Slice, name: str) -> Ints:
    """Each flag's place in ``_FLAGS``. A blank, or a flag that Argo does not use, is the worst."""
    if not cut.has(name):
        return np.zeros_like(cut.line)
    found = cut.labels(name)
    ranks = [_FLAGS.index(flag if flag in _FLAGS else "9") for flag in found.names]
    return np.array(ranks, np.int64)[found.codes]


def _optional(cut: Slice, name: str) -> Floats:
    return cut.numbers(name) if cut.has(name) else np.full(len(cut.line), np.nan)
