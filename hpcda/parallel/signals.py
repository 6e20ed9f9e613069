"""Requests to stop, from a scheduler or a user. Importing this loads neither MPI nor NumPy."""

import signal
import threading
from collections.abc import Callable

_STOPS = (signal.SIGUSR1, signal.SIGTERM)
_received: list[int] = []


def listen() -> Callable[[], None]:
    """Note SIGUSR1 and SIGTERM from now on, instead of dying. Returns what undoes that."""
    stops = _STOPS if threading.current_thread() is threading.main_thread() else ()
    before = {stop: signal.signal(stop, _note) for stop in stops}
    for stop in stops:
        signal.siginterrupt(stop, False)  # not every MPI or HDF5 retries an interrupted call

    def restore() -> None:
        _received.clear()
        for stop, handler in before.items():
            signal.signal(stop, handler or signal.SIG_DFL)

    return restore


def received() -> int:
    """The first such signal that reached this process, or 0. Others may not have had it yet."""
    return _received[0] if _received else 0


def _note(number: int, _: object) -> None:
    _received.append(number)
