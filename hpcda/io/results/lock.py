"""A lock that keeps two commands from writing into one output folder at once."""

import fcntl
import os
import socket
from contextlib import suppress
from pathlib import Path

from hpcda.errors import InputError, log


class Lock:
    """One process holds it from its construction until :meth:`release`, or until it dies."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / ".lock"
        self._handle = handle = os.open(self._path, os.O_CREAT | os.O_RDWR, 0o666)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The holder before us may have removed the file between our open and our lock.
            taken = not os.path.samestat(os.fstat(handle), os.stat(self._path))
        except (BlockingIOError, FileNotFoundError):
            taken = True
        except OSError:
            taken = _lives(os.read(handle, 300).decode(errors="replace"))
            if not taken:
                log.warning(
                    "%s: the file system grants no locks, so start no second run there.", folder
                )
        if taken:
            os.close(handle)
            raise InputError(
                f"{folder}: another run is writing there. Wait for it, or choose another --output."
            )
        try:
            os.ftruncate(handle, 0)
            os.pwrite(handle, f"{socket.gethostname()} {os.getpid()}\n".encode(), 0)
        except OSError:
            self.release()
            raise

    def release(self) -> None:
        with suppress(OSError):
            self._path.unlink()
        os.close(self._handle)


def _lives(holder: str) -> bool:
    """Whether the process named in a lock file still runs. False if it is on another node."""
    host, _, process = holder.strip().partition(" ")
    return host == socket.gethostname() and process.isdigit() and Path("/proc", process).exists()
