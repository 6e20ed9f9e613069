"""Requests to stop, from a scheduler or a user. Importing this loads neither MPI nor NumPy."""

import os
import signal
import threading
import time
from collections.abc import Callable

STOPS = (signal.SIGUSR1, signal.SIGTERM)
_received: list[int] = []


def listen() -> Callable[[], None]:
    """Note SIGUSR1 and SIGTERM from now on, instead of dying. Returns a function to undo that.

    A job script may start the process with SIGUSR1 blocked, so that an early signal waits until
    now. It sets ``HPCDA_SIGNALLED`` if the signal came before the process was started.
    """
    stops = STOPS if threading.current_thread() is threading.main_thread() else ()
    before = {stop: signal.signal(stop, _note) for stop in stops}
    for stop in stops:
        signal.siginterrupt(stop, False)  # not every MPI or HDF5 retries an interrupted call
    mask = signal.pthread_sigmask(signal.SIG_UNBLOCK, stops)
    if os.environ.pop("HPCDA_SIGNALLED", None):
        _received.append(signal.SIGUSR1)

    def restore() -> None:
        _received.clear()
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for stop, handler in before.items():
            signal.signal(stop, handler or signal.SIG_DFL)

    return restore


def ignore() -> None:
    """Ignore the signals once the work is done, since Python will soon remove the handlers."""
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)


def received() -> int:
    """The most urgent signal that has reached this process, or 0. Others may not have it yet."""
    return signal.SIGTERM if signal.SIGTERM in _received else max(_received, default=0)


def terminating() -> bool:
    """Whether SIGTERM has come, after which a scheduler soon kills the process."""
    return signal.SIGTERM in _received


def count() -> int:
    """How many signals have reached this process."""
    return len(_received)


def came_after(earlier: int, seconds: float) -> bool:
    """Whether a signal has come since :func:`count` was ``earlier``, or does within ``seconds``."""
    deadline = time.monotonic() + seconds
    while count() == earlier and time.monotonic() < deadline:
        time.sleep(0.02)
    return count() > earlier


def _note(number: int, _: object) -> None:
    _received.append(number)
