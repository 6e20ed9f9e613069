"""Start MPI, catch a launcher that does not match it, and end all ranks after an error."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

from hpcda.errors import InputError
from hpcda.parallel.launcher import launcher
from hpcda.parallel.world import World

#: Seconds that a failed rank waits for the others to fail too, before it aborts them.
_GRACE = 3.0
#: The same after a stop, when the others may still be tidying a slow file system.
_PATIENCE = 120.0
#: The exit status of a stop at a checkpoint, on which the ranks have agreed (EX_TEMPFAIL).
RESUME_ME = 75


def library() -> str:
    """The name and version of the MPI library in use. This does not start it."""
    name, version = _load().get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def _load() -> Any:
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (RuntimeError, ImportError) as error:
        raise InputError(
            f"no MPI library could be loaded ({str(error).splitlines()[0]}). On a cluster, load "
            "the site's MPI module. Elsewhere install the mpich extra: pip install '.[mpich]' in "
            "the source folder, or pip install mpich."
        ) from None
    return MPI


def start() -> World:
    """All the processes that were started together. One process alone is a world of one."""
    mpi = _load()
    if not mpi.Is_initialized():
        mpi.Init_thread()
    launched = launcher()
    if launched and launched.size > 1 and mpi.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {launched.size} processes (says {launched.variable}), but "
            f"{library()} sees each as a world of one, so all would do the same work. Use the "
            "mpirun that belongs to this MPI library. Under SLURM use srun --mpi=pmi2 for MPICH, "
            "--mpi=pmix for Open MPI and --mpi=cray_shasta for Cray MPICH; Intel MPI needs pmi2, "
            "with SLURM's libpmi2.so in I_MPI_PMI_LIBRARY. For one process inside a job step, use "
            "mpirun -n 1."
        )
    return World(mpi.COMM_WORLD)


class Exit:
    """Ends every rank after an error on any, with one message. Create it on all ranks."""

    def __init__(self, world: World) -> None:
        self._comm = world.comm.Dup()

    def close(self) -> None:
        self._comm.Free()

    def fail(self, status: int, report: Callable[[], None]) -> int:
        """Call ``report`` on one rank. Returns ``status`` if all ranks failed; else aborts."""
        comm = self._comm
        everyone = comm.Ibarrier()
        # Later ranks wait longer, so that the first to give up aborts them before they speak.
        grace = _PATIENCE if status == RESUME_ME else _GRACE
        deadline = time.monotonic() + grace + 0.5 * math.log2(1 + comm.rank)
        while not everyone.Test():
            if time.monotonic() > deadline:
                report()
                sys.stderr.flush()
                time.sleep(0.1)  # lets the launcher forward the message
                comm.Abort(status)
            time.sleep(0.002)
        if comm.rank == 0:
            report()
            sys.stderr.flush()
        return int(comm.bcast(status))
