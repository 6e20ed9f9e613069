"""Tiles and cube faces make one analysis, with interpolation and increments across their edges."""

import netCDF4
import numpy as np
import pytest
import tomli_w
import xarray as xr

from hpcda.commands.perturb import Perturb
from hpcda.errors import InputError
from hpcda.grids.directions import angles_at, east_and_north
from hpcda.io.stores.describe import describe
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from hpcda.report.fields import Slices
from hpcda.report.maps import Canvas
from tests.support import cubes
from tests.support.cases import contents
from tests.support.commands import on_ranks
from tests.support.cubes import DEPARTURES, degrees, vectors
from tests.support.cycles import produce
from tests.support.fields import LAT, LON, Case, noise, run

N = 12
AXIS = cubes.unit(np.array([0.3, -0.5, 0.8]))
#: On the edge between two tiles whose axes are turned against each other, and at a corner.
EDGE, CORNER = (3.0, 125.0), (35.264, 35.0)


def smooth(points):
    return 280 + 20 * points @ AXIS


def wind(points):
    """A solid rotation, as vectors."""
    return 30 * np.cross(AXIS, points)


def restart():
    """Members with FV3's dimensions and no positions."""
    (u, along_x), (v, along_y) = cubes.edges(N)
    fields = {
        "T": (("tile", "yaxis_2", "xaxis_1"), smooth(cubes.centres(N))),
        "u": (("tile", "yaxis_1", "xaxis_1"), (wind(u) * along_x).sum(axis=-1)),
        "v": (("tile", "yaxis_2", "xaxis_2"), (wind(v) * along_y).sum(axis=-1)),
    }
    return xr.Dataset(fields) + DEPARTURES


def write_restarts(folder, prior):
    for member in range(prior.sizes["member"]):
        (folder / f"mem{member}").mkdir()
        cubes.write_tiles(folder / f"mem{member}/core.tile{{tile}}.nc", prior.isel(member=member))
    return "mem*/core.tile{tile}.nc"


def in_one_file():
    lat, lon = degrees(cubes.centres(N))
    faces = ("nf", "Ydim", "Xdim")
    places = {"lats": (faces, lat, LAT), "lons": (faces, lon, LON)}
    return xr.Dataset({"T": (faces, smooth(cubes.centres(N)))}, places) + DEPARTURES


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


def test_a_smooth_field_is_interpolated_everywhere(case):
    lat, lon = np.hstack([cubes.anywhere(1500), np.array([EDGE, CORNER, (90, 0)]).T])
    out = case(in_one_file(), {"lat": lat, "lon": lon, "value": 280}, "T")
    assert set(out.status) == {0}
    # Linear interpolation of this field errs by 20 (h / 2)² at most, with h up to 0.16.
    assert np.abs(out.prior - smooth(vectors(lat, lon))).max() < 0.13
    assert out.analysis.T_mean.dims == ("nf", "Ydim", "Xdim")


@pytest.mark.shows("grid.file")
@pytest.mark.parametrize("place", [EDGE, CORNER])
def test_increments_cross_the_edges_and_reach_every_file(case, place):
    prior, grid = restart(), cubes.write_grid_spec(case.folder, N)
    prior["T"] = 0 * prior["T"] + 280 + DEPARTURES
    out = case(
        write_restarts(case.folder, prior),
        {"lat": place[0], "lon": place[1], "value": 281, "error": 1},
        "T",
        ensemble={"variables": ["u", "v", "T"]},
        source={"error": None},
        grid=grid,
        localization={"radius": 3000},
    )
    written = [
        cubes.read_tiles(out.folder / f"members/mem{m}/core.tile{{tile}}.nc") for m in range(4)
    ]
    change = xr.concat(written, "member").mean("member") - prior.mean("member")
    (u, _), (v, _) = cubes.edges(N)
    for name, points in {"T": cubes.centres(N), "u": u, "v": v}.items():
        expected = cubes.increment(points, *place, 3000)
        assert (expected.max(axis=(1, 2)) > 0.2).sum() == (2 if place == EDGE else 3)
        np.testing.assert_allclose(change[name], expected, atol=1e-9)
        np.testing.assert_allclose(out.analysis[f"{name}_increment"], expected, atol=1e-9)


def staggered_grids(world, folder, files, grid):
    settings = EnsembleSettings(files=(folder / files,), variables=("u", "v"))
    names = {key: (value,) for key, value in grid.items()} | {"file": (folder / grid["file"],)}
    ensemble = describe(world, settings, GridSettings(**names), single=True)
    return [field.horizontal.grid for field in ensemble.fields]


def east_and_north_wind(grids, components, lat, lon):
    """Solve for the wind whose projections on the two axes are the interpolated components."""
    rows, known = [], []
    for axis, (grid, values) in enumerate(zip(grids, components, strict=True)):
        found = grid.locate(lat, lon)
        assert found.inside.all()
        angle = angles_at(grid, found.columns, lat, lon)[axis]
        rows.append([(found.weights * turn(angle)).sum(axis=1) for turn in (np.cos, np.sin)])
        known.append((found.weights * np.ravel(values)[found.columns]).sum(axis=1))
    return np.linalg.solve(np.transpose(rows, (2, 0, 1)), np.transpose(known)[..., None])[..., 0].T


