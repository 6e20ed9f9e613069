"""A square root U of the Gaussian correlation exp(−d² / 2L²) between any points.

U takes values on a lattice, 0.8 L apart in the space of the metric, to the points, with weights
exp(−r² / L²) on the 7 nearest nodes along each axis. U Uᵀ has a unit diagonal, is positive
semi-definite, and is within 0.002 of the Gaussian. On the sphere d is the chord, and along a
periodic axis the Gaussian goes round the ring. The cost for a point does not depend on L.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpcda._kernels import rows, spreading
from hpcda.arrays import Bools, Floats, Ints
from hpcda.grids.metric import Metric
from hpcda.grids.pairs import NodeAxis, Pairs
from hpcda.parallel.route import Route
from hpcda.parallel.world import World

_SPACING, _NODES = 0.8, 7
#: A point has about this many neighbours for each point that shares one of its nodes.
_NEIGHBOURS = 6


class Points(NamedTuple):
    """One rank's points. A subdomain's points are all on one rank, and always in the same order."""

    position: Floats
    subdomain: Ints


class Lattice:
    """Apply U and Uᵀ for several sets of points that share one lattice. All of it is collective.

    ``scale`` is the correlation length L, and may be infinite. Each node belongs to one rank, and
    ``size`` is the number of this rank's nodes. Uᵀ sums within each subdomain and then over the
    subdomains in order, so its result does not depend on the number of ranks.
    """

    def __init__(self, world: World, metric: Metric, scale: float, sets: Sequence[Points]) -> None:
        position, subdomain = (np.concatenate(part) for part in zip(*sets, strict=True))
        axes = _axes(metric, scale, position, _varying(world, position))
        cells, cell = _distinct(np.column_stack([subdomain, *(axis.first for axis in axes)]))
        outer, middle, inner = (axis.weights.shape[1] for axis in axes)
        shifts = np.array([(0, a, b, 0) for a in range(outer) for b in range(middle)])
        starts, start = _distinct((cells[:, None] + shifts).reshape(-1, 4))
        copies, place = _runs(starts, inner)
        self._runs, self._copies = place[start].reshape(len(cells), len(shifts)), len(copies)
        ends = np.cumsum([0, *(len(each.subdomain) for each in sets)])
        self._sets = [
            (cell[a:b], axes[0].weights[a:b], axes[1].weights[a:b], axes[2].weights[a:b])
            for a, b in pairwise(ends)
        ]

        nodes = copies[:, 1:].copy()
        for column, axis in zip(nodes.T, axes, strict=True):
            if axis.ring:
                column %= axis.ring
        # Whole blocks of nodes go to one rank, so that a rank has few peers.
        self._route = Route(world, (nodes >> 4) @ np.array([7919, 389, 1]) % world.size)
        #: The lattice indices (size, 3) of this rank's nodes.
        self.nodes, self._node = _distinct(self._route.send(nodes))
        self._order = np.argsort(self._route.send(copies[:, 0]), kind="stable")
        self._targets = self._node[self._order]
        self.size = len(self.nodes)
        self._rings, self._subdomain = [axis.ring for axis in axes], subdomain
        self._first, self._ends = [axis.first for axis in axes], ends
        self._work = np.empty((0, 0))
        self._pairs: dict[tuple[int, ...], Pairs | None] = {}

    def __call__(self, values: Floats, sets: Sequence[int] = (0,)) -> list[Floats]:
        """Apply U to values at the nodes (size, width), giving (points, width) for each set."""
        if self._route.world.size > 1:
            copies = self._route.reply(rows.pack(values, self._node))
        else:  # the route would only copy the largest array twice
            copies = np.take(values, self._node, 0, self._room(values.shape[1]), "clip")
        return [spreading.interpolate(copies, self._runs, *self._sets[n]) for n in sets]

    def adjoint(self, values: Sequence[Floats], sets: Sequence[int] = (0,)) -> Floats:
        """Apply Uᵀ to values (points, width) on each set, giving their sum at the nodes."""
        copies, out = self._room(values[0].shape[1]), np.zeros((self.size, values[0].shape[1]))
        copies.fill(0.0)
        for each, n in zip(values, sets, strict=True):
            spreading.spread(each, self._runs, *self._sets[n], copies)
        if self._route.world.size > 1:
            copies = self._route.send(copies)
        spreading.add_rows(copies, self._order, self._targets, out)
        return out

    def is_sparse(self, sets: Sequence[int] = (0,)) -> bool:
        """Whether the sets' points have fewer neighbours than nodes, so :meth:`correlate` pays."""
        if (key := tuple(sets)) not in self._pairs:
            self._pairs[key] = self._pairs_of(sets) if self._has_few_neighbours(sets) else None
        return self._pairs[key] is not None

    def correlate(self, values: Sequence[Floats], sets: Sequence[int] = (0,)) -> list[Floats]:
        """Apply U Uᵀ to values (points, width) on each set."""
        if not self.is_sparse(sets) or (pairs := self._pairs[tuple(sets)]) is None:
            return self(self.adjoint(values, sets), sets)
        return np.split(pairs(np.concatenate(values)), np.cumsum([len(v) for v in values])[:-1])

    def _room(self, width: int) -> Floats:
        """An array for the copies of the nodes. It is kept, since fresh memory is slow."""
        if self._work.shape != (self._copies, width):
            self._work = np.empty((self._copies, width))
        return self._work

    def _has_few_neighbours(self, sets: Sequence[int]) -> bool:
        """Count the points that take each node, in whole numbers, so that all rank counts agree."""
        copies, shared = np.zeros((self._copies, 1)), np.zeros((self.size, 1))
        for cell, *weights in (self._sets[n] for n in sets):
            a, b, c = map(np.ones_like, weights)
            spreading.spread(np.ones((len(cell), 1)), self._runs, cell, a, b, c, copies)
        spreading.add_rows(self._route.send(copies), self._order, self._targets, shared)
        pairs, terms = self._route.world.sum(np.square(shared), shared)
        nodes = math.prod(weights.shape[1] for weights in self._sets[0][1:])
        return bool(_NEIGHBOURS * pairs < nodes * terms)

    def _pairs_of(self, sets: Sequence[int]) -> Pairs:
        chosen = np.concatenate([np.arange(*self._ends[n : n + 2]) for n in sets])
        axes = [
            NodeAxis(first[chosen], np.concatenate([self._sets[n][1 + k] for n in sets]), ring)
            for k, (first, ring) in enumerate(zip(self._first, self._rings, strict=True))
        ]
        return Pairs(self._route.world, axes, self._subdomain[chosen])


