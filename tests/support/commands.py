"""Run hpcda, or a test's own function, on one rank or several."""

import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.shows import IGNORE, RECORD
from tests.support.warm import Servers

ROOT = Path(__file__).resolve().parents[2]
SHARED = Path(os.environ.get("HPCDA_SHARED", ROOT.parent / "shared"))

# Copied before any test starts MPI in this process, which adds variables that confuse children.
ENVIRONMENT = {
    **os.environ,
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
}
_SERVERS = Servers(ENVIRONMENT)


def launch(command, ranks=1, timeout=200, cwd=None, env=None):
    """Run a command, under mpiexec if ``ranks`` is above one, and return the finished process."""
    if ranks > 1:
        command = [shutil.which("mpiexec", path=ENVIRONMENT["PATH"]), "-n", ranks, *command]
    marker = {name: os.environ[name] for name in (RECORD, IGNORE) if name in os.environ}
    with subprocess.Popen(
        [str(word) for word in command],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=cwd,
        env={**ENVIRONMENT, **marker, **(env or {})},
    ) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.terminate()  # the launcher passes this on to its ranks
            try:
                process.wait(5)
            except subprocess.TimeoutExpired:  # a run that hangs only notes the request to stop
                process.kill()
            raise
    return subprocess.CompletedProcess(command, process.returncode, out, err)


def hpcda(*arguments, status=0, ranks=1, fresh=False, **options):
    """Run the command line and check its exit status.

    The processes are forked with their imports done. With ``fresh`` or ``env`` they are new
    interpreters, as a test of start-up or of memory needs.
    """
    if fresh or options.get("env"):
        program = [sys.executable, "-m", "hpcda"]
    else:
        program = _SERVERS.command(ranks, "command")
    done = launch([*program, *arguments], ranks, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def script(text, *arguments, ranks=1, **options):
    """Run Python as `python -c` does, but with hpcda imported. Returns the finished process."""
    return launch([*_SERVERS.command(ranks, "script"), text, *arguments], ranks, **options)


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def on_ranks(ranks, function, *arguments, timeout=200):
    """Call a test module's ``function(world, *arguments)`` on each rank; list what they return."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "arguments").write_bytes(pickle.dumps(arguments))
        command = _SERVERS.command(
            ranks, "function", function.__module__, function.__name__, folder
        )
        done = launch(command, ranks, timeout, cwd=ROOT)
        assert done.returncode == 0, done.stderr
        return [pickle.loads(Path(folder, str(rank)).read_bytes()) for rank in range(ranks)]
