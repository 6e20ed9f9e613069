"""Bring a small distributed array to rank 0 and back, for the methods that state a size limit."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from hpcda.arrays import Array, Floats, Ints
from hpcda.grids.slab import Slab
from hpcda.observations.block import Network
from hpcda.parallel.route import Route
from hpcda.parallel.world import World


class RowsOnRoot:
    """Rows reach rank 0 sorted by ``keys``, the most significant first; ties keep their order.

    All of it is collective.
    """

    def __init__(self, world: World, *keys: Ints) -> None:
        self._route = Route(world, np.zeros(len(keys[0]), np.int64))
        self._order = np.lexsort([self._route.send(key) for key in reversed(keys)])
        self._slot = np.argsort(self._order)

    def gather(self, rows: Array) -> Array:
        """Every rank's rows on rank 0, and no rows on the others."""
        return self._route.send(rows)[self._order]

    def scatter(self, rows: Array) -> Array:
        """The inverse of :meth:`gather`."""
        return self._route.reply(rows[self._slot])

    def network(self, own: Network) -> Network:
        """:meth:`gather` for each array of a network."""
        return Network(*(self.gather(getattr(own, item.name)) for item in dataclasses.fields(own)))


class StateOnRoot:
    """Arrays shaped like some slabs, as the rows of one matrix on rank 0. Collective.

    Row ``parts[n].start + global column * rows + row`` belongs to slab n.
    """

    def __init__(self, slabs: Sequence[Slab]) -> None:
        self._shapes = [slab.values.shape[:3] for slab in slabs]
        self._on_root, edges = [], [0]
        for slab, (_, _, rows) in zip(slabs, self._shapes, strict=True):
            decomposition = slab.layout.decomposition
            self._on_root.append(
                RowsOnRoot(decomposition.world, np.repeat(decomposition.columns, rows))
            )
            edges.append(edges[-1] + math.prod(decomposition.shape) * rows)
        self.parts, self.size = [slice(*pair) for pair in itertools.pairwise(edges)], edges[-1]

    def gather(self, arrays: Sequence[Floats]) -> Floats:
        """(size, width) on rank 0 and (0, width) on the others, from (ny, nx, rows, width) each."""
        pairs = zip(self._on_root, arrays, strict=True)
        return np.concatenate([r.gather(array.reshape(-1, array.shape[-1])) for r, array in pairs])

    def scatter(self, matrix: Floats) -> list[Floats]:
        """The inverse of :meth:`gather`."""
        return [
            rows.scatter(matrix[part]).reshape(*shape, matrix.shape[1])
            for rows, part, shape in zip(self._on_root, self.parts, self._shapes, strict=True)
        ]
