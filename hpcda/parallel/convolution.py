"""A convolution along one periodic axis of a distributed slab."""

import numpy as np

from hpcda._kernels import dispatch, stencil
from hpcda.arrays import Floats
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.gather import Halo, by_column


class Convolution:
    """out[i] = Σₖ taps[k] · in[i + offset + k] along ``axis`` (0 for y, 1 for x). Collective."""

    def __init__(self, decomposition: Decomposition, axis: int, offset: int, taps: Floats) -> None:
        length = decomposition.shape[axis]
        if len(taps) > length:  # taps that go round the ring add up
            taps = np.bincount(np.arange(len(taps)) % length, taps).astype(np.float64)
        self._axis, self._taps, self._isa = axis, np.ascontiguousarray(taps), dispatch.chosen()
        along = (-offset, offset + len(taps) - 1)
        widths = (along, (0, 0)) if axis == 0 else ((0, 0), along)
        self._halo = Halo(decomposition, widths, (True, True))
        self._count = decomposition.box.shape[axis] if decomposition.box.size else 0
        self._interior = self._needing_no_ghosts()

    def __call__(self, values: Floats, out: Floats) -> None:
        """Both are (ny, nx, ...) and distinct. The interior is done while the halo travels."""
        flat, target, halo = by_column(values), by_column(out), self._halo
        ghosts, requests = halo.start(flat)
        start, stop = self._interior

        def sweep(first: int, last: int) -> None:
            if first < last:
                stencil.sweep(
                    flat, ghosts, halo.index, self._taps, self._axis, first, last, target, self._isa
                )

        sweep(start, stop)
        halo.world.wait(requests)
        sweep(0, start)
        sweep(stop, self._count)

    def _needing_no_ghosts(self) -> tuple[int, int]:
        """The longest run of outputs whose inputs are all owned."""
        if not self._count:
            return 0, 0
        remote = (self._halo.index >= self._halo.owned).any(axis=1 - self._axis)
        waits = np.convolve(remote, np.ones(len(self._taps)), "valid") > 0
        edges = np.concatenate([[-1], np.flatnonzero(waits), [self._count]])
        longest = int(np.argmax(np.diff(edges)))
        return int(edges[longest]) + 1, int(edges[longest + 1])
