import sys

import pytest
import xarray

from hpcda.errors import InputError, RunError
from hpcda.examples import examples
from hpcda.io.results import Results, writing
from tests.support.cases import contents
from tests.support.commands import hpcda, launch, summary

SHORT = ["--set", "twin.steps=10", "--set", "twin.discard=0", "--set", "twin.spin_up=10"]


@pytest.fixture
def case(tmp_path):
    path = tmp_path / "case.toml"
    path.write_text(examples()["lorenz96"])
    return path


def test_a_first_run_and_its_repeat(tmp_path):
    (tmp_path / "case.toml").write_text(hpcda("example", "lorenz96").stdout)
    assert "subdomains: 8" in hpcda("check", "case.toml", cwd=tmp_path).stdout
    done = hpcda("run", "case.toml", *SHORT, cwd=tmp_path)
    assert "cycle 10 of 10" in done.stderr and "Results are in case" in done.stdout
    folder = tmp_path / "case"
    assert summary(folder)["observations"] == {"read": 400, "used": 400, "rejected": 0}
    with xarray.open_dataset(folder / "final.nc") as final:
        assert final.state.dims == ("member", "x") and final.truth.shape == (40,)
    first = contents(folder / "final.nc")
    assert "--overwrite" in hpcda("run", "case.toml", *SHORT, cwd=tmp_path, status=2).stderr
    again = hpcda(
        "run", "case/config.toml", "--output=case", "--overwrite", "--quiet", cwd=tmp_path
    )
    assert again.stdout + again.stderr == "" and contents(folder / "final.nc") == first


@pytest.mark.parametrize(
    ("words", "message"),
    [(["--set", "twin.stpes=1"], "case.toml: twin.stpes"), (["--bogus"], "--bogus")],
)
def test_bad_input_is_one_line_on_many_ranks(case, words, message):
    done = hpcda("run", case, *words, cwd=case.parent, ranks=3, status=2)
    assert done.stderr.count("hpcda: error") == 1 and message in done.stderr
    assert list(case.parent.iterdir()) == [case]


def test_a_launcher_that_mpi_does_not_see(case):
    done = hpcda("run", case, cwd=case.parent, env={"SLURM_STEP_NUM_TASKS": "4"}, status=2)
    assert "4 processes" in done.stderr and "--mpi=pmi2" in done.stderr
    assert list(case.parent.iterdir()) == [case]


def test_no_mpi_library(case):
    environment = {"MPI4PY_LIBMPI": str(case.parent / "absent.so")}
    assert "mpich extra" in hpcda("run", case, env=environment, status=2).stderr
    assert "lorenz96" in hpcda("example", env=environment).stdout


@pytest.mark.parametrize("failure", ["raise KeyError('lost')", "os.kill(os.getpid(), 9)"])
def test_one_failing_rank_ends_all(case, failure):
    program = f"""
import os, sys
from hpcda.cli.main import main
from hpcda.experiment.cycling import Cycling
step = Cycling.step
def fail(self):
    if self.experiment.world.rank == 1 and self.done == 3:
        {failure}
    step(self)
Cycling.step = fail
sys.exit(main(sys.argv[1:]))
"""
    done = launch([sys.executable, "-c", program, "run", case, *SHORT], 2, 60, case.parent)
    assert done.returncode and not (case.parent / "case/summary.json").exists()


def publish(world, folder, name, **options):
    with Results(world, folder, **options) as results:
        results.path(name).write_text(name)
        results.publish({}, "")


def test_overwrite_replaces_results_and_nothing_else(world, tmp_path):
    publish(world, tmp_path, "old.nc")
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(RunError, match="No space"), Results(world, tmp_path, [], True) as results:
        results.path("half.nc").write_text("half")
        with writing(results.path("half.nc")):
            raise OSError(28, "No space left on device")
    assert summary(tmp_path)["files"] == ["config.toml", "old.nc"]
    publish(world, tmp_path, "new.nc", overwrite=True)
    names = sorted(path.name for path in tmp_path.iterdir())
    assert names == ["config.toml", "new.nc", "notes.txt", "summary.json"]


@pytest.mark.parametrize("name", ["members/a.nc", "observations.nc", "config.toml"])
def test_an_input_is_never_replaced(world, tmp_path, name):
    path = tmp_path / name
    path.parent.mkdir(exist_ok=True)
    path.write_text("input")
    with pytest.raises(InputError, match="is an input"):
        publish(world, tmp_path, name, inputs=[path], overwrite=True)
    assert path.read_text() == "input"


def test_two_runs_cannot_share_a_folder(world, tmp_path):
    with Results(world, tmp_path) as first:
        with pytest.raises(InputError, match="another run"):
            publish(world, tmp_path, "b.nc")
        first.publish({}, "")
    assert summary(tmp_path)["files"] == ["config.toml"]
