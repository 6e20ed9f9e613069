"""Rotated and projected grids are placed by their grid mapping, and know their axes' directions."""

import sys

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from hpcda.errors import InputError
from hpcda.grids.directions import angles_at, axis_angles, crosses, east_and_north
from hpcda.grids.rectilinear import Axis, RectilinearGrid
from hpcda.io.stores.describe import describe
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from hpcda.observations.table import Status
from tests.support.cubes import DEPARTURES, degrees, increment, vectors
from tests.support.fields import LAT, LON, Case

POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40.0,
    "grid_north_pole_longitude": -170.0,
}
STEREOGRAPHIC = {
    "grid_mapping_name": "polar_stereographic",
    "latitude_of_projection_origin": 90.0,
    "straight_vertical_longitude_from_pole": -45.0,
    "scale_factor_at_projection_origin": 1.0,
    "false_easting": 100.0,
    "false_northing": 0.0,
    "earth_radius": 6371000.0,
}


def unrotated(y, x, pole=(40, -170)):
    """Unit vectors of rotated coordinates."""
    origin, north = vectors(90 - pole[0], pole[1] + 180), vectors(*pole)
    return vectors(y, x) @ np.array([origin, np.cross(north, origin), north])


def unprojected(y, x):
    """Unit vectors of the stereographic coordinates, in km."""
    lat = 90 - 2 * np.degrees(np.arctan(np.hypot(y, x - 100) / (2 * 6371)))
    return vectors(lat, np.degrees(np.arctan2(x - 100, -y)) - 45)


GRIDS = {
    "rotated": (POLE, unrotated, 1.0, ("grid_latitude", "grid_longitude"), "degrees"),
    "stereographic": (
        STEREOGRAPHIC,
        unprojected,
        110.0,
        ("projection_y_coordinate", "projection_x_coordinate"),
        "km",
    ),
}


def mapped(name):
    """Members that are linear in their own axes, the way to the globe, and the spacing."""
    mapping, to_globe, step, names, units = GRIDS[name]
    y, x = step * np.arange(5.0, -6, -1), step * np.arange(-6.0, 8)
    axes = {
        axis: (axis, values, {"standard_name": standard, "units": units})
        for axis, values, standard in zip("yx", (y, x), names, strict=True)
    }
    prior = xr.Dataset({"t": (("y", "x"), (y[:, None] + 2 * x) / step)}, axes) + DEPARTURES
    prior.t.attrs["grid_mapping"] = "crs"
    return prior.assign(crs=((), 0, mapping)), to_globe, step


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


@pytest.mark.parametrize("name", GRIDS)
def test_observations_on_the_globe_find_their_place_and_reach_in_km(case, name):
    prior, to_globe, step = mapped(name)
    lat, lon = degrees(to_globe(step * np.array([2.3, 5.2]), step * np.array([-4.6, 0])))
    out = case(prior, {"lat": lat, "lon": lon, "value": 2.3 - 9.2 + 1}, source={"error": 1})
    assert out.status == [0, Status.OUTSIDE_GRID]
    points = to_globe(*np.broadcast_arrays(prior.y.values[:, None], prior.x.values))
    expected = increment(points, lat[0], lon[0], 300)
    np.testing.assert_allclose(out.analysis.t_increment, expected, atol=1e-8)


@pytest.mark.parametrize("name", GRIDS)
def test_observations_in_the_grids_own_axes_keep_its_units(case, name, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj.exceptions", None)
    prior, _, step = mapped(name)
    out = case(prior, {"y": step, "x": step, "value": 4}, localization={"radius": 2.5 * step})
    assert out.prior == pytest.approx(3)
    assert np.count_nonzero(out.analysis.t_increment.sel(y=step)) == 5
    with pytest.raises(InputError, match=r"hpcda\[projections\]"):
        case(prior, {"lat": 50, "lon": 10, "value": 4})


@pytest.mark.shows("grid.distances")
def test_a_setting_keeps_the_plane(case):
    with pytest.raises(InputError, match="the grid is a plane"):
        case(mapped("rotated")[0], {"lat": 50, "lon": 10, "value": 4}, grid={"distances": "grid"})


def test_an_incomplete_mapping_is_named(case):
    prior = mapped("rotated")[0]
    del prior.crs.attrs["grid_north_pole_latitude"]
    with pytest.raises(InputError, match=r"crs cannot be used.*grid_north_pole_latitude"):
        case(prior, {"lat": 50, "lon": 10, "value": 4})


def test_a_real_rotated_grid(case, shared):
    real = xr.load_dataset(shared / "data/models/tas_rotated_grid_EUR11.nc").drop_vars("time_bnds")
    prior = real.assign(tas=(real.tas.astype(float) + DEPARTURES).assign_attrs(real.tas.attrs))
    y, x = np.random.default_rng(0).uniform(-18, 18, (2, 50))
    lat, lon = degrees(unrotated(y, x, (39.25, -162)))
    table = {"lat": [*lat, 45.83, 45.46], "lon": [*lon, 6.86, 9.19], "value": 280}
    out = case(prior, table, "tas", subdomains={"size": [64]})
    expected = RegularGridInterpolator((real.rlat, real.rlon), real.tas.values[0, 0].astype(float))
    np.testing.assert_allclose(out.prior[:50], expected((y, x)), atol=1e-6)
    assert out.prior[-2] < out.prior[-1] - 8  # Mont Blanc and Milan


def grid_of(world, folder, prior, **grid):
    prior.to_netcdf(folder / "prior.nc")
    own = EnsembleSettings(
        files=(folder / "prior.nc",), variables=("t",), member_dimension="member"
    )
    return describe(world, own, GridSettings(**grid)).grids[0].grid


@pytest.mark.parametrize("source", ["mapping", "coordinates", "transposed"])
def test_the_axes_of_a_stereographic_grid_turn_with_the_longitude(world, tmp_path, source):
    prior = mapped("stereographic")[0].isel(y=slice(6, None))
    if source != "mapping":
        lat, lon = degrees(
            unprojected(*np.broadcast_arrays(prior.y.values[:, None], prior.x.values))
        )
        prior = prior.assign_coords(lat=(("y", "x"), lat, LAT), lon=(("y", "x"), lon, LON))
    if source == "transposed":
        prior = prior.transpose("member", "x", "y")
    grid = grid_of(world, tmp_path, prior, distances="km" if source == "mapping" else None)
    columns = np.arange(5 * 14)
    turn = -np.radians(grid.coordinates(columns)[1] + 45)
    for angle, expected in zip(axis_angles(grid, columns), (turn, turn + np.pi / 2), strict=True):
        assert np.abs(np.exp(1j * angle) - np.exp(1j * expected)).max() < 1e-4


def test_a_wind_is_interpolated_across_the_pole():
    grid = RectilinearGrid(Axis(np.arange(-89.0, 90, 2)), Axis(np.arange(0.0, 360, 2), 360), True)
    lat, lon, flow = np.array([89.7, 60.3]), np.array([33.0, 33.0]), np.array([10.0, 0, 0])
    found = grid.locate(lat, lon)
    u, v = east_and_north(*grid.coordinates(found.columns)) @ flow
    x_angle, y_angle = angles_at(grid, found.columns, lat, lon)
    got = (found.weights * (u * np.exp(1j * x_angle) + v * np.exp(1j * y_angle))).sum(axis=1)
    np.testing.assert_allclose([got.real, got.imag], east_and_north(lat, lon) @ flow, atol=5e-3)
    assert crosses(x_angle, found.weights).tolist() == [True, False]
