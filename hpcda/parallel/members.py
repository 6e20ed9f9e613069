"""The exchange between "my box of all members" and "all of my members".

Member m belongs to rank m modulo the number of ranks. Besides the two arrays, a rank holds only
one bounded piece on its way out and one on its way in.
"""

from collections.abc import Iterator
from itertools import product, zip_longest

import numpy as np

from hpcda.arrays import PIECE, Floats
from hpcda.parallel.decomposition import Box, Decomposition
from hpcda.parallel.world import World

#: The values of whole members that a rank takes in one turn, unless one member has more.
_TURN = 1 << 23


def own_members(world: World, members: range) -> range:
    """This rank's share of some consecutive members. Not collective."""
    return _members_of(world.rank, world.size, members)


def turns(world: World, members: int, size: int) -> list[range]:
    """Groups of members, of ``size`` values each, that the ranks can hold whole at one time."""
    step = world.size * max(1, _TURN // max(size, 1))
    return [range(members)[start : start + step] for start in range(0, members, step)]


def to_members(decomposition: Decomposition, values: Floats, members: range) -> Floats:
    """This rank's share of ``members``, as (its members, ny, nx, rows) of the whole grid.

    ``values`` is (ny, nx, rows, all members) over the rank's box. Collective.
    """
    count = len(own_members(decomposition.world, members))
    whole = np.empty((count, *decomposition.shape, values.shape[2]))
    _exchange(decomposition, values, whole, members, to_boxes=False)
    return whole


def to_boxes(decomposition: Decomposition, whole: Floats, members: range, values: Floats) -> None:
    """The reverse of :func:`to_members`: put ``members`` into each rank's ``values``."""
    _exchange(decomposition, values, whole, members, to_boxes=True)


def _members_of(rank: int, ranks: int, members: range) -> range:
    return members[(rank - members.start) % ranks :: ranks]


def _exchange(
    decomposition: Decomposition, values: Floats, whole: Floats, members: range, to_boxes: bool
) -> None:
    """In round k, each rank sends to the k-th after it and receives from the k-th before it."""
    world = decomposition.world

    def in_box(peer: int) -> Iterator[Floats]:
        theirs = _members_of(peer, world.size, members)
        part = values[..., theirs.start : theirs.stop : theirs.step]
        return _pieces(np.moveaxis(part, -1, 0))

    def in_members(peer: int) -> Iterator[Floats]:
        box: Box = decomposition.box_of(peer)
        return _pieces(whole[:, *box.slices])

    sources, targets = (in_members, in_box) if to_boxes else (in_box, in_members)
    for source, target in zip(sources(world.rank), targets(world.rank), strict=True):
        target[...] = source
    for shift in range(1, world.size):
        after, before = (world.rank + shift) % world.size, (world.rank - shift) % world.size
        for source, target in zip_longest(sources(after), targets(before)):
            sends = {} if source is None else {after: np.ascontiguousarray(source)}
            receives = {} if target is None else {before: np.empty(target.shape)}
            world.wait(world.post(sends, receives))
            if target is not None:
                target[...] = receives[before]


def _pieces(part: Floats) -> Iterator[Floats]:
    """Views of bounded size that cover an array (members, ny, nx, rows)."""
    if part.size:
        members, ny, nx, rows = part.shape
        across = min(nx, max(1, PIECE // (members * rows)))
        down = max(1, PIECE // (members * rows * across))
        for y, x in product(range(0, ny, down), range(0, nx, across)):
            yield part[:, y : y + down, x : x + across]
