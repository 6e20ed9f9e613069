"""Members that are held in their files' precision, or on disk, give the bits of whole doubles."""

import mmap
import shutil

import numpy as np
import pytest

from hpcda.commands import resources
from hpcda.commands.analyse import SingleAnalysis
from hpcda.config.document import Config
from hpcda.errors import InputError, RunError
from hpcda.grids import held
from hpcda.io.stores import blocks, holding, netcdf
from hpcda.parallel import memory, scratch
from tests.experiment.test_single_ranks import contents
from tests.support.commands import on_ranks
from tests.support.fields import LON, Case, noise, plain, run, soundings, stored, write_members

OPTIONS = [
    {"inflation": {"multiplicative": 1.1, "relax_spread": 0.5}, "analysis": {"rotate": True}},
    {"analysis": {"method": "mixture", "seam_width": 1}, "inflation": {"adaptive": True}},
    {
        "analysis": {"method": "pi"},
        "inflation": {"additive": 0.2, "additive_length_scale": 200, "estimate_model_error": True},
    },
    {"analysis": {"method": "serial"}, "inflation": {"multiplicative": 1.2, "where": "observed"}},
    {"analysis": {"method": "enkf", "recentre": "control.nc"}, "localization": {"taper": "none"}},
    {"analysis": {"iterations": 1, "stride": 2}, "inflation": {"multiplicative": 1.1}},
    {"analysis": {"method": "denkf"}, "quality": {"superobservations": 1}},
]


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


def awkward(folder):
    """Single and double precision, packing, land, a gap, staggering, a turned axis, chunks."""
    prior = plain(7).isel(lat=slice(None, None, -1))
    prior.t[:, 2, :3, :5] = prior.t[3, 0, 5, 5] = np.nan
    prior["u"] = ("member", "lev", "lat", "lon_u"), noise(7, 3, 9, 13, seed=2)
    prior["q"] = (0.1 + 0.05 * (prior.t - 280)).clip(0, 0.1)
    prior["w"] = (prior.ps * 20 % 360).assign_attrs(standard_name="wind_from_direction")
    prior["z"] = prior.t - 280
    prior = prior.assign_coords(lon_u=("lon_u", np.arange(-5.5, 7), LON))
    encoding = {name: {"dtype": "f4"} for name in ("u", "q", "w")}
    encoding["t"] = {"dtype": "f4", "zlib": True, "chunksizes": (2, 4, 5), "_FillValue": -999.0}
    encoding["z"] = {"dtype": "i2", "_FillValue": -32768, "scale_factor": 1.3e-4}
    return write_members(folder, prior, encoding=encoding)


def configure(case, files, options):
    shutil.copy(files.replace("*", "2"), case.folder / "control.nc")
    logs = {"log_transform": ["t"]} if "iterations" in options["analysis"] else {}
    return case.configure(
        files,
        soundings(60),
        ensemble={"variables": ["t", "u", "ps", "q", "w", "z"], "bounds": {"q": [0, 0.1]}, **logs},
        observations=[{"file": "obs.csv", "variable": "t", "error": 0.5}],
        **{"localization": {"radius": 400, "vertical_radius": 400}}
        | options
        | {"analysis": {"method": "letkf", **options["analysis"]}},
    )


