"""The temperature, salinity, level and ice of the sea.

Seawater follows TEOS-10 (IOC, SCOR and IAPSO, 2010), through the gsw library. Temperature and
salinity are interpolated first, in the forms that mixing conserves, and are then converted at the
observation's own pressure.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids.seawater import teos10
from hpcda.observations.quantities.air import bearing
from hpcda.observations.quantities.rule import (
    LATITUDE,
    LEVEL_DEPTH,
    LONGITUDE,
    MEAN_SEA_LEVEL,
    NEAREST,
    Rule,
    same,
)

#: The absolute salinity of standard seawater, g kg-1.
_STANDARD = 35.16504


def _gsw(function: str, *order: int) -> Callable[..., Floats]:
    """One of gsw's functions. ``order`` says which of a rule's inputs each argument is."""

    def call(*inputs: Floats) -> Floats:
        arguments = [inputs[place] for place in order] if order else inputs
        gsw = teos10("Converting the sea's temperature or salinity")
        return np.asarray(getattr(gsw, function)(*arguments))

    return call


def _rule(gives: str, needs: tuple[str, ...], function: Callable[..., Floats], **more: Any) -> Rule:
    return Rule(gives, needs, function, interpolates_first=True, **more)


T, P = "sea_water_temperature", "sea_water_pressure_due_to_sea_water"
PT, CT = "sea_water_potential_temperature", "sea_water_conservative_temperature"
SP, SA = "sea_water_practical_salinity", "sea_water_absolute_salinity"
SR, STAR = "sea_water_reference_salinity", "sea_water_preformed_salinity"
SST, SSS = "sea_surface_temperature", "sea_surface_salinity"
HEIGHT, ANOMALY = "sea_surface_height_above_geoid", "sea_surface_height_above_mean_sea_level"
MEAN = "mean_dynamic_topography"
U, V = "eastward_sea_water_velocity", "northward_sea_water_velocity"
TOP_U, TOP_V = f"surface_{U}", f"surface_{V}"
ICE_U, ICE_V = "eastward_sea_ice_velocity", "northward_sea_ice_velocity"
AREA, ICE, SNOW = "sea_ice_area_fraction", "sea_ice_volume_per_area", "surface_snow_volume_per_area"
#: The salinity that a conversion of temperature uses. It matters little there.
_SALT = "the water's salinity"
_PLACE = (P, LONGITUDE, LATITUDE)
_SKINS = ("sea_surface_skin_temperature", "sea_surface_subskin_temperature")

UNITS = {
    **dict.fromkeys([T, PT, CT, SST, *_SKINS], "degC"),
    **dict.fromkeys([SP, SSS], "psu"),
    **dict.fromkeys([SA, SR, STAR], "g kg-1"),
    P: "dbar",
    **dict.fromkeys([HEIGHT, ANOMALY, MEAN, ICE, SNOW], "m"),
    **dict.fromkeys(["sea_ice_thickness", "surface_snow_thickness"], "m"),
    **dict.fromkeys(
        [U, V, TOP_U, TOP_V, ICE_U, ICE_V, "sea_water_speed", "sea_ice_speed"], "m s-1"
    ),
    **{f"sea_{what}_{axis}_velocity": "m s-1" for what in ("water", "ice") for axis in "xy"},
    **{f"surface_sea_water_{axis}_velocity": "m s-1" for axis in "xy"},
    "sea_water_velocity_to_direction": "degree",
    AREA: "1",
}

#: Amounts for each unit of a cell's area, whose categories add up to the cell's total.
ADDITIVE = (AREA, ICE, SNOW)


def _per_ice(volume: Floats, area: Floats) -> Floats:
    """The mean thickness over the ice; zero in open water."""
    return np.where(area <= 0, 0.0, volume / area)


RULES = (
    _rule(P, (LEVEL_DEPTH, LATITUDE), lambda z, y: _gsw("p_from_z")(-z, y), only="levels"),
    _rule(P, (LATITUDE,), np.zeros_like, only="surface"),
    _rule(T, (CT, _SALT, P), _gsw("t_from_CT", 1, 0, 2), only="levels"),
    _rule(CT, (T, _SALT, P), _gsw("CT_from_t", 1, 0, 2), only="levels"),
    _rule(CT, (PT, _SALT), _gsw("CT_from_pt", 1, 0)),
    _rule(PT, (CT, _SALT), _gsw("pt_from_CT", 1, 0)),
    _rule(_SALT, (SA,), same),
    _rule(_SALT, (NEAREST + SA,), same, only="surface"),
    _rule(
        _SALT,
        (LATITUDE,),
        lambda latitude: np.full_like(latitude, _STANDARD),
        assumes="the salinity of standard seawater, since the files give none",
    ),
    _rule(SA, (SP, *_PLACE), _gsw("SA_from_SP")),
    _rule(SP, (SA, *_PLACE), _gsw("SP_from_SA")),
    _rule(SA, (STAR, *_PLACE), _gsw("SA_from_Sstar")),
    _rule(STAR, (SA, *_PLACE), _gsw("Sstar_from_SA")),
    _rule(SR, (SP,), _gsw("SR_from_SP")),
    _rule(SP, (SR,), _gsw("SP_from_SR")),
    # At the surface, temperature in situ is potential temperature.
    *(_rule(one, (other,), same, only="surface") for one, other in ((SST, T), (T, SST))),
    *(_rule(one, (other,), same, only="surface") for one, other in ((SST, PT), (PT, SST))),
    *(_rule(one, (other,), same, only="surface") for one, other in ((SSS, SP), (SP, SSS))),
    _rule(SST, (NEAREST + PT,), same, only="surface"),
    _rule(SST, (NEAREST + T,), same, only="surface"),
    _rule(SSS, (NEAREST + SP,), same, only="surface"),
    *(
        _rule(one, (other,), same, only="surface")
        for top, current in ((TOP_U, U), (TOP_V, V))
        for one, other in ((top, current), (top, NEAREST + current), (current, top))
    ),
    *(
        _rule(skin, (SST,), same, only="surface", assumes="that the skin is as warm as the bulk")
        for skin in _SKINS
    ),
    _rule(ANOMALY, (HEIGHT, MEAN), np.subtract, only="surface"),
    _rule(HEIGHT, (ANOMALY, MEAN), np.add, only="surface"),
    _rule(MEAN, (MEAN_SEA_LEVEL,), same, only="surface"),
    _rule("sea_water_speed", (U, V), np.hypot),
    _rule("sea_water_velocity_to_direction", (U, V), bearing),
    _rule("sea_ice_speed", (ICE_U, ICE_V), np.hypot),
    _rule("sea_ice_thickness", (ICE, AREA), _per_ice, only="surface"),
    _rule("surface_snow_thickness", (SNOW, AREA), _per_ice, only="surface"),
)
