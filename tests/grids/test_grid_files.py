"""Positions and masks come from the right place, or the run stops."""

import numpy as np
import pytest
import tomli_w
import xarray as xr

from hpcda.commands.perturb import Perturb
from hpcda.errors import InputError
from hpcda.observations.table import Status
from tests.support.cubes import DEPARTURES, increment, vectors
from tests.support.cycles import produce
from tests.support.fields import LAT, LON, Case, noise

DEPTH = {"depth": ("depth", [5.0, 100, 1000], {"units": "m", "positive": "down"})}


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


def skewed(ny=6, nx=6):
    j, i = np.meshgrid(np.arange(float(ny)), np.arange(float(nx)), indexing="ij")
    return 40 + j + 0.1 * i, 10 + i + 0.2 * j


@pytest.mark.parametrize(
    ("own", "theirs"),
    [
        (("j", "i"), ("eta", "xi")),
        (("y", "x"), ("t", "nj", "ni")),
        (("x", "y"), ("nj", "ni")),
        (("a", "b"), ("b_", "a_")),
    ],
)
def test_a_square_grid_is_placed_by_a_file_with_other_names(case, own, theirs):
    lat, lon = skewed()
    shape = (1,) * (len(theirs) - 2) + lat.shape
    places = {"gphit": (theirs, lat.reshape(shape)), "glamt": (theirs, lon.reshape(shape))}
    xr.Dataset(places).to_netcdf(case.folder / "mesh.nc")
    values = lat - 2 * lon
    prior = xr.Dataset({"t": (own, values.T if own[0] == "x" else values)}) + DEPARTURES
    out = case(prior, {"lat": 42.5, "lon": 12.2, "value": 0}, grid={"file": "mesh.nc"})
    assert out.prior == pytest.approx(42.5 - 2 * 12.2, abs=5e-3)
    assert "glamt" in out.analysis.t_mean.coords


def test_an_index_is_never_a_longitude(case):
    lon, lat = (each.ravel() for each in np.meshgrid(np.arange(10.0, 16), np.arange(40.0, 45)))
    prior = xr.Dataset({"t": (("member", "node"), lat + np.array([[-1], [1]]))})
    table = {"lon": 12, "lat": 40.5, "value": 40.5}
    with pytest.raises(InputError, match=r"node only counts their points.*grid\.file"):
        case(prior, table)
    mesh = xr.Dataset({"lon": ("node", lon, LON), "lat": ("node", lat, LAT)})
    mesh.to_netcdf(case.folder / "mesh.nc")
    assert case(prior, table, grid={"file": "mesh.nc"}).prior == pytest.approx([40.5])


