"""Bring each rank the observations of other ranks that reach its columns."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from hpcda._kernels import local
from hpcda.arrays import Array, Bools, Floats
from hpcda.grids.metric import EARTH_RADIUS_KM, Metric
from hpcda.grids.slab import Layout
from hpcda.observations.block import Network
from hpcda.parallel.route import Route

_INDEXED = ("position", "level", "subdomain", "radius", "vertical_radius", "updates")


class Extents:
    """The bounding box of every rank's columns, as a centre and half-widths. Collective.

    The boxes are widened by ``margin`` on every side.
    """

    def __init__(self, layouts: Sequence[Layout], margin: float = 0.0) -> None:
        world = layouts[0].decomposition.world
        self.metric = layouts[0].grid.metric
        boxes = np.full((world.size, 2, 3), -np.inf)
        if world.size > 1 and any(len(layout.positions) for layout in layouts):
            boxes[world.rank] = _bounds(np.concatenate([layout.positions for layout in layouts]))
        boxes = world.reduce(boxes, "max")
        boxes[world.rank] = -np.inf
        self.ranks = np.flatnonzero(np.isfinite(boxes[:, 0, 0]))
        self.boxes = boxes[self.ranks]
        self.boxes[:, 1] += margin

    def wanting(self, position: Floats, chord: Floats) -> tuple[Array, Array]:
        """Pairs of another rank and a row of ``position`` within its ``chord`` of its box."""
        ranks, rows = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        if len(position):
            centre, half = _bounds(position)
            near = self._within(centre, self.boxes[:, 0], self.boxes[:, 1] + half, chord.max())
            for rank, (centre, half) in zip(self.ranks[near], self.boxes[near], strict=True):
                rows.append(np.flatnonzero(self._within(position, centre, half, chord)))
                ranks.append(np.full(len(rows[-1]), rank))
        return np.concatenate(ranks), np.concatenate(rows)

    def _within(self, points: Floats, centre: Floats, half: Floats, chord: Floats) -> Bools:
        gap = np.maximum(self.metric.separation(points, centre) - half, 0)
        return np.square(gap).sum(axis=-1) <= (chord * (1 + 1e-6)) ** 2


class Neighbourhood:
    """A rank's own observations and those that reach it, merged in the global order. Collective.

    An observation is sent as far as its own radius, or else ``chord``. Without
    ``extents`` a rank sees only its own.
    """

    def __init__(self, own: Network, layout: Layout, extents: Extents | None, chord: float) -> None:
        world, metric = layout.decomposition.world, layout.grid.metric
        self.own = self.network = own
        self.index = index_of(own, metric)
        self._route = None
        if extents is not None and world.size > 1:
            reach = np.where(np.isnan(own.radius), chord, own.radius)
            self._route = Route(world, *extents.wanting(own.position, reach))
            subdomain, key = (np.append(a, self._route.send(a)) for a in (own.subdomain, own.key))
            self._slot = np.empty_like(key)
            self._slot[np.lexsort((key, subdomain))] = np.arange(len(key))
            arrays = (getattr(own, item.name) for item in dataclasses.fields(own))
            self.network = Network(*map(self.share, arrays))
            self.index = index_of(self.network, metric)

    def share(self, rows: Array) -> Array:
        """An array along the own observations, extended to the neighbourhood. Collective."""
        if self._route is None:
            return rows
        merged = np.empty((len(self._slot), *rows.shape[1:]), rows.dtype)
        merged[self._slot[len(rows) :]] = self._route.send(rows)
        merged[self._slot[: len(rows)]] = rows
        return merged


def index_of(network: Network, metric: Metric) -> local.Index:
    """The kernels' search tree over a network."""
    return local.Index(
        *(np.ascontiguousarray(getattr(network, name)) for name in _INDEXED),
        periods=metric.periods,
        sphere=EARTH_RADIUS_KM if metric.spherical else 0.0,
    )


def _bounds(points: Floats) -> tuple[Floats, Floats]:
    low, high = np.array([(axis.min(), axis.max()) for axis in points.T]).T
    return (low + high) / 2, (high - low) / 2
