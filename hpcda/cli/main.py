"""The entry point: pick the command, start MPI, and turn any failure into one message."""

import argparse
import gc
import importlib
import io
import logging
import os
import sys
import time
import traceback
from collections.abc import Sequence
from functools import partial
from typing import Any, NoReturn

from hpcda.errors import InputError, RunError, log, suggest
from hpcda.parallel import signals
from hpcda.parallel.launcher import launcher
from hpcda.version import VERSION

#: Each is a module here with ``add_arguments(parser)`` and ``execute(arguments)``. A command that
#: needs MPI has ``execute_on(world, arguments)`` in place of the second, and may have
#: ``before_mpi()``, which the first process calls.
COMMANDS = {
    "run": "cycle forecast and analysis",
    "analyse": "analyse a model's ensemble files once",
    "check": "validate settings and inputs, and show how the work would be split",
    "perturb": "make a first ensemble from one model file",
    "tune": "search for the best settings",
    "report": "write report.html for one run, or to compare several",
    "bench": "measure the kernels and the scaling on this machine",
    "example": "list the bundled configurations, or print one",
    "doctor": "show the MPI library, the launcher, the kernels and the threads",
}
_ALIASES = {"analyze": "analyse"}
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: Any = None) -> None:
        if _speaks():
            super()._print_message(message, file)


def main(words: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    given = list(sys.argv[1:] if words is None else words)
    # First of all, since a scheduler's warning may come while the libraries still load.
    restore = signals.listen() if given[:1] in (["run"], ["tune"]) else None
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack χ, or a user's own letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = _execute(given)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        _drop_output()
        return 0
    except KeyboardInterrupt as error:
        _report(error, None)
        return 1
    finally:
        if restore and words is not None:  # a calling program goes on; the command only exits
            restore()
        elif restore:
            signals.ignore()


def _execute(words: list[str]) -> int:
    started = time.perf_counter()
    # Before NumPy loads: a BLAS that threads on every rank oversubscribes the node.
    for variable in _THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # some file systems grant no locks
    try:
        command, arguments = _parse(words)
        _show_warnings(_speaks())
        if hasattr(command, "execute"):
            return command.execute(arguments) or 0 if _speaks() else 0
        if hasattr(command, "before_mpi") and _speaks():
            command.before_mpi()
        from hpcda.parallel import launch, memory

        memory.reuse_blocks()
        world = launch.start()
    except RunError as error:
        if _speaks():
            _report(error, None)
        else:
            time.sleep(1)  # a launcher may kill the speaker as soon as one process has failed
        return error.exit_status
    world.meter.started = started
    _show_warnings(world.is_root)
    leave = launch.Exit(world)
    try:
        status = command.execute_on(world, arguments) or 0
    except (Exception, KeyboardInterrupt) as error:
        report = partial(_report, error, getattr(arguments, "config", None))
        status = leave.fail(getattr(error, "exit_status", 1), report)
    leave.close()
    world.close()
    return status


def _parse(words: list[str]) -> tuple[Any, argparse.Namespace]:
    """The command's module and its arguments. Importing no other command keeps the start quick."""
    name = _ALIASES.get(words[0], words[0]) if words else "--help"
    if name not in COMMANDS:
        parser = _Parser(
            prog="hpcda",
            usage="[mpirun -n P] hpcda COMMAND ...",
            description="Parallel ensemble data assimilation.\n\ncommands:\n"
            + "\n".join(f"  {each:9}{job}" for each, job in COMMANDS.items()),
            epilog="To begin: hpcda example lorenz96 > case.toml && hpcda run case.toml",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        parser.add_argument("--version", action="version", version=f"hpcda {VERSION}")
        if name.startswith("-"):
            parser.parse_args([name])
        raise InputError(f"{name!r} is not a command. {suggest(name, COMMANDS)}")
    gc.disable()  # what the imports create lives to the end, so looking through it is wasted
    try:
        command = importlib.import_module(f"hpcda.cli.{name}")
    except (ImportError, ValueError) as error:  # the second, from a library built for another NumPy
        raise InputError(
            f"a library cannot be imported ({error}). `hpcda doctor` names it, and the remedy."
        ) from None
    finally:
        gc.freeze()
        gc.enable()
    parser = _Parser(prog=f"hpcda {name}", description=command.__doc__, allow_abbrev=False)
    command.add_arguments(parser)
    return command, parser.parse_args(words[1:])


def _drop_output() -> None:
    """Discard standard output after a broken pipe, so that Python's last flush does not fail."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _speaks() -> bool:
    """Whether this is the first process, for the time before MPI can tell."""
    launched = launcher()
    return launched is None or launched.rank == 0


def _show_warnings(show: bool) -> None:
    handler = logging.StreamHandler() if show else logging.NullHandler()
    handler.setFormatter(logging.Formatter("hpcda: warning: %(message)s"))
    log.handlers, log.propagate = [handler], False


def _report(error: BaseException, config: object) -> None:
    from hpcda.schema import SettingError

    if isinstance(error, SettingError) and config:
        message = f"{config}: {error}"
    elif isinstance(error, RunError):
        message = str(error)
    elif isinstance(error, MemoryError):
        message = "a rank ran out of memory. Use more nodes; `hpcda check` estimates the need."
    elif isinstance(error, KeyboardInterrupt):
        message = "interrupted."
    elif isinstance(error, BrokenPipeError):
        message = "whatever was reading the output has closed it."
    else:
        traceback.print_exception(error)
        return
    print(f"hpcda: {getattr(error, 'label', 'error')}: {message}", file=sys.stderr)
