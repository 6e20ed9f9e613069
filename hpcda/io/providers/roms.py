"""The observation files of ROMS's 4D-Var (Moore et al., 2011).

Each row names the model's own variable by a number, and its error is a variance.
"""

from typing import Any, ClassVar

import numpy as np

from hpcda.arrays import Bools
from hpcda.io.providers.measured import Measured
from hpcda.io.providers.product import Product, read_numbers
from hpcda.io.providers.records import Labels, Records, Request
from hpcda.io.providers.slices import Slice
from hpcda.observations.quantities import sea

#: By ``obs_type``. The currents lie along the grid's axes.
_TYPES = {
    1: Measured("zeta", sea.HEIGHT, "m", layered=False),
    2: Measured("ubar", "barotropic_sea_water_x_velocity", "m s-1", layered=False),
    3: Measured("vbar", "barotropic_sea_water_y_velocity", "m s-1", layered=False),
    4: Measured("u", "sea_water_x_velocity", "m s-1", layered=True),
    5: Measured("v", "sea_water_y_velocity", "m s-1", layered=True),
    6: Measured("temp", sea.PT, "degC", layered=True),
    7: Measured("salt", sea.SP, "psu", layered=True),
}
_MOST_CODE = 1000


class Roms(Product):
    """A negative ``obs_depth`` is in metres. A positive one is a level, from 1 at the bottom.

    A row's flag is its ``obs_provenance``, and all are good.
    """

    own: ClassVar = {"error": "obs_error", "level": "obs_depth"}

    @classmethod
    def offers(cls, request: Request, dataset: Any) -> dict[Measured, str]:
        names = set(dataset.variables)
        if not {"obs_type", "obs_value", "obs_error", "obs_time", "obs_depth"} <= names:
            return {}
        if not ({"obs_lon", "obs_lat"} <= names or request.source.roles.get("x")):
            raise request.fail(
                "is a ROMS file that places its observations only by obs_Xgrid and obs_Ygrid. Add "
                "obs_lon and obs_lat, interpolated from the grid's lon_rho and lat_rho."
            )
        codes = [int(code) for code in np.unique(dataset["obs_type"][:]) if 0 < code < _MOST_CODE]
        return {_measured(code): "obs_value" for code in codes}

    def present(self, cut: Slice, measured: Measured) -> Bools:
        code = next(code for code in range(_MOST_CODE) if _measured(code).type == measured.type)
        return np.asarray(cut.numbers("obs_type") == code)

    def fill(self, cut: Slice, measured: Measured, records: Records) -> None:
        numbers = records.numbers
        read_numbers(cut, records, y="obs_lat", x="obs_lon")
        numbers["value"], numbers["error"] = cut.numbers("obs_value"), cut.numbers("obs_error")
        records.names["error"] = "variance"
        numbers["time"] = cut.seconds("obs_time", records)
        if measured.layered is not False:
            depth = cut.numbers("obs_depth")
            numbers["level"], records.names["level"] = np.abs(depth), "obs_depth"
            records.level_kinds = Labels(["depth", "other"], (depth > 0).astype(np.int64))
            targets = [each for each in self.request.targets.values() if each.level_name]
            if targets and all(
                t.level_name == t.level_label and t.level_units == "m" for t in targets
            ):
                records.note(
                    "a positive obs_depth counts the levels of ROMS's own grid, but the members "
                    "are on fixed depths. Give those rows negative depths in metres",
                    depth > 0,
                )
        if cut.has("obs_provenance"):
            records.flags = cut.labels("obs_provenance")


def _measured(code: int) -> Measured:
    """Others, such as radial currents and further tracers, are read only by `types`."""
    return _TYPES.get(code, Measured(f"type_{code}", None, None, usual=False))
