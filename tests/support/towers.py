"""A small region of footprints, with the dense algebra to solve its inversions."""

import netCDF4
import numpy as np

from tests.support.inversions import RADIUS, write_map

LAT, LON = np.array([50.5, 51.5]), np.array([0.5, 1.5, 2.5])
#: The inventory, in mol m-2 s-1.
FLUX = 1e-8 * np.arange(1.0, 7).reshape(2, 3)
START = np.datetime64("2020-01-01T00:00")
UNITS = "(mol/mol)/(mol/m2/s)"


def region(folder, footprints, rows, windows=3, **table):
    """An exact inversion in daily windows. Each row is (hour, latitude, longitude, value)."""
    lines = [
        f"{START + np.timedelta64(round(60 * h), 'm')},{y},{x},{v!r}"
        for h, y, x, v in np.array(rows, float).tolist()
    ]
    (folder / "sites.csv").write_text("\n".join(["time,lat,lon,value", *lines]))
    inventory = write_map(folder / "f.nc", "f", FLUX, "mol m-2 s-1", lat=LAT, lon=LON)
    model = {"species": "ch4", "start": "2020-01-01", "dt": 3600, "resolution": 1}
    model |= {"region": [50, 52, 0, 3], "background": 1900, "footprints": footprints}
    prior = {**inventory, "error": 0.5, "correlation_length": 100, "correlation_days": 2}
    return {
        "model": {"name": "footprints", **model},
        "flux": {"window": 24, "windows": windows, "initial_error": 0, "inventory": [prior]},
        "observations": [
            {"file": str(folder / "sites.csv"), "variable": "ch4", "error": 2, **table}
        ],
        "analysis": {"method": "exact"},
        "subdomains": {"size": 1},
    }


def add(path, name, dimensions, values, **attributes):
    """Add a variable to a file, with any new dimensions."""
    with netCDF4.Dataset(path, "a") as file:
        for dimension, size in zip(dimensions, np.shape(values), strict=True):
            if dimension not in file.dimensions:
                file.createDimension(dimension, size)
        variable = file.createVariable(name, "f8", dimensions)
        variable.setncatts(attributes)
        variable[...] = values


def series(path, hours, values, site=None):
    """Footprints (hours, 2, 3) in NAME's layout. Returns their entry."""
    write_map(path, "fp", values, UNITS, np.array(hours) / 24, LAT, LON)
    for axis, degrees in zip(("lat", "lon"), site or (), strict=False):
        add(path, f"release_{axis}", ["time"], np.full(len(hours), degrees))
    return {"file": str(path)}


def prior_covariance(windows=3):
    """Of the factors of `region`, by window and cell."""
    lat, lon = (np.radians(a.ravel()) for a in np.meshgrid(LAT, LON, indexing="ij"))
    points = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]).T
    squares = (RADIUS / 1e3) ** 2 * ((points[:, None] - points) ** 2).sum(axis=2)
    days = np.abs(np.arange(windows)[:, None] - np.arange(windows))
    return 0.25 * np.kron(np.exp(-days / 2), np.exp(-squares / (2 * 100**2)))


def solve(h, b, departures, error=2.0):
    """The increment, the posterior covariance and the averaging kernel."""
    gain = b @ h.T @ np.linalg.inv(h @ b @ h.T + error**2 * np.eye(len(h)))
    return gain @ departures, b - gain @ h @ b, gain @ h
