"""FV3's restart files at C12: six tiles each of fv_core and fv_tracer, with their checksums."""

import numpy as np
import xarray as xr

from tests.support import cubes
from tests.support.models import atmosphere
from tests.support.models.atmosphere import Air, column, middles

CELLS = 12
A, B = atmosphere.hybrid(24)
places = cubes.anywhere


def checksum(values):
    """FMS's sum of the bit patterns of doubles."""
    return f"{sum(np.ravel(values).view(np.uint64).tolist()) % 2**64:16X}"


def _at(departure, points):
    air = Air(departure, *cubes.degrees(points))
    return air, column(A, air.lat) + column(B, air.lat) * air.surface


def member(departure):
    """By the kind of file, its variables on all tiles."""
    air, interfaces = _at(departure, cubes.centres(CELLS))
    pressure, cells = middles(interfaces), ("zaxis_1", "tile", "yaxis_2", "xaxis_1")
    core = {
        "T": (cells, air.temperature(pressure)),
        "delp": (cells, np.diff(interfaces, axis=0)),
        "DZ": (cells, np.diff(air.height(interfaces), axis=0)),
        "phis": (cells[1:], atmosphere.GRAVITY * air.terrain),
        "ua": (cells, air.wind(pressure)[0]),
        "va": (cells, air.wind(pressure)[1]),
    }
    edges = {"u": ("yaxis_1", "xaxis_1"), "v": ("yaxis_2", "xaxis_2")}
    for (name, flat), (points, directions) in zip(edges.items(), cubes.edges(CELLS), strict=True):
        own, interfaces = _at(departure, points)
        core[name] = ((*cells[:2], *flat), own.wind_along(middles(interfaces), directions))
    tracers = {"sphum": ((*cells[:2], "yaxis_1", "xaxis_1"), air.humidity(pressure))}
    return {"fv_core": xr.Dataset(core), "fv_tracer": xr.Dataset(tracers)}


def write(path, dataset):
    dataset = dataset.expand_dims("Time").copy(deep=True)
    for variable in dataset.values():
        variable.attrs = {"units": "none", "checksum": checksum(variable.values)}
    for name, length in dataset.sizes.items():
        dataset[name] = name, np.arange(1.0, length + 1), {"cartesian_axis": name[0].upper()}
    dataset.to_netcdf(path, format="NETCDF3_64BIT")


def write_example(folder, change=lambda dataset: dataset):
    for number, departure in enumerate(atmosphere.DEPARTURES):
        (own := folder / f"mem{number}").mkdir()
        write(own / "fv_core.res.nc", xr.Dataset({"ak": ("xaxis_1", A), "bk": ("xaxis_1", B)}))
        for kind, dataset in member(departure).items():
            for tile in range(6):
                write(own / f"{kind}.res.tile{tile + 1}.nc", change(dataset).isel(tile=tile))
    cubes.write_grid_spec(folder, CELLS)
    atmosphere.write_reports(folder, *places(6))
