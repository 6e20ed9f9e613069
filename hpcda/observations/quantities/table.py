"""Every quantity that the rules know: its other names, its units, and the rules that give it."""

import re

from hpcda.observations.quantities import air, gases, sea
from hpcda.observations.quantities.rule import Rule

GRID_ANGLE = "angle_of_rotation_from_east_to_x"
#: The units in which the rules take and give each quantity.
UNITS = air.UNITS | sea.UNITS | {GRID_ANGLE: "radian"}
_RULES = (*air.RULES, *sea.RULES)

#: Each vector's eastward and northward components, and those along the grid's x and y.
VECTORS = (
    (air.U, air.V, "x_wind", "y_wind"),
    (sea.U, sea.V, "sea_water_x_velocity", "sea_water_y_velocity"),
    (sea.TOP_U, sea.TOP_V, "surface_sea_water_x_velocity", "surface_sea_water_y_velocity"),
    (sea.ICE_U, sea.ICE_V, "sea_ice_x_velocity", "sea_ice_y_velocity"),
)

#: CF's older names, and other names for the same thing.
_ALIASES = {
    "air_pressure_at_sea_level": air.SEA_LEVEL,
    "surface_pressure": air.PS,
    "air_virtual_temperature": air.TV,
    "air_virtual_potential_temperature": air.THETA_V,
    "potential_temperature": air.THETA,
    "grid_eastward_wind": "x_wind",
    "grid_northward_wind": "y_wind",
    "sea_water_salinity": sea.SP,
    "sea_surface_foundation_temperature": sea.SST,
    "sea_surface_height": sea.ANOMALY,
    "sea_surface_height_above_sea_level": sea.ANOMALY,
    "sea_surface_elevation": sea.HEIGHT,
    "direction_of_sea_water_velocity": "sea_water_velocity_to_direction",
    "sea_water_to_direction": "sea_water_velocity_to_direction",
}

_IN_AIR = "(radiosonde|dropsonde|aircraft|acars|airs|land_sfc|marine_sfc|metar)"
#: What the types of JEDI's IODA files and of DART's sequences measure, by their names.
_TYPES = {
    rf"airtemperature(at2m)?|{_IN_AIR}_temperature(_2_meter)?": air.T,
    r"virtualtemperature": air.TV,
    r"windeastward(at10m)?|\w+_u_(wind_component|10_meter_wind)": air.U,
    r"windnorthward(at10m)?|\w+_v_(wind_component|10_meter_wind)": air.V,
    r"windspeed": air.SPEED,
    r"winddirection": air.FROM,
    rf"specifichumidity|{_IN_AIR}_specific_humidity(_2_meter)?": air.Q,
    rf"relativehumidity|{_IN_AIR}_relative_humidity(_2_meter)?": air.RH,
    rf"dewpointtemperature|{_IN_AIR}_dewpoint(_2_meter)?": air.DEW,
    r"stationpressure|(land|marine)_sfc_pressure|\w+_surface_pressure": air.PS,
    r"geopotentialheight|radiosonde_geopotential_hgt": "geopotential_height",
    r"watertemperature": sea.T,
    r"seasurfacetemperature": sea.SST,
    r"\w+_u_current_component": sea.U,
    r"\w+_v_current_component": sea.V,
    r"seaicefraction": sea.AREA,
}


def standard(name: str | None) -> str | None:
    """The name by which the rules know a quantity; None if ``name`` looks like no standard name."""
    name = (name or "").strip()
    name = _ALIASES.get(name.lower(), name.lower() if name.lower() in UNITS else name)
    return name if name in UNITS or re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)+", name) else None


def quantity_of_type(name: str) -> str | None:
    """The quantity that the name of a type of observation suggests."""
    if units_of(known := standard(name) or ""):
        return known
    return next((q for types, q in _TYPES.items() if re.fullmatch(types, name.lower())), None)


def units_of(quantity: str) -> str | None:
    """The units in which the rules take a quantity; None if no rule knows it."""
    return UNITS.get(quantity) or gases.units(quantity)


def rules_for(quantity: str) -> list[Rule]:
    """The rules that give a quantity."""
    return [rule for rule in (*_RULES, *gases.rules(quantity)) if rule.gives == quantity]
