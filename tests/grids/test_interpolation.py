"""Each kind of grid against closed forms."""

import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

from hpcda.grids import canonical
from hpcda.grids.curvilinear import CurvilinearGrid
from hpcda.grids.metric import Metric
from hpcda.grids.rectilinear import Axis, RectilinearGrid
from hpcda.grids.unstructured import curve_order
from hpcda.grids.vertical import bracket_levels


def interpolate(grid, function, y, x):
    found = grid.locate(np.asarray(y, float), np.asarray(x, float))
    values = function(*grid.coordinates(np.arange(grid.shape[0] * grid.shape[1])))
    assert np.allclose(found.weights[found.inside].sum(axis=1), 1)
    assert (found.weights[found.inside] >= 0).all()
    return np.where(found.inside, (values[found.columns] * found.weights).sum(axis=1), np.nan)


def smooth(lat, lon):
    return Metric(spherical=True).embed(lat, lon) @ [1.0, 2.0, 3.0] / 6371


def anywhere(count, seed=0):
    random = np.random.default_rng(seed)
    return np.degrees(np.arcsin(random.uniform(-1, 1, count))), random.uniform(-180, 360, count)


def test_uneven_axes_match_scipy():
    random = np.random.default_rng(0)
    y, x, field = np.sort(random.random(7)), np.sort(random.random(9)), random.random((7, 9))
    points = random.random((2, 200))
    got = interpolate(RectilinearGrid(Axis(y), Axis(x)), lambda *_: field.ravel(), *points)
    expected = RegularGridInterpolator((y, x), field, bounds_error=False)(points.T)
    np.testing.assert_allclose(got, expected, atol=1e-14)


@pytest.mark.parametrize(
    "longitudes", [np.arange(0, 360, 3.0), np.arange(-180, 181, 3.0), np.arange(-3, 364, 3.0)]
)
def test_a_gaussian_grid_covers_the_seam_and_both_poles(longitudes):
    latitudes = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(60)[0]))
    grid = RectilinearGrid(Axis(latitudes), canonical.longitude_axis(longitudes, 0)[0], True)
    lat, lon = anywhere(500)
    lat[:4], lon[4:7] = (90, -90, 89.5, -88.9), (359.9, -0.1, 180)
    np.testing.assert_allclose(interpolate(grid, smooth, lat, lon), smooth(lat, lon), atol=5e-3)


def test_a_band_of_latitudes_is_not_closed_at_the_poles():
    grid = RectilinearGrid(Axis(np.arange(-60, 61, 5.0)), Axis(np.arange(0, 360, 5.0), 360), True)
    assert grid.locate(np.array([60.0, 61, -85]), np.zeros(3)).inside.tolist() == [1, 0, 0]


@pytest.mark.parametrize("stored", [[170, 175, -180, -175], [-180, -175, 170, 175]])
def test_a_region_across_the_date_line_stays_a_region(stored):
    axis, order = canonical.longitude_axis(np.array(stored, float), 0)
    assert axis.points.tolist() == [170, 175, 180, 185] and not axis.period
    assert np.array(stored)[order].tolist() == [170, 175, -180, -175]
    grid = RectilinearGrid(Axis(np.array([0.0, 1])), axis, True)
    assert grid.locate(np.zeros(3), np.array([-177.0, 183, 0])).inside.tolist() == [1, 1, 0]


def test_a_point_typed_in_decimals_is_on_a_single_precision_point():
    axis = Axis(np.array([0.1, 0.2, 0.3], np.float32).astype(float), tolerance=4e-8)
    inside, _, _, weight = axis.bracket(np.array([0.1, 0.2, 0.3]))
    assert inside.all() and set(weight) == {0, 1}


def test_a_skewed_curvilinear_grid_reproduces_a_plane():
    j, i = np.mgrid[:20, :25].astype(float)
    grid = CurvilinearGrid(j + 0.01 * i**2, i + 1.5 * j + np.sin(j / 4), spherical=False)
    v, u = np.random.default_rng(1).uniform(0.2, (18.8, 23.8), (300, 2)).T
    y, x = v + 0.01 * u**2, u + 1.5 * v + np.sin(v / 4)
    np.testing.assert_allclose(
        interpolate(grid, lambda y, x: 2 * y - x, y, x), 2 * y - x, atol=1e-8
    )
    assert not grid.locate(np.array([-1.0, 15]), np.array([3.0, 2])).inside.any()


