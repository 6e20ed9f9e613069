"""No rank keeps the coordinates of a large grid, and the results do not show it."""

import gc
import pickle
import tracemalloc

import numpy as np
import pytest
import xarray as xr

from hpcda.grids import points
from hpcda.io.stores.describe import describe
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from tests.grids import test_cubes, test_meshes
from tests.support import cubes
from tests.support.cases import contents
from tests.support.commands import on_ranks
from tests.support.fields import LAT, LON, Case, noise, run, write_members


def curvilinear(ny, nx, members=4):
    """A turned grid, stored backwards, from which a block of land was dropped."""
    j, i = np.meshgrid(np.linspace(1, 0, ny), np.linspace(0, 1, nx), indexing="ij")
    land = (j > 0.7) & (i < 0.3)
    lat, lon = (np.where(land, -1, a) for a in (100 * j + 10 * i - 50, 200 * i + 30 * j**2))
    places = {"lat": (("y", "x"), lat, LAT), "lon": (("y", "x"), lon, LON)}
    return xr.Dataset({"t": (("member", "y", "x"), noise(members, ny, nx))}, places)


def analyse_without_coordinates(world, config, folder):
    held, points.MOST_HELD = points.MOST_HELD, 500
    try:
        run(world, config, folder)
    finally:
        points.MOST_HELD = held


@pytest.mark.parametrize("kind", ["curvilinear", "mesh", "cube"])
def test_reading_coordinates_again_gives_the_same_bits(world, tmp_path, kind):
    case, grid = Case(world, tmp_path), {}
    if kind == "curvilinear":
        prior, names = curvilinear(50, 70), ["t"]
    elif kind == "mesh":
        prior, names = test_meshes.mesh()[0], ["u", "theta"]
    else:
        prior, names = test_cubes.write_restarts(tmp_path, test_cubes.restart()), ["u", "T"]
        grid = cubes.write_grid_spec(tmp_path, test_cubes.N)
    lat, lon = cubes.anywhere(200, seed=7)
    config = case.configure(
        prior,
        {"lat": lat, "lon": lon, "value": 1},
        names[0],
        ensemble={"variables": names},
        grid=grid,
        localization={"radius": 1500},
        subdomains={"size": [20]},
    )
    assert run(world, config, tmp_path / "held")["observations"]["used"] > 50
    on_ranks(3, analyse_without_coordinates, config, tmp_path / "read")
    for name in ("analysis.nc", "observations.nc"):
        assert contents(tmp_path / "held" / name) == contents(tmp_path / "read" / name)


@pytest.mark.parametrize(("kind", "allowed"), [("curvilinear", 0.5), ("unstructured", 4.5)])
def test_the_bytes_that_a_rank_keeps_for_each_column(world, tmp_path, kind, allowed):
    prior, columns = curvilinear(500, 600, members=2), 300_000
    if kind == "unstructured":
        prior = prior.stack(cell=("y", "x"), create_index=False)
        prior = prior.isel(cell=np.random.default_rng(0).permutation(columns))
        prior = prior.assign_coords(lat=prior.lat.where(prior.lat != -1))
        prior.lat.attrs = LAT
    settings = EnsembleSettings(
        files=(tmp_path / write_members(tmp_path, prior),), variables=("t",)
    )
    sent = pickle.dumps(describe(world, settings, GridSettings()))  # what every rank is given
    lat, lon = np.random.default_rng(0).uniform((-20, 90), (20, 150), (500, 2)).T
    pickle.loads(sent).grids[0].grid.locate(lat[:1], lon[:1])  # the imports are not counted
    tracemalloc.start()
    try:
        ensemble = pickle.loads(sent)
        assert ensemble.grids[0].grid.locate(lat, lon).inside.all()
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    print(f"{kind}: {kept / columns:.2f} bytes for each column")
    assert kept / columns < allowed
