import os
import subprocess
import sys

import pytest
import xarray

from hpcda.examples import examples
from tests.support.cases import contents
from tests.support.commands import hpcda, launch, script, summary
from tests.support.fields import Case, plain, soundings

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


@pytest.mark.parametrize("variable", ["PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_a_launcher_that_mpi_does_not_see(case, variable):
    done = hpcda("run", case, cwd=case.parent, env={variable: "4"}, status=2)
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
    done = script(program, "run", case, *SHORT, ranks=2, timeout=60, cwd=case.parent)
    assert done.returncode and not (case.parent / "case/summary.json").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_one_blas_thread_unless_asked(case):
    program = """
import os, sys
for name in [name for name in os.environ if name.endswith("_NUM_THREADS")]:
    del os.environ[name]
os.environ.update(word.split("=") for word in sys.argv[2:])
from hpcda.cli.main import main
main(["check", sys.argv[1], "--quiet"])
print(len(os.listdir("/proc/self/task")))
"""
    unset, one = (
        launch([sys.executable, "-c", program, case, *asked]).stdout.split()[-1]
        for asked in ([], ["OPENBLAS_NUM_THREADS=1"])
    )
    assert int(unset) == int(one)


def test_memory_falls_as_ranks_are_added(case):
    large = ["model.size=300000", "subdomains.size=500", "twin.steps=1", "twin.spin_up=0"]
    changes = [f"--set={change}" for change in (*large, "twin.discard=0", "checkpoint.every=1")]
    changes += ["--set=localization.length_scale=0.4", "--set=subdomains.observations="]
    peaks = []
    for ranks, more in ((1, SHORT), (1, changes), (3, SHORT), (3, changes)):
        hpcda("run", case, *more, "--overwrite", cwd=case.parent, ranks=ranks, fresh=True)
        peaks.append(summary(case.parent / "case")["peak_memory_mb"])
    idle, one, idle_beside_others, three = peaks  # MPI's own buffers come with the second rank
    assert three - idle_beside_others < 0.5 * (one - idle)


def test_a_full_disk_names_the_file_and_spares_earlier_results(case):
    hpcda("run", case, *SHORT, cwd=case.parent)
    before = {path: path.read_bytes() for path in (case.parent / "case").iterdir()}
    program = """
import resource, sys
from hpcda.cli.main import main
from mpi4py import MPI
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
sys.exit(main())
"""
    done = script(program, "run", case, *SHORT, "--overwrite", "--quiet", ranks=2, cwd=case.parent)
    assert done.returncode == 1 and done.stderr.count("hpcda: error") == 1, done.stderr
    assert "case/history.nc: cannot be written" in done.stderr and "ulimit -f" in done.stderr
    assert {path: path.read_bytes() for path in (case.parent / "case").iterdir()} == before


def test_resume_does_not_replace_another_analysis(world, tmp_path):
    config = Case(world, tmp_path).configure(plain(), soundings())
    hpcda("analyse", config, "--resume", cwd=tmp_path)
    again = hpcda(
        "analyse", config, "--resume", "--set=localization.radius=9", cwd=tmp_path, status=2
    )
    assert "localization.radius was 300.0 and is now 9.0" in again.stderr


def test_a_program_may_call_main_many_times(tmp_path):
    program = "from hpcda.cli.main import main; print({main(['run', 'no']) for _ in range(1100)})"
    assert launch([sys.executable, "-c", program], cwd=tmp_path).stdout == "{2}\n"


def test_a_closed_pipe_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "hpcda", "example"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, timeout=60)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
