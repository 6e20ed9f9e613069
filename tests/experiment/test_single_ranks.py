"""The same bits on any number of ranks, and failures that reach every rank."""

import resource

import netCDF4
import numpy as np
import pytest

from hpcda.errors import RunError
from hpcda.io.stores import hyperslabs
from hpcda.io.stores.gather import write_distributed
from hpcda.parallel.decomposition import Decomposition, Tiling
from tests.support.commands import SHARED, on_ranks
from tests.support.fields import LAT, LON, Case, noise, plain, run, soundings, write_members


def staggered(case):
    """Eleven packed files of a turned grid, with masks, winds, levels from a field, and times."""
    prior = plain(11).isel(lat=slice(None, None, -1))
    prior.t[:, 2, :3, :5] = np.nan
    prior["u"] = ("member", "lev", "lat", "lon_u"), noise(11, 3, 9, 13)
    prior["p"] = (prior.lev + prior.ps - 1000).transpose(*prior.t.dims).assign_attrs(units="hPa")
    prior = prior.expand_dims(time=[0.0, 1], axis=1).assign_coords(
        lon_u=("lon_u", np.arange(-5.5, 7), LON)
    )
    prior.time.attrs["units"] = "hours since 2020-01-01"
    prior.t.encoding = {"dtype": "i2", "_FillValue": -1, "scale_factor": 1.3e-4, "add_offset": 280}
    table = {**soundings(), "time": "2020-01-01T00:20:00"}
    sources = [{"file": "obs.csv", "variable": name, "error": 0.5} for name in ("t", "u")]
    return case.configure(
        write_members(case.folder, prior.transpose(..., "lat")),
        table,
        ensemble={"variables": ["u", "t", "ps"], "log_transform": ["ps"]},
        observations=sources,
        grid={"vertical": "p"},
        analysis={"method": "mixture"},
        localization={"radius": 400, "vertical_radius": 400},
    )


def points(case):
    prior = plain(11).stack(cell=("lat", "lon")).reset_index("cell")
    prior = prior.isel(cell=np.random.default_rng(0).permutation(108))
    options = {"analysis": {"method": "enkf"}, "output": {"perturbations": True}}
    return case.configure(prior, soundings(), subdomains={"size": 16}, **options)


def two_subdomains(case):
    """A curvilinear grid with two observations."""
    prior = plain().rename(lat="j", lon="i")
    lat, lon = (prior.j + 0.02 * prior.i).assign_attrs(LAT), (0.1 * (prior.j - 44) + prior.i)
    prior = prior.assign_coords(lat=lat, lon=lon.assign_attrs(LON)).drop_vars(["j", "i"])
    pattern = write_members(case.folder, prior)
    return case.configure(pattern, soundings(2), subdomains={"size": 9}, analysis={"method": "pi"})


def run_all(world, configs, folder):
    summaries, usual = [], hyperslabs.PIECE
    for number, config in enumerate(configs):
        # Small pieces make the small cases cross their edges, as large ones do.
        hyperslabs.PIECE = usual if config.is_relative_to(SHARED) else 100 * hyperslabs.BATCH
        summaries.append(run(world, config, folder / str(number)))
    return summaries


def contents(folder):
    found = {}
    for path in folder.rglob("*.nc"):
        with netCDF4.Dataset(path) as dataset:
            dataset.set_auto_maskandscale(False)
            for name, variable in dataset.variables.items():
                values = np.asarray(variable[...])
                content = values.tolist() if values.dtype == object else values.tobytes()
                found[path.relative_to(folder), name] = content, str(variable.__dict__)
    return found


@pytest.fixture(scope="module", params=["made here", "public"])
def reference(request, world, tmp_path_factory):
    """Some configurations, and their summaries and output files on one rank."""
    if request.param == "public":
        cases = request.getfixturevalue("cases")
        configs = [cases / f"{name}.toml" for name in ("height500", "era5", "pdaf_letkf")]
    else:
        makers = (staggered, points, two_subdomains)
        configs = [make(Case(world, tmp_path_factory.mktemp("case"))) for make in makers]
    folder = tmp_path_factory.mktemp("one")
    summaries = [run(world, path, folder / str(number)) for number, path in enumerate(configs)]
    return configs, summaries, contents(folder)


@pytest.mark.parametrize("ranks", [2, 3, 5])
def test_ranks_change_no_bit(reference, tmp_path, ranks):
    configs, summaries, expected = reference
    assert on_ranks(ranks, run_all, configs, tmp_path) == [summaries] * ranks
    found = contents(tmp_path)
    assert found.keys() == expected.keys()
    assert [key for key in expected if found[key] != expected[key]] == []


def fail_to_write(world, config, folder):
    messages = []
    # Rank 1 cannot copy its members; then rank 0 can, but cannot finish analysis.nc.
    for rank, size in ((1, 1000), (0, 30000)):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        if world.rank == rank:
            resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        with pytest.raises(RunError) as caught:
            run(world, config, folder)
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        messages.append(str(caught.value))
    return messages


def test_a_writer_that_runs_out_of_room_names_its_file_on_every_rank(world, tmp_path):
    case = Case(world, tmp_path)
    config = case.configure(
        write_members(tmp_path, plain()), soundings(), ensemble={"variables": ["t", "ps"]}
    )
    first, second = on_ranks(2, fail_to_write, config, tmp_path / "out")
    assert first == second and not (tmp_path / "out").exists()
    assert "members/m2.nc: cannot be written" in first[0]
    assert "analysis.nc: cannot be written" in first[1]


def write_boxes(world, path, whole):
    hyperslabs.PIECE = 10 * hyperslabs.BATCH
    decomposition, variable = Decomposition(world, Tiling(whole.shape[:2], (2, 3))), None
    if world.is_root:
        dataset = netCDF4.Dataset(path, "w")
        for name, length in (("cycle", 2), ("member", 11), ("level", 2), ("y", 5), ("x", 7)):
            dataset.createDimension(name, length)
        variable = dataset.createVariable("state", "f8", tuple(dataset.dimensions))
    axes, own = ("y", "x", "level", "member"), whole[decomposition.box.slices]
    write_distributed(decomposition, own, axes, variable, path, {"cycle": 1})
    if world.is_root:
        dataset.close()


def test_a_distributed_array_is_written_through_one_rank(tmp_path):
    whole = noise(5, 7, 2, 11)
    on_ranks(3, write_boxes, tmp_path / "state.nc", whole)
    with netCDF4.Dataset(tmp_path / "state.nc") as dataset:
        assert np.array_equal(dataset["state"][1], whole.transpose(3, 2, 0, 1))
