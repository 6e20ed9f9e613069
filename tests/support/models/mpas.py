"""MPAS-A's restart files, on a global mesh of 800 cells."""

from functools import cache

import numpy as np
import xarray as xr
from scipy.spatial import ConvexHull

from tests.support.cubes import anywhere, degrees, unit, vectors
from tests.support.models import atmosphere
from tests.support.models.atmosphere import Air, column, middles

CELLS, LEVELS, TOP = 800, 24, 14000
places = anywhere


@cache
def mesh():
    """The cells' centres, each edge's two cells, and each cell's edges counted from 1."""
    turns = np.arange(CELLS) + 0.5
    centres = vectors(np.degrees(np.arcsin(2 * turns / CELLS - 1)), 137.50776 * turns)
    sides = ConvexHull(centres).simplices[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)
    pairs = np.unique(np.sort(sides), axis=0)
    pairs[::2] = pairs[::2, ::-1]
    around = np.zeros((CELLS, 10), "i4")
    for cell in range(CELLS):
        own = np.flatnonzero((pairs == cell).any(axis=1))
        around[cell, : len(own)] = own + 1
    return centres, pairs, around


def _at(departure, points):
    air = Air(departure, *degrees(points))
    return air, air.terrain + column(np.linspace(0, 1, LEVELS + 1), air.lat) * (TOP - air.terrain)


def member(departure):
    centres, pairs, around = mesh()
    air, heights = _at(departure, centres)
    edge, beside = _at(departure, unit(centres[pairs].sum(axis=1)))
    pressure, normals = air.pressure(middles(heights)), unit(np.diff(centres[pairs], axis=1)[:, 0])
    theta, vapour = air.theta(pressure), air.vapour(pressure)
    moist = 1 + 461.6 / 287 * vapour
    density = pressure / (287 * air.temperature(pressure) * moist)
    stretch = TOP / (TOP - air.terrain) + 0 * pressure
    base = 1e5 * np.exp(-middles(heights) / 7300)
    fields = {
        "theta": (theta, "K"),
        "theta_m": (theta * moist, "K"),
        "qv": (vapour, "kg kg^{-1}"),
        "rho": (density, "kg m^{-3}"),
        "rho_zz": (density / stretch, "kg m^{-3}"),
        "pressure_p": (pressure - base, "Pa"),
        "pressure_base": (base, "Pa"),
        "uReconstructZonal": (air.wind(pressure)[0], "m s^{-1}"),
        "uReconstructMeridional": (air.wind(pressure)[1], "m s^{-1}"),
    }
    cells = ("Time", "nCells", "nVertLevels")
    variables = {name: (cells, v.T[None], {"units": units}) for name, (v, units) in fields.items()}
    across = edge.wind_along(edge.pressure(middles(beside)), normals)
    variables |= {
        "xtime": atmosphere.stamp(),
        "u": (("Time", "nEdges", "nVertLevels"), across.T[None], {"units": "m s^{-1}"}),
        "surface_pressure": (cells[:2], air.surface[None], {"units": "Pa"}),
        "zgrid": (("nCells", "nVertLevelsP1"), heights.T, {"units": "m MSL"}),
        "zz": (cells[1:], stretch.T, {"units": "unitless"}),
        "cellsOnEdge": (("nEdges", "TWO"), pairs.astype("i4") + 1),
        "edgesOnCell": (("nCells", "maxEdges"), around),
        "nEdgesOnCell": ("nCells", np.count_nonzero(around, axis=1).astype("i4")),
    }
    for kind, own in (("Cell", air), ("Edge", edge)):
        variables[f"lat{kind}"] = (f"n{kind}s", np.radians(own.lat), {"units": "rad"})
        variables[f"lon{kind}"] = (f"n{kind}s", np.radians(own.lon), {"units": "rad"})
    return xr.Dataset(variables, attrs={"core_name": "atmosphere"})


def write_example(folder, change=lambda dataset: dataset):
    for number, departure in enumerate(atmosphere.DEPARTURES):
        (folder / f"mem{number}").mkdir()
        change(member(departure)).to_netcdf(folder / f"mem{number}/restart.2024-01-31_06.00.00.nc")
    atmosphere.write_reports(folder, *places(6))
