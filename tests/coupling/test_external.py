import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from hpcda.commands.perturb import Perturb
from hpcda.commands.run import Run
from hpcda.coupling import process
from hpcda.errors import InputError, RunError
from hpcda.parallel import signals
from tests.support.cases import contents
from tests.support.commands import ENVIRONMENT, hpcda
from tests.support.cycles import Cycles, at, build_ring, produce
from tests.support.runs import bits, checkpoints

ONE = {"time": at(3), "x": 2, "value": 6.0}


@pytest.fixture(scope="module")
def ring(world, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ring")
    build_ring(folder)
    produce(world, Perturb, folder / "first.toml", folder / "first")
    return folder


def test_the_example_follows_its_truth_as_the_built_in_model_does(world, ring):
    summary = produce(world, Run, ring / "cycle.toml", ring / "outer")
    assert summary["observations"]["used"] == 480
    state = xr.load_dataset(ring / "outer/final.nc").state
    assert (
        np.sqrt(np.square(state.mean("member") - xr.load_dataset(ring / "truth.nc").u).mean())
        < 0.25
    )
    own = [f"model.{key}=" for key in ("command", "time_limit", "retries")]
    own += ["model.name=lorenz96", f"model.dt={0.05 / 6}", "cycling.step=1h"]
    produce(world, Run, ring / "cycle.toml", ring / "inner", own)
    np.testing.assert_allclose(xr.load_dataset(ring / "inner/final.nc").state, state, atol=1e-10)
    assert (ring / "outer/logs/member_003.log").read_text().count("== done") == 12
    assert not (ring / "outer/work").exists()


def test_a_parameter_reaches_each_members_command(world, ring):
    changes = [
        'model.command=["./ring", "{input}", "{output}", "{seconds}", "{forcing:.17g}"]',
        "model.estimate.forcing={guess = 5, error = 2}",
        "cycling.end=2024-01-03",
    ]
    found = produce(world, Run, ring / "cycle.toml", ring / "forced", changes)["parameters"]
    assert abs(found["forcing"]["mean"] - 8) < 2 and found["forcing"]["spread"] < 2


@pytest.fixture
def cycles(world, tmp_path):
    return Cycles(world, tmp_path)


def scripted(cycles, script, **model):
    """Two windows of a shell script, given the input, the output, the member and the end."""
    (cycles.folder / "model.sh").write_text(script)
    command = ["sh", "model.sh", "{input}", "{output}", "{member}", "{end:%H}", "a b; $HOME {{x}}"]
    cycles.configure(
        ONE,
        model={"name": "external", "command": command, "check_date": False, **model},
        cycling={"end": "2024-02-28T12", "step": None},
    )
    return cycles.run()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("echo CFL violated; exit 3", "exited with status 3, after printing 'CFL violated'"),
        ("kill -SEGV $$", "was ended by signal 11"),
        ("exit 0", "wrote no"),
        ('cp "$1" "$2"; touch -d yesterday "$2"; exit', "left old output"),
        ('ln -s "$1" "$2"; exit', "left a link"),
        ('head -c 900 "$1" > "$2"; exit', "cut short"),
        ("sleep 60", "passed model.time_limit"),
    ],
)
def test_a_member_that_fails_is_named_with_its_log(cycles, fault, message):
    script = f'if [ "$3$4" = 112 ]; then {fault}; fi; cp "$1" "$2"'
    with pytest.raises(RunError, match=rf"member 1 \(m2.nc\).*{message}.*member_001.log"):
        scripted(cycles, script, time_limit=2 if "sleep" in fault else 60)
    assert not (cycles.out / "final.nc").exists()


def test_output_with_the_old_date_is_refused(cycles):
    with pytest.raises(RunError, match="left old output, dated 2024-02-28T00:00:00"):
        scripted(cycles, 'cp "$1" "$2"', check_date=True)


def test_output_with_new_holes_or_another_shape_is_refused(cycles):
    cycles.prior.isel(member=0).where(cycles.prior.x > 1).to_netcdf(cycles.folder / "holes.nc")
    cycles.prior.isel(member=0, x=slice(5)).to_netcdf(cycles.folder / "short.nc")
    for name, message in (("holes", "left 2 values missing"), ("short", "wrote u as {'x': 5}")):
        with pytest.raises(RunError, match=f"member 3 .*{message}"):
            scripted(cycles, f'[ $3 = 3 ] && cp {cycles.folder}/{name}.nc "$2" || cp "$1" "$2"')


def test_a_retry_starts_from_a_whole_input_and_no_output(cycles, caplog):
    script = """
        [ -e "$2" ] && exit 9
        if [ "$3$4" = 206 ] && mkdir tried; then mv "$1" "$2"; exit 1; fi
        cp "$1" "$2"
    """
    assert scripted(cycles, script, retries=1)["cycles"] == 2
    assert cycles.read("members/m3.nc").time == 12
    assert "member 2 (m3.nc)" in caplog.text and "is run again" in caplog.text


