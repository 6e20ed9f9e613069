"""Bring a small distributed array to rank 0 and back, for the methods that state a size limit."""

import dataclasses

import numpy as np

from hpcda.arrays import Array, Ints
from hpcda.observations.block import Network
from hpcda.parallel.route import Route
from hpcda.parallel.world import World


class Rooted:
    """Rows reach rank 0 sorted by ``keys``, the most significant first. All of it is collective."""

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
