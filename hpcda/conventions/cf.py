"""Files that describe themselves by the CF conventions (https://cfconventions.org).

Many such files leave out ``standard_name``. The short names of ECMWF's parameter database and of
CMIP's tables then serve, but only for a variable whose units agree.
"""

import re

from hpcda.conventions.protocol import Convention

_KELVIN = r"K|kelvin|deg(rees?)?[ _]?(K|C|Celsius)|celsius|°C"
_SPEED = r"c?m[ ./]*s(ec)?(\W*1)?"
_PRESSURE = r"h?Pa|mb|mbar"
_RATIO = r"k?g[ ./]*kg(\W*1)?|1"
_LENGTH = r"c?m|gpm|met(er|re)s?"

#: The names of a variable, the units that it must have, and the quantity that it then holds.
_NAMES = (
    ("t|ta|t2m|2t|tas", "K|kelvin", "air_temperature"),
    ("t2m|T2M|2t|tas|air_temp|tair", _KELVIN, "air_temperature"),
    ("d2m|2d|tdps|dpt", _KELVIN, "dew_point_temperature"),
    ("q|hus|huss|sh2|shum", _RATIO, "specific_humidity"),
    ("r|r2|rh|hur|hurs|rhum", "%|percent", "relative_humidity"),
    ("u10|10u|ua|uas|uwnd", _SPEED, "eastward_wind"),
    ("v10|10v|va|vas|vwnd", _SPEED, "northward_wind"),
    ("(?i:sp|ps|psfc)", _PRESSURE, "surface_air_pressure"),
    ("(?i:msl|psl|slp|mslp|prmsl)", _PRESSURE, "air_pressure_at_mean_sea_level"),
    ("z", r"m\W*2[ ./]*s\W*2", "geopotential"),
    ("(?i:phis)", r"m\W*2[ ./]*s\W*2", "surface_geopotential"),
    ("gh|zg", _LENGTH, "geopotential_height"),
    ("(?i:orog|hsurf)", _LENGTH, "surface_altitude"),
    ("thetao", _KELVIN, "sea_water_potential_temperature"),
    ("bigthetao", _KELVIN, "sea_water_conservative_temperature"),
    ("tos|sst", _KELVIN, "sea_surface_temperature"),
    ("so", r"psu|0\.001|1e-0?3", "sea_water_practical_salinity"),
    ("aicen|aice|siconc", "|1|%|fraction", "sea_ice_area_fraction"),
    ("vicen|sivol", "|m", "sea_ice_volume_per_area"),
    ("vsnon", "|m", "surface_snow_volume_per_area"),
    ("zos", _LENGTH, "sea_surface_height_above_geoid"),
)


class CF(Convention):
    """Takes the attributes as they are."""

    name = "cf"

    def evidence(self) -> str:
        return "the files show no particular model"


def quantity_by_name(name: str, units: str, long_name: str) -> str | None:
    """The quantity that a variable's name suggests, unless its other attributes contradict it."""
    if re.search(r"anomal|perturb|potential temp|virtual|tendency|increment", long_name.lower()):
        return None
    for names, expected, quantity in _NAMES:
        if re.fullmatch(names, name) and re.fullmatch(expected, units, re.IGNORECASE):
            return quantity
    return None
