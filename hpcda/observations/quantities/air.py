"""The temperature, humidity, pressure and wind of the air.

Humidity is relative to liquid water at all temperatures, as the WMO has stations report it.
"""

import numpy as np

from hpcda.arrays import Floats
from hpcda.observations.quantities.rule import (
    ANY_PRESSURE,
    BELOW,
    ELEVATION,
    LAPSE_RATE,
    LEVEL_PRESSURE,
    NEAREST,
    OWN,
    SURFACE,
    Rule,
    same,
)

GRAVITY = 9.80665  # m s-2
DRY_AIR, WATER = 28.96546, 18.015268  # molar masses, g mol-1
STANDARD_LAPSE_RATE = 0.0065  # K m-1
_R_DRY, _R_VAPOUR = 8314.462618 / DRY_AIR, 8314.462618 / WATER  # J kg-1 K-1
_EPSILON, _KAPPA, _REFERENCE = WATER / DRY_AIR, 2 / 7, 1e5
#: Water at its triple point: temperature (K), vapour pressure (Pa) and latent heat (J kg-1).
_T0, _E0, _L0 = 273.16, 611.2, 2.50084e6
#: The heat capacity of liquid water less that of vapour, J kg-1 K-1.
_HEAT_GAP = 4219.4 - 1860.078
#: A model's vapour may be zero or slightly negative. This pressure has a dew point near -110 °C.
_DRIEST = 1e-3


def saturation_pressure(temperature: Floats) -> Floats:
    """Over liquid water: Ambaum (2020), Q. J. R. Meteorol. Soc. 146, 4252-4258, equation 13."""
    latent = _L0 - _HEAT_GAP * (temperature - _T0)
    exponent = _HEAT_GAP * np.log(_T0 / temperature) + _L0 / _T0 - latent / temperature
    return np.asarray(_E0 * np.exp(exponent / _R_VAPOUR))


def dew_point(vapour_pressure: Floats) -> Floats:
    """Invert :func:`saturation_pressure` by Newton's method in 1/T."""
    vapour, dew = np.maximum(vapour_pressure, _DRIEST), np.full_like(vapour_pressure, _T0)
    for _ in range(5):
        latent = _L0 - _HEAT_GAP * (dew - _T0)
        dew = 1 / (1 / dew - _R_VAPOUR / latent * np.log(vapour / saturation_pressure(dew)))
    return dew


def _from_potential(theta: Floats, pressure: Floats) -> Floats:
    return np.asarray(theta * np.exp(_KAPPA * np.log(pressure / _REFERENCE)))


def _to_potential(temperature: Floats, pressure: Floats) -> Floats:
    return np.asarray(temperature * np.exp(_KAPPA * np.log(_REFERENCE / pressure)))


def _to_virtual(temperature: Floats, ratio: Floats) -> Floats:
    return temperature * (1 + ratio / _EPSILON) / (1 + ratio)


def _from_virtual(virtual: Floats, ratio: Floats) -> Floats:
    return virtual * (1 + ratio) / (1 + ratio / _EPSILON)


def _pressure_below(pressure: Floats, virtual: Floats, drop: Floats, lapse: Floats) -> Floats:
    """The hydrostatic pressure ``drop`` metres lower, in air that warms downward by ``lapse``."""
    warming = lapse * drop / virtual
    mean_inverse = np.where(warming == 0, 1.0, np.log1p(warming) / warming) / virtual
    return np.asarray(pressure * np.exp(GRAVITY / _R_DRY * drop * mean_inverse))


def _sea_level_pressure(pressure: Floats, virtual: Floats, terrain: Floats) -> Floats:
    return _pressure_below(pressure, virtual, terrain, np.array(STANDARD_LAPSE_RATE))


def _station_pressure(
    pressure: Floats, virtual: Floats, terrain: Floats, elevation: Floats, lapse: Floats
) -> Floats:
    return _pressure_below(pressure, virtual, _drop(terrain, elevation), lapse)


