"""Blend neighbouring subdomains' resampling across their borders.

Along each axis a subdomain's share falls linearly from one to zero over the ``width`` columns on
either side of its border, and the shares along the two axes multiply.
"""

from collections.abc import Callable, Sequence

import numpy as np

from hpcda._kernels import local
from hpcda.arrays import Floats, Ints
from hpcda.grids.held import Part
from hpcda.grids.protocol import Grid
from hpcda.grids.slab import Layout
from hpcda.grids.unstructured import UnstructuredGrid
from hpcda.parallel.route import Route
from hpcda.schema import SettingError


class Blending:
    """Which subdomains each column draws on, and how to fetch their resampling. Collective."""

    def __init__(self, layouts: Sequence[Layout], width: int) -> None:
        decomposition = layouts[0].decomposition
        own = decomposition.subdomains
        self._route = None
        if width:
            _check(layouts[0], width)
            plans = [_shares(layout, width) for layout in layouts]
            wanted = np.unique(np.concatenate([sources.ravel() for sources, _ in plans]))
            self._route = Route(decomposition.world, decomposition.owners(wanted))
            self._asked = np.searchsorted(own, self._route.send(wanted))
        else:
            plans = [(x.subdomain[:, None], np.ones((len(x.subdomain), 1))) for x in layouts]
            wanted = own
        self._plans = [(np.searchsorted(wanted, sources), shares) for sources, shares in plans]

    def mixings(
        self, gamma: float, weights: Floats, parents: Ints, gammas: Floats | None = None
    ) -> Callable[[Part], local.Mixing]:
        """Gives the mixing of any part, from the weights and parents (own subdomains, members).

        ``gamma`` is the γ that the observations' rows carry, and ``gammas`` gives each of the own
        subdomains another.
        """
        if self._route is not None:
            weights = self._route.reply(weights[self._asked])
            parents = self._route.reply(parents[self._asked])
            gammas = None if gammas is None else self._route.reply(gammas[self._asked])
        each = np.full(len(weights), gamma) if gammas is None else gammas

        def mixing(part: Part) -> local.Mixing:
            sources, shares = map(part.own, self._plans[part.number])
            return local.Mixing(gamma, weights, parents, sources, shares, each)

        return mixing


def widest(layout: Layout) -> int:
    """The largest width that the grid and its subdomains allow."""
    return 0 if isinstance(layout.grid, UnstructuredGrid) else min(_sizes(layout), default=0) // 2


def _sizes(layout: Layout) -> list[int]:
    tiling = layout.decomposition.tiling
    return [size for size, count in zip(tiling.size, tiling.counts, strict=True) if count > 1]


def _check(layout: Layout, width: int) -> None:
    sizes = _sizes(layout)
    if isinstance(layout.grid, UnstructuredGrid):
        problem = "needs a grid with rows and columns, and this one is a list of points."
    elif not sizes:
        problem = "has no effect, since there is only one subdomain."
    elif width > min(sizes) // 2:
        problem = f"must be at most half of subdomains.size, which is {min(sizes) // 2}."
    else:
        return
    raise SettingError("analysis.seam_width", f"{problem} Change or remove it.")


def _shares(layout: Layout, width: int) -> tuple[Ints, Floats]:
    """Four subdomains for each column of the box, and their shares: both (columns, 4)."""
    tiling, box = layout.decomposition.tiling, layout.decomposition.box
    (y, down), (x, across) = (
        _along(tiling.edges(axis), np.arange(s.start, s.stop), width, _closed(layout.grid, axis))
        for axis, s in enumerate(box.slices)
    )
    sources = y[:, None, :, None] * tiling.counts[1] + x[None, :, None, :]
    shares = down[:, None, :, None] * across[None, :, None, :]
    return sources.reshape(-1, 4), shares.reshape(-1, 4)


def _along(edges: Ints, points: Ints, width: int, closed: bool) -> tuple[Ints, Floats]:
    """Each point's own subdomain and the nearer neighbour along one axis, with their shares."""
    count, sizes = len(edges) - 1, np.diff(edges)
    own = np.searchsorted(edges, points, side="right") - 1
    below, above = points + 0.5 - edges[own], edges[own + 1] - points - 0.5
    other = np.where(below < above, own - 1, own + 1)
    other = other % count if closed else np.clip(other, 0, count - 1)
    # The last subdomain may be small: its ramps are shortened so that they do not overlap.
    ramp = np.minimum(width, np.maximum(np.minimum(sizes[own], sizes[other]), 1) / 2)
    share = np.maximum(1 - np.minimum(below, above) / ramp, 0) / 2 * (other != own)
    return np.column_stack([own, other]), np.column_stack([1 - share, share])


def _closed(grid: Grid, axis: int) -> bool:
    """Whether the axis is a ring: its ends are about as close as its first and last steps."""
    (ny, nx), length = grid.shape, grid.shape[axis]
    if length < 4:
        return False
    along = np.array([0, length - 1, length - 2, 1])
    columns = along * nx + nx // 2 if axis == 0 else ny // 2 * nx + along
    first, last, before, second = grid.metric.embed(*grid.coordinates(columns))
    step = max(grid.metric.distance(first, second), grid.metric.distance(before, last))
    return bool(grid.metric.distance(first, last) < 1.5 * step)
