"""Strong and weak scaling on 1, 2, 4, ... of the launched ranks, and a projection past them."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.bench.plane import Plane
from hpcda.parallel.world import World

#: The network of the projection: seconds for a message, and bytes a second for each rank.
LATENCY, BANDWIDTH = 2e-6, 1e9
_PHASES: dict[str, Callable[[Plane], None]] = {
    "analysis": Plane.analyse,
    "forecast": Plane.step,
    "pi": partial(Plane.analyse, method="pi"),
}
_COUNTS = ("messages", "bytes", "collectives", "flops")


def measure(world: World, quick: bool) -> Iterator[dict[str, Any]]:
    """A row for each series, phase and rank count. Collective; rank 0's rows are whole."""
    counts = sorted({2**k for k in range(world.size.bit_length())} | {world.size})
    side, repeats = (48, 1) if quick else (256, 5)
    # The fixed grid grows with the job, so that the largest count still has work to share.
    fixed = 2 * side * math.ceil(math.sqrt(world.size / 64))
    for series in ("strong", "weak", "crowded"):
        single: dict[str, float] = {}
        for ranks in counts:
            part = world.first(ranks)
            if part is not None:
                rows = _mesh_rows(ranks)
                shape = (side * rows, side * ranks // rows) if series == "weak" else (fixed, fixed)
                plane = Plane(part, shape, crowded=series == "crowded")
                # Each rank's box as a domain of its own shows what the machine itself allows.
                alone, own = part.alone(), np.maximum(plane.slab.values.shape[:2], 2).tolist()
                twin = [Plane(alone, tuple(own))] if ranks > 1 and series != "crowded" else []
                for phase in ("analysis",) if series == "crowded" else _PHASES:
                    calls = 2 * repeats if phase == "forecast" else 1
                    row, *apart = _timed(part, [plane, *twin], _PHASES[phase], calls, repeats)
                    ideal = single.setdefault(phase, row["seconds"])
                    ideal /= 1 if series == "weak" else ranks
                    yield {
                        **{"series": series, "phase": phase, "ranks": ranks},
                        "efficiency": ideal / row["seconds"],
                        "without_messages": ideal / apart[0]["seconds"] if apart else None,
                        **row,
                    }
                alone.close()
                part.close()
            world.rest()


def project(rows: Sequence[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Weak scaling from one rank's time and the largest run's traffic. A model, not a measurement.

    Each message costs LATENCY, each collective 2 log₂ P of them, and each byte 1 / BANDWIDTH.
    Nothing is taken to overlap. If the run was too small for it, the messages are scaled up to
    eight neighbours, and the bytes from two sides of a box to four and the corners.
    """
    for phase in ("analysis", "forecast"):
        weak = [row for row in rows if (row["series"], row["phase"]) == ("weak", phase)]
        first, last = weak[0], weak[-1]
        if last["ranks"] == 1:
            return
        more = 8 / min(last["ranks"] - 1, 8)
        sent = last["bytes"] * (2.5 if _mesh_rows(last["ranks"]) == 1 else 1)
        for ranks in (100, 1000, 10000):
            hops = more * last["messages"] + 2 * math.log2(ranks) * last["collectives"]
            seconds = first["seconds"] + hops * LATENCY + sent / BANDWIDTH
            yield {
                "phase": phase,
                "ranks": ranks,
                "projected_efficiency": first["seconds"] / seconds,
            }


def _mesh_rows(ranks: int) -> int:
    return max(n for n in range(1, math.isqrt(ranks) + 1) if ranks % n == 0)


def _timed(
    world: World, planes: Sequence[Plane], work: Callable[[Plane], None], calls: int, repeats: int
) -> list[dict[str, float]]:
    """For one call on each plane: the slowest rank's best time, and the busiest rank's counts."""
    turns = [[_turn(world, plane, work, calls) for plane in planes] for _ in range(repeats)]
    return [min(own, key=lambda turn: turn["seconds"]) for own in zip(*turns, strict=True)]


def _turn(
    world: World, plane: Plane, work: Callable[[Plane], None], calls: int
) -> dict[str, float]:
    meter = world.meter

    def totals() -> Floats:
        return np.array([perf_counter(), *(getattr(meter, name) for name in _COUNTS)])

    plane.reset()
    world.reduce(0, "sum")
    before = totals()
    for _ in range(calls):
        work(plane)
    spent = world.reduce((totals() - before) / calls, "max").tolist()
    return dict(zip(("seconds", *_COUNTS), spent, strict=True))