def _station_temperature(air: Floats, terrain: Floats, elevation: Floats, lapse: Floats) -> Floats:
    return air + lapse * _drop(terrain, elevation)


def _drop(terrain: Floats, elevation: Floats) -> Floats:
    """How far a station lies below the model's terrain; zero where its elevation is not known."""
    return np.where(np.isnan(elevation), 0.0, terrain - elevation)


def _height(
    integral: Floats, lowest: Floats, level: Floats, surface: Floats, terrain: Floats
) -> Floats:
    """The hypsometric equation. Below its ``level``, the air has the ``lowest`` temperature."""
    return np.asarray(terrain + _R_DRY / GRAVITY * (integral + lowest * np.log(surface / level)))


def _height_of_pressure(own: Floats, altitude: Floats, virtual: Floats, level: Floats) -> Floats:
    """Where a member has the pressure ``level``, given its ``own`` pressure at an altitude."""
    return np.asarray(altitude + _R_DRY / GRAVITY * virtual * np.log(own / level))


def _height_of_geopotential(phi: Floats, own: Floats, air: Floats, level: Floats) -> Floats:
    """A pressure's height, from a geopotential. ``level`` is the members' mean pressure, or NaN."""
    return _height_of_pressure(own, phi / GRAVITY, air, np.where(np.isnan(level), own, level))


def _at_ground(lowest: Floats, level: Floats, surface: Floats) -> Floats:
    """The temperature at the ground, from that at a ``level`` and the standard lapse rate."""
    rise = np.nan_to_num(np.log(surface / level))
    return np.asarray(lowest * np.exp(_R_DRY * STANDARD_LAPSE_RATE / GRAVITY * rise))


def under_layers(top: float) -> Rule:
    """The rule that gives the surface pressure from the sum of the layers below ``top``."""
    return Rule(PS, (THICKNESS,), lambda total: top + total, "surface", interpolates_first=True)


def bearing(east: Floats, north: Floats) -> Floats:
    """The direction toward which a vector points, in degrees clockwise from north."""
    return np.asarray(np.degrees(np.arctan2(east, north)) % 360)


T, THETA, P = "air_temperature", "air_potential_temperature", "air_pressure"
TV, THETA_V = "virtual_temperature", "virtual_potential_temperature"
Q, R, RH = "specific_humidity", "humidity_mixing_ratio", "relative_humidity"
E, DEW = "water_vapor_partial_pressure_in_air", "dew_point_temperature"
PS, SEA_LEVEL, TERRAIN = (
    "surface_air_pressure",
    "air_pressure_at_mean_sea_level",
    "surface_altitude",
)
HEIGHT, THICKNESS = "geopotential_height", "air_pressure_thickness"
U, V, SPEED, FROM = "eastward_wind", "northward_wind", "wind_speed", "wind_from_direction"
#: The virtual temperature of the air at the ground, from which pressure is extrapolated.
_GROUND = "the air's temperature at the ground"
#: What the hypsometric equation needs at the foot of a column.
_FOOT = (NEAREST + LEVEL_PRESSURE, SURFACE + PS, SURFACE + TERRAIN)
DRY = "that the air is dry, since the files give no humidity"

UNITS = {
    **dict.fromkeys([T, THETA, TV, THETA_V, DEW, "dew_point_depression"], "K"),
    **dict.fromkeys([P, E, PS, SEA_LEVEL], "Pa"),
    **dict.fromkeys([Q, R], "kg kg-1"),
    RH: "1",
    **dict.fromkeys([TERRAIN, HEIGHT, "altitude"], "m"),
    **dict.fromkeys(["geopotential", "surface_geopotential"], "m2 s-2"),
    **dict.fromkeys([U, V, SPEED, "x_wind", "y_wind"], "m s-1"),
    **dict.fromkeys([FROM, "wind_to_direction"], "degree"),
}

