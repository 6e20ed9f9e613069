"""What one rank has spent: seconds by phase, messages, bytes and memory."""

import resource
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter


class Phase:
    """Adds the time inside a ``with`` block to one phase. Nested blocks count once."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._depth = 0
        self._start = 0.0

    def __enter__(self) -> None:
        if self._depth == 0:
            self._start = perf_counter()
        self._depth += 1

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if self._depth == 0:
            self.seconds += perf_counter() - self._start


class Meter:
    """``with meter.phase["read"]:`` times a phase. Communication also counts in its phase."""

    def __init__(self) -> None:
        self.started = perf_counter()
        self.phase: defaultdict[str, Phase] = defaultdict(Phase)
        self.messages = 0
        self.bytes = 0
        self.collectives = 0
        #: Operations in the matrix products of the local analyses.
        self.flops = 0.0
        #: The grid rows and columns that this rank owns, (y0, y1, x0, x1), once they are settled.
        self.box: tuple[int, ...] | None = None

    @contextmanager
    def instead(self, running: str, other: str) -> Iterator[None]:
        """Count a block in an ``other`` phase, and not in the one that is ``running``."""
        start = perf_counter()
        with self.phase[other]:
            yield
        self.phase[running].seconds -= perf_counter() - start

    def seconds(self) -> dict[str, float]:
        """The total so far, and each phase."""
        phases = {name: phase.seconds for name, phase in self.phase.items()}
        return {"total": perf_counter() - self.started, **phases}


def peak_memory_mb() -> float:
    """This process's largest resident size so far."""
    try:  # ru_maxrss is inherited across exec on Linux, so it can be the parent's peak.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) / 1024
    except (OSError, StopIteration):
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20
