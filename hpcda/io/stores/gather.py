"""Gather a distributed array on the ranks that write it, one piece of bounded size at a time."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Array, Floats, Ints
from hpcda.errors import RunError
from hpcda.io.output import writing
from hpcda.io.stores.hyperslabs import (
    BATCH,
    MEMBER,
    TIME,
    Ranges,
    Span,
    View,
    assign,
    meet,
    outer,
)
from hpcda.parallel.decomposition import Box, Decomposition
from hpcda.parallel.world import World


class GuardedWriter:
    """Holds back a writer's error, so that it goes on receiving and no sender hangs."""

    def __init__(self) -> None:
        self.failure: RunError | None = None

    def attempt(self, path: Path, work: Callable[..., Any], *arguments: Any) -> Any:
        """Call ``work`` on the file ``path``, unless something has failed already."""
        if self.failure is None:
            try:
                with writing(path):
                    return work(*arguments)
            except RunError as error:
                self.failure = error
        return None

    def close(self, path: Path, dataset: Any) -> None:
        """Close a dataset, if it was opened, whatever has happened."""
        earlier, self.failure = self.failure, None
        if dataset is not None:
            self.attempt(path, dataset.close)
        self.failure = earlier or self.failure


@contextmanager
def guarded_writer(world: World) -> Iterator[GuardedWriter]:
    """A :class:`GuardedWriter` whose first error is raised on every rank at the end. Collective."""
    own = GuardedWriter()
    yield own
    with world.together():
        if own.failure:
            raise own.failure


def gathered(
    decomposition: Decomposition, view: View, values: Floats, writers: Mapping[int, slice]
) -> Iterator[tuple[Ranges, Floats]]:
    """Each piece of a file, on the rank that writes it. Collective: run it to its end everywhere.

    ``values`` is this rank's (member, time, level, y, x), and ``writers`` gives some ranks a few
    members each. A piece comes as its ranges along the last four axes of the file, and the
    writer's members over those ranges, with NaN at places that the view leaves out.
    """
    world, mine = decomposition.world, writers.get(decomposition.world.rank)
    for ranges in view.pieces():
        places, inner = meet(view.spans[TIME:], ranges)
        own, own_inner = in_box(places, inner, decomposition.box)
        sends = {}
        for rank, members in writers.items():
            if rank != world.rank and all(map(len, own)):
                cut = _cut(values, members, own)
                sends[rank] = np.empty(cut.shape)
                assign(sends[rank], (slice(None),), cut)
        parts, arriving = {}, {}
        if mine is not None:
            for rank, box in decomposition.meeting(around(places)):
                theirs = in_box(places, inner, box)[1]
                if rank != world.rank and all(map(len, theirs)):
                    parts[rank] = [_all(mine), *theirs]
                    arriving[rank] = np.empty([len(each) for each in parts[rank]])
        world.wait(world.post(sends, arriving))
        if mine is not None:
            piece = np.empty([len(_all(mine)), *(r.stop - r.start for r in ranges)])
            if piece.shape[TIME:] != tuple(map(len, inner)):
                piece.fill(np.nan)
            assign(piece, outer([_all(mine), *own_inner]), _cut(values, mine, own))
            for rank, part in parts.items():
                piece[outer(part)] = arriving[rank]
            yield ranges, piece


def _all(members: slice) -> Ints:
    return np.arange(members.stop - members.start)


def _cut(values: Floats, members: slice, places: list[Ints]) -> Floats:
    return values[members][outer([_all(members), *places])]


def in_box(places: list[Ints], inner: list[Ints], box: Box) -> tuple[list[Ints], list[Ints]]:
    """The part of a piece that a box holds: its places in the box, and in the piece.

    The last two axes are y and x.
    """
    places, inner = list(places), list(inner)
    for axis, edges in zip((-2, -1), box.slices, strict=True):
        part = slice(*np.searchsorted(places[axis], [edges.start, edges.stop]))
        places[axis], inner[axis] = places[axis][part] - edges.start, inner[axis][part]
    return places, inner


def around(places: list[Ints]) -> Box:
    """The smallest box that holds a piece. The last two axes are y and x."""
    y, x = places[-2:]
    return Box(int(y[0]), int(y[-1]) + 1, int(x[0]), int(x[-1]) + 1)


def write_view(
    decomposition: Decomposition,
    view: View,
    values: Floats,
    variable: Any,
    path: Path,
    own: GuardedWriter,
) -> None:
    """Write ``values`` (member, time, level, y, x) to rank 0's ``variable``. Collective.

    The view must cover the variable, with its members in order.
    """
    for members in view.spans[MEMBER].ranges(BATCH):
        for ranges, piece in gathered(decomposition, view, values, {0: members}):
            own.attempt(path, view.store, variable, (members, *ranges), piece)


def write_distributed(
    decomposition: Decomposition,
    values: Array,
    axes: tuple[str | None, ...],
    variable: Any,
    path: Path,
    fixed: Mapping[str, int] | None = None,
) -> None:
    """Write each rank's box of ``values`` (ny, nx, ...) through rank 0. Collective.

    ``axes`` names the netCDF dimension of each axis of ``values``, five at most; None for one of
    length one that the file lacks. ``variable`` has them in any order, and ``fixed`` gives the
    index along any others. Only rank 0 needs the variable; ``path`` is for messages.
    """
    world = decomposition.world
    lengths = (*decomposition.shape, *values.shape[2:])
    spans = [Span(name, np.arange(length)) for name, length in zip(axes, lengths, strict=True)]
    spans += [Span()] * (5 - len(spans))
    order = (values.ndim - 1, *(a for a in range(2, 5) if a != values.ndim - 1), 0, 1)
    if values.ndim == 2:
        order = (2, 3, 4, 0, 1)
    dimensions = variable.dimensions if world.is_root and variable is not None else ()
    view = View("", dimensions, tuple(spans[axis] for axis in order), dict(fixed or {}))
    padded = np.asarray(values, np.float64).reshape(values.shape + (1,) * (5 - values.ndim))
    with guarded_writer(world) as own:
        write_view(decomposition, view, padded.transpose(order), variable, path, own)
