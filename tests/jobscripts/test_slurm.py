"""Each job script, submitted to a SLURM of the test's own in a network namespace of its own."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from hpcda.examples import examples
from hpcda.experiment.checkpoints import Stopped
from hpcda.parallel import launch
from tests.support.cases import contents, example
from tests.support.commands import ENVIRONMENT, ROOT, summary
from tests.support.fields import Case, plain, soundings, write_members
from tests.support.runs import BRIEF, bits, checkpoints, options, run

SCRIPTS = ROOT / "jobscripts"
TOOLS = ("slurmctld", "slurmd", "sbatch", "munged", "mungekey", "unshare", "nsenter", "ip")
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={home}/socket
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=4000
PartitionName=debug Nodes=ALL Default=YES State=UP
"""


def until(condition, seconds=150):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "SLURM never got there"
        time.sleep(0.3)
    return found


class Slurm:
    """The daemons listen on every interface, so they and their clients see only loopback."""

    def __init__(self, home, stack):
        self.home, self._stack, self.folder = home, stack, home
        host = socket.gethostname().split(".")[0]
        (home / "slurm.conf").write_text(CONFIGURATION.format(host=host, home=home))
        self.environment = {
            **{k: v for k, v in ENVIRONMENT.items() if not k.startswith(("SLURM", "SBATCH"))},
            "SLURM_CONF": str(home / "slurm.conf"),
            "HPCDA_JOBSCRIPTS": str(SCRIPTS),
            "HPCDA_SRUN_MPI": "pmix" if "Open MPI" in launch.library() else "pmi2",
        }
        self._enter = []
        holder = self._start("unshare", "-n", "sleep", "infinity")
        until(lambda: not os.path.samefile(f"/proc/{holder.pid}/ns/net", "/proc/self/ns/net"))
        self._enter = ["nsenter", "-n", "-t", holder.pid]
        self("ip", "link", "set", "lo", "up")
        self("ip", "address", "add", "127.0.0.2/8", "dev", "lo")  # or name look-up fails
        self("mungekey", "-c", "-k", home / "key-file")
        files = ("key-file", "socket", "pid-file", "seed-file")
        self._start("munged", "-F", *(f"--{name}={home / name}" for name in files))
        until((home / "socket").exists, 30)
        self._start("slurmctld", "-D")
        self._start("slurmd", "-D")
        until(lambda: self("sinfo", "-h", "-o", "%t") == "idle", 60)
        stack.callback(self.clear)

    def _start(self, *words):
        with open(self.home / f"{words[0]}.log", "w") as log:
            command = map(str, [*self._enter, *words])
            process = subprocess.Popen(command, env=self.environment, stdout=log, stderr=log)
        self._stack.callback(process.wait, 60)
        self._stack.callback(process.terminate)
        return process

    def __call__(self, *words, **variables):
        command, environment = map(str, [*self._enter, *words]), self.environment | variables
        done = subprocess.run(
            command, cwd=self.folder, env=environment, capture_output=True, text=True, timeout=100
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def submit(self, flags, script, *words):
        return self("sbatch", "--parsable", *flags.split(), SCRIPTS / script, *words)

    def show(self, job, key):
        """One value for each task of an array."""
        return re.findall(rf"\b{key}=(\S+)", self("scontrol", "show", "job", job))

    def finish(self, job, state="COMPLETED"):
        until(lambda: not {"PENDING", "RUNNING", "COMPLETING"} & {*self.show(job, "JobState")})
        assert set(self.show(job, "JobState")) == {state}, self.logs()

    def logs(self):
        return "".join(path.read_text() for path in sorted(self.folder.glob("*.log")))

    def clear(self):
        self("scancel", "--partition=debug")
        until(lambda: not self("squeue", "-h"), 90)


@pytest.fixture(scope="module")
def daemons():
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        pytest.skip(f"needs {', '.join(missing)} (Debian: slurm-wlm, munge, iproute2)")
    if os.geteuid() or subprocess.run(["unshare", "-n", "true"], capture_output=True).returncode:
        pytest.skip("needs root, and the right to make a network namespace")
    with tempfile.TemporaryDirectory() as home, ExitStack() as stack:
        os.chmod(home, 0o755)  # munged wants a socket that anyone can reach
        yield Slurm(Path(home), stack)


@pytest.fixture
def slurm(daemons, tmp_path):
    daemons.folder = tmp_path
    (tmp_path / "twin.toml").write_text(examples()["lorenz96"])
    yield daemons
    daemons.clear()


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="needs shellcheck")
def test_shellcheck():
    done = subprocess.run(["shellcheck", *SCRIPTS.iterdir()], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.slow
def test_a_run_requeues_itself_and_a_cancelled_one_does_not(slurm, world, tmp_path):
    changes, folder = {**BRIEF, "twin.steps": 10**7, "checkpoint.every": 10}, tmp_path / "twin"
    job = slurm.submit("-n2", "cycle.sbatch", "twin.toml", *options(changes))
    until(lambda: checkpoints(folder))
    slurm("scancel", "--signal=USR1", job)  # what --signal does before the time limit
    until(lambda: slurm.show(job, "JobState") == ["PENDING"])
    first = checkpoints(folder)[-1]
    assert f"SIGUSR1 came, and cycle {first} of" in slurm.logs()
    # This skips two minutes' hold. Within a second of the requeue, slurmd would refuse the job.
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now+3seconds")
    until(lambda: max(checkpoints(folder), default=0) > first)
    slurm("scancel", job)
    slurm.finish(job, "CANCELLED")
    last = checkpoints(folder)[-1]
    assert f"SIGTERM came, and cycle {last} of" in slurm.logs(), slurm.logs()
    assert slurm.show(job, "Restarts") == ["1"]

    def state(where, cycles):
        """The bits a cycle after the cancellation, in a run that is as long as the job's."""
        with pytest.raises(Stopped):
            run(world, example("lorenz96", changes), where, cycles, resume=True)
        return [path.read_bytes() for path in where.glob(f"checkpoints/*0{cycles}/part-*")]

    assert state(folder, last + 1) == state(tmp_path / "unbroken", last + 1) != []


@pytest.mark.slow
def test_a_sweep(slurm, world, tmp_path):
    (tmp_path / "sweep.txt").write_text("# two runs\nseed=2\n\nseed=3 subdomains.size=[8]  # odd\n")
    words = ("twin.toml", "sweep.txt", "sweep", *options(BRIEF))
    slurm.finish(slurm.submit("-n1 --array=1-2", "sweep.sbatch", *words))
    for task, changes in {"1": {"seed": 2}, "2": {"seed": 3, "subdomains.size": [8]}}.items():
        run(world, example("lorenz96", BRIEF | changes), tmp_path / task)
        assert bits(tmp_path / "sweep" / task) == bits(tmp_path / task)


@pytest.mark.slow
def test_forecasts_and_their_analysis(slurm, world, tmp_path):
    case, members = Case(world, tmp_path), plain(3)
    write_members(tmp_path, members)
    expected = case("m?.nc", soundings()).folder
    for member in (1, 2, 3):
        (tmp_path / f"m{member}.nc").rename(tmp_path / f"start 00{member}.nc")
    case.configure("m00?.nc", soundings())

    def submit(folder, *model):
        script = SCRIPTS / "forecast-then-analyse.sh"
        return slurm(script, 3, "case.toml", folder, *model, ANALYSIS_OPTIONS="-n2")

    slurm.finish(submit("good", "cp", "start {member}.nc", "m{member}.nc"))
    assert contents(tmp_path / "good/analysis.nc") == contents(expected / "analysis.nc")
    assert summary(tmp_path / "good")["ranks"] == 2
    slurm.finish(submit("stale", "test", "{member}", "!=", "002"), "CANCELLED")
    assert not (tmp_path / "stale").exists()


@pytest.mark.slow
def test_the_wrong_mpi_option_is_named(slurm, tmp_path):
    job = slurm.submit("-n2 --export=ALL,HPCDA_SRUN_MPI=none", "cycle.sbatch", "twin.toml")
    slurm.finish(job, "FAILED")
    assert slurm.show(job, "ExitCode") == ["2:0"] and slurm.logs().count("--mpi=pmi2") == 1
    assert not (tmp_path / "twin").exists()


@pytest.mark.slow
def test_the_scaling_benchmark(slurm, tmp_path):
    slurm.finish(slurm.submit("-n2", "scaling.sbatch", "scaling", "--quick"))
    assert "ranks: 2" in slurm.logs() and list((tmp_path / "scaling").iterdir())