@pytest.mark.parametrize("given", ["corners", "centres", "supergrid"])
def test_d_grid_winds_give_the_true_wind_on_both_sides_of_every_edge(world, tmp_path, given):
    prior, grid = restart(), cubes.write_grid_spec(tmp_path, N, given == "corners")
    if given == "supergrid":
        lat, lon = degrees(cubes.corners(2 * N))
        fine = {"y": (("tile", "nyp", "nxp"), lat, LAT), "x": (("tile", "nyp", "nxp"), lon, LON)}
        cubes.write_tiles(tmp_path / "C12_grid.tile{tile}.nc", xr.Dataset(fine))
        grid = {"file": "C12_grid.tile{tile}.nc"}
    grids = staggered_grids(world, tmp_path, write_restarts(tmp_path, prior), grid)
    on_edges = np.array(degrees(cubes.corners(30)[:, [0, -1]].reshape(-1, 3)))
    lat, lon = np.hstack([cubes.anywhere(2000), on_edges])
    mean = prior.mean("member")
    got = east_and_north_wind(grids, (mean.u, mean.v), lat, lon)
    true = (wind(vectors(lat, lon)) * east_and_north(lat, lon)).sum(axis=-1)
    assert np.abs(got - true).max() < 0.3  # of 30 m/s, on cells of 800 km


def test_the_winds_of_a_real_restart_are_continuous_across_the_edges(world, tmp_path, shared):
    """Each tile stores its own components, so this checks the positions and the directions."""
    files = shared / "data/models/fv_core.res.tile{tile}.nc"
    grids = staggered_grids(world, tmp_path, files, cubes.write_grid_spec(tmp_path, N))
    state = cubes.read_tiles(files).isel(Time=0, zaxis_1=25)
    rim = cubes.edges(N)[0][0][:, [0, -1]]
    middles = cubes.TILES[:, 0] @ np.array([vectors(0, -10), vectors(0, 80), (0, 0, 1)])
    step = 1e-4 * (middles[:, None, None] - rim)
    inner, outer = (
        east_and_north_wind(grids, (state.u, state.v), *degrees((rim + s).reshape(-1, 3)))
        for s in (step, -step)
    )
    assert np.std(inner - outer) < 0.2 * np.std(inner)


def analyse_on(world, config, folder):
    run(world, config, folder)


@pytest.mark.parametrize("method", ["letkf", "mixture"])
def test_the_same_bits_on_any_number_of_ranks(case, method):
    prior = restart()
    prior = prior + prior.copy(data={name: noise(*each.shape) for name, each in prior.items()})
    lat, lon = cubes.anywhere(60)
    config = case.configure(
        write_restarts(case.folder, prior),
        {"lat": lat, "lon": lon, "value": 280},
        ensemble={"variables": ["u", "v", "T"]},
        observations=[{"file": "obs.csv", "variable": name, "error": 90} for name in "Tu"],
        grid=cubes.write_grid_spec(case.folder, N),
        analysis={"method": method},
        localization={"radius": 3000},
        subdomains={"size": [5]},
    )
    assert run(case.world, config, case.folder / "one")["subdomains"] == 6 * 3 * 3
    on_ranks(3, analyse_on, config, case.folder / "three")
    files = sorted(
        path.relative_to(case.folder / "one") for path in case.folder.glob("one/**/*.nc")
    )
    assert len(files) == 4 * 6 + 2
    for name in files:
        assert contents(case.folder / "one" / name) == contents(case.folder / "three" / name)


def test_tiles_are_never_members(case):
    files, table = write_restarts(case.folder, restart()), {"lat": 0, "lon": 0, "value": 280}
    grid = cubes.write_grid_spec(case.folder, N)
    assert case("mem*/core.*.nc", table, "T", grid=grid).summary["members"] == 4
    with pytest.raises(InputError, match=r"6 tiles or faces.*grid file"):
        case("mem*/core.*.nc", table, "T")
    with pytest.raises(InputError, match="different tiles are not members"):
        case(["mem0/core.tile1.nc", "mem1/core.tile2.nc"], table, "T")
    (case.folder / "mem2/core.tile6.nc").unlink()
    with pytest.raises(InputError, match="mem2"):
        case(files, table, "T", grid=grid)
    (case.folder / "mem1/core.tile3.nc").unlink()
    with pytest.raises(InputError, match=r"mem1/core.tile3.nc: is missing"):
        case(files, table, "T", grid=grid)


def test_perturbed_tiles_have_noise_that_is_smooth_across_the_edges(world, tmp_path):
    one = restart().mean("member")
    cubes.write_tiles(tmp_path / "core.tile{tile}.nc", one)
    table = {"file": "core.tile{tile}.nc", "size": 3, "error": {"T": 1}, "length_scale": 4000}
    config = {"perturb": table, "grid": cubes.write_grid_spec(tmp_path, N)}
    (tmp_path / "first.toml").write_text(tomli_w.dumps(config))
    produce(world, Perturb, tmp_path / "first.toml", tmp_path / "out")
    member = cubes.read_tiles(tmp_path / "out/members/member_002.tile{tile}.nc")
    added, points = (member["T"] - one["T"]).values.ravel(), cubes.centres(N).reshape(-1, 3)
    tile = np.arange(len(added)) // N**2
    first, second = np.nonzero((points @ points.T > np.cos(0.14)) & (tile[:, None] != tile))
    assert np.std(added[first] - added[second]) < 0.3 * np.std(added)
    assert member.u.equals(one.u)


def test_the_report_draws_the_whole_globe(case):
    out = case(in_one_file(), {"lat": 0, "lon": 0, "value": 280}, "T")
    with netCDF4.Dataset(out.folder / "analysis.nc") as dataset:
        slices = Slices(dataset, dataset["T_prior_mean"], {})
        canvas, values = Canvas(slices), slices.read("T_prior_mean")
    assert not slices.others and (canvas.index >= 0).all()
    true = smooth(vectors(canvas.y[:, None], canvas.x))
    assert np.abs(values.ravel()[canvas.index] - true).max() < 2.5  # half a cell's change
