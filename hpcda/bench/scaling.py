"""Strong and weak scaling on 1, 2, 4, ... of the launched ranks, and a projection past them."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from time import perf_counter
from typing import Any

from hpcda.bench.plane import Plane
from hpcda.parallel.world import World

#: The network of the projection: seconds for a message, and bytes a second for each rank.
LATENCY, BANDWIDTH = 2e-6, 1e9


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
                phases = {"analysis": (plane.analyse, 1), "forecast": (plane.step, 2 * repeats)}
                phases["pi"] = (partial(plane.analyse, "pi"), 1)
                for phase in ("analysis",) if series == "crowded" else phases:
                    row = _timed(part, plane, *phases[phase], repeats)
                    ideal = single.setdefault(phase, row["seconds"])
                    efficiency = ideal / row["seconds"] / (1 if series == "weak" else ranks)
                    names = {"series": series, "phase": phase, "ranks": ranks}
                    yield {**names, "efficiency": efficiency, **row}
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
    world: World, plane: Plane, work: Callable[[], None], calls: int, repeats: int
) -> dict[str, float]:
    """The best time of the slowest rank, and the busiest rank's counts, for one call."""
    meter, best = world.meter, math.inf
    for _ in range(repeats):
        plane.reset()
        world.reduce(0, "sum")
        before = (meter.messages, meter.bytes, meter.collectives, meter.flops)
        start = perf_counter()
        for _ in range(calls):
            work()
        seconds = perf_counter() - start
        after = (meter.messages, meter.bytes, meter.collectives, meter.flops)
        spent = [(b - a) / calls for a, b in zip(before, after, strict=True)]
        seconds, *spent = world.reduce([seconds / calls, *spent], "max").tolist()
        best = min(best, seconds)
    names = ("messages", "bytes", "collectives", "flops")
    return {"seconds": best, **dict(zip(names, spent, strict=True))}