def test_a_model_that_the_stopping_signal_ends_asks_for_a_resume(cycles, monkeypatch):
    monkeypatch.setattr(signals, "received", lambda: 15)
    with pytest.raises(RunError, match="--resume") as caught:
        scripted(cycles, "kill -TERM $$", retries=3)
    assert caught.value.exit_status == 75


#: At one hour ($4), one member ($3) takes its input away, and signals its rank and itself.
SIGNALLED = """
if [ "$4$3" = {when} ] && mkdir ../../signalled; then
    mv "$1" "$2"; kill -{name} $PPID $$; exit 1
fi
"""


def signalled(cycles, when, name, *changes):
    """Run four cycles with no [checkpoint] and no retries, as the command would."""
    script = SIGNALLED.format(when=when, name=name) + 'cp "$1" "$2"'
    (cycles.folder / "model.sh").write_text(script)
    command = ["sh", "model.sh", "{input}", "{output}", "{member}", "{end:%H}"]
    table = {"time": at(3, 6, 9, 15, 18, 24), "x": [1, 2, 4, 6, 8, 9], "value": [6.0] * 6}
    model = {"name": "external", "command": command, "check_date": False}
    cycles.configure(table, model=model, cycling={"step": "3h"})
    restore = signals.listen()
    try:
        return resume(cycles, *changes)
    finally:
        restore()


@pytest.mark.parametrize(
    ("when", "name", "kept"), [("181", "USR1", 2), ("153", "TERM", 2), ("061", "USR1", 1)]
)
def test_a_signal_that_ends_the_model_loses_no_finished_cycle(cycles, when, name, kept):
    """In the first cycle there is none to keep, so the member is run again."""
    inflated = "inflation.multiplicative=1.1"
    with pytest.raises(RunError, match=f"SIG{name} came.* cycle {kept} of 4 is kept") as caught:
        signalled(cycles, when, name, inflated)
    assert caught.value.exit_status == 75 and checkpoints(cycles.folder / "out") == [kept]
    assert signalled(cycles, when, name, inflated)["resumed_from"] == kept
    (cycles.folder / "out").rename(cycles.folder / "parts")
    signalled(cycles, "never", name, inflated)
    assert bits(cycles.folder / "parts") == bits(cycles.folder / "out")
    assert not checkpoints(cycles.folder / "out")


def test_a_job_that_saved_nothing_does_not_ask_to_be_requeued(cycles, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    with pytest.raises(RunError, match="before this job had finished a cycle") as caught:
        signalled(cycles, "061", "TERM")
    assert caught.value.exit_status == 1


def test_a_models_own_failure_after_a_warning_is_an_error(cycles, monkeypatch):
    monkeypatch.setenv("HPCDA_SIGNALLED", "yes")
    restore = signals.listen()
    try:
        with pytest.raises(RunError, match="exited with status 3") as caught:
            scripted(cycles, "exit 3")
    finally:
        restore()
    assert caught.value.exit_status == 1


def test_words_arrive_whole_and_without_the_launchers_variables(cycles, monkeypatch):
    for name in ("PMI_FD", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE", "SLURM_PROCID", "SLURM_JOB_ID"):
        monkeypatch.setenv(name, "7")
    scripted(cycles, 'echo "<$5>"; env | grep "^[A-Z_]*=7$"; cp "$1" "$2"')
    lines = (cycles.out / "logs/member_000.log").read_text().splitlines()
    assert lines[1] == "<a b; $HOME {x}>"
    assert [line for line in lines if line.startswith(("PMI", "OMPI", "SL"))] == [
        "SLURM_JOB_ID=7"
    ] * 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ('model.command="./model {input} {output}"', "list of words"),
        ('model.command=["cp", "{input}"]', "lacks {output}"),
        ('model.command=["cp", "{input}", "{output}", "{second}"]', "Did you mean 'seconds'"),
        ('model.command=["cp", "{input}", "{output}", "{"]', "braces"),
        ('model.command=["./absent", "{input}", "{output}"]', "no program that can be run"),
        ("model.tasks=2", "without `launcher`"),
    ],
)
def test_bad_commands_are_named(cycles, change, message):
    cycles.configure(ONE, model={"name": "external", "command": ["cp", "{input}", "{output}"]})
    with pytest.raises(InputError, match=message):
        cycles.run(change)


@pytest.mark.parametrize("program", ["./run{x}.sh", "run{{x}}.sh"])
def test_a_programs_name_may_hold_braces(cycles, program):
    (cycles.folder / "run{x}.sh").write_text('#!/bin/sh\ncp "$1" "$2"')
    (cycles.folder / "run{x}.sh").chmod(0o755)
    summary = scripted(cycles, "", command=[program, "{input}", "{output}"])
    assert summary["cycles"] == 2 and str(cycles.folder / "run{x}.sh") in summary["inputs"]


