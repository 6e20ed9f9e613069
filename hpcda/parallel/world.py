"""One object that hides MPI. Every method is collective unless it says otherwise."""

import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, TypeVar

import numpy as np

from hpcda._kernels import exact
from hpcda.arrays import Array, Floats
from hpcda.errors import RunError
from hpcda.parallel.meter import Meter

T = TypeVar("T")

#: Bytes in one message, well below the 2 GiB that an MPI count can hold.
_PIECE = 1 << 28
_DATA, _NOTICE = 0, 1


class World:
    """The ranks of one communicator."""

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        self._mpi: Any = MPI
        self.comm = comm.Dup()  # keeps our messages apart from a calling program's
        self.rank: int = comm.rank
        self.size: int = comm.size
        self.is_root = self.rank == 0
        self.meter = Meter()
        self._talking = self.meter.phase["communication"]
        self._round = 0

    def close(self) -> None:
        """Give the communicator back; MPI has only a few thousand."""
        self.comm.Free()

    def alone(self) -> "World":
        """A world that holds this rank only. Not collective."""
        return World(self._mpi.COMM_SELF)

    def first(self, count: int) -> "World | None":
        """A world of the first ``count`` ranks; None on the others."""
        part = self.comm.Split(int(self.rank < count), self.rank)
        world = World(part) if self.rank < count else None
        part.Free()
        return world

    def rest(self) -> None:
        """Wait for all ranks asleep, where a barrier would keep the core busy."""
        everyone, pause = self.comm.Ibarrier(), 1e-4
        while not everyone.Test():
            time.sleep(pause)
            pause = min(1.2 * pause, 0.02)

    def collect_on_node(self, value: T) -> list[T]:
        """The small Python object of each rank that shares this one's memory."""
        node = self.comm.Split_type(self._mpi.COMM_TYPE_SHARED)
        values = node.allgather(value)
        node.Free()
        return list(values)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank the RunError that the block raises on the lowest rank.

        The block must not communicate: a rank that fails would skip its part.
        """
        failure = None
        try:
            yield
        except RunError as error:
            failure = error
        first = int(self.reduce(self.rank if failure else self.size, "min"))
        if first < self.size:
            raise self.broadcast(failure, first)

    def on_root(self, work: Callable[[], T]) -> T:
        """Run ``work`` on rank 0, and give every rank its small result or its RunError."""
        result = None
        with self.together():
            if self.is_root:
                result = work()
        return self.broadcast(result)

    def broadcast(self, value: Any, root: int = 0) -> Any:
        """``root``'s small Python object, on every rank."""
        return value if self.size == 1 else self._collective(self.comm.bcast, value, root)

    def collect(self, value: T) -> list[T]:
        """Every rank's small Python object, on every rank. Costs O(P): keep it out of cycles."""
        return [value] if self.size == 1 else self._collective(self.comm.allgather, value)

    def reduce(self, values: Any, how: Literal["sum", "min", "max"]) -> Array:
        """Combine an array over the ranks. Sum only whole numbers: :meth:`sum` is for floats."""
        result = np.array(values, order="C")
        if self.size > 1:
            operation = getattr(self._mpi, how.upper())
            self._collective(self.comm.Allreduce, self._mpi.IN_PLACE, result, operation)
        return result

    def sum(self, *terms: Floats) -> Floats:
        """The sums of ``terms`` (n, k) over n and the ranks: (k,), exact before one rounding.

        Neither the order of the terms nor their spread over the ranks changes a bit. The sums
        of several arrays follow one another, and cost one reduction.
        """
        parts = [exact.accumulate(np.ascontiguousarray(each, np.float64)) for each in terms]
        limbs = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return exact.rounded(limbs if self.size == 1 else self.reduce(limbs, "sum"))

    def mean(self, values: Floats) -> float:
        """The exact mean of every rank's ``values`` (n,); NaN if there are none."""
        total, count = self.sum(np.column_stack([values, np.ones(len(values))])).tolist()
        return total / count if count else math.nan

    def offset(self, count: int) -> int:
        """The sum of ``count`` over the lower ranks."""
        return int(self._collective(self.comm.exscan, count) or 0)

    def post(self, sends: Mapping[int, Array], receives: Mapping[int, Array]) -> list[Any]:
        """Start to move contiguous arrays, by peer rank. Only the peers take part."""
        if not sends and not receives:
            return []
        with self._talking:
            incoming = [
                self.comm.Irecv(piece, peer, _DATA)
                for peer, array in receives.items()
                for piece in _pieces(array)
            ]
            outgoing = [
                self.comm.Isend(piece, peer, _DATA)
                for peer, array in sends.items()
                for piece in _pieces(array)
            ]
        self.meter.messages += len(outgoing)
        self.meter.bytes += sum(array.nbytes for array in sends.values())
        return incoming + outgoing

    def wait(self, requests: list[Any]) -> None:
        """Finish what :meth:`post` started."""
        if requests:
            with self._talking:
                self._mpi.Request.Waitall(requests)

    def announce(self, counts: Mapping[int, int]) -> dict[int, int]:
        """Tell some ranks a number each; returns what this rank was told, by ascending sender.

        This is the non-blocking consensus of Hoefler, Siebert and Lumsdaine (2010): it costs
        the messages and one barrier, where an all-to-all would cost O(P).
        """
        told = {peer: count for peer, count in counts.items() if peer == self.rank}
        if self.size == 1:
            return told
        # A rank can be one round ahead of another, never two.
        self._round ^= 1
        tag, status, inbox = _NOTICE + self._round, self._mpi.Status(), np.empty(1, np.int64)
        with self._talking:
            notes = {p: np.array([n], np.int64) for p, n in counts.items() if p != self.rank}
            sent = [self.comm.Issend(note, peer, tag) for peer, note in notes.items()]
            barrier = None
            while barrier is None or not barrier.Test():
                if self.comm.Iprobe(self._mpi.ANY_SOURCE, tag, status):
                    self.comm.Recv(inbox, status.source, tag)
                    told[status.source] = int(inbox[0])
                elif barrier is None and self._mpi.Request.Testall(sent):
                    barrier = self.comm.Ibarrier()
                else:
                    os.sched_yield()  # where ranks share a core, the one that we wait for needs it
        self.meter.messages += len(notes)
        self.meter.collectives += 1
        return dict(sorted(told.items()))

    def _collective(self, call: Callable[..., T], *arguments: Any) -> T:
        self.meter.collectives += 1
        with self._talking:
            return call(*arguments)


def _pieces(array: Array) -> list[Array]:
    if not array.flags.c_contiguous:
        raise ValueError("only contiguous arrays can be sent or received")
    raw = array.reshape(-1).view(np.uint8)
    return [raw[start : start + _PIECE] for start in range(0, raw.size, _PIECE)]