def in_small_parts(world, configs, folder, room):
    """Run with parts of a few columns. Given a ``room``, the members seem not to fit."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(held, "PIECE", 300)
        patch.setattr(held, "_LARGEST_PART", 5000)
        patch.setattr(blocks, "PIECE", 50)
        patch.setattr(netcdf, "_SMALL", 0)
        patch.setattr(scratch, "_PAGE", mmap.PAGESIZE)
        if room:
            patch.setattr(memory, "left", lambda limit: 0)
            patch.setattr(holding, "WORKING_ROOM", room)
        return [run(world, config, folder / str(n)) for n, config in enumerate(configs)]


@pytest.fixture(scope="module")
def reference(world, tmp_path_factory):
    """The configurations, and the summaries and files from members that are whole doubles."""
    files, configs = tmp_path_factory.mktemp("members"), []
    pattern = str(files / awkward(files))
    for options in OPTIONS:
        configs.append(configure(Case(world, tmp_path_factory.mktemp("case")), pattern, options))
    folder = tmp_path_factory.mktemp("whole")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(resources, "_obstacle", lambda *_: "the test")
        summaries = [run(world, config, folder / str(n)) for n, config in enumerate(configs)]
    return configs, summaries, contents(folder)


@pytest.mark.parametrize(
    ("ranks", "room"), [(1, 40_000), (2, None), pytest.param(3, 400_000, marks=pytest.mark.slow)]
)
def test_parts_and_scratch_files_change_no_bit(world, reference, tmp_path, ranks, room):
    configs, summaries, expected = reference
    if ranks == 1:
        found = in_small_parts(world, configs, tmp_path, room)
    else:
        found = on_ranks(ranks, in_small_parts, configs, tmp_path, room)[0]
    assert [summary.pop("scratch_mb", None) is not None for summary in found] == [bool(room)] * 7
    assert found == summaries
    files = contents(tmp_path)
    assert files.keys() == expected.keys()
    assert [key for key in expected if files[key] != expected[key]] == []
    assert float(stored(tmp_path / "0/members/m1.nc", "q")[1].max()) <= 0.1


def test_each_variable_is_held_in_its_own_precision(world, reference):
    state, _ = SingleAnalysis(world, Config.load(world, reference[0][0])).load()
    sizes = {n: v.within(state.values[v.slab]).dtype.itemsize for n, v in state.variables.items()}
    assert sizes == {"t": 4, "u": 4, "q": 4, "w": 4, "ps": 8, "z": 8}


def test_a_later_member_in_double_precision_is_not_rounded(case):
    prior = plain()
    files = write_members(case.folder, prior, encoding={"t": {"dtype": "f4"}})
    prior.isel(member=4).to_netcdf(case.folder / "m5.nc")
    result = case(files, soundings(1), localization={"radius": 100})
    far = result.analysis.t_increment.values == 0
    assert far.any() and np.array_equal(
        result.member("m5.nc").t.values[far], prior.t[4].values[far]
    )


def just_enough():
    """A setting that leaves room to work, and none for the members."""
    return (0.75 * holding.WORKING_ROOM - memory.left(0)) / 2**20


@pytest.mark.shows("resources.memory_mb")
def test_members_go_to_disk_when_the_setting_leaves_no_room(case):
    free = case(plain(), soundings())
    tight = case(plain(), soundings(), resources={"memory_mb": just_enough()})
    assert "scratch_mb" in tight.summary and "scratch_mb" not in free.summary
    assert contents(tight.folder) == contents(free.folder)
    assert sorted(p.name for p in tight.folder.iterdir()) == sorted(
        p.name for p in free.folder.iterdir()
    )


@pytest.mark.shows("resources.scratch")
def test_a_full_scratch_disk_is_named(case, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    (case.folder / "fast").mkdir()
    monkeypatch.setattr(scratch.os, "posix_fallocate", full, raising=False)
    with pytest.raises(RunError, match=r"fast: cannot keep a scratch file .*No space left"):
        case(plain(), soundings(), resources={"memory_mb": just_enough(), "scratch": "fast"})


def test_too_little_memory_is_refused_with_the_need(case):
    with pytest.raises(InputError, match=r"memory_mb is 5, but hpcda needs at least [\d,]+ MB"):
        case(plain(), soundings(), resources={"memory_mb": 5})
    with pytest.raises(InputError, match="the method double-enkf needs all members in memory"):
        case(plain(), soundings(), resources={"memory_mb": 5}, analysis={"method": "double-enkf"})


def opened_files(world, config):
    opened, usual = set(), netcdf.open_raw

    def noting(path, *mode):
        opened.add(path.name)
        return usual(path, *mode)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(netcdf, "open_raw", noting)
        SingleAnalysis(world, Config.load(world, config)).load()
    return len(opened)


def test_a_rank_opens_only_its_share_of_the_files(case):
    prior = plain(18)
    prior["p"] = (prior.lev + prior.ps - 1000).transpose(*prior.t.dims).assign_attrs(units="hPa")
    config = case.configure(write_members(case.folder, prior), soundings(), grid={"vertical": "p"})
    # One share for the members, another for their levels, and the first file.
    assert max(on_ranks(3, opened_files, config)) <= 2 * 18 // 3 + 1


def test_a_scratch_array_is_indexed_like_an_array(tmp_path):
    rng, shape = np.random.default_rng(0), (3, 2, 5, 7)
    twin, array = np.zeros(shape, np.float32), scratch.ScratchArray(shape, np.float32, tmp_path)
    for _ in range(100):
        places = [rng.permutation(n)[: rng.integers(1, n + 1)] for n in shape]
        places = [
            np.arange(n) if rng.random() < 0.4 else p for n, p in zip(shape, places, strict=True)
        ]
        assert np.array_equal(array[tuple(places)], twin[np.ix_(*places)])
        array[tuple(places)] = twin[np.ix_(*places)] = rng.random(list(map(len, places)))
    assert np.array_equal(array[(slice(None, None, -1),)], twin[::-1])
    assert not list(tmp_path.iterdir())