def correlation(metric: Metric, scale: float, position: Floats) -> Floats:
    """Return the correlation U Uᵀ between a few positions, as a dense (n, n) matrix."""
    result = np.ones((len(position), len(position)))
    for first, weights, ring in _axes(metric, scale, position, np.ptp(position, axis=0) > 0):
        near = first[:, None] + np.arange(weights.shape[1])
        nodes, index = np.unique(near % ring if ring else near, return_inverse=True)
        root = np.zeros((len(position), len(nodes)))
        np.put_along_axis(root, index.reshape(near.shape), weights, axis=1)
        result *= root @ root.T
    return result


def _varying(world: World, position: Floats) -> Bools:
    """Tell for each of the three axes whether the positions of all ranks differ along it."""
    highest = world.reduce(np.hstack([position, -position]).max(axis=0, initial=-np.inf), "max")
    return np.asarray(highest[:3] + highest[3:] > 0)


def _axes(metric: Metric, scale: float, position: Floats, varying: Bools) -> list[NodeAxis]:
    """Lay out the nodes along three axes. An axis with no extent has one node, and comes first."""
    single = NodeAxis(np.zeros(len(position), np.int64), np.ones((len(position), 1)), 0)
    periods = (*metric.periods, 0.0)
    used = np.flatnonzero(varying) if np.isfinite(scale) else ()
    return [single] * (3 - len(used)) + [_axis(position[:, n], scale, periods[n]) for n in used]


def _axis(place: Floats, scale: float, period: float) -> NodeAxis:
    ring = int(np.ceil(period / (_SPACING * scale)))
    spacing = period / ring if ring else _SPACING * scale
    reach = int(np.ceil(_NODES / 2 * _SPACING * scale / spacing - 0.75))
    if 0 < ring <= 2 * reach:  # the nodes go round the ring: add up those that repeat
        first, count = np.zeros(len(place), np.int64), ring
        turns = range(-min(reach // ring + 2, 50), min(reach // ring + 2, 50) + 1)
        place = place % period
    else:
        first, count = np.rint(place / spacing).astype(np.int64) - reach, 2 * reach + 1
        turns = range(1)
    gap = (first[:, None] + np.arange(count)) * spacing - place[:, None]
    weights = sum(np.exp(-np.square((gap + turn * period) / scale)) for turn in turns)
    return NodeAxis(first, weights / np.sqrt(np.square(weights).sum(axis=1, keepdims=True)), ring)


def _distinct(table: Ints) -> tuple[Ints, Ints]:
    """Return the distinct rows in ascending order, and the index of each row among them."""
    keys = _packed(table)
    order = np.lexsort(keys[::-1])
    new = np.zeros(len(order), bool)
    new[:1] = True
    for key in keys:
        new[1:] |= np.diff(key[order]) != 0
    which = np.empty(len(order), np.int64)
    which[order] = np.cumsum(new) - 1
    return table[order[new]], which


def _packed(table: Ints) -> list[Ints]:
    """Fewer columns that sort the rows in the same way, which is much quicker."""
    keys: list[Ints] = []
    room = 0
    for column in table.T:
        low = int(column.min(initial=0))
        span = int(column.max(initial=0)) - low + 1
        if span > room:
            keys.append(column - low)
            room = 2**62 // span
        else:
            keys[-1] = keys[-1] * span + (column - low)
            room //= span
    return keys


def _runs(starts: Ints, length: int) -> tuple[Ints, Ints]:
    """Merge runs of ``length`` consecutive nodes along the last axis, which may overlap.

    ``starts`` holds the first node of each run, in ascending order. Returns all the nodes, each
    once, and the index among them at which each run begins.
    """
    step = np.diff(starts, axis=0)
    count = np.full(len(starts), length)
    count[:-1] = np.where(step[:, :-1].any(axis=1), length, np.minimum(step[:, -1], length))
    place = np.cumsum(count) - count
    union = np.repeat(starts, count, axis=0)
    union[:, -1] += np.arange(len(union)) - np.repeat(place, count)
    return union, place
