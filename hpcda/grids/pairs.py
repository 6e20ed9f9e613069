"""The correlation of a lattice as a sparse matrix between its points.

Where the length scale is about the points' spacing, a point has fewer neighbours than nodes. The
matrix is then much cheaper to apply than the lattice's root and its transpose, which it equals.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.parallel.route import Route
from hpcda.parallel.world import World

#: Pairs whose correlations are computed at once.
_CHUNK = 1 << 14


class NodeAxis(NamedTuple):
    """The nodes that some points take along one axis."""

    first: Ints  #: each point's first node, before wrapping
    weights: Floats  #: (points, nodes)
    ring: int  #: the nodes round a periodic axis, else 0


class Pairs:
    """U Uᵀ between points that lie in ``subdomain``. All of it is collective.

    A point sums its neighbours by subdomain, and within one in their order, on any ranks.
    """

    def __init__(self, world: World, axes: Sequence[NodeAxis], subdomain: Ints) -> None:
        from scipy.sparse import csr_array

        rings = np.array([axis.ring for axis in axes])
        reach = np.array([axis.weights.shape[1] - 1 for axis in axes])
        first = np.column_stack([a.first % a.ring if a.ring else a.first for a in axes])
        self._route = Route(world, *_wanted(world, first, reach, rings))
        subdomains = np.append(subdomain, self._route.send(subdomain))
        self._order = np.argsort(subdomains, kind="stable")
        others = self._with_neighbours(first)
        own, other = _close(first, others, reach, rings)
        values = np.ones(len(own))
        for number, axis in enumerate(axes):
            theirs = _windows(self._with_neighbours(axis.weights))
            for start in range(0, len(own), _CHUNK):
                i, j = own[start : start + _CHUNK], other[start : start + _CHUNK]
                shift = others[j, number] - first[i, number]
                values[start : start + _CHUNK] *= _overlap(axis, i, theirs, j, shift)
        ends = np.searchsorted(own, np.arange(len(first) + 1))
        self._matrix = csr_array((values, other, ends), shape=(len(first), len(others)))

    def __call__(self, values: Floats) -> Floats:
        """The correlation times ``values`` (points, width)."""
        return np.asarray(self._matrix @ self._with_neighbours(values))

    def _with_neighbours(self, array: Any) -> Any:
        return np.concatenate([array, self._route.send(array)])[self._order]


def _wanted(world: World, first: Ints, reach: Ints, rings: Ints) -> tuple[Ints, Ints]:
    """Pairs of another rank and an own point that may share a node with one of that rank's."""
    ranks, points = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    own = (first.min(axis=0), first.max(axis=0)) if len(first) else None
    for rank, ends in enumerate(world.collect(own)):
        if rank != world.rank and ends and own:
            low, width = ends[0] - reach, ends[1] - ends[0] + 2 * reach
            if ((rings > 0) | ((own[1] >= low) & (own[0] <= low + width))).all():
                past = np.where(rings > 0, (first - low) % np.maximum(rings, 1), first - low)
                points.append(np.flatnonzero(((past >= 0) & (past <= width)).all(axis=1)))
                ranks.append(np.full(len(points[-1]), rank))
    return np.concatenate(ranks), np.concatenate(points)


def _close(first: Ints, others: Ints, reach: Ints, rings: Ints) -> tuple[Ints, Ints]:
    """The pairs of points that share a node, in ascending order."""
    from scipy.spatial import cKDTree

    if not len(first):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    scale = 1 / (reach + 0.5)
    own, theirs = (cKDTree(each * scale, boxsize=rings * scale) for each in (first, others))
    found = own.sparse_distance_matrix(theirs, 1.0, p=np.inf, output_type="ndarray")
    return np.divmod(np.sort(found["i"] * len(others) + found["j"]), len(others))


def _windows(weights: Floats) -> Floats:
    """Each point's weights, moved on by every shift from −nodes to nodes."""
    count = weights.shape[1]
    padded = np.pad(weights, ((0, 0), (count, count)))
    return np.lib.stride_tricks.sliding_window_view(padded, count, axis=1)[:, ::-1]


def _overlap(axis: NodeAxis, i: Ints, windows: Floats, j: Ints, shift: Ints) -> Floats:
    """The sum of the products of two points' weights along one axis."""
    count = axis.weights.shape[1]
    if axis.ring:  # they may meet on either side
        sides = (shift % axis.ring, shift % axis.ring - axis.ring)
        theirs = sum(windows[j, count + np.clip(side, -count, count)] for side in sides)
    else:
        theirs = windows[j, count + shift]
    products = axis.weights[i] * theirs
    return np.asarray(sum(products.T))
