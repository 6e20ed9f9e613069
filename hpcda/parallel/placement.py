"""Where the ranks run, and what about that makes a run slow or its bits unrepeatable."""

import os
import socket
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hpcda._kernels import dispatch
from hpcda.parallel import launch
from hpcda.version import VERSION


@dataclass(frozen=True)
class Place:
    """One rank's surroundings."""

    node: str
    cores: int  #: that the node has
    allowed: frozenset[int]  #: the cores that this rank may run on
    threads: int  #: of its BLAS
    instruction_set: str
    software: str


def here() -> Place:
    cores = os.cpu_count() or 1
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(cores)
    asked = (os.environ.get(name, "") for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"))
    return Place(
        node=socket.gethostname(),
        cores=cores,
        allowed=frozenset(allowed),
        threads=max(int(count) if count.isdigit() else 1 for count in asked) or len(allowed),
        instruction_set=dispatch.NAMES[dispatch.chosen()],
        software=f"hpcda {VERSION} with {launch.library()}",
    )


def diagnose(places: Sequence[Place]) -> list[str]:
    """Each problem with its remedy, given every rank's place. One node stands for its like."""
    nodes = defaultdict(list)
    for place in places:
        nodes[place.node].append(place)
    found = defaultdict(list)
    for node, ranks in nodes.items():
        for problem in _on_node(ranks):
            found[problem].append(node)
    problems = [
        f"on {first}{f' and {len(others)} more' if others else ''}, {problem}"
        for problem, (first, *others) in found.items()
    ]
    if sets := _differences([place.instruction_set for place in places]):
        narrowest = min((place.instruction_set for place in places), key=dispatch.NAMES.index)
        problems.append(
            f"the ranks use different instruction sets ({sets}), so the last bits may depend on "
            f"where a subdomain lands. Set HPCDA_SIMD={narrowest}, or ask for nodes of one type "
            "(sbatch --constraint)."
        )
    if versions := _differences([place.software for place in places]):
        problems.append(
            f"the ranks run different software ({versions}). Install once on a shared file "
            "system, and load the same modules on every node."
        )
    return problems


def _on_node(ranks: Sequence[Place]) -> Iterator[str]:
    cores, usable = ranks[0].cores, frozenset[int]().union(*(rank.allowed for rank in ranks))
    if len(ranks) > cores:
        yield (
            f"{len(ranks)} ranks oversubscribe {cores} cores, and a waiting rank keeps its core "
            f"busy. Start at most {cores} a node: a smaller -n, or srun --ntasks-per-node={cores}."
        )
        return
    for allowed in dict.fromkeys([*(rank.allowed for rank in ranks), usable]):
        confined = sum(rank.allowed <= allowed for rank in ranks)
        if confined > len(allowed):
            yield (
                f"{confined} ranks are bound to only {len(allowed)} of its {cores} cores, and "
                "oversubscribe them. Ask for a core for each rank (sbatch --ntasks), and bind "
                "with srun --cpu-bind=cores or mpiexec --bind-to core."
            )
            return
    threads = sum(rank.threads for rank in ranks)
    if threads > len(usable) or any(rank.threads > len(rank.allowed) for rank in ranks):
        yield (
            f"{threads} BLAS threads oversubscribe the ranks' cores. Unset OPENBLAS_NUM_THREADS "
            "and MKL_NUM_THREADS; hpcda then uses one thread a rank."
        )


def _differences(values: Sequence[str]) -> str:
    """How many ranks have each value, or nothing if they agree."""
    counts = Counter(values)
    return ", ".join(f"{value} on {n}" for value, n in counts.items()) if len(counts) > 1 else ""
