"""WRF 4's input files, on a Lambert grid that lies far from its standard longitude."""

import numpy as np
import pyproj
import xarray as xr

from tests.support.cubes import unit, vectors
from tests.support.models import atmosphere
from tests.support.models.atmosphere import Air, column, middles

_MAP = pyproj.Proj(proj="lcc", lat_1=30, lat_2=60, lat_0=45, lon_0=-20, R=6370e3)
_FLAT = ("south_north", "west_east")
LEVELS = 24


def _place(j, i):
    return _MAP(2e6 + 6e4 * i, 6e4 * j, inverse=True)[::-1]


def places(count):
    return _place(*np.random.default_rng(0).uniform(1, 8, (2, count)))


def _points(rows, columns, departure):
    """The air at some points, the pressure of its interfaces, and the grid's x and y there."""
    j, i = np.meshgrid(rows, columns, indexing="ij")
    air = Air(departure, *_place(j, i))
    interfaces = 1e4 + column(np.linspace(1, 0, LEVELS + 1), j) * (air.surface - 1e4)
    here = vectors(air.lat, air.lon)
    axes = [unit(vectors(*_place(j + dj, i + di)) - here) for dj, di in 1e-4 * np.eye(2)[::-1]]
    return air, interfaces, axes


def member(departure):
    rows, columns = np.arange(10.0), np.arange(12.0)
    air, interfaces, axes = _points(rows, columns, departure)
    base, pressure = _points(rows, columns, 0)[1], middles(interfaces)
    theta, vapour, east = air.theta(pressure), air.vapour(pressure), vectors(0, air.lon + 90)
    geopotential = atmosphere.GRAVITY * air.height(interfaces)
    resting = atmosphere.GRAVITY * Air(0, air.lat, air.lon).height(base)
    mass, faces = ("bottom_top", *_FLAT), ("bottom_top_stag", *_FLAT)
    fields = {
        "XLAT": (_FLAT, air.lat, "degree_north"),
        "XLONG": (_FLAT, air.lon, "degree_east"),
        "T": (mass, theta - 300, "K"),
        "THM": (mass, theta * (1 + 461.6 / 287 * vapour) - 300, "K"),
        "QVAPOR": (mass, vapour, "kg kg-1"),
        "P": (mass, pressure - middles(base), "Pa"),
        "PB": (mass, middles(base), "Pa"),
        "PH": (faces, geopotential - resting, "m2 s-2"),
        "PHB": (faces, resting, "m2 s-2"),
        "MU": (_FLAT, air.surface - base[0], "Pa"),
        "PSFC": (_FLAT, air.surface, "Pa"),
        "HGT": (_FLAT, air.terrain, "m"),
        "T2": (_FLAT, air.temperature(air.surface), "K"),
        "Q2": (_FLAT, air.vapour(air.surface), "kg kg-1"),
        "COSALPHA": (_FLAT, (axes[0] * east).sum(axis=-1), ""),
        "SINALPHA": (_FLAT, -(axes[1] * east).sum(axis=-1), ""),
    }
    for axis, (name, flat, at) in enumerate(
        [
            ("U", ("south_north", "west_east_stag"), (rows, np.arange(13) - 0.5)),
            ("V", ("south_north_stag", "west_east"), (np.arange(11) - 0.5, columns)),
        ]
    ):
        own, interfaces, axes = _points(*at, departure)
        wind = own.wind_along(middles(interfaces), axes[axis])
        fields[name] = (("bottom_top", *flat), wind, "m s-1")
        fields[f"XLAT_{name}"] = (flat, own.lat, "degree_north")
        fields[f"XLONG_{name}"] = (flat, own.lon, "degree_east")
    variables = {
        name: (("Time", *dimensions), values[None].astype("f4"), {"units": units})
        for name, (dimensions, values, units) in fields.items()
    }
    attributes = {"TITLE": " OUTPUT FROM REAL_EM V4.5 PREPROCESSOR", "USE_THETA_M": 1}
    return xr.Dataset({"Times": atmosphere.stamp(), **variables}, attrs=attributes)


def write_example(folder, change=lambda dataset: dataset):
    for number, departure in enumerate(atmosphere.DEPARTURES):
        (folder / f"mem{number}").mkdir()
        change(member(departure)).to_netcdf(folder / f"mem{number}/wrfinput_d01")
    atmosphere.write_reports(folder, *places(6))
