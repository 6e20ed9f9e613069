"""The Weather Research and Forecasting model (WRF-ARW): wrfinput, wrfout, wrfrst and met_em files.

Winds lie along the grid. Temperature is stored as potential temperature less 300 K, and pressure
and geopotential as departures from a base state. From version 4 the model starts from THM, which
is the moist potential temperature less 300 K unless USE_THETA_M is 0. A restart file holds two time
levels of each prognostic variable, of which the second is the state.

Sources: WRF's Registry/Registry.EM_COMMON and dyn_em/start_em.F; and DART's models/wrf, which
likewise requires the analysis to reach THM, but takes only the dry kind.
"""

from collections.abc import Collection, Iterator
from typing import Any

from hpcda.conventions.constructed import Constructed, first_level
from hpcda.conventions.dependents import follow
from hpcda.conventions.protocol import Convention, Recipe, WrittenFile, means

_MEANINGS = {
    **dict.fromkeys(["U", "U_2", "U10", "UU"], means("x_wind", "m s-1")),
    **dict.fromkeys(["V", "V_2", "V10", "VV"], means("y_wind", "m s-1")),
    **dict.fromkeys(["W", "W_2"], means("upward_air_velocity", "m s-1")),
    **dict.fromkeys(["QVAPOR", "Q2"], means("humidity_mixing_ratio", "kg kg-1")),
    **dict.fromkeys(["T2", "TT"], means("air_temperature", "K")),
    **dict.fromkeys(["TSK", "SKINTEMP"], means("surface_temperature", "K")),
    **dict.fromkeys(["HGT", "HGT_M"], means("surface_altitude", "m")),
    "TH2": means("air_potential_temperature", "K"),
    "SST": means("sea_surface_temperature", "K"),
    "PSFC": means("surface_air_pressure", "Pa"),
    "PMSL": means("air_pressure_at_mean_sea_level", "Pa"),
    "PRES": means("air_pressure", "Pa"),
    "GHT": means("geopotential_height", "m"),
    "RH": means("relative_humidity", "%"),
}
_METGRID = "num_metgrid_levels"
_PROGNOSTIC = ("U", "V", "W", "PH", "MU", "T", "THM", "TKE")
#: The mass and the geopotential give the density, and that and the temperature the pressure.
_PRESSURE_FROM = {"P": ("MU", "PH"), "PSFC": ("MU",)}
_THETA = "air_potential_temperature"


class WRF(Convention):
    """WRF's files, and those that its preprocessor writes."""

    name = "wrf"

    def evidence(self) -> str | None:
        for levels in ("bottom_top", _METGRID):
            if {levels, "south_north", "west_east"} <= set(self.file.dimensions):
                return f"the files have the dimensions {levels}, south_north and west_east"
        if "WRF" in str(self.file.attributes.get("TITLE")) and "west_east" in self.file.dimensions:
            return "the files' TITLE names WRF"
        return None

    def attributes(self) -> dict[str, dict[str, Any]]:
        return _MEANINGS

    def recipes(self) -> list[Recipe]:
        dry = self._moist("/")
        return [
            *(Recipe(_THETA, f"{name} + 300", "K") for name in ("T", "T_2")),
            *(Recipe(_THETA, f"({name} + 300){dry}", "K") for name in ("THM", "THM_2")),
            Recipe("air_pressure", "P + PB", "Pa"),
            *(Recipe("geopotential", f"{name} + PHB", "m2 s-2") for name in ("PH", "PH_2")),
            Recipe("angle_of_rotation_from_east_to_x", "arctan2(SINALPHA, COSALPHA)", "radian"),
        ]

    def defaults(self) -> dict[str, Any]:
        """A zero in the air, as PH has at the ground, is a value and no mask."""
        variables = self.file.variables.items()
        aloft = [name for name, each in variables if "bottom_top" in "".join(each.dimensions)]
        return {"ensemble.missing_values": dict.fromkeys(aloft, ())}

    def constructed(self) -> Iterator[Constructed]:
        """The first level of a met_em file is the air 2 m, or the wind 10 m, above the ground."""
        for name in ("TT", "RH", "UU", "VV"):
            variable = self.file.variables.get(name)
            if variable is not None and _METGRID in variable.dimensions:
                yield first_level(variable, _METGRID, _MEANINGS[name])

    def cautions(self, analysed: Collection[str], given: Collection[str]) -> Iterator[str]:
        for pressure, sources in _PRESSURE_FROM.items():
            held = filter(None, (self.first(f"{name}_2", name) for name in sources))
            if pressure in analysed and (lacking := [n for n in held if n not in analysed]):
                names = " and ".join(lacking)
                yield (
                    f"WRF computes {pressure} anew from {names}, so it will lose that analysis. "
                    f"Add {names} to ensemble.variables."
                )
                return

    def finish(self, written: WrittenFile, analysed: Collection[str]) -> None:
        later = [(f"{name}_2", f"{name}_1") for name in _PROGNOSTIC]
        formulas = [
            *later,
            *((name, f"(T + 300){self._moist('*')}") for name in ("THM", "THM_2")),
            *(("T", f"({name} + 300){self._moist('/')}") for name in ("THM", "THM_2")),
            *((first, second) for second, first in later),
        ]
        follow(self.file, written, analysed, formulas)

    def _moist(self, sign: str) -> str:
        """The factor between THM and the dry potential temperature, as the end of a formula."""
        moist = str(self.file.attributes.get("USE_THETA_M", 1)) != "0"
        return f" {sign} (1 + 461.6 / 287 * QVAPOR)" if moist else ""
