"""What a command cost, for its summary."""

from typing import Any

from hpcda.parallel.meter import peak_memory_mb
from hpcda.parallel.world import World

PHASES = ("total", "read", "forecast", "analysis", "communication", "write")


def costs(world: World) -> dict[str, Any]:
    """The slowest rank's seconds and the largest rank's memory, then every rank's. Collective."""
    meter, seconds = world.meter, world.meter.seconds()
    own = {
        "seconds": {name: round(seconds.get(name, 0.0), 6) for name in PHASES},
        "peak_memory_mb": round(peak_memory_mb(), 1),
        "messages": meter.messages,
        "bytes_sent": meter.bytes,
        "collectives": meter.collectives,
        "flops": meter.flops,
        "box": meter.box,
    }
    ranks: list[dict[str, Any]] = world.collect(own)
    return {
        "ranks": world.size,
        "seconds": {name: max(rank["seconds"][name] for rank in ranks) for name in PHASES},
        "peak_memory_mb": max(rank["peak_memory_mb"] for rank in ranks),
        "by_rank": ranks,
    }
