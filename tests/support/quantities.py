"""Small ensembles of air and sea, and a way to see what they predict for some reports."""

import numpy as np
import xarray as xr

from tests.support.fields import LAT, LON, noise

MEMBERS = 4
PRESSURES = np.array([95000.0, 85000, 70000, 50000])
AXES = {"lat": ("lat", np.arange(40.0, 45), LAT), "lon": ("lon", np.arange(10.0, 16), LON)}
FLAT, DEEP = ("member", "lat", "lon"), ("member", "lev", "lat", "lon")


def named(standard_name, units):
    return {"standard_name": standard_name, "units": units}


def surface(mean, spread, seed=0):
    return mean + spread * noise(MEMBERS, 5, 6, seed=seed)


def layers(means, spread, seed=0):
    return np.array(means, float)[:, None, None] + spread * noise(
        MEMBERS, len(means), 5, 6, seed=seed
    )


def wrf(turn=0.0, terrain=0.0):
    """Members laid out like WRF's, on a grid turned by ``turn`` degrees, in a wind of (20, -5)."""
    angle, ones = np.radians(turn), np.ones((MEMBERS, 1, 1, 1))
    cosine, sine = np.cos(angle), np.sin(angle)
    variables = {}
    for end, dimensions, rows, columns in (
        ("", ("south_north", "west_east"), np.arange(5.0), np.arange(6.0)),
        ("_U", ("south_north", "west_east_stag"), np.arange(5.0), np.arange(7.0) - 0.5),
        ("_V", ("south_north_stag", "west_east"), np.arange(6.0) - 0.5, np.arange(6.0)),
    ):
        j, i = np.meshgrid(rows - 2, columns - 2, indexing="ij")
        lat = 45 + 0.1 * (i * sine + j * cosine)
        lon = 10 + 0.1 * (i * cosine - j * sine) / np.cos(np.radians(lat))
        variables |= {f"XLAT{end}": (dimensions, lat, LAT), f"XLONG{end}": (dimensions, lon, LON)}
    flat = ("south_north", "west_east")
    mass, gust = ("member", "bottom_top", *flat), ones * [[[[-1]]], [[[1]]], [[[2]]], [[[-2]]]]
    east, north = 20 + gust, -5 + gust[[1, 2, 0, 3]]
    variables |= {
        "P": (mass, layers([0] * 4, 0), {"units": "Pa"}),
        "PB": (mass, layers(PRESSURES, 0), {"units": "Pa"}),
        "T": (mass, layers([-8, -3, 4, 15], 1), {"units": "K"}),
        "QVAPOR": (mass, layers([8e-3, 6e-3, 3e-3, 1e-3], 1e-4, 1), {"units": "kg kg-1"}),
        "U": ((*mass[:3], "west_east_stag"), (east * cosine + north * sine) * np.ones((4, 5, 7))),
        "V": (
            (*mass[:2], "south_north_stag", "west_east"),
            (north * cosine - east * sine) * np.ones((4, 6, 6)),
        ),
        "T2": (("member", *flat), surface(288 - 0.0065 * terrain, 1, 2), {"units": "K"}),
        "PSFC": (("member", *flat), surface(101325 - 11 * terrain, 100, 3), {"units": "Pa"}),
        "HGT": (flat, np.full((5, 6), terrain), {"units": "m"}),
        "COSALPHA": (flat, np.full((5, 6), cosine)),
        "SINALPHA": (flat, np.full((5, 6), sine)),
    }
    return xr.Dataset(variables)


def observe(case, prior, variables, quantity, rows, ensemble=(), **source):
    """Analyse some ``rows`` of one quantity. Their values and errors are 1 unless given."""
    settings = {"variables": variables, **dict(ensemble)}
    source = {"variable": None, "quantity": quantity, "error": 1.0, **source}
    return case(prior, {"value": 1.0, **rows}, ensemble=settings, source=source)
