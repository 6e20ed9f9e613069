"""GEOS-Chem's restart files for methane, and retrievals of its column."""

import numpy as np
import xarray as xr

from tests.support.cubes import anywhere
from tests.support.fields import LAT, LON
from tests.support.models import atmosphere, cam
from tests.support.models.atmosphere import Air, column, middles

AXES = {
    "lat": ("lat", np.r_[-88.0, np.arange(-82, 83, 8.2), 88], LAT),
    "lon": ("lon", np.arange(-180, 180, 10.0), LON),
    "time": ("time", [0.0], {"units": "minutes since 2024-01-31 06:00:00"}),
}
NAME = "GEOSChem.Restart.20240131_0600z.nc4"


def member(departure):
    a, b = (each[::-1] for each in atmosphere.hybrid(24))
    a = np.r_[a[:-1], 1.0]
    air = Air(departure, AXES["lat"][1][:, None], AXES["lon"][1])
    interfaces = column(a, air.lat) + column(b, air.lat) * Air(0, air.lat, air.lon).surface
    cells = ("time", "lev", "lat", "lon")
    methane = air.methane(middles(interfaces))[None].astype("f4")
    dataset = xr.Dataset({**AXES, **cam.levels(a, b)})
    for name in ("lev", "ilev"):
        dataset[name] = (dataset[name] / 1000).assign_attrs(dataset[name].attrs, units="level")
        dataset[name].attrs["positive"] = "up"
    return dataset.assign(
        hyam=(dataset.hyam * 1000).assign_attrs(units="hPa"),
        hyai=(dataset.hyai * 1000).assign_attrs(units="hPa"),
        P0=((), 1000.0, {"units": "hPa"}),
        SpeciesRst_CH4=(cells, methane, {"units": "mol mol-1 dry"}),
        Met_DELPDRY=(cells, -np.diff(interfaces, axis=0)[None] / 100, {"units": "hPa"}),
    )


def write_columns(path, departure, lat, lon):
    """Retrievals in four layers. Methane is linear in pressure, so a mean is the middle value."""
    air, kernel, prior = Air(departure, lat, lon), np.array([1.1, 1.0, 0.9, 0.6]), 1800.0
    edges = column(np.linspace(1, 0, 5), lat) * Air(0, lat, lon).surface
    value = prior + kernel @ (1e9 * air.methane(middles(edges)) - prior) / 4
    ones, ppb, layers = np.ones((len(lat), 4)), {"units": "1e-9"}, ("n", "layer")
    variables = {
        "latitude": ("n", lat, LAT),
        "longitude": ("n", lon, LON),
        "xch4": ("n", value, ppb),
        "xch4_uncertainty": ("n", 10 + 0 * lat, ppb),
        "xch4_averaging_kernel": (layers, kernel * ones),
        "ch4_profile_apriori": (layers, prior * ones, ppb),
        "pressure_weight": (layers, ones / 4),
        "pressure_levels": (("n", "level"), edges.T / 100, {"units": "hPa"}),
    }
    xr.Dataset(variables).to_netcdf(path)


def write_example(folder, change=lambda dataset: dataset):
    for number, departure in enumerate(atmosphere.DEPARTURES):
        (folder / f"mem{number}").mkdir()
        change(member(departure)).to_netcdf(folder / f"mem{number}" / NAME)
    write_columns(folder / "xch4.nc", atmosphere.TRUTH, *anywhere(8))
