"""Initial files of CAM's finite-volume core, and its file of topography."""

import numpy as np
import xarray as xr

from tests.support.cubes import anywhere
from tests.support.fields import LAT, LON
from tests.support.models import atmosphere
from tests.support.models.atmosphere import Air, column, middles

AXES = {
    "lat": ("lat", np.linspace(-90, 90, 25), LAT),
    "lon": ("lon", np.arange(0, 360, 10.0), LON),
    "slat": ("slat", middles(np.linspace(-90, 90, 25)), LAT),
    "slon": ("slon", np.arange(0, 360, 10.0) - 5, LON),
}
TIME = ("time", [30.25], {"units": "days since 2024-01-01 00:00:00", "calendar": "noleap"})


def places(count):
    lat, lon = anywhere(count)
    return np.r_[89.0, -88.0, lat[2:]], lon


def levels(a, b):
    """The coordinates of hybrid levels, as CAM and the models that copy it store them."""
    variables = {"P0": ((), 1e5, {"units": "Pa"})}
    for name, end, pair in (("lev", "m", (middles(a), middles(b))), ("ilev", "i", (a, b))):
        attributes = {
            "long_name": "hybrid level (1000*(A+B))",
            "units": "hPa",
            "positive": "down",
            "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
            "formula_terms": f"a: hya{end} b: hyb{end} p0: P0 ps: PS",
        }
        variables[name] = (name, pair[0] / 100 + 1000 * pair[1], attributes)
        variables |= {f"hya{end}": (name, pair[0] / 1e5), f"hyb{end}": (name, pair[1])}
    return variables


def member(departure):
    a, b = atmosphere.hybrid(24)

    def on(y, x):
        air = Air(departure, AXES[y][1][:, None], AXES[x][1])
        return air, middles(column(a, air.lat) + column(b, air.lat) * air.surface)

    (air, pressure), at_u, at_v = on("lat", "lon"), on("slat", "lon"), on("lat", "slon")
    fields = {
        "PS": (("lat", "lon"), air.surface, "Pa"),
        "T": (("lev", "lat", "lon"), air.temperature(pressure), "K"),
        "Q": (("lev", "lat", "lon"), air.humidity(pressure), "kg/kg"),
        "CH4": (("lev", "lat", "lon"), air.methane(pressure) * 16.043 / 28.966, "kg/kg"),
        "US": (("lev", "slat", "lon"), at_u[0].wind(at_u[1])[0], "m/s"),
        "VS": (("lev", "lat", "slon"), at_v[0].wind(at_v[1])[1], "m/s"),
    }
    variables = {
        name: (("time", *dimensions), values[None], {"units": units})
        for name, (dimensions, values, units) in fields.items()
    }
    return xr.Dataset({**AXES, "time": TIME, **levels(a, b), **variables}, attrs={"source": "CAM"})


def write_example(folder, change=lambda dataset: dataset):
    for number, departure in enumerate(atmosphere.DEPARTURES):
        name = f"case.cam_{number + 1:04}.i.2024-01-31-21600.nc"
        change(member(departure)).to_netcdf(folder / name)
    height = atmosphere.terrain(AXES["lat"][1][:, None], AXES["lon"][1])
    ground = (("lat", "lon"), atmosphere.GRAVITY * height, {"units": "m2/s2"})
    xr.Dataset({"PHIS": ground, "lat": AXES["lat"], "lon": AXES["lon"]}).to_netcdf(
        folder / "topo.nc"
    )
    atmosphere.write_reports(folder, *places(6))
