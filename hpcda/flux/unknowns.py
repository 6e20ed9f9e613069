"""All the unknowns of an inversion as one vector, and the square root of their prior covariance."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.flux.offsets import Offset
from hpcda.flux.problem import Problem
from hpcda.grids.protocol import Grid
from hpcda.grids.slab import Slab

_MOST_TURNS = 50


class Block(NamedTuple):
    """Some unknowns that follow one another in the vector."""

    kind: str  #: "concentration", "offset", "flux" or "inflow"
    name: str
    #: -1 for those that are there from the start.
    window: int
    slab: int
    rows: slice
    #: Their prior's standard deviation in the first window.
    error: float
    #: The global columns that share the block's one unknown; None if each has its own.
    shared: Ints | None
    places: slice


class Unknowns:
    """The first concentrations and the offsets, and then each window's fluxes and inflow.

    ``initial`` is the error of the first concentrations, and the length over which it correlates.
    """

    def __init__(
        self,
        problem: Problem,
        grids: Sequence[Grid],
        initial: tuple[float, float | None],
        offsets: Sequence[Offset],
        windows: int,
    ) -> None:
        model, self._problem, self._grids, self._length = problem.model, problem, grids, initial[1]
        self.blocks: list[Block] = []
        self._root = lru_cache(None)(self._correlation_root)
        if initial[0]:
            self._add("concentration", "initial", -1, *model.tracer, initial[0], None)
        for each in offsets:
            self._add(
                "offset", each.name, -1, 0, slice(each.row, each.row + 1), each.error, each.columns
            )
        names = [("flux", source.name) for source in model.sources]
        names += [("inflow", name) for name in (problem.inflow.names if problem.inflow else ())]
        everywhere = np.arange(math.prod(grids[0].shape))
        for window in range(windows):
            for row, (kind, name) in enumerate(names, model.carried):
                error, shared = problem.priors[row - model.carried].error, everywhere
                self._add(
                    kind,
                    name,
                    window,
                    0,
                    slice(row, row + 1),
                    error,
                    shared if kind == "inflow" else None,
                )

    def count(self, window: int) -> int:
        """The number of unknowns up to the end of a window."""
        return max((b.places.stop for b in self.blocks if b.window <= window), default=0)

    def of(self, window: int) -> list[Block]:
        """The blocks that are new in a window."""
        return [block for block in self.blocks if block.window == window]

    def add_to(self, block: Block, slabs: Sequence[Slab], amounts: Floats) -> None:
        """Add ``amounts`` (the block's unknowns, members) to the slabs."""
        slab = slabs[block.slab]
        columns = slab.layout.decomposition.columns
        own = (
            amounts[columns]
            if block.shared is None
            else np.isin(columns, block.shared)[:, None] * amounts
        )
        slab.values[:, :, block.rows] += own.reshape(*slab.values.shape[:2], 1, amounts.shape[1])

    def root(self, window: int) -> Floats:
        """L, with L Lᵀ = B, of the unknowns up to the end of a window."""
        root = np.zeros((self.count(window),) * 2)
        for block in self.of(-1):
            own = block.kind == "concentration"
            shape = self._root(block.slab, self._length) if own else 1.0
            root[block.places, block.places] = block.error * shape
        for number in range(window + 1):
            blocks, earlier = self.of(number), self.of(max(number - 1, 0))
            for block, last, prior in zip(blocks, earlier, self._problem.priors, strict=True):
                size, length = prior.error, prior.length
                if number:
                    root[block.places] = prior.memory * root[last.places]
                    size, length = prior.step, prior.step_length
                shape = self._root(0, length) if block.shared is None else 1.0
                root[block.places, block.places] = size * shape
        return root

    def labels(self) -> dict[str, Floats]:
        """What each unknown is: its kind, name, window, and place if it has one."""
        sizes = [block.places.stop - block.places.start for block in self.blocks]
        places = [
            np.column_stack(self._grids[block.slab].coordinates(np.arange(size)))
            if block.shared is None
            else np.full((1, 2), np.nan)
            for block, size in zip(self.blocks, sizes, strict=True)
        ]
        types = {"kind": object, "name": object, "window": np.int32}
        labels = {
            key: np.repeat(np.array([getattr(block, key) for block in self.blocks], kind), sizes)
            for key, kind in types.items()
        }
        axes = ("latitude", "longitude") if self._grids[0].metric.spherical else ("y", "x")
        return labels | dict(zip(axes, np.vstack(places).T, strict=True))

    def _add(
        self,
        kind: str,
        name: str,
        window: int,
        slab: int,
        rows: slice,
        error: float,
        shared: Ints | None,
    ) -> None:
        start = self.blocks[-1].places.stop if self.blocks else 0
        size = math.prod(self._grids[slab].shape) if shared is None else 1
        self.blocks.append(
            Block(kind, name, window, slab, rows, error, shared, slice(start, start + size))
        )

    def _correlation_root(self, slab: int, length: float | None) -> Floats:
        """A root of exp(−d² / 2L²), summed round a periodic axis as :mod:`hpcda.grids.noise` is."""
        grid = self._grids[slab]
        columns = np.arange(math.prod(grid.shape))
        if not length:
            return np.eye(len(columns))
        positions = grid.metric.embed(*grid.coordinates(columns))
        correlation = np.ones((len(columns), len(columns)))
        for axis, period in zip(positions.T, (*grid.metric.periods, 0.0), strict=True):
            turns = min(math.ceil(6 * length / period), _MOST_TURNS) if period else 0
            gaps, shifts = axis[:, None] - axis, period * np.arange(-turns, turns + 1)
            around = sum(np.exp(-np.square((gaps + shift) / length) / 2) for shift in shifts)
            correlation *= around / np.exp(-np.square(shifts / length) / 2).sum()
        values, vectors = np.linalg.eigh(correlation)
        return vectors * np.sqrt(np.maximum(values, 0.0))
