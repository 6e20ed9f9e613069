"""Stopping and resuming gives the bits of an unbroken run, or a refusal that names the change."""

import json
import resource
import shutil
import tomllib
from pathlib import Path

import netCDF4
import numpy as np
import pytest

from hpcda.commands.run import choose_experiment
from hpcda.config.document import Config
from hpcda.errors import InputError, RunError
from hpcda.examples import examples
from hpcda.experiment.checkpoints import Stopped
from hpcda.experiment.twin import Twin
from hpcda.io.output import write_whole
from hpcda.io.results import checkpoints as store
from tests.support.cases import example
from tests.support.commands import on_ranks, summary
from tests.support.runs import BRIEF, bits, checkpoints, run

EVERY = {"checkpoint.every": 4}
FIXTURES = Path(__file__).parent / "checkpoint_formats"


def brief(**changes):
    dotted = {key.replace("__", "."): value for key, value in changes.items()}
    return example("lorenz96-mixture", {**BRIEF, **EVERY, **dotted})


def stop(world, config, folder, cycle, **flags):
    with pytest.raises(Stopped, match=f"SIGUSR1 came, and cycle {cycle} of"):
        run(world, config, folder, cycle, **flags)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def unbroken(world, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    run(world, brief(checkpoint=None), folder)
    assert not (folder / "checkpoints").exists()
    return bits(folder)


def test_a_signal_stops_and_resume_goes_on(world, tmp_path, unbroken):
    stop(world, brief(), tmp_path, 9)
    assert checkpoints(tmp_path) == [8, 9] and len(list(tmp_path.iterdir())) == 1
    with pytest.raises(InputError, match="--resume"):
        run(world, brief(), tmp_path)
    assert run(world, brief(checkpoint__every=5), tmp_path, resume=True)["resumed_from"] == 9
    assert bits(tmp_path) == unbroken and checkpoints(tmp_path) == [10, 12]
    assert run(world, brief(), tmp_path, resume=True)["resumed_from"] == 12
    assert bits(tmp_path) == unbroken


def test_a_signal_needs_no_table_and_does_not_stop_the_last_cycle(world, tmp_path, unbroken):
    stop(world, brief(checkpoint=None), tmp_path, 1)
    run(world, brief(checkpoint=None), tmp_path, stop_at=12, resume=True)
    assert bits(tmp_path) == unbroken


@pytest.mark.parametrize("table", [{}, {"checkpoint": None}])
def test_a_finished_run_can_get_longer_only(world, tmp_path, unbroken, table):
    run(world, brief(twin__steps=7, **table), tmp_path, resume=True)
    before = snapshot(tmp_path)
    for change, named in [
        ({"twin__steps": 6}, "twin.steps was 7 and is now 6"),
        ({"seed": 5}, "seed was 1 and is now 5"),
        ({"analysis__gamma": 0.5}, "analysis.gamma was 0.8 and is now 0.5"),
        ({"quality__outlier_threshold": 3}, "outlier_threshold was unset and is now 3"),
    ]:
        with pytest.raises(InputError, match=named):
            run(world, brief(**table, **change), tmp_path, resume=True)
        assert snapshot(tmp_path) == before
    longer = run(world, brief(**table), tmp_path, resume=True)
    assert longer.get("resumed_from") == (None if table else 7) and bits(tmp_path) == unbroken


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("name", ["part-00000.bin", "shared.npz", "manifest.json"])
@pytest.mark.parametrize("damage", [flip, Path.unlink, lambda path: path.write_bytes(b"")])
def test_a_damaged_checkpoint_gives_way(world, tmp_path, unbroken, caplog, name, damage):
    stop(world, brief(), tmp_path, 8)
    damage(tmp_path / "checkpoints/cycle-00000008" / name)
    assert run(world, brief(), tmp_path, resume=True)["resumed_from"] == 4
    assert f"cycle-00000008 is damaged ({name}" in caplog.text and bits(tmp_path) == unbroken


def test_unusable_checkpoints_are_left_alone(world, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(store, "FORMAT", 2)
        stop(world, brief(), tmp_path, 3)
    with pytest.raises(InputError, match="format 2, which a later hpcda wrote"):
        run(world, brief(), tmp_path, resume=True)
    (tmp_path / "checkpoints/cycle-00000003/manifest.json").write_text("[]")
    with pytest.raises(InputError, match=r"no checkpoint can be used.*--overwrite"):
        run(world, brief(), tmp_path, resume=True)
    assert checkpoints(tmp_path) == [3]


def test_overwrite_never_leaves_another_runs_checkpoints(world, tmp_path, unbroken):
    run(world, brief(seed=9), tmp_path)
    (tmp_path / "checkpoints/weights.bin").write_text("the user's")
    before = snapshot(tmp_path)
    with pytest.raises(RunError, match="blew up"):
        run(world, brief(twin__initial_error=1e30), tmp_path, overwrite=True)
    assert snapshot(tmp_path) == before
    stop(world, brief(), tmp_path, 2, overwrite=True)
    assert checkpoints(tmp_path) == [2] and summary(tmp_path)["cycles"] == 12
    run(world, brief(), tmp_path, resume=True)
    assert bits(tmp_path) == unbroken
    run(world, brief(seed=9, checkpoint=None), tmp_path, overwrite=True)
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == ["weights.bin"]


def test_a_full_disk_spares_the_earlier_checkpoints(world, tmp_path, unbroken):
    stop(world, brief(), tmp_path, 5)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(RunError, match=r"cycle-00000008: cannot be written.*ulimit -f"):
            run(world, brief(), tmp_path, resume=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert run(world, brief(), tmp_path, resume=True)["resumed_from"] == 5
    assert bits(tmp_path) == unbroken


class WithFiles(Twin):
    """Has input files, a file in its state, a note, and a folder that it fills as it goes."""

    live = ("fields",)

    def __init__(self, world, config):
        super().__init__(world, config)
        self.inputs = sorted(config.folder.glob("*.csv"))
        self.notes["total"] = np.zeros(1)

    def analysed(self, window, result):
        cycle = window.cycle
        past = self.files["a/restart"].read_text() if cycle else ""
        self.files["a/restart"] = self.folder / f"fields/{cycle}"
        write_whole(self.world, self.files["a/restart"], lambda p: p.write_text(f"{past}{cycle} "))
        self.notes["total"] += cycle
        return {"total": self.notes["total"][0]}


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.setattr("hpcda.commands.run.choose_experiment", WithFiles)
    (tmp_path / "case").mkdir()
    (tmp_path / "case/a.csv").write_text("1")

    def configure(folder="case", **changes):
        config = brief(**changes)
        return Config(tmp_path / folder / "case.toml", config.original, config.changes)

    return configure


def test_changed_inputs_are_named(world, tmp_path, case, caplog):
    out, first, second = (tmp_path / name for name in ("out", "case/a.csv", "case/b.csv"))
    stop(world, case(), out, 3)
    for change, named in [
        (lambda: first.write_text("2"), "a.csv has changed"),
        (first.unlink, "a.csv is no longer an input"),
        (lambda: (first.write_text("1"), second.write_text("3")), "b.csv is a new input"),
    ]:
        change()
        with pytest.raises(InputError, match=named):
            run(world, case(), out, resume=True)
    (tmp_path / "case").rename(tmp_path / "moved")
    assert run(world, case("moved", twin__steps=13), out, resume=True)["resumed_from"] == 3
    assert "moved/b.csv" in caplog.text


def test_files_notes_and_live_folders(world, tmp_path, case):
    out = tmp_path / "out"
    stop(world, case(twin__steps=6), out, 3)
    (out / "fields/2").unlink()  # the checkpoint has its own
    assert run(world, case(twin__steps=6), out, resume=True)["total"] == np.mean([3, 6, 10, 15])
    assert (out / "fields/5").read_text() == "0 1 2 3 4 5 " and (out / "fields/0").exists()
    finished = (out / "summary.json").read_bytes()
    for _ in range(2):
        stop(world, case(), out, 1, overwrite=True)
        assert (out / ".earlier/summary.json").read_bytes() == finished
        assert (out / ".earlier/fields/5").exists()
    assert [path.name for path in out.glob("fields/*")] == ["0"]
    assert checkpoints(out) == [1] and not (out / "summary.json").exists()
    run(world, case(), out, resume=True)
    assert not (out / ".earlier").exists()


def test_a_users_folder_is_never_taken(world, tmp_path, case):
    (tmp_path / "fields").mkdir()
    (tmp_path / "fields/mine").touch()
    with pytest.raises(InputError, match="fields exists and is not a result"):
        run(world, case(), tmp_path, overwrite=True)


PLANE = {"twin.steps": 6, "twin.discard": 0, "twin.observe_every": 1, "ensemble.size": 6}
CASES = {
    "plane": ("tracer", {**PLANE, "analysis.method": "mixture"}),
    "idle": ("lorenz96-mixture", {**BRIEF, "subdomains.size": 20}),
}


def leg(world, folder, cycle):
    for name, case in CASES.items():
        if cycle:
            stop(world, example(*case), folder / name, cycle, resume=True)
        else:
            run(world, example(*case), folder / name, resume=True)


def test_each_leg_on_another_rank_count(world, tmp_path):
    leg(world, tmp_path / "unbroken", None)
    leg(world, tmp_path, 1)
    on_ranks(3, leg, tmp_path, 3)
    parts = [path.stat().st_size for path in tmp_path.glob("plane/checkpoints/*3/part-*")]
    assert len(parts) == 3 and max(parts) < 0.6 * sum(parts)
    on_ranks(2, leg, tmp_path, None)
    for name in CASES:
        assert summary(tmp_path / name)["resumed_from"] == 3
        assert bits(tmp_path / name) == bits(tmp_path / "unbroken" / name)


@pytest.mark.parametrize("version", range(1, store.FORMAT + 1))
def test_every_format_still_resumes(world, tmp_path, version):
    """Two ranks wrote these. Never regenerate one: users hold checkpoints like it."""
    shutil.copytree(FIXTURES / str(version), tmp_path, dirs_exist_ok=True)
    config = Config(tmp_path / "case.toml", tomllib.loads((tmp_path / "case.toml").read_text()))
    found, expected = (
        run(world, config, tmp_path / "case", resume=True),
        json.loads((tmp_path / "expected.json").read_text()),
    )
    assert found["resumed_from"] == 4
    with netCDF4.Dataset(tmp_path / "case/final.nc") as final:
        np.testing.assert_allclose(final["state"][:].mean(axis=0), expected["mean"], atol=1e-8)
    with netCDF4.Dataset(tmp_path / "case/history.nc") as history:
        np.testing.assert_allclose(history["rmse_analysis"][:], expected["rmse"], atol=1e-8)


def test_a_setting_from_a_later_release_is_no_change(world, tmp_path, monkeypatch, unbroken):
    resolved = Config.resolved

    def earlier(config):
        settings = resolved(config)
        twin = {k: v for k, v in settings["twin"].items() if k != "observation_operator"}
        return settings | {"twin": twin}

    with monkeypatch.context() as patch:
        patch.setattr(Config, "resolved", earlier)
        stop(world, brief(), tmp_path, 3)
    with pytest.raises(InputError, match='was "identity" and is now "square"'):
        run(world, brief(twin__observation_operator="square"), tmp_path, resume=True)
    run(world, brief(), tmp_path, resume=True)
    assert bits(tmp_path) == unbroken


@pytest.mark.slow
@pytest.mark.parametrize("name", examples())
def test_every_example_resumes(world, tmp_path, name):
    """A method or experiment that carries state outside `fields` and `notes` fails here."""
    changes = {"twin.discard": 0, "twin.spin_up": 5}
    experiment = choose_experiment(world, example(name, changes))
    experiment.check()
    changes["twin.steps"] = 4 * (experiment.steps // experiment.cycles)
    run(world, example(name, changes), tmp_path / "unbroken")
    stop(world, example(name, changes), tmp_path / "resumed", 2)
    for _ in range(2):  # the second time, nothing is left but to write
        run(world, example(name, changes), tmp_path / "resumed", resume=True)
        assert bits(tmp_path / "resumed") == bits(tmp_path / "unbroken")


def test_a_stopped_run_outlasts_a_new_one_that_stops_too(world, tmp_path, case):
    out = tmp_path / "out"
    stop(world, case(twin__steps=6), out, 3)
    stop(world, case(), out, 1, overwrite=True)
    assert run(world, case(twin__steps=6), out / ".earlier", resume=True)["resumed_from"] == 3
