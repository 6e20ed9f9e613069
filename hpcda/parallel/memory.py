"""The memory that the ranks have, and what an ensemble needs of it."""

import ctypes
import os
import platform
import resource
from collections import Counter
from pathlib import Path

from hpcda.errors import InputError
from hpcda.parallel.cgroups import memory_limits
from hpcda.parallel.meter import peak_memory_mb
from hpcda.parallel.world import World

#: The part of a rank's share that it plans to use. The rest is for the system and its caches.
USABLE = 0.8
#: Options of the C library's ``mallopt``.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def capacity(world: World) -> int:
    """The bytes that all ranks have between them. Collective."""
    return int(world.reduce(min(share(world), _address_limit()), "sum"))


def share(world: World) -> int:
    """This rank's bytes. Collective.

    The ranks of a node share its memory, and those of a control group share that group's limit.
    """
    limits = {0: os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), **memory_limits()}
    sharing = Counter(group for groups in world.collect_on_node(list(limits)) for group in groups)
    return min(limit // sharing[group] for group, limit in limits.items())


def reuse_blocks() -> None:
    """Have the C library keep a few freed blocks, which it would otherwise fetch anew each time.

    netCDF takes 8 MB for a moment to open a file, and as much for each piece that it reads. This
    affects the whole process, so it is for the commands and not for the API.
    """
    if platform.system() == "Linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        tune(_MMAP_THRESHOLD, 8 << 20)
        tune(_TRIM_THRESHOLD, 16 << 20)


def left(limit: int) -> int:
    """The bytes that this process can still take, if it is to stay within ``limit``."""
    try:
        pages = Path("/proc/self/statm").read_text().split()[:2]
        mapped, resident = (int(count) * os.sysconf("SC_PAGE_SIZE") for count in pages)
    except OSError:
        mapped = resident = int(peak_memory_mb() * 2**20)
    return min(limit - resident, int(USABLE * (_address_limit() - mapped)))


def _address_limit() -> int:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return 1 << 50 if limit == resource.RLIM_INFINITY else limit


def needed(values: int, members: int) -> int:
    """The bytes for ``values`` in each member, with their prior and analysis moments."""
    return 8 * values * (members + 4)


def require_room(
    path: Path, values: int, members: int, available: int, in_parts: bool = False
) -> None:
    """Raise unless ``members`` of ``values`` each fit in ``available`` bytes.

    To work ``in_parts``, it is enough that a few fields of that size do.
    """
    if needed(values, 0 if in_parts else members) > available:
        raise InputError(
            f"{path}: {members} members of {values:,} values need "
            f"{needed(values, members) / 2**30:,.1f} GiB of memory, and the ranks have "
            f"{available / 2**30:,.1f} GiB. Run on more nodes, or analyse less with "
            "ensemble.variables and ensemble.select."
        )


def estimate(world: World, values: int, members: int) -> dict[str, float]:
    """The line of ``hpcda check``, from this rank's ``values`` in each member. Collective."""
    most = int(world.reduce(needed(values, members), "max"))
    return {"memory_per_rank_mb": round(most / 2**20, 1)}
