"""The types of observation in weather reports, whichever format they come in."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.io.providers.measured import Gathered, Measured
from hpcda.io.providers.records import Records
from hpcda.observations.quantities import air

#: Each element's quantity and units, and whether it is read when the settings name nothing.
#: Only one measure of humidity, of wind and of pressure is, so that none counts twice.
_ELEMENTS = {
    "temperature": (air.T, "K", True),
    "eastward_wind": (air.U, "m s-1", True),
    "northward_wind": (air.V, "m s-1", True),
    "dew_point": (air.DEW, "K", True),
    "station_pressure": (air.PS, "hPa", True),
    "sea_level_pressure": (air.SEA_LEVEL, "hPa", False),
    "height": ("geopotential_height", "m", False),
    "relative_humidity": (air.RH, "%", False),
    "specific_humidity": (air.Q, "kg kg-1", False),
    "mixing_ratio": (air.R, "kg kg-1", False),
    "wind_speed": (air.SPEED, "m s-1", False),
    "wind_direction": (air.FROM, "degree", False),
}
WINDS = ("eastward_wind", "northward_wind")
AT_SURFACE = ("surface", "marine")


def offered(platform: str, elements: Sequence[str]) -> list[Measured]:
    """The types of a platform that reports ``elements``, such as sounding_temperature."""
    if {"wind_speed", "wind_direction"} <= set(elements):
        elements = [*elements, *WINDS]
    layered = platform not in AT_SURFACE
    return [
        Measured(f"{platform}_{name}", *about, layered=layered)
        for name, about in _ELEMENTS.items()
        if name in elements
    ]


def components(speed: Floats, direction: Floats) -> dict[str, Floats]:
    """The wind's components, and its direction where it has one.

    In WMO reports north is 360 degrees. A direction of 0 means calm or, with a speed, variable.
    """
    direction = np.where((direction > 0) & (direction <= 360) & (speed > 0), direction, np.nan)
    angle = np.radians(direction)
    return {
        "eastward_wind": np.where(speed == 0, 0.0, -speed * np.sin(angle)),
        "northward_wind": np.where(speed == 0, 0.0, -speed * np.cos(angle)),
        "wind_direction": direction,
    }


def add_reports(
    rows: Gathered,
    chosen: Sequence[Measured],
    platform: str,
    line: Ints,
    values: Mapping[str, Floats],
    **place: Any,
) -> None:
    """Add the chosen ones among a platform's elements, where they were reported."""
    if "wind_speed" in values and "wind_direction" in values:
        values = {**values, **components(values["wind_speed"], values["wind_direction"])}
    for measured in chosen:
        own, _, element = measured.type.partition("_")
        if own == platform and element in values:
            rows.add(measured, line, np.isfinite(values[element]), value=values[element], **place)


def as_records(rows: Gathered) -> Records:
    """The rows of weather reports, whose levels are in Pa or m."""
    records = rows.records(elevation="m")
    if records.level_kinds:
        records.off_surface = records.level_kinds.where("surface".__ne__)
    return records
