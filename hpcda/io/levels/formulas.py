"""The formulas of vertical coordinates. Arrays are (time, level, y, x), in the file's order.

Those with CF standard names are from appendix D of the CF conventions. For the ocean they give the
depth below the moving surface, which is CF's eta less its z. An input that is left out is zero.
"""

from collections.abc import Callable

import numpy as np

from hpcda.arrays import Floats
from hpcda.observations.quantities.air import GRAVITY

#: The gas constant of dry air in J kg-1 K-1, and how much greater that of water vapour is.
_DRY_AIR, _VAPOUR_EXCESS = 287.05, 0.6078

Terms = dict[str, Floats]


def _song_haidvogel(t: Terms) -> Floats:
    a, b, s = t["a"], t["b"], t["s"]
    surface, bottom = np.sinh(a * s) / np.sinh(a), np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2))
    stretch = (1 - b) * surface + b * (bottom - 0.5)
    return -((t["eta"] + t["depth_c"]) * s + (t["depth"] - t["depth_c"]) * stretch)


def _roms_first(t: Terms) -> Floats:
    level = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
    return -level * (1 + t["eta"] / t["depth"])


def _roms_second(t: Terms) -> Floats:
    level = (t["depth_c"] * t["s"] + t["depth"] * t["c"]) / (t["depth_c"] + t["depth"])
    return -(t["eta"] + t["depth"]) * level


def _interfaces(t: Terms) -> Floats:
    """Add up layers from a ``base``, beginning with the first if ``step`` is 1, or the last."""
    step = int(t["step"])
    sums = np.cumsum(np.nan_to_num(np.abs(t["thickness"][:, ::step])), axis=1)
    return t["base"] + np.concatenate([np.zeros_like(sums[:, :1]), sums], axis=1)[:, ::step]


def _layers(t: Terms) -> Floats:
    """The middle of each layer; NaN for one that is missing, or thinner than ``least``."""
    middles = between(_interfaces(t))
    return np.where(np.abs(t["thickness"]) > t["least"], middles, np.nan)


def _hydrostatic(t: Terms) -> Floats:
    """Geopotential height by the hypsometric equation, integrated upward from the ground."""
    pressure, virtual = np.broadcast_arrays(t["p"], t["t"] * (1 + _VAPOUR_EXCESS * t["q"]))
    surface = t["ps"] if "ps" in t else t["interfaces"].max(axis=1, keepdims=True)
    order = np.argsort(-pressure, axis=1)
    pressure, virtual = (np.take_along_axis(each, order, axis=1) for each in (pressure, virtual))
    below = np.concatenate([np.broadcast_to(surface, pressure[:, :1].shape), pressure[:, :-1]], 1)
    means = np.concatenate([virtual[:, :1], between(virtual)], axis=1)
    rise = np.cumsum(means * np.log(below / pressure), axis=1) * (_DRY_AIR / GRAVITY)
    return t["ground"] + np.take_along_axis(rise, np.argsort(order, axis=1), axis=1)


def between(values: Floats, axis: int = 1) -> Floats:
    """The values halfway between neighbours along an axis."""
    along = np.moveaxis(values, axis, 0)
    return np.moveaxis((along[1:] + along[:-1]) / 2, 0, axis)


HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"

#: By CF standard name: the kind of coordinate, the term that gives its units, and its formula.
STANDARD: dict[str, tuple[str, str, Callable[[Terms], Floats]]] = {
    "atmosphere_ln_pressure_coordinate": ("pressure", "p0", lambda t: t["p0"] * np.exp(-t["lev"])),
    "atmosphere_sigma_coordinate": (
        "pressure",
        "ps",
        lambda t: t["ptop"] + t["sigma"] * (t["ps"] - t["ptop"]),
    ),
    HYBRID: ("pressure", "ps", lambda t: t["ap"] + t["a"] * t["p0"] + t["b"] * t["ps"]),
    "atmosphere_hybrid_height_coordinate": ("height", "a", lambda t: t["a"] + t["b"] * t["orog"]),
    "atmosphere_sleve_coordinate": (
        "height",
        "ztop",
        lambda t: t["a"] * t["ztop"] + t["b1"] * t["zsurf1"] + t["b2"] * t["zsurf2"],
    ),
    "ocean_sigma_coordinate": ("depth", "depth", lambda t: -t["sigma"] * (t["depth"] + t["eta"])),
    "ocean_s_coordinate": ("depth", "depth", _song_haidvogel),
    "ocean_s_coordinate_g1": ("depth", "depth", _roms_first),
    "ocean_s_coordinate_g2": ("depth", "depth", _roms_second),
}

FORMULAS: dict[str, Callable[[Terms], Floats]] = {
    **{name: formula for name, (_, _, formula) in STANDARD.items()},
    "layers": _layers,
    "interfaces": _interfaces,
    "hydrostatic": _hydrostatic,
}
