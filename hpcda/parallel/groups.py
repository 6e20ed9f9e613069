"""Sums over groups of rows that may lie on several ranks."""

import numpy as np

from hpcda.arrays import Array, Floats, Ints
from hpcda.parallel.route import Route
from hpcda.parallel.world import World


class GroupSums:
    """Gives each row the sum over its group, with the same bits on any ranks. Collective.

    A group's rows are added within each subdomain, in the order of ``ties``, and one rank then
    adds its subdomains in order.
    """

    def __init__(self, world: World, group: Ints, subdomain: Ints, *ties: Array) -> None:
        self._own = own = _Runs((group, subdomain), ties)
        leaders = own.order[own.starts]
        self._route = Route(world, group[leaders] % world.size)
        group, subdomain = (self._route.send(each[leaders]) for each in (group, subdomain))
        self._parts = _Runs((group,), (subdomain,))

    def __call__(self, rows: Floats) -> Floats:
        """(n, k) for ``rows`` (n, k)."""
        totals = self._parts.sums(self._route.send(self._own.sums(rows)))
        return self._route.reply(totals[self._parts.run])[self._own.run]


class _Runs:
    """Rows with equal ``keys``."""

    def __init__(self, keys: tuple[Ints, ...], ties: tuple[Array, ...]) -> None:
        self.order = np.lexsort((*keys, *ties)[::-1])
        first = np.any([np.diff(key[self.order], prepend=-1) != 0 for key in keys], axis=0)
        self.starts, self.run = (
            np.flatnonzero(first),
            (np.cumsum(first) - 1)[np.argsort(self.order)],
        )

    def sums(self, rows: Floats) -> Floats:
        return np.asarray(np.add.reduceat(rows[self.order], self.starts))
