"""The tiny configurations that the tables change, and their input files."""

import numpy as np
import xarray as xr

from tests.support.cycles import at, line
from tests.support.effects import Base
from tests.support.fields import noise, plain, soundings, write_members, write_table
from tests.support.inversions import EMISSION, LAT, rotation, write_map

FILTER = {"analysis": {"method": "letkf"}, "localization": {"radius": 4}}

TWIN = Base(
    "run",
    {
        "model": {"name": "lorenz96", "size": 12},
        "twin": {"spin_up": 50, "steps": 4, "initial_error": 1.0, "observation_error": 0.5},
        "ensemble": {"size": 6},
        "subdomains": {"size": 4},
        **FILTER,
    },
)
TRACER = TWIN.but(
    {"model": {"name": "advection", "shape": [12], "length": [1.0], "velocity": [0.7], "dt": 0.05}}
)


def region(folder):
    """An ensemble on three levels, and soundings in its western half."""
    prior, table = plain(), soundings()
    prior.to_netcdf(folder / "prior.nc")
    table["lon"] = (table["lon"] - 5) / 2
    write_table(folder / "obs.csv", table)


FILES = Base(
    "analyse",
    {
        "ensemble": {"files": "prior.nc", "member_dimension": "member", "variables": ["t"]},
        "observations": [{"file": "obs.csv", "variable": "t", "error": 0.5}],
        "subdomains": {"size": 4},
        **FILTER,
    },
    region,
).but({"localization.radius": 250})


def ring(folder):
    """Members on a ring, and an observation each hour."""
    write_members(folder, line().isel(member=slice(4)))
    hours = np.arange(1, 9)
    write_table(folder / "obs.csv", {"time": at(*hours), "x": hours % 4, "value": 5 + noise(8)})


REAL = Base(
    "run",
    {
        "model": {"name": "lorenz96", "size": 12, "dt": 0.01},
        "cycling": {"end": "2024-02-28T04:00", "window": "2h", "step": "1h"},
        "ensemble": {"files": "m[0-9].nc", "variables": ["u"]},
        "grid": {"periodic": ["x"]},
        "observations": [{"file": "obs.csv", "variable": "u", "error": 0.5}],
        "subdomains": {"size": 4},
        **FILTER,
    },
    ring,
)

SOURCE = TRACER.but(
    {
        "twin.spin_up": 2,
        "twin.source": {"interval": [0.25, 0.5], "strength": 0.5},
        "flux": {"window": 2, "error": 0.2, "drift": 0.05},
    }
)


def globe(folder):
    """Winds, an inventory that emits in the north, other maps, and two stations."""
    for name, wind in zip("uv", rotation(0.5), strict=True):
        write_map(folder / f"{name}.nc", name, wind, "m/s")
    write_map(folder / "flux.nc", "flux", EMISSION * (LAT > 0)[:, None], "kg m-2 s-1")
    flux = xr.DataArray(np.full((2, 2), EMISSION), dims=("lat", "lon"))
    sectors = flux * xr.DataArray([1, 2], dims="sector")
    maps = {"flux": 2 * flux, "weak": flux, "sectors": sectors}
    maps = {name: field.assign_attrs(units="kg m-2 s-1") for name, field in maps.items()}
    maps["regions"] = ("lat", "lon"), [[0, 0], [0, 7]]
    xr.Dataset(maps, {"lat": [-45.0, 45], "lon": [-90.0, 90]}).to_netcdf(folder / "maps.nc")
    hours = np.repeat([6, 12, 18, 24], 2)
    times = (np.datetime64("2020-01-01T00:00") + hours.astype("timedelta64[h]")).astype(str)
    places = {"lat": [15, 45] * 4, "lon": [15, -15] * 4}
    write_table(folder / "air.csv", {**places, "time": times, "value": 1800 + hours / 20})


INVERSION = Base(
    "run",
    {
        "model": {
            "name": "transport",
            "species": "ch4",
            "start": "2020-01-01",
            "dt": 21600,
            "resolution": 30,
            "u": {"file": "u.nc", "variable": "u"},
            "v": {"file": "v.nc", "variable": "v"},
            "background": 1800,
        },
        "flux": {
            "window": 2,
            "windows": 2,
            "initial_error": 0.1,
            "inventory": [{"file": "flux.nc", "variable": "flux", "error": 0.5}],
        },
        "observations": [{"file": "air.csv", "variable": "ch4", "error": 0.2}],
        "ensemble": {"size": 6},
        "subdomains": {"size": 3},
        **FILTER,
    },
    globe,
).but({"localization.radius": 8000})
STATIONS = INVERSION.but(
    {
        "flux.windows": None,
        "flux.initial_error": None,
        "flux.regions": {"west": [0, 90, 180, 0]},
        "observations": None,
        "twin": {"steps": 4, "initial_error": 0.1, "observation_error": 0.2},
        "twin.source.factors": {"west": 1.5},
    }
)


def using(base, method):
    """``base`` with another method, and the least that this method needs beside its name."""
    radius = base.document["localization"]["radius"]
    static = {"background": {"error": 1.0, "length_scale": radius / 3}}
    changes = {"analysis": {"method": method}}
    if method in ("kf", "ekf", "oi", "3dvar", "4dvar", "4dvar-weak"):
        changes |= {"localization": None, **static}
    elif method.startswith("hybrid"):
        changes |= static
    if method == "4dvar-weak":
        changes["analysis.model_error"] = 0.1
    return base.but(changes)
