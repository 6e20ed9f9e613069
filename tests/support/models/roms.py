"""Files laid out like ROMS's restarts."""

import numpy as np
import xarray as xr

from tests.support import sea
from tests.support.sea import NX, NY, WET

RHO, U, V = ((f"eta_{kind}", f"xi_{kind}") for kind in ("rho", "u", "v"))
FLOOR, CRITICAL = 900 + 30.0 * np.indices((NY, NX)).sum(axis=0), 20.0
EDGES = np.linspace(-1, 0, 6)
LEVELS = (EDGES[1:] + EDGES[:-1]) / 2


def depths(levels, zeta, transform=2, floor=FLOOR):
    """Below the surface, by the two transformations of Shchepetkin and McWilliams (2005, 2009)."""
    s = levels[:, None, None]
    if transform == 1:
        rest = CRITICAL * s - (floor - CRITICAL) * s**2
        return zeta - (rest + zeta * (1 + rest / floor))
    return -(zeta + floor) * (CRITICAL * s - floor * s**2) / (CRITICAL + floor)


def member(shift, transform=2, perfect=False):
    depth, deep = depths(LEVELS, sea.height(0), transform), np.ones((5, 1, 1))
    u, v = sea.current(0, shift, (NY, NX - 1)), sea.current(1, shift, (NY - 1, NX))
    moving = {
        "temp": (("s_rho", *RHO), sea.warmth(depth, shift) * WET, {"units": "Celsius"}),
        "salt": (("s_rho", *RHO), sea.salt(depth, shift) * WET),
        "u": (("s_rho", *U), u * deep, {"units": "meter second-1"}),
        "v": (("s_rho", *V), v * deep, {"units": "meter second-1"}),
        "ubar": (U, u, {"units": "meter second-1"}),
        "vbar": (V, v, {"units": "meter second-1"}),
        "zeta": (RHO, sea.height(shift), {"units": "meter"}),
    }
    state = xr.Dataset(moving)
    if perfect:
        for name, field in state.items():
            state[name] = field.expand_dims({"two": 2} if field.ndim == 3 else {"three": 3})
        state = state.assign(nstp=np.int32(2), kstp=np.int32(1))
    lat, lon = sea.positions()
    fixed = {
        "lat_rho": (RHO, lat, {"units": "degree_north"}),
        "lon_rho": (RHO, lon, {"units": "degree_east"}),
        "mask_rho": (RHO, WET),
        "angle": (RHO, sea.TURN + 0 * WET, {"units": "radians"}),
        "h": (RHO, FLOOR, {"units": "meter"}),
        "hc": ((), CRITICAL, {"units": "meter"}),
        "Vtransform": np.int32(transform),
        "Cs_r": ("s_rho", -(LEVELS**2)),
        "Cs_w": ("s_w", -(EDGES**2)),
        "s_rho": LEVELS,
        "s_w": EDGES,
        "ocean_time": ("ocean_time", [86400.0], {"units": "seconds since 2024-01-31"}),
    }
    return state.expand_dims("ocean_time").assign(fixed).assign_attrs(type="ROMS/TOMS restart file")


def write_example(folder):
    sea.write_each(folder, "ocean_rst.nc", member)
    sea.write_reports(folder)
