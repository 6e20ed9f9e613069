"""What the launcher says of this process, read from the environment without starting MPI."""

import os
import re
from typing import NamedTuple

#: Where launchers put the number of processes that they started, and this one's number.
#: SLURM_NTASKS is absent on purpose: it describes the job, not an mpiexec inside it.
_LAUNCHERS = (
    ("PMI_SIZE", "PMI_RANK"),  # Hydra, of MPICH and Intel MPI; srun with pmi2 or cray_shasta
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
#: The variables by which a process would take itself for one of our ranks.
_OF_A_RANK = re.compile(
    r"PMI|HYDRA|HYDI|PALS|OMPI_|PRTE_|OPAL_USER|MPI_LOCAL|MPIR_CVAR_CH3_INTERFACE|GFORTRAN_UNB"
    r"|I_MPI_(INFO|INTERNAL|HYDRA_UUID|PIN_INFO|PIN_MAPPING|RETURN_WIN)"
    r"|SLURM_(STEP|PROCID|LOCALID|GTIDS|TASK_PID|PMI|SRUN_COMM|LAUNCH_NODE|CPU_BIND)"
)
#: Those among them that a site sets, to choose transports, permissions and ways of launching.
_OF_THE_SITE = re.compile(
    r"OMPI_ALLOW_RUN_AS_ROOT|OMPI_MCA_(btl|pml|mtl|osc|coll|rmaps|plm_)|PRTE_MCA_(rmaps|plm_)"
    r"|PMIX_MCA_(psec|gds)|HYDRA_(BOOTSTRAP|LAUNCHER|IFACE|RMK)|PALS_(PMI|TRANSFER)$"
    r"|SLURM_PMIX_(DIRECT_CONN|TIMEOUT|TMPDIR)"
)


class Launched(NamedTuple):
    variable: str  #: the one that gave the size
    size: int  #: the launcher started at least so many processes
    rank: int


def launcher() -> Launched | None:
    """None if no launcher started this process."""
    for size, rank in _LAUNCHERS:
        if (processes := _number(size)) is not None:
            return Launched(size, processes, _number(rank) or 0)
    if (own := _number("PALS_RANKID")) is not None:
        # Cray's PALS may give no total, but the rank and the count on this node each bound it.
        on_node = _number("PALS_LOCAL_SIZE") or 0
        return Launched(
            "PALS_LOCAL_SIZE" if on_node > own else "PALS_RANKID", max(on_node, own + 1), own
        )
    return None


def program_environment() -> dict[str, str]:
    """The environment in which a rank starts a user's program, which may launch its own ranks."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if _OF_THE_SITE.match(name) or not _OF_A_RANK.match(name)
    }
    if of_the_site := environment.pop("HPCDA_SITE_MPI_TYPE", None):  # see jobscripts/site.sh
        environment["SLURM_MPI_TYPE"] = of_the_site
    if "SLURM_JOB_ID" in environment:
        # Our sleeping ranks hold the job's CPUs, for which a job step of the program would wait.
        environment.setdefault("SLURM_OVERLAP", "1")
    return environment


def _number(variable: str) -> int | None:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else None