def test_a_grid_file_of_another_size_is_refused(case):
    lat, lon = skewed(9, 9)
    xr.Dataset({"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}).to_netcdf(case.folder / "g.nc")
    prior = xr.Dataset({"t": (("y", "x"), np.zeros((6, 6)))}) + DEPARTURES
    with pytest.raises(InputError, match=r"g\.nc.*lon\(9, 9\).*t\(.*6.*6"):
        case(prior, {"y": 2, "x": 2, "value": 0}, grid={"file": "g.nc"})


@pytest.mark.parametrize("listed", [True, False])
def test_two_dimensional_coordinates_win_over_nominal_axes(case, listed, caplog):
    lat, lon = skewed()
    axes = {"yh": ("yh", lat[:, 0], LAT), "xh": ("xh", lon[0], LON)}
    prior = xr.Dataset({"t": (("yh", "xh"), lon)}, axes) + DEPARTURES
    places = {"geolat": (("yh", "xh"), lat, LAT), "geolon": (("yh", "xh"), lon, LON)}
    prior = prior.assign_coords(places) if listed else prior.assign(places)
    assert case(prior, {"lat": 44, "lon": 14, "value": 0}).prior == pytest.approx(14, abs=5e-3)
    assert ("labels only" in caplog.text) != listed


def test_nothing_is_interpolated_across_a_gap_in_an_axis(case):
    axes = {"lat": ("lat", [-44.0, -42, -40, 40, 42, 44], LAT)}
    axes["lon"] = ("lon", [0.0, 2, 5, 9, 100, 102, 104], LON)
    prior = xr.Dataset({"t": (("lat", "lon"), np.zeros((6, 7)))}, axes) + DEPARTURES
    out = case(prior, {"lat": [30, 40, 41, 41], "lon": [2, 7, 50, 100], "value": 0})
    assert out.status == [Status.OUTSIDE_GRID, 0, Status.OUTSIDE_GRID, 0]


@pytest.mark.parametrize("constant", [-1.0, 0.0])
def test_land_that_was_dropped_has_no_position(case, constant):
    lat, lon = skewed(12, 12)
    lat, lon, land = lat - 44, lon - 14, (lat > 48) & (lon > 18)
    places = {"nav_lat": np.where(land, constant, lat), "nav_lon": np.where(land, constant, lon)}
    prior = xr.Dataset({"t": (("y", "x"), np.where(land, np.nan, lon))}) + DEPARTURES
    prior = prior.assign_coords({name: (("y", "x"), each) for name, each in places.items()})
    near = constant + np.array([0, 0.1, -0.2])
    out = case(prior, {"lat": near, "lon": near, "value": 0})
    np.testing.assert_allclose(out.prior, near, atol=1e-3)


def ocean(folder):
    """Members with zeros on land, and a grid file with a shelf along the western coast."""
    lat, lon = skewed()
    wet = np.arange(6) >= np.array([1, 1, 3])[:, None, None] + np.zeros((6, 1))
    grid = {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}
    grid |= {"tmask": (("k", "j", "i"), wet.astype("i1")), "sea": (("j", "i"), wet[0] * 1.0)}
    xr.Dataset(grid).to_netcdf(folder / "mesh.nc")
    cells = {"t": (("depth", "y", "x"), wet), "ssh": (("y", "x"), wet[0])}
    cells["u"] = (("y", "xu"), wet[0, :, 1:] & wet[0, :, :-1])
    return xr.Dataset(cells, DEPTH) * (10 + DEPARTURES), wet


@pytest.mark.shows("grid.mask")
@pytest.mark.parametrize("mask", ["tmask", {"t": "tmask", "ssh": "sea", "u": "sea"}])
def test_masked_cells_take_no_part(case, mask):
    (prior, wet), (lat, lon) = ocean(case.folder), skewed()
    table = {"lat": 42.5, "lon": [11, 12.5, 12.5], "depth": [5, 500, 5], "value": 11}
    settings = {"ensemble": {"variables": ["t", "ssh", "u"]}, "source": {"error": 1}}
    out = case(prior, table, grid={"file": "mesh.nc", "mask": mask}, **settings)
    assert out.status == [Status.MASKED, Status.MASKED, 0]
    expected = np.where(wet, increment(vectors(lat, lon), 42.5, 12.5, 300), np.nan)
    np.testing.assert_allclose(out.analysis.t_increment, expected, atol=1e-9)
    np.testing.assert_allclose(out.analysis.ssh_increment, expected[0], atol=1e-9)
    assert (out.analysis.u_mean.notnull() == (prior.u[..., 0] != 0)).all()
    assert (out.member().t.values[~wet] == 0).all()


def test_a_mask_must_exist_and_fit(case):
    prior, table = ocean(case.folder)[0], {"lat": 42, "lon": 14, "depth": 5, "value": 11}
    with pytest.raises(InputError, match=r"grid.mask names 'tmsk'.*tmask"):
        case(prior, table, grid={"file": "mesh.nc", "mask": "tmsk"})
    with pytest.raises(InputError, match=r"depth\(depth\), which does not fit t"):
        case(prior, table, grid={"file": "mesh.nc", "mask": "depth"})


def perturbed(world, folder, one, **grid):
    one.to_netcdf(folder / "one.nc")
    table = {"file": "one.nc", "size": 3, "error": {"t": 1}, "length_scale": 200}
    (folder / "first.toml").write_text(tomli_w.dumps({"perturb": table, "grid": grid}))
    produce(world, Perturb, folder / "first.toml", folder / "out")
    return xr.load_dataset(folder / "out/members/member_001.nc")


def test_perturb_leaves_masked_cells_alone(world, tmp_path, caplog):
    prior, wet = ocean(tmp_path)
    member = perturbed(world, tmp_path, prior.mean("member"), file="mesh.nc", mask="tmask")
    assert np.array_equal(member.t != prior.t.mean("member"), wet)
    assert not caplog.text


def test_perturb_warns_of_a_grid_without_positions(world, tmp_path, caplog):
    perturbed(world, tmp_path, xr.Dataset({"t": ("node", noise(30))}))
    assert "counts points along node" in caplog.text


@pytest.mark.parametrize("floor", [True, False])
def test_zeros_below_the_floor_are_noticed_beside_cold_water(world, tmp_path, caplog, floor):
    lat, lon = skewed()
    values = np.array([15, 1.0, 0.5])[:, None, None] * (1 + 0.1 * noise(3, 6, 6))
    values[2, :, :2] = 0
    if not floor:  # a tracer that fades to nothing
        values[1, :, :2] = 1e-3
    places = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    perturbed(world, tmp_path, xr.Dataset({"t": (("depth", "y", "x"), values)}, DEPTH | places))
    assert ("exactly 0" in caplog.text) == floor
