"""Run another program from an MPI rank: no shell, no launcher's variables, nothing left behind."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from hpcda.parallel.launcher import program_environment

#: Leads the program's process group, and kills it when our end of the pipe closes, as it also
#: does if this rank is killed.
_WATCHDOG = "import os; os.read(0, 1); os.killpg(0, 9)"
#: Seconds between SIGTERM and SIGKILL, in which a launcher can end its own ranks.
_GRACE = 5.0


def run(words: Sequence[str], folder: Path, log: IO[bytes], limit: float | None) -> str | None:
    """Run a command in ``folder`` for at most ``limit`` seconds; what went wrong, if anything."""
    with _blocked(signal.SIGUSR1, signal.SIGTERM):
        watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _WATCHDOG], stdin=subprocess.PIPE, process_group=0
        )
    with watchdog:
        try:
            with _blocked(signal.SIGUSR1):  # most programs then outlive a warning
                child = subprocess.Popen(
                    words,
                    cwd=folder,
                    env={**program_environment(), "PWD": str(folder)},
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    process_group=watchdog.pid,
                )
        except OSError as error:
            return f"could not be started ({words[0]}: {error.strerror})"
        with suppress(subprocess.TimeoutExpired):
            return _verdict(child.wait(limit))
        os.killpg(watchdog.pid, signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            child.wait(_GRACE)
        child.kill()
        child.wait()
    return f"passed model.time_limit of {limit:g} s"


def _verdict(status: int) -> str | None:
    if status < 0:
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"exited with status {status}" if status else None


@contextmanager
def _blocked(*signals: signal.Signals) -> Iterator[None]:
    """Block ``signals`` within the block. A process that is started there inherits the mask."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, signals)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
