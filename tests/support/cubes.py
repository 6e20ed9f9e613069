"""A gnomonic cubed sphere with FV3's tiles, and closed forms on the globe."""

import numpy as np
import xarray as xr

from tests.support.fields import LAT, LON
from tests.support.twins import taper

X, Y, Z = np.eye(3)
#: Each tile's centre, x axis and y axis, before the cube is turned ten degrees to the west.
TILES = np.array([(X, Y, Z), (Y, -X, Z), (Z, -X, -Y), (-X, -Z, -Y), (-Y, -Z, X), (-Z, Y, X)])
#: Four members' departures, with mean 0 and standard deviation 1.
DEPARTURES = xr.DataArray(np.array([-1.5, -0.5, 0.5, 1.5]) / np.sqrt(5 / 3), dims="member")


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def vectors(lat, lon):
    lat, lon = np.radians(np.broadcast_arrays(lat, lon))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def degrees(points):
    """The latitudes and longitudes of vectors (..., 3)."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)) % 360


def anywhere(count, seed=0):
    return degrees(np.random.default_rng(seed).standard_normal((count, 3)))


def corners(n):
    """The cells' corners (6, n + 1, n + 1, 3), evenly spaced along the cube's edges as in FV3."""
    steps = np.sqrt(2) * np.tan(np.linspace(-1, 1, n + 1) * np.arcsin(1 / np.sqrt(3)))
    centre, along, up = TILES.transpose(1, 0, 2)[:, :, None, None]
    lat, lon = degrees(centre + steps[:, None] * along + steps[:, None, None] * up)
    return vectors(lat, lon - 10)


def centres(n):
    c = corners(n)
    return unit(c[:, 1:, 1:] + c[:, 1:, :-1] + c[:, :-1, 1:] + c[:, :-1, :-1])


def edges(n):
    """For the D-grid's u and then v: the middles of their edges, and the edges' directions."""
    c = corners(n)
    ends = ((c[:, :, :-1], c[:, :, 1:]), (c[:, :-1], c[:, 1:]))
    return [(unit(first + second), unit(second - first)) for first, second in ends]


def write_tiles(pattern, dataset):
    """Write a dataset's dimension ``tile`` as one file for each."""
    for tile in range(dataset.sizes["tile"]):
        dataset.isel(tile=tile).to_netcdf(str(pattern).replace("{tile}", str(tile + 1)))


def read_tiles(pattern):
    paths = [str(pattern).replace("{tile}", str(tile)) for tile in range(1, 7)]
    return xr.concat([xr.load_dataset(path) for path in paths], "tile", data_vars="all")


def write_grid_spec(folder, n, with_corners=True):
    """Write FV3's grid_spec files, and return the [grid] table that names them."""
    places = {"t": centres(n)} | ({"": corners(n)} if with_corners else {})
    spec = xr.Dataset()
    for kind, points in places.items():
        dimensions = ("tile", f"grid_y{kind}", f"grid_x{kind}")
        lat, lon = degrees(points)
        spec[f"grid_lat{kind}"], spec[f"grid_lon{kind}"] = (
            (dimensions, lat, LAT),
            (dimensions, lon, LON),
        )
        for name, units in zip(dimensions[1:], (LAT, LON), strict=True):  # indices, called degrees
            spec[name] = name, np.arange(1.0, len(lat[0]) + 1), units
    write_tiles(folder / "grid_spec.tile{tile}.nc", spec)
    return {"file": "grid_spec.tile{tile}.nc", "longitude": "grid_lont", "latitude": "grid_latt"}


def increment(points, lat, lon, radius):
    """What the LETKF adds at points, for an innovation, an error and a shared spread of one."""
    distance = 6371 * np.arccos(np.clip(points @ vectors(lat, lon), -1, 1))
    weight = taper("gaspari-cohn", distance, radius)
    return weight / (1 + weight)
