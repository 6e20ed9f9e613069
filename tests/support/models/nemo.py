"""Files laid out like NEMO's restarts and its mesh_mask.nc, which have next to no attributes."""

import gsw
import numpy as np
import xarray as xr

from tests.support import sea
from tests.support.sea import WET

FLAT, DEEP = ("time_counter", "y", "x"), ("time_counter", "nav_lev", "y", "x")
_LEVELS = np.ones((1, 4, 1, 1))


def member(shift, teos=False):
    depth, (lat, lon) = sea.MIDDLES[:, None, None], sea.positions()
    warmth, salt = sea.warmth(depth, shift), sea.salt(depth, shift)
    if teos:
        # The anomaly is that at the reports' depth throughout, so that the profile stays linear.
        salt = gsw.SA_from_SP(salt, gsw.p_from_z(-100, lat), lon, lat)
        warmth = gsw.CT_from_pt(salt, warmth)
    now = {
        "t": warmth * WET,
        "s": salt * WET,
        "u": sea.current(0, shift),
        "v": sea.current(1, shift),
    }
    fields = {f"{name}n": (DEEP, values * _LEVELS) for name, values in now.items()}
    fields |= {f"{name}b": (DEEP, 0.99 * values * _LEVELS) for name, values in now.items()}
    fields |= {f"ssh{end}": (FLAT, sea.height(shift)[None]) for end in "nb"}
    fields |= {f"e3t_{end}": (DEEP, sea.LAYERS[:, None, None] * _LEVELS + 0 * WET) for end in "nb"}
    numbers = {"ndastp": 20240131.0, "adatrj": 31.0, "ntime": 0.0, "neos": -1.0 * teos}
    places = {"nav_lat": (FLAT[1:], lat), "nav_lon": (FLAT[1:], lon)}
    return xr.Dataset(fields | numbers | places, {"nav_lev": sea.MIDDLES, "time_counter": [744.0]})


def mesh_mask():
    fields = {}
    for kind, (north, east) in {"t": (0, 0), "u": (0, 0.5), "v": (0.5, 0)}.items():
        lat, lon = sea.positions(north, east)
        fields |= {f"gphi{kind}": (FLAT, lat[None]), f"glam{kind}": (FLAT, lon[None])}
        fields[f"{kind}mask"] = (DEEP, (WET * _LEVELS).astype(np.int8))
    return xr.Dataset(fields, {"nav_lev": sea.MIDDLES})


def write_example(folder):
    sea.write_each(folder, "restart.nc", member)
    mesh_mask().to_netcdf(folder / "mesh_mask.nc")
    sea.write_reports(folder)
