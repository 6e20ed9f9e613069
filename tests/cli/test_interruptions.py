"""Real signals to real processes."""

import os
import random
import shutil
import signal
import subprocess
import sys
import time

import pytest

from hpcda.examples import examples
from tests.support.cases import example
from tests.support.commands import ENVIRONMENT, ROOT, launch, script
from tests.support.runs import BRIEF, bits, checkpoints, options, run

NAME = "lorenz96-mixture"
MOMENTS = int(os.environ.get("HPCDA_KILLS", 50))


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(examples()[NAME])
    return tmp_path / "case.toml"


@pytest.mark.parametrize(
    ("ranks", "number"), [(1, signal.SIGTERM), (2, signal.SIGUSR1), (2, signal.SIGTERM)]
)
def test_a_signal_to_the_launcher_gives_a_checkpoint_and_75(case, ranks, number):
    launcher = [shutil.which("mpiexec", path=ENVIRONMENT["PATH"]), "-n", str(ranks)] * (ranks > 1)
    if (
        ranks > 1
        and number == signal.SIGTERM
        and "HYDRA" not in launch([launcher[0], "--version"]).stdout
    ):
        pytest.skip("Open MPI's launcher kills its ranks soon after SIGTERM")
    endless = options({**BRIEF, "twin.steps": 10**7, "checkpoint.every": 3})
    command = [*launcher, sys.executable, "-m", "hpcda", "run", case, "--quiet", *endless]
    folder = case.parent / "case"
    with subprocess.Popen(
        command, cwd=case.parent, env=ENVIRONMENT, text=True, stderr=subprocess.PIPE
    ) as process:
        try:
            while process.poll() is None and not checkpoints(folder):
                time.sleep(0.05)
        finally:
            process.send_signal(number)
        message = process.communicate(timeout=100)[1]
    assert process.returncode == 75, message
    assert message.count(f"hpcda: stopped: {number.name}") == 1
    assert f"cycle {checkpoints(folder)[-1]} of" in message


def test_a_signal_before_the_libraries_load_is_kept(case):
    program = """
import os, signal, sys
from hpcda.cli.main import main
def hook(event, arguments):
    if event == "import" and arguments[0] == "numpy":
        os.kill(os.getpid(), signal.SIGUSR1)
sys.addaudithook(hook)
sys.exit(main())
"""
    done = launch([sys.executable, "-c", program, "run", case, *options(BRIEF)], cwd=case.parent)
    assert done.returncode == 75 and checkpoints(case.parent / "case") == [1], done.stderr


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_sigkill_at_any_moment(world, case, tmp_path):
    """After each kill, a copy goes on to the end here and the folder itself on other ranks."""
    changes = {**BRIEF, "checkpoint.every": 3}
    run(world, example(NAME, changes), tmp_path / "unbroken")
    unbroken, folder, copy = bits(tmp_path / "unbroken"), tmp_path / "case", tmp_path / "copy"

    def doomed(ranks, *moment):
        words = [*moment, "run", case, *options(changes), "--resume", "--quiet"]
        program = (ROOT / "tests/support/doomed.py").read_text()
        return script(program, *words, ranks=ranks, cwd=tmp_path)

    calls = {}
    for kind in ("any", "disk"):
        calls[kind] = int(doomed(1, 0, kind, 0).stdout)
        shutil.rmtree(folder)
    chance, ranks, left = random.Random(5), 1, []
    while len(left) < MOMENTS:
        ranks = chance.choice([n for n in (1, 2, 3) if n != ranks])
        kind = chance.choice(list(calls))
        # A resumed run has fewer calls to go, and rank 0 makes most of those to the disk.
        ahead = 1 - max(checkpoints(folder), default=0) / 15
        victim = chance.randrange(ranks) if kind == "any" else 0
        done = doomed(ranks, victim, kind, chance.randint(1, int(calls[kind] * ahead)))
        assert "Traceback" not in done.stderr and "hpcda:" not in done.stderr, done.stderr
        if done.returncode == 0:
            assert bits(folder) == unbroken
            shutil.rmtree(folder)
            continue
        left.append(bool([*folder.glob(".partial/*"), *folder.glob(".publishing")]))
        if (folder / "summary.json").exists():
            assert bits(folder) == unbroken
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(folder, copy)
        run(world, example(NAME, changes), copy, resume=True)
        assert bits(copy) == unbroken
        if checkpoints(folder)[-1:] == [12] and chance.random() < 0.5:
            shutil.rmtree(folder)  # or the kills would crowd at the end
    print(f"{sum(left)} of {len(left)} kills came in the middle of a write")
    assert sum(left) >= MOMENTS // 5