def copying(cycles, *more, script="", end="2024-02-28T06", **model):
    """Configure a model that copies its input, with further words in its command."""
    (cycles.folder / "model.sh").write_text(f'{script}\ncp "$1" "$2"')
    command = ["sh", "model.sh", "{input}", "{output}", *more]
    model = {"name": "external", "command": command, "check_date": False, **model}
    cycles.configure(ONE, model=model, cycling={"end": end, "step": None}, checkpoint={"every": 1})


def resume(cycles, *changes):
    return produce(cycles.world, Run, cycles.config, cycles.folder / "out", changes, resume=True)


@pytest.mark.parametrize(
    "word", ["a 1.nml", "--namelist=DIR/a 1.nml", "cat 'DIR/a 1.nml'", "DIR/a {member}.nml"]
)
def test_a_resume_notices_a_changed_file_anywhere_in_the_command(cycles, word):
    (cycles.folder / "a 1.nml").write_text("forcing = 8")
    copying(cycles, word.replace("DIR", str(cycles.folder)))
    resume(cycles)
    (cycles.folder / "a 1.nml").write_text("forcing = 9")
    with pytest.raises(InputError, match=r"a 1\.nml has changed"):
        resume(cycles, "cycling.end=2024-02-28T12")


def test_a_resume_accepts_another_launcher_and_the_models_own_log(cycles):
    for name in ("one.sh", "two.sh"):
        (cycles.folder / name).write_text('exec "$@"')
    copying(cycles, f"{cycles.folder}/own.log", script='echo >> "$3"', launcher=["sh", "one.sh"])
    assert str(cycles.folder / "one.sh") in resume(cycles)["inputs"]
    other = 'model.launcher=["sh", "two.sh"]'
    for cycle, end in ((1, "06"), (1, "12"), (2, "18")):
        assert resume(cycles, other, f"cycling.end=2024-02-28T{end}")["resumed_from"] == cycle


def test_a_killed_rank_takes_its_model_along(tmp_path):
    """The pipe ends only when the model, and the child that it started, are both gone."""
    code = (
        "import sys; from hpcda.coupling.process import run;"
        "run(['sh', '-c', 'sleep 100 & echo up; wait'], '.', sys.stdout.buffer, None)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as rank:
        assert rank.stdout.readline() == b"up\n"
        rank.kill()
        assert rank.communicate(timeout=60)[0] == b""


def test_the_checkpoint_signal_does_not_end_a_model(tmp_path):
    code = "import os, signal; os.kill(os.getpid(), signal.SIGUSR1)"
    with open(tmp_path / "log", "wb") as log:
        assert process.run([sys.executable, "-ISc", code], tmp_path, log, 60) is None


def test_unanalysed_variables_survive_a_resume_on_other_ranks(world, ring, tmp_path):
    """The example's clock is such a variable."""
    early, late = "cycling.end=2024-01-01T12:00:00", "cycling.end=2024-01-02"
    produce(world, Run, ring / "cycle.toml", tmp_path / "whole", [late])
    produce(world, Run, ring / "cycle.toml", tmp_path / "parts", [early])
    words = ("--set", late, "--output", tmp_path / "parts", "--resume")
    hpcda("run", ring / "cycle.toml", *words, ranks=3)
    for name in ("final.nc", "history.nc", "members/member_007.nc", "fields/20240102T000000.nc"):
        assert contents(tmp_path / "parts" / name) == contents(tmp_path / "whole" / name)
    assert (tmp_path / "parts/logs/member_009.log").read_text().count("== done") == 4
    produce(world, Run, ring / "cycle.toml", tmp_path / "parts", [late], resume=True)
    assert xr.load_dataset(tmp_path / "parts/members/member_007.nc").time == np.datetime64(
        "2024-01-02"
    )


def test_a_model_gets_an_mpi_world_of_its_own(cycles):
    (cycles.folder / "model.py").write_text(
        "import shutil, sys\nfrom mpi4py import MPI\n"
        "if MPI.COMM_WORLD.rank == 0:\n"
        "    print('tasks', MPI.COMM_WORLD.allreduce(1))\n    shutil.copy(*sys.argv[1:])\n"
        "else:\n    MPI.COMM_WORLD.allreduce(1)\n"
    )
    model = {
        "name": "external",
        "command": [sys.executable, "model.py", "{input}", "{output}"],
        "launcher": [shutil.which("mpiexec", path=ENVIRONMENT["PATH"]), "-n", "{tasks}"],
        "tasks": 2,
        "check_date": False,
    }
    timing = {"end": "2024-02-28T06", "step": None}
    cycles.configure(ONE, model=model, cycling=timing, ensemble={"files": "m[12].nc"})
    hpcda("run", cycles.config, cwd=cycles.folder, ranks=2)
    assert "tasks 2" in (cycles.folder / "case/logs/member_001.log").read_text()