def test_a_curvilinear_grid_holds_the_pole():
    b, a = np.mgrid[-10:10, -10:10] + 0.5
    grid = CurvilinearGrid(90 - np.hypot(a, b), np.degrees(np.arctan2(b, a)), spherical=True)
    lat, lon = np.array([90, 89.9, 85, 83.0]), np.array([0, 77, 180, -179.9])
    np.testing.assert_allclose(interpolate(grid, smooth, lat, lon), smooth(lat, lon), atol=1e-3)


def test_the_seam_and_the_fold_of_an_ocean_grid_are_closed(shared):
    import netCDF4

    with netCDF4.Dataset(next((shared / "data/grids").glob("nemo*"))) as dataset:
        y, x = (np.asarray(dataset[name][:], float) for name in ("nav_lat", "nav_lon"))
    lat, lon = anywhere(3000)
    lat = np.concatenate([np.clip(lat[:1000], -65, 60), np.linspace(80, 90, 2000)])
    lon[:200] = np.linspace(71, 75, 200)
    got = interpolate(CurvilinearGrid(y, x, True), smooth, lat, lon)
    np.testing.assert_allclose(got, smooth(lat, lon), atol=1e-3)


def test_scattered_points_match_the_delaunay_triangulation_of_their_eight_neighbours():
    random = np.random.default_rng(2)
    nodes = np.mgrid[:15, :15].reshape(2, -1) + random.uniform(-0.3, 0.3, (2, 225))
    points = np.hstack([random.uniform(1, 13, (2, 300)), [[-2, 7], [7, 16]]])

    def function(y, x):
        return np.sin(y) * np.cos(x)

    got = interpolate(canonical.unstructured(*nodes, False, 0).grid, function, *points)
    nearest = (nodes[:, np.argsort(np.hypot(*(nodes.T - point).T))[:8]] for point in points.T)
    expected = [
        LinearNDInterpolator(near.T, function(*near))(point).item()
        for near, point in zip(nearest, points.T, strict=True)
    ]
    np.testing.assert_allclose(got, expected, atol=1e-12)


def test_scattered_points_cover_the_globe():
    grid = canonical.unstructured(*anywhere(5000), True, 0).grid
    lat, lon = anywhere(500, seed=1)
    lat[:2] = 90, -90
    np.testing.assert_allclose(interpolate(grid, smooth, lat, lon), smooth(lat, lon), atol=0.03)


def test_the_curve_steps_from_neighbour_to_neighbour_in_any_file_order():
    points = np.mgrid[:16, :16].reshape(2, -1).astype(float)
    shuffled = np.random.default_rng(3).permutation(points, axis=1)
    path = shuffled[:, curve_order(*shuffled)]
    assert (np.abs(np.diff(path)).sum(axis=0) == 1).all()
    assert np.array_equal(path, points[:, curve_order(*points)])


def test_pressure_is_bracketed_in_its_logarithm():
    levels, wanted = np.array([[100.0, 400, 1000]]), np.array([200.0, 1000, 99, 1001, -5])
    inside, low, weight = bracket_levels(levels, wanted, logarithmic=True)
    assert inside.tolist() == [1, 1, 0, 0, 0] and low.tolist() == [0, 1, 0, 1, 0]
    np.testing.assert_allclose(weight, [0.5, 1, 0, 1, 0])


def test_each_profile_has_its_own_direction_and_bottom():
    profiles = np.array([[30.0, 20, 10], [10, 20, np.nan], [10, 20, np.nan]])
    inside, low, weight = bracket_levels(profiles, np.array([12.5, 20, 25]), logarithmic=False)
    assert inside.tolist() == [1, 1, 0]
    assert low[:2].tolist() == [1, 0] and weight[:2].tolist() == [0.75, 1]
