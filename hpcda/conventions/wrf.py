"""The Weather Research and Forecasting model (WRF-ARW): wrfinput, wrfout and wrfrst files.

The variables are those of Skamarock et al. (2019), A Description of the Advanced Research WRF
Model Version 4, NCAR/TN-556+STR. Winds lie along the grid. Temperature is stored as potential
temperature less 300 K, and pressure and geopotential as departures from a base state.
"""

from typing import Any

from hpcda.conventions.protocol import Convention, Recipe, means

_MEANINGS = {
    "U": means("x_wind", "m s-1"),
    "V": means("y_wind", "m s-1"),
    "W": means("upward_air_velocity", "m s-1"),
    "U10": means("x_wind", "m s-1"),
    "V10": means("y_wind", "m s-1"),
    "QVAPOR": means("humidity_mixing_ratio", "kg kg-1"),
    "Q2": means("humidity_mixing_ratio", "kg kg-1"),
    "T2": means("air_temperature", "K"),
    "TH2": means("air_potential_temperature", "K"),
    "TSK": means("surface_temperature", "K"),
    "SST": means("sea_surface_temperature", "K"),
    "PSFC": means("surface_air_pressure", "Pa"),
    "HGT": means("surface_altitude", "m"),
}


class WRF(Convention):
    """WRF's history and input files."""

    name = "wrf"

    def evidence(self) -> str | None:
        if {"bottom_top", "south_north", "west_east"} <= set(self.file.dimensions):
            return "the files have the dimensions bottom_top, south_north and west_east"
        if "WRF" in str(self.file.attributes.get("TITLE")) and "west_east" in self.file.dimensions:
            return "the files' TITLE names WRF"
        return None

    def attributes(self) -> dict[str, dict[str, Any]]:
        return _MEANINGS

    def recipes(self) -> list[Recipe]:
        return [
            Recipe("air_potential_temperature", "T + 300", "K"),
            Recipe("air_pressure", "P + PB", "Pa"),
            Recipe("geopotential", "PH + PHB", "m2 s-2"),
            Recipe("angle_of_rotation_from_east_to_x", "arctan2(SINALPHA, COSALPHA)", "radian"),
        ]
