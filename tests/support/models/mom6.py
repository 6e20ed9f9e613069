"""Files laid out like MOM6's restart and geometry files, with symmetric memory."""

import numpy as np
import xarray as xr

from tests.support import sea
from tests.support.sea import NX, NY, WET

CELLS = ("lath", "lonh")


def stamp(values):
    """The checksum that FMS gives an array of doubles."""
    return f"{sum(np.ravel(values).view(np.int64).tolist()) % 2**64:16X}"


def member(shift, symmetric=True):
    layers = sea.LAYERS[:, None, None] * WET + 1e-10
    depth, deep, start = sea.MIDDLES[:, None, None], np.ones((4, 1, 1)), 0.5 - symmetric
    ny, nx = NY + symmetric, NX + symmetric
    fields = {
        "Temp": (("Layer", *CELLS), sea.warmth(depth, shift) * WET, "degC"),
        "Salt": (("Layer", *CELLS), sea.salt(depth, shift) * WET, "PPT"),
        "h": (("Layer", *CELLS), layers, "m"),
        "h2": (("Layer", *CELLS), layers, "m"),
        "u": (("Layer", "lath", "lonq"), deep * sea.current(0, shift, (NY, nx), start), "m s-1"),
        "v": (("Layer", "latq", "lonh"), deep * sea.current(1, shift, (ny, NX), start), "m s-1"),
        "ave_ssh": (CELLS, sea.height(shift), "meter"),
        "sfc": (CELLS, sea.height(shift), "m"),
    }
    axes = {
        "lath": (np.arange(NY), "degrees_north"),
        "lonh": (np.arange(NX), "degrees_east"),
        "latq": (np.arange(ny) + start, "degrees_north"),
        "lonq": (np.arange(nx) + start, "degrees_east"),
        "Layer": (1024.0 + np.arange(4), "kg m-3"),
        "Time": ([365.0], "days"),
    }
    return xr.Dataset(
        {
            name: (("Time", *on), values[None], {"units": units, "checksum": stamp(values)})
            for name, (on, values, units) in fields.items()
        },
        {name: (name, 1.0 * np.array(at), {"units": units}) for name, (at, units) in axes.items()},
    )


def geometry():
    lat, lon = ((CELLS, each, {"units": "degree"}) for each in sea.positions())
    return xr.Dataset({"geolat": lat, "geolon": lon, "wet": (CELLS, WET)})


def supergrid():
    places = sea.positions(-0.5, -0.5, (2 * NY + 1, 2 * NX + 1), 0.5)
    y, x = ((("nyp", "nxp"), each, {"units": "degrees"}) for each in places)
    return xr.Dataset({"y": y, "x": x})


def write_example(folder):
    sea.write_each(folder, "MOM.res.nc", member)
    geometry().to_netcdf(folder / "ocean_geometry.nc")
    sea.write_reports(folder)
