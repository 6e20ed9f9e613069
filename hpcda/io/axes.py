"""Which coordinate a stored variable is, by its CF attributes or by the names that models use."""

import re
from typing import Any

from hpcda.io.attributes import text

_UNITS = {
    "longitude": r"degrees?[_ ]?e(ast)?",
    "latitude": r"degrees?[_ ]?n(orth)?",
    "time": r"\w+ +since .*",
}
_STANDARD_NAMES = {
    "longitude": r"longitude",
    "latitude": r"latitude",
    "x": r"projection_x_coordinate|grid_longitude",
    "y": r"projection_y_coordinate|grid_latitude",
    "time": r"time|forecast_reference_time|forecast_period",
    "level": r"air_pressure|sea_water_pressure|altitude|height|depth|model_level_number"
    r"|(atmosphere|ocean)_\w+_coordinate\w*",
    "member": r"realization",
}
_PLACES = r"(_?(stag|rho|psi|[cftuv]|cell|face|edge|cent(er|re)|dim|axis|grid))?"
_NAMES = {
    "longitude": r"(nav_|geo|[xtuvc])?lon(g|gitude)?s?(_\w+|cell|edge|vertex|\d)?|glam[tuvf]",
    "latitude": r"(nav_|geo|[xtuvc])?lat(itude)?s?(_\w+|cell|edge|vertex|\d)?|gphi[tuvf]",
    "x": rf"n?x[cfhqtuv]?{_PLACES}|ni|west_east(_stag)?|xi_\w+|rlon",
    "y": rf"n?y[cfhqtuv]?{_PLACES}|nj|south_north(_stag)?|eta_(rho|u|v|psi)|rlat",
    "time": r"t|x?times?|time_\w+|\w+_time",
    "level": r"n?z[cfiltw]?|z_\w+|[nimp]?lev(el)?s?(_\w+)?|layers?|n?depth[tuvw]?|height"
    r"|alt(itude)?|pres(sure)?(_levels?)?|isobaric\w*|sigma|s_(rho|w)|bottom_top(_stag)?"
    r"|nvertlevels(p1)?",
    "member": r"(ens(emble)?_?)?(members?|mem)|ens(emble)?|number|reali[sz]ation",
}
_AXES = {"X": "x", "Y": "y", "Z": "level", "T": "time", "E": "member"}


def named_role(name: str) -> str | None:
    """The kind of coordinate that a name suggests."""
    return _matching(_NAMES, name)


def role(variable: Any) -> str | None:
    """The kind of coordinate that a variable is: by its CF attributes, then by its name."""
    units = text(variable, "units")
    found = _matching(_UNITS, units) or _matching(_STANDARD_NAMES, text(variable, "standard_name"))
    if found:
        return found
    axis = text(variable, "axis") or text(variable, "cartesian_axis")
    by_name, by_axis = named_role(variable.name), _AXES.get(axis.upper())
    if by_name in ("longitude", "latitude"):
        if not units or units.lower().startswith(("deg", "rad", "°")):
            return by_name
        by_name = "x" if by_name == "longitude" else "y"
    if text(variable, "positive").lower() in ("up", "down"):
        return "level"
    return by_axis or by_name


def in_radians(variable: Any) -> bool:
    """Whether a longitude or a latitude is in radians. MPAS's are, often with no units given."""
    units = text(variable, "units").lower()
    of_mpas = re.fullmatch(r"(lon|lat)(Cell|Edge|Vertex)", variable.name)
    return units.startswith("rad") or bool(of_mpas and not units)


def _matching(patterns: dict[str, str], word: str) -> str | None:
    return next((k for k, p in patterns.items() if re.fullmatch(p, word, re.IGNORECASE)), None)
