"""Gaussian random fields on any grid, with no communication.

White noise on a lattice in the space of the grid's metric is smoothed with exp(−d² / L²), which
gives the correlation exp(−d² / 2L²) to about 0.3%. On the sphere d is the chord.
"""

import numpy as np

from hpcda._kernels import rows as kernels
from hpcda.arrays import Floats, Ints
from hpcda.grids.slab import Layout
from hpcda.parallel.random import Random

_SPACING = 0.8  # of the lattice, in length scales
_NODES = 6  # along each axis around a point
_CHUNK = 4096  # columns at a time, to bound the memory


def noise(
    layout: Layout,
    random: Random,
    cycle: int,
    width: int,
    length_scale: float | None = None,
    columns: slice = slice(None),
) -> Floats:
    """Draw ``width`` independent random fields of unit variance, as (this rank's columns, width).

    Without a ``length_scale``, neighbouring columns are uncorrelated. ``columns`` picks some.
    """
    if not length_scale:
        return random.normal(cycle, layout.decomposition.columns[columns], width)
    positions = layout.positions[columns]
    fields = np.empty((len(positions), width))
    for start in range(0, len(fields), _CHUNK):
        nodes, weights = _lattice(layout, positions[start : start + _CHUNK], length_scale)
        needed, index = np.unique(nodes, return_inverse=True)
        draws = random.normal(cycle, needed, width)
        smooth = kernels.combine(draws, draws, index.reshape(nodes.shape), weights)
        fields[start : start + _CHUNK] = smooth
    return fields


def _lattice(layout: Layout, positions: Floats, scale: float) -> tuple[Ints, Floats]:
    """The lattice nodes around each position, and weights whose squares sum to one."""
    metric = layout.grid.metric
    nodes, weights = np.zeros((len(positions), 1), np.int64), np.ones((len(positions), 1))
    for axis in range(3 if metric.spherical else 2):
        period = 0.0 if metric.spherical else metric.periods[axis]
        count = int(np.ceil(period / (_SPACING * scale)))
        spacing = period / count if period else _SPACING * scale
        reach = int(np.ceil(_NODES / 2 * _SPACING * scale / spacing - 0.25)) if count > 1 else 3
        place = positions[:, axis, None] / spacing
        near = np.floor(place).astype(np.int64) + np.arange(1 - reach, reach + 1)
        share = np.exp(-np.square((near - place) * spacing / scale))
        if period:
            near %= count
        if 0 < count < 2 * reach:  # the nodes go round the ring: add up those that repeat
            share = np.stack([(share * (near == n)).sum(axis=1) for n in range(count)], axis=1)
            near = np.broadcast_to(np.arange(count), share.shape)
        share /= np.sqrt(np.square(share).sum(axis=1, keepdims=True))
        # Products overflow into a hash, which keeps distinct nodes apart in practice.
        nodes = (nodes[:, :, None] * 0x2545F4914F6CDD1D + near[:, None]).reshape(len(near), -1)
        weights = (weights[:, :, None] * share[:, None]).reshape(len(near), -1)
    return nodes, weights
