"""Send rows of arrays to the ranks that need them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcda.arrays import Array, Ints
from hpcda.parallel.world import World


class Route:
    """A plan that sends rows of an array to other ranks, made once and used many times.

    Row ``rows[i]`` (``i`` by default) goes to rank ``ranks[i]``. Rows arrive by ascending sender,
    and each sender's in the order given.
    """

    def __init__(self, world: World, ranks: Ints, rows: Ints | None = None) -> None:
        self.world = world
        self._order = np.argsort(ranks, kind="stable")
        self._rows = self._order if rows is None else rows[self._order]
        peers, counts = np.unique(ranks, return_counts=True)
        sent = dict(zip(peers.tolist(), counts.tolist(), strict=True))
        received = world.announce(sent)
        self._out, self._in = _slices(sent), _slices(received)
        self.count = sum(received.values())

    def send(self, array: Array) -> Array:
        """The rows that come to this rank."""
        arrived, requests = self.start(array[self._rows])
        self.world.wait(requests)
        return arrived

    def reply(self, array: Array) -> Array:
        """Send one row back for each that arrived; the result is in the order of ``ranks``."""
        arrived, requests = self.start(array, back=True)
        self.world.wait(requests)
        result = np.empty_like(arrived)
        result[self._order] = arrived
        return result

    def start(self, packed: Array, back: bool = False) -> tuple[Array, list[Any]]:
        """Post rows that are already sorted by peer. The array is full after ``world.wait``."""
        out, into = (self._in, self._out) if back else (self._out, self._in)
        packed = np.ascontiguousarray(packed)
        count = len(self._order) if back else self.count
        arrived = np.empty((count, *packed.shape[1:]), packed.dtype)
        me = self.world.rank
        if me in out:
            arrived[into[me]] = packed[out[me]]
        requests = self.world.post(
            {peer: packed[part] for peer, part in out.items() if peer != me},
            {peer: arrived[part] for peer, part in into.items() if peer != me},
        )
        return arrived, requests


def _slices(counts: Mapping[int, int]) -> dict[int, slice]:
    slices, start = {}, 0
    for peer, count in counts.items():
        slices[peer] = slice(start, start + count)
        start += count
    return slices
