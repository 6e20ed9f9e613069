"""Each job script, submitted to a SLURM of the test's own in a network namespace of its own."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import ExitStack
from pathlib import Path

import pytest

from hpcda.examples import examples
from hpcda.experiment.checkpoints import Stopped
from hpcda.parallel import launch
from tests.support.cases import contents, example
from tests.support.commands import ENVIRONMENT, ROOT, summary
from tests.support.cycles import Cycles, at
from tests.support.fields import Case, plain, soundings, write_members
from tests.support.runs import BRIEF, bits, checkpoints, options, run

SCRIPTS = ROOT / "jobscripts"
TOOLS = ("slurmctld", "slurmd", "sbatch", "munged", "mungekey", "unshare", "nsenter", "ip", "mount")
CONFIGURATION = """
ClusterName=test
FirstJobId={first_job}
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
NodeName={host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=4000
PartitionName=debug Nodes=ALL Default=YES State=UP
"""


def until(condition, seconds=150):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "SLURM never got there"
        time.sleep(0.3)
    return found


class Slurm:
    """The daemons listen on every interface, so they and their clients see only loopback.

    They also have their own /dev/shm and job numbers. MPICH names its shared memory after the job,
    so clusters that run side by side must not repeat each other's.
    """

    def __init__(self, home, stack):
        self.home, self._stack, self.folder = home, stack, home
        host = socket.gethostname().split(".")[0]
        first_job = os.getpid() % 600_000 * 100 + 1
        text = CONFIGURATION.format(host=host, home=home, first_job=first_job)
        (home / "slurm.conf").write_text(text)
        self.environment = {
            **{k: v for k, v in ENVIRONMENT.items() if not k.startswith(("SLURM", "SBATCH"))},
            "SLURM_CONF": str(home / "slurm.conf"),
            "HPCDA_JOBSCRIPTS": str(SCRIPTS),
            "HPCDA_SRUN_MPI": "pmix" if "Open MPI" in launch.library() else "pmi2",
        }
        self._enter = []
        holder = self._start("unshare", "-n", "-m", "sleep", "infinity")
        # Only once `sleep` runs are the mounts private.
        until(lambda: Path(f"/proc/{holder.pid}/comm").read_text() == "sleep\n")
        self._enter = ["nsenter", "-n", "-m", "--wd=.", "-t", holder.pid]
        self("mount", "-t", "tmpfs", "tmpfs", "/dev/shm")
        self.shared_memory = Path(f"/proc/{holder.pid}/root/dev/shm")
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
    if os.geteuid() or subprocess.run(["unshare", "-nm", "true"], capture_output=True).returncode:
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
def test_a_killed_job_is_requeued_on_the_same_node(slurm, tmp_path):
    changes, folder = {**BRIEF, "twin.steps": 10**7, "checkpoint.every": 10}, tmp_path / "twin"
    job = slurm.submit("-n2", "cycle.sbatch", "twin.toml", *options(changes))
    until(lambda: checkpoints(folder))
    slurm("scancel", "--signal=KILL", f"{job}.0")
    slurm.finish(job, "FAILED")
    first = checkpoints(folder)[-1]
    (slurm.shared_memory / "notes").touch()
    with ExitStack() as stack:
        left = slurm.shared_memory.glob("mpich_*")
        abandoned = [stack.enter_context(path.open("rb")) for path in left]
        assert abandoned or not launch.library().startswith("MPICH 5.0")
        slurm("scontrol", "requeue", job)
        slurm("scontrol", "update", f"JobId={job}", "StartTime=now+3seconds")
        until(lambda: max(checkpoints(folder), default=0) > first)
        assert not any(os.fstat(file.fileno()).st_nlink for file in abandoned)
    assert (slurm.shared_memory / "notes").exists()


#: Copies its input. In a job's first start it never finishes the window that ends at hour $4.
MODEL = """
set -e
[ "${PMI_RANK:-${OMPI_COMM_WORLD_RANK:-0}}" = 0 ] || exit 0
if [ "$3" = "$4" ] && [ "$SLURM_JOB_ID" ] && [ -z "$SLURM_RESTART_COUNT" ]; then sleep 1000; fi
cp "$1" "$2"
"""


def printed_launchers():
    """The launchers of the manual, by the name of their program."""
    lines = re.findall(r"^launcher = .*", (ROOT / "docs/external.md").read_text(), re.MULTILINE)
    return {words[0]: words for words in (tomllib.loads(line)["launcher"] for line in lines)}


def external(world, folder, *command, **model):
    """Four cycles of two members, with an observation in each, and no [checkpoint]."""
    folder.mkdir()
    cycles = Cycles(world, folder)
    model = {"name": "external", "command": list(command), "check_date": False, **model}
    table = {"time": at(6, 12, 18, 24), "x": [1, 4, 7, 9], "value": [6.0, 4.0, 5.5, 5.0]}
    cycles.configure(table, model=model, cycling={"step": None}, ensemble={"files": "m[12].nc"})
    return cycles


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_time_limit_loses_no_cycle_of_an_external_model(slurm, world, tmp_path):
    """The jobs run side by side. SLURM's own warning ends their models in the third cycle."""
    (tmp_path / "model.sh").write_text(MODEL)

    def case(name, shell="/bin/sh", stalls="18", **model):
        words = (shell, str(tmp_path / "model.sh"), "{input}", "{output}", "{end:%H}", stalls)
        return external(world, tmp_path / name, *words, **model)

    def submit(cycles, limit="--time=2 --signal=USR1@45"):
        return slurm.submit(f"-n2 {limit}", "cycle.sbatch", cycles.config, "--output", out(cycles))

    def requeued(job):
        return slurm.show(job, "Restarts") == ["1"]

    def out(cycles):
        return cycles.folder / "case"

    cases = [case(name, launcher=words, tasks=2) for name, words in printed_launchers().items()]
    cases.append(case("sh"))
    assert {cycles.folder.name for cycles in cases} == {"srun", "mpiexec", "sh"}
    jobs = [submit(cycles) for cycles in cases]
    # One model outlives the warning and meets the limit itself; one never finishes a cycle.
    deaf, slow = case("deaf", shell="bash"), case("slow", stalls="06")
    # SLURM warns up to half a minute early, and the first cycles must be over by then.
    late = [submit(cycles, "--time=1 --signal=USR1@1") for cycles in (deaf, slow)]
    unbroken = case("unbroken")
    unbroken.run()

    for job, cycles in zip(jobs, cases, strict=True):
        until(lambda job=job: slurm.show(job, "JobState") == ["TIMEOUT"] or requeued(job))
        if not requeued(job):
            # The warning does not always get through a launcher to every member's model. This
            # one then stalls until the limit, which must not cost a cycle either.
            assert cycles.folder.name != "sh", slurm.logs()
            slurm("scontrol", "requeue", job)
        until(lambda job=job: slurm.show(job, "JobState") == ["PENDING"])
        assert checkpoints(out(cycles)) == [2], slurm.logs()
        slurm("scontrol", "update", f"JobId={job}", "StartTime=now+3seconds")
    for job, cycles in zip(jobs, cases, strict=True):
        slurm.finish(job)
        assert summary(out(cycles))["resumed_from"] == 2
        assert bits(out(cycles)) == bits(unbroken.out)
    for job in late:
        slurm.finish(job, "TIMEOUT")
        assert slurm.show(job, "Restarts") == ["0"]
    assert checkpoints(out(deaf)) == [2] and checkpoints(out(slow)) == []
    assert "before this job had finished a cycle" in slurm.logs()


@pytest.mark.slow
def test_the_printed_launchers_give_a_model_its_own_mpi_world(slurm, world, tmp_path):
    program = (
        "import shutil, sys; from mpi4py import MPI; tasks = MPI.COMM_WORLD.allreduce(1);"
        "MPI.COMM_WORLD.rank or (print('tasks', tasks), shutil.copy(*sys.argv[1:]))"
    )
    command, jobs = (sys.executable, "-c", program, "{input}", "{output}"), {}
    for name, words in printed_launchers().items():
        cycles = external(world, tmp_path / name, *command, launcher=words, tasks=2, time_limit=60)
        flags = (f"--output={name}/out", "--set=cycling.end=2024-02-28T06:00:00")
        jobs[name] = slurm.submit("-n2", "cycle.sbatch", cycles.config, *flags)
    for name, job in jobs.items():
        slurm.finish(job)
        assert (tmp_path / name / "out/logs/member_001.log").read_text().count("tasks 2") == 1


@pytest.mark.slow
def test_a_model_gets_the_sites_mpi_type(slurm, world, tmp_path):
    script = 'echo "type $SLURM_MPI_TYPE"; cp "$0" "$1"'
    cycles = external(world, tmp_path / "model", "sh", "-c", script, "{input}", "{output}")
    flags = "-n2 --export=ALL,SLURM_MPI_TYPE=none"
    slurm.finish(slurm.submit(flags, "cycle.sbatch", cycles.config, "--output=out"))
    assert (tmp_path / "out/logs/member_000.log").read_text().count("type none") == 4


@pytest.mark.slow
@pytest.mark.parametrize("env", ["blocks signals", "is too old"])
def test_a_warning_before_python_starts_is_kept(slurm, tmp_path, env):
    """A stand-in for the `hpcda` command waits, with no handler, until the signal has been sent."""
    programs = {
        "hpcda": f"""#!{sys.executable} -S
import os, sys, time
open("started", "w").close()
while not os.path.exists("signalled"):
    time.sleep(0.1)
os.execv(sys.executable, [sys.executable, "-m", "hpcda", *sys.argv[1:]])
""",
        **({"env": "#!/bin/sh\nexit 125\n"} if env == "is too old" else {}),
    }
    for name, text in programs.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    words = ("--parsable", "-n2", SCRIPTS / "cycle.sbatch", "twin.toml", *options(BRIEF))
    job = slurm("sbatch", *words, PATH=f"{tmp_path}:{slurm.environment['PATH']}")
    until((tmp_path / "started").exists)
    slurm("scancel", "--signal=USR1", job)
    time.sleep(2)
    (tmp_path / "signalled").touch()
    until(lambda: slurm.show(job, "Restarts") == ["1"])
    assert checkpoints(tmp_path / "twin") == [1], slurm.logs()
    assert ("It starts again" in slurm.logs()) == (env == "is too old")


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
