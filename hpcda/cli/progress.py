"""Progress on standard error: a bar on a terminal, and a few plain lines in a batch log."""

import sys
import time
from typing import Any

#: In a log, a line comes at each tenth of the work, but no sooner and no later than these seconds.
_SOONEST, _LATEST = 1.0, 60.0


class Progress:
    """Call it with the work done and the total. Use it as a context, so that the bar ends."""

    def __init__(self, unit: str, show: bool) -> None:
        self._unit, self._show, self._terminal = unit, show, sys.stderr.isatty()
        self._bar: Any = None
        self._first: tuple[float, int] | None = None
        self._last = (time.monotonic(), 0)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def __call__(self, done: int, total: int) -> None:
        if self._show and self._terminal:
            self._draw(done, total)
        elif self._show:
            self._log(done, total)

    def _draw(self, done: int, total: int) -> None:
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(total=total, initial=done, unit=self._unit, dynamic_ncols=True)
        self._bar.update(done - self._bar.n)

    def _log(self, done: int, total: int) -> None:
        now = time.monotonic()
        self._first = self._first or (now, done)
        waited, gained = now - self._last[0], done - self._last[1]
        if done == total or waited > _LATEST or (waited > _SOONEST and 10 * gained >= total):
            self._last = (now, done)
            line = f"{self._unit} {done} of {total}"
            if self._first[1] < done < total:
                left = (now - self._first[0]) * (total - done) / (done - self._first[1])
                line += f", about {left:.0f} s left"
            print(line, file=sys.stderr, flush=True)
