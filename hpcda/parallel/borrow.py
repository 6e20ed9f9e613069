"""Work on a calling program's communicator for the length of one call."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from hpcda.errors import InputError
from hpcda.parallel.launch import start
from hpcda.parallel.world import World


@contextmanager
def borrowed(comm: Any) -> Iterator[World]:
    """A world on a duplicate of an mpi4py communicator, or of this process alone for None."""
    try:
        from mpi4py import MPI
    except (RuntimeError, ImportError):
        start()  # raises, with the remedy
        raise
    if comm is not None and not (isinstance(comm, MPI.Intracomm) and comm != MPI.COMM_NULL):
        raise InputError(f"comm must be an mpi4py intracommunicator or None, not {comm!r}.")
    if not MPI.Is_initialized() or MPI.Is_finalized():
        raise InputError("MPI is not running. Call hpcda between MPI.Init and MPI.Finalize.")
    with closing(World(MPI.COMM_SELF if comm is None else comm)) as world:
        yield world
