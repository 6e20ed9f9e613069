"""What the launcher says of this process, read from the environment without starting MPI."""

import os
from typing import NamedTuple

#: Where launchers put the number of processes that they started, and this one's number.
#: SLURM_NTASKS is absent on purpose: it describes the job, not an mpiexec inside it.
_LAUNCHERS = (
    ("PMI_SIZE", "PMI_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


class Launched(NamedTuple):
    variable: str  #: the one that gave the size
    size: int
    rank: int


def launcher() -> Launched | None:
    """None if no launcher started this process."""
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit():
            number = os.environ.get(rank, "0")
            return Launched(size, int(os.environ[size]), int(number) if number.isdigit() else 0)
    return None