RULES = (
    Rule(T, (THETA, P), _from_potential),
    Rule(T, (TV, R), _from_virtual),
    Rule(THETA, (T, P), _to_potential),
    Rule(THETA, (THETA_V, R), _from_virtual),
    Rule(TV, (T, R), _to_virtual),
    Rule(TV, (THETA_V, P), _from_potential),
    Rule(THETA_V, (THETA, R), _to_virtual),
    Rule(THETA_V, (TV, P), _to_potential),
    Rule(Q, (R,), lambda r: r / (1 + r)),
    Rule(R, (Q,), lambda q: q / (1 - q)),
    Rule(R, (E, P), lambda e, p: _EPSILON * e / (p - e)),
    Rule(E, (R, P), lambda r, p: p * r / (_EPSILON + r)),
    Rule(E, (DEW,), saturation_pressure),
    Rule(E, (RH, T), lambda humidity, t: humidity * saturation_pressure(t)),
    Rule(RH, (E, T), lambda e, t: e / saturation_pressure(t)),
    Rule(DEW, (E,), dew_point),
    Rule("dew_point_depression", (DEW, T), lambda dew, t: t - dew),
    Rule(P, (PS,), same, "surface"),
    Rule(P, (LEVEL_PRESSURE,), same, "levels"),
    Rule(HEIGHT, ("geopotential", OWN + P, T, ANY_PRESSURE), _height_of_geopotential, "levels"),
    Rule(HEIGHT, ("geopotential",), lambda phi: phi / GRAVITY),
    Rule(HEIGHT, (P, "altitude", TV, LEVEL_PRESSURE), _height_of_pressure, "levels"),
    Rule(HEIGHT, (BELOW + TV, NEAREST + TV, *_FOOT), _height, "levels", True),
    Rule(HEIGHT, (BELOW + T, NEAREST + T, *_FOOT), _height, "levels", True, assumes=DRY),
    Rule("geopotential", (HEIGHT,), lambda height: height * GRAVITY),
    Rule(TERRAIN, ("surface_geopotential",), lambda phi: phi / GRAVITY, "surface"),
    Rule(TERRAIN, ("geopotential",), lambda phi: phi / GRAVITY, "surface"),
    Rule(_GROUND, (TV,), same, "surface"),
    Rule(_GROUND, (T,), same, "surface"),
    *(
        Rule(_GROUND, (NEAREST + each, NEAREST + ANY_PRESSURE, PS), _at_ground, "surface")
        for each in (TV, T)
    ),
    Rule(
        _GROUND,
        (TERRAIN,),
        lambda terrain: 288.15 - STANDARD_LAPSE_RATE * terrain,
        "surface",
        assumes="the standard atmosphere's temperature, since the files give none",
    ),
    Rule(SEA_LEVEL, (PS, _GROUND, TERRAIN), _sea_level_pressure, "surface"),
    Rule(SPEED, (U, V), np.hypot, interpolates_first=True),
    Rule(FROM, (U, V), lambda u, v: bearing(-u, -v), interpolates_first=True),
    Rule("wind_to_direction", (U, V), bearing, interpolates_first=True),
    Rule(U, (SPEED, FROM), lambda speed, angle: -speed * np.sin(np.radians(angle))),
    Rule(V, (SPEED, FROM), lambda speed, angle: -speed * np.cos(np.radians(angle))),
)

#: Quantities for which the first rule that the files allow is the best, however long it is.
IN_ORDER = (_GROUND, HEIGHT)

_HEIGHTS = (TERRAIN, ELEVATION, LAPSE_RATE)
#: The quantities that a station measures at its own height, each with the rule that moves the
#: model's value there from the terrain. Those without one are compared as they are.
AT_STATION: dict[str, Rule | None] = {
    **dict.fromkeys([THETA, THETA_V, Q, R, RH, E, DEW, "dew_point_depression"]),
    **dict.fromkeys([U, V, SPEED, FROM, "wind_to_direction", "x_wind", "y_wind"]),
    **{q: Rule(q, (q, *_HEIGHTS), _station_temperature, "surface", True) for q in (T, TV)},
    **{q: Rule(q, (q, _GROUND, *_HEIGHTS), _station_pressure, "surface", True) for q in (PS, P)},
}
