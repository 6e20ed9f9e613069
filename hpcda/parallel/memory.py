"""Refuse an ensemble that cannot fit, before any of it is read."""

import os
import resource
from collections import Counter
from pathlib import Path

from hpcda.errors import InputError
from hpcda.parallel.cgroups import memory_limits
from hpcda.parallel.world import World


def capacity(world: World) -> int:
    """The bytes that all ranks have between them. Collective.

    The ranks of a node share its memory, and those of a control group share that group's limit.
    """
    limits = {0: os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), **memory_limits()}
    sharing = Counter(group for groups in world.collect_on_node(list(limits)) for group in groups)
    share = min(limit // sharing[group] for group, limit in limits.items())
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return int(world.reduce(share if limit == resource.RLIM_INFINITY else min(share, limit), "sum"))


def needed(values: int, members: int) -> int:
    """The bytes for ``values`` in each member, with their prior and analysis moments."""
    return 8 * values * (members + 4)


def require_room(path: Path, values: int, members: int, available: int) -> None:
    """Raise unless ``members`` of ``values`` each fit in ``available`` bytes."""
    if needed(values, members) > available:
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
