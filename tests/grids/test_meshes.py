"""The cells, edges and vertices of a mesh take part in one analysis."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial import KDTree

from hpcda.commands.analyse import SingleAnalysis
from hpcda.config.document import Config
from tests.grids.test_cubes import analyse_on
from tests.support.cases import contents
from tests.support.commands import on_ranks
from tests.support.cubes import DEPARTURES, anywhere, increment, vectors
from tests.support.fields import Case, noise, run

SIZES = {"Cell": 2000, "Edge": 6000, "Vertex": 4000}
NAMES = {"Cell": "theta", "Edge": "u", "Vertex": "vorticity"}


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


def mesh():
    """Members with MPAS's names, whose points come in no order."""
    prior, points = xr.Dataset(), {}
    for seed, (kind, size) in enumerate(SIZES.items()):
        lat, lon = anywhere(size, seed)
        prior[NAMES[kind]] = xr.DataArray(np.zeros(size), dims=f"n{kind}s") + DEPARTURES
        prior[f"lat{kind}"], prior[f"lon{kind}"] = (
            (f"n{kind}s", np.radians(a)) for a in (lat, lon)
        )
        points[NAMES[kind]] = vectors(lat, lon)
    return prior, points


@pytest.mark.parametrize("observed", ["theta", "u"])
def test_each_part_gets_the_increment_of_its_own_places(case, observed):
    prior, points = mesh()
    settings = {"ensemble": {"variables": list(points)}, "source": {"error": 1}}
    table = {"lat": 20, "lon": 359, "value": 1}
    out = case(prior, table, observed, localization={"radius": 2500}, **settings)
    for name, own in points.items():
        expected = increment(own, 20, 359, 2500)
        np.testing.assert_allclose(out.analysis[f"{name}_increment"], expected, atol=1e-9)


def test_edges_share_the_subdomain_of_their_cell_on_any_number_of_ranks(case):
    prior, points = mesh()
    for name in points:
        prior[name] = prior[name] + noise(*prior[name].shape)
    lat, lon = anywhere(80, seed=9)
    config = case.configure(
        prior,
        {"lat": lat, "lon": lon, "value": 1},
        "u",
        ensemble={"variables": list(points)},
        analysis={"method": "mixture"},
        localization={"radius": 2000},
        subdomains={"size": [50]},
    )
    state, _ = SingleAnalysis(case.world, Config.load(case.world, config, ())).load()
    cells, *others = (slab.layout for slab in state.slabs)
    for layout in others:
        nearest = KDTree(cells.positions).query(layout.positions)[1]
        assert np.array_equal(layout.subdomain, cells.subdomain[nearest])
    widths = [np.ptp(cells.positions[cells.subdomain == n], axis=0).max() for n in range(40)]
    assert np.median(widths) < 5500  # a disc of that area is 4000 km wide
    run(case.world, config, case.folder / "one")
    on_ranks(3, analyse_on, config, case.folder / "three")
    for name in ("analysis.nc", "members/prior.nc"):
        assert contents(case.folder / "one" / name) == contents(case.folder / "three" / name)


def test_real_fesom_with_its_mesh_in_another_file(case, shared):
    path = shared / "data/models/fesom.mesh.diag.nc"
    real, grid = xr.load_dataset(shared / "data/models/temp.fesom.1948.nc"), xr.load_dataset(path)
    prior = real.assign(temp=(real.temp != 0) * (real.temp + DEPARTURES))
    prior["unod"] = xr.DataArray(np.zeros(grid.sizes["elem"]), dims="elem") + DEPARTURES
    node = int(np.argmax(vectors(grid.lat, grid.lon) @ vectors(0, -140)))
    lat, lon, value = float(grid.lat[node]), float(grid.lon[node]), float(real.temp[0, 0, node])
    assert 22 < value < 31
    out = case(
        prior,
        {"lat": lat, "lon": lon, "depth": float(real.nz1[0]), "value": value + 1},
        "temp",
        ensemble={"variables": ["temp", "unod"], "missing_values": {"temp": 0}},
        source={"error": 1},
        grid={"file": str(path)},
        localization={"radius": 2000},
        subdomains={"size": [200]},
    )
    nodes = vectors(grid.lat, grid.lon)
    middles = nodes[grid.face_nodes.values.astype(int) - 1].sum(axis=0)
    middles /= np.linalg.norm(middles, axis=1, keepdims=True)
    np.testing.assert_allclose(
        out.analysis.unod_increment, increment(middles, lat, lon, 2000), atol=1e-8
    )
    np.testing.assert_allclose(
        out.analysis.temp_increment[0, 0], increment(nodes, lat, lon, 2000), atol=1e-8
    )


def test_real_icon_with_its_grid_in_another_file(case, shared):
    real = xr.load_dataset(shared / "data/models/triangular_grid_ICON.nc", decode_times=False)
    corners = np.unique(np.stack([real.clat_vertices, real.clon_vertices]).reshape(2, -1), axis=1)
    grid = real[["clon", "clat", "wet_c"]].rename(ncells="cell").reset_coords()
    grid = grid.assign(vlat=("vertex", corners[0], {"units": "radian"}))
    grid.assign(vlon=("vertex", corners[1], {"units": "radian"})).to_netcdf(case.folder / "g.nc")
    prior = real[["S"]].isel(time=0, drop=True).reset_coords(drop=True).astype(float)
    prior = prior.assign(vort=("ncells_2", np.zeros(corners.shape[1]))) + DEPARTURES
    prior.depth.attrs = real.depth.attrs
    table = {"lat": [25, 25], "lon": [-40, 10], "depth": float(real.depth[0]), "value": 36}
    out = case(
        prior,
        table,
        "S",
        ensemble={"variables": ["S", "vort"]},
        source={"error": 1},
        grid={"file": "g.nc", "mask": {"S": "wet_c"}},
        localization={"radius": 1000},
        subdomains={"size": [400]},
    )
    assert out.status == [0, 4] and 35 < out.prior[0] < 38  # the Atlantic, and the Sahara
    expected = (36 - out.prior[0]) * increment(vectors(*np.degrees(corners)), 25, -40, 1000)
    np.testing.assert_allclose(out.analysis.vort_increment, expected, atol=1e-8)
