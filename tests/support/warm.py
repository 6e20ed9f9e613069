"""Start a command or a rank as a copy of a process that has already imported what it needs.

Importing takes a new Python process about a second, which is more than most tests compute. So a
server imports once and forks for each process that a test asks for. The server never starts MPI:
each copy does so itself, under the real launcher, which sees `stand_in.py` as the rank.

Even and odd ranks come from two servers. Their string hashes then differ, as those of real ranks
do, and a result that depends on the order of a set still fails its test.
"""

import atexit
import contextlib
import ctypes
import gc
import importlib
import marshal
import os
import pickle
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from pathlib import Path

HERE = Path(__file__).resolve().parent
#: What a server imports besides the command or the test module. The last ones are those that many
#: runs load only when they need them.
_ALWAYS = (
    *("tests.support.shows", "hpcda.cli.main", "hpcda.parallel.launch", "mpi4py"),
    *("numpy.random", "scipy.spatial"),
)


class Servers:
    """The tests' side. The servers end when this process does."""

    def __init__(self, environment):
        self._environment, self._processes = environment, []
        self._folder = tempfile.TemporaryDirectory(prefix="hpcda-warm-")
        atexit.register(self._close)

    def command(self, ranks, *words):
        """What to launch on ``ranks`` ranks to run ``words``, which `_work` explains."""
        while len(self._processes) < min(ranks, 2):
            self._start()
        return [sys.executable, "-I", "-S", HERE / "stand_in.py", self._folder.name, *words]

    def _start(self):
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(os.path.join(self._folder.name, str(len(self._processes))))
            listener.listen()
            process = subprocess.Popen(
                [sys.executable, "-m", "tests.support.warm", str(listener.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                cwd=HERE.parents[1],
                # The command sets this before it loads HDF5, which here is loaded earlier.
                env={"HDF5_USE_FILE_LOCKING": "FALSE", **self._environment},
                pass_fds=[listener.fileno()],
                start_new_session=True,
            )
        self._processes.append(process)

    def _close(self):
        for process in self._processes:
            process.communicate()
        self._folder.cleanup()


def _serve(listener):
    signal.signal(signal.SIGCHLD, _reap)
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        connection, _ = listener.accept()
        with connection, connection.makefile("rb") as request:
            streams = socket.recv_fds(connection, 1, 4)[1]
            with contextlib.suppress(EOFError):  # the launcher has already ended this rank
                words, folder, environment = marshal.load(request)
                _import_for(*words)
                if os.fork() == 0:
                    listener.close()
                    _supervise(connection, streams, words, folder, environment)
            for stream in streams:
                os.close(stream)


def _reap(*_):
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def _import_for(kind, first="", *_):
    """A module that fails to import, or that needs MPI for it, is left to the copy."""
    sys.modules["mpi4py.MPI"] = None
    gc.disable()
    own = {"command": f"hpcda.cli.{first}", "script": "hpcda.cli.run", "function": first}[kind]
    for name in [*_ALWAYS, own]:
        with contextlib.suppress(Exception):
            importlib.import_module(name)
    gc.freeze()
    gc.enable()
    del sys.modules["mpi4py.MPI"]


def _supervise(connection, streams, words, folder, environment):
    """Fork the worker, report how it ends, and kill it if its stand-in is killed first."""
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        os.setpgid(0, 0)
        worker = os.fork()
        if worker == 0:
            _adopt(streams, folder, environment)
            _work_and_exit(words)
        for stream in streams:
            os.close(stream)

        def watch():
            with contextlib.suppress(OSError):
                connection.recv(1)
            os.killpg(0, signal.SIGKILL)

        connection.sendall(b"%d\n" % worker)
        threading.Thread(target=watch, daemon=True).start()
        connection.sendall(b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(worker, 0)[1]))
    finally:
        os.killpg(0, signal.SIGKILL)


def _adopt(streams, folder, environment):
    """Take the place of the stand-in."""
    for number, stream in enumerate(streams[:3]):
        os.dup2(stream, number)
        os.close(stream)
    sys.stdout = open(1, "w", buffering=1, closefd=False)  # noqa: SIM115
    sys.stderr = open(2, "w", buffering=1, errors="backslashreplace", closefd=False)  # noqa: SIM115
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    if streams[3:]:
        os.environ["PMI_FD"] = str(streams[3])
    sys.path.insert(0, folder)  # as `python -m` does


def _work_and_exit(words):
    """Exit as Python and mpi4py do, but without the slow teardown of every module."""
    try:
        status = _work(*words)
    except SystemExit as error:
        status = error.code or 0
        if not isinstance(status, int):
            print(status, file=sys.stderr)
            status = 1
    except BaseException:
        traceback.print_exc()
        mpi = _running_mpi()
        if mpi:  # the other ranks may be waiting for this one
            time.sleep(0.1)  # lets the launcher forward the traceback
            mpi.COMM_WORLD.Abort(1)
        os._exit(1)
    atexit._run_exitfuncs()
    sys.stdout.flush()
    if mpi := _running_mpi():
        mpi.Finalize()
    ctypes.PyDLL(None).exit(status)  # MPICH takes leave of the launcher in a C exit handler


def _running_mpi():
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def _work(kind, *words):
    """Do one kind of work.

    `command WORDS...` runs hpcda, `script TEXT WORDS...` runs Python as `python -c` does, and
    `function MODULE NAME FOLDER` is one rank of `on_ranks`.
    """
    if kind == "command":
        sys.argv[1:] = words
        runpy.run_module("hpcda", run_name="__main__", alter_sys=True)
    elif kind == "script":
        sys.argv[:] = ["-c", *words[1:]]
        exec(words[0], {"__name__": "__main__"})
    else:
        from hpcda.parallel.launch import start

        module, name, folder = words
        world = start()
        arguments = pickle.loads(Path(folder, "arguments").read_bytes())
        result = getattr(importlib.import_module(module), name)(world, *arguments)
        Path(folder, str(world.rank)).write_bytes(pickle.dumps(result))
    return 0


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
