"""Share out the blocks of a format that can only be decoded or encoded a block at a time.

A GRIB field or a Zarr chunk may cover the boxes of all ranks. So each block goes to one rank,
which decodes it and sends the others their parts, or collects their parts and encodes it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import product
from typing import NamedTuple

import numpy as np

from hpcda.arrays import PIECE, Floats, Ints
from hpcda.io.coding import Coding
from hpcda.io.stores.ensemble import Field
from hpcda.io.stores.gather import GuardedWriter, guarded_writer, in_box
from hpcda.io.stores.hyperslabs import MEMBER, Ranges, View, assign, meet, outer
from hpcda.io.stores.store import Store
from hpcda.parallel.decomposition import Box, Decomposition
from hpcda.parallel.world import World


class Block(NamedTuple):
    """A hyperslab of one variable in one file."""

    file: int  #: its place among the field's files
    field: Field
    view: View  #: of the members in that file that are wanted
    ranges: Ranges

    def places(self) -> tuple[list[Ints], list[Ints]]:
        """Along each of the five axes: the ensemble's places that it holds, and where in it."""
        places, inner = meet(self.view.spans, self.ranges)
        places[MEMBER] = places[MEMBER] + self.file * self.field.per_file
        return places, inner


class OneOpen:
    """Keeps one store open at a time, since a rank's blocks come file by file."""

    def __init__(self, open_file: Callable[[int], Store]) -> None:
        self._open, self._file = open_file, -1
        self._store: Store | None = None

    def __call__(self, file: int) -> Store:
        if self._store is None or file != self._file:
            self.close()
            self._store, self._file = self._open(file), file
        return self._store

    def close(self) -> None:
        store, self._store = self._store, None
        if store is not None:
            store.close()


def own_share(world: World, count: int) -> range:
    """This rank's run of so many items."""
    return range(count * world.rank // world.size, count * (world.rank + 1) // world.size)


def rounds(
    world: World, fields: Sequence[Field], members: int, writing: bool
) -> Iterator[dict[int, Block]]:
    """The blocks of the first ``members``, in rounds of at most one for each rank. Collective."""
    files, per_file = fields[0].files, fields[0].per_file
    shapes = []
    with world.together():
        for file in own_share(world, -(-members // per_file)):
            with fields[0].opener(files[file]) as store:
                shapes.append([store.variable(field.name).block(writing) for field in fields])
    shapes = [each for share in world.collect(shapes) for each in share]
    total = members * sum(math.prod(field.view.shape[1:]) for field in fields)
    room = min(PIECE, total // (4 * world.size))
    blocks = []
    for file, row in enumerate(shapes):
        for field, shape in zip(fields, row, strict=True):
            view = field.view.narrowed({MEMBER: slice(members - file * per_file)})
            blocks += [Block(file, field, view, ranges) for ranges in _cover(view, shape, room)]
    starts = [len(blocks) * rank // world.size for rank in range(world.size + 1)]
    for turn in range(-(-len(blocks) // world.size)):
        ranks = (rank for rank in range(world.size) if starts[rank] + turn < starts[rank + 1])
        yield {rank: blocks[starts[rank] + turn] for rank in ranks}


def read_blocks(
    fields: Sequence[Field],
    slabs: list[Floats],
    decompositions: Sequence[Decomposition],
    members: int,
) -> None:
    """Fill the slabs with the first ``members`` of fields that share their files. Collective."""
    world, files, opener = decompositions[0].world, fields[0].files, fields[0].opener
    with guarded_writer(world) as own, closing(OneOpen(lambda n: opener(files[n]))) as stores:
        for turn in rounds(world, fields, members, writing=False):
            sends = {}
            if (mine := turn.get(world.rank)) is not None:
                values = _decoded(mine, stores, own)
                for rank, inner in _holders(mine, decompositions):
                    sends[rank] = np.ascontiguousarray(values[outer(inner)])
            parts = _own_parts(turn, decompositions)
            arriving = {rank: np.empty([len(p) for p in places]) for rank, places in parts.items()}
            for rank, values in _exchanged(world, sends, arriving).items():
                field = turn[rank].field
                assign(field.within(slabs[field.slab]), outer(parts[rank]), values)


def gathered_blocks(
    fields: Sequence[Field], slabs: list[Floats], decompositions: Sequence[Decomposition]
) -> Iterator[tuple[Block, Floats]]:
    """This rank's blocks with their values, NaN where a value is not analysed. Collective."""
    world = decompositions[0].world
    for turn in rounds(world, fields, slabs[0].shape[-1], writing=True):
        sends = {}
        for rank, places in _own_parts(turn, decompositions).items():
            field = turn[rank].field
            sends[rank] = np.ascontiguousarray(field.within(slabs[field.slab])[outer(places)])
        mine = turn.get(world.rank)
        parts = {} if mine is None else dict(_holders(mine, decompositions))
        arriving = {rank: np.empty([len(each) for each in inner]) for rank, inner in parts.items()}
        arrived = _exchanged(world, sends, arriving)
        if mine is not None:
            values = np.full([part.stop - part.start for part in mine.ranges], np.nan)
            for rank, inner in parts.items():
                values[outer(inner)] = arrived[rank]
            yield mine, values


def _cover(view: View, shape: tuple[int, ...], room: int) -> Iterator[Ranges]:
    """Hyperslabs that cover a view and share no block. Small blocks are joined, up to ``room``."""
    lengths = dict(zip(view.dimensions, shape, strict=True))
    steps = [lengths.get(span.dimension or "", 1) for span in view.spans]
    cuts, room = [], max(1, room // math.prod(steps))
    for span, step in reversed(list(zip(view.spans, steps, strict=True))):
        places = np.sort(span.places)
        joined = min(room, int(places[-1] // step - places[0] // step) + 1)
        groups = (places // step - places[0] // step) // joined
        runs = np.split(places, np.flatnonzero(np.diff(groups)) + 1)
        cuts.append([slice(int(run[0]), int(run[-1]) + 1) for run in runs])
        room //= joined
    return product(*reversed(cuts))


def _decoded(block: Block, stores: OneOpen, own: GuardedWriter) -> Floats:
    """A block's values. After a failure they are arbitrary, and the error is raised later."""
    values = np.empty([part.stop - part.start for part in block.ranges])

    def decode() -> None:
        variable = stores(block.file).variable(block.field.name)
        Coding.of(variable).decode(block.view.load(variable, block.ranges), values)

    own.attempt(block.field.files[block.file], decode)
    return values


def _holders(
    block: Block, decompositions: Sequence[Decomposition]
) -> Iterator[tuple[int, list[Ints]]]:
    """The ranks whose boxes meet a block, each with its places in the block."""
    whole = block.places()
    for rank, box in enumerate(decompositions[block.field.slab].boxes):
        if all(map(len, inner := in_box(*whole, Box(*box))[1])):
            yield rank, inner


def _own_parts(
    turn: dict[int, Block], decompositions: Sequence[Decomposition]
) -> dict[int, list[Ints]]:
    """For each rank whose block meets this rank's box: the places in the box."""
    parts = {r: in_box(*b.places(), decompositions[b.field.slab].box)[0] for r, b in turn.items()}
    return {rank: places for rank, places in parts.items() if all(map(len, places))}


def _exchanged(
    world: World, sends: dict[int, Floats], arriving: dict[int, Floats]
) -> dict[int, Floats]:
    own = {world.rank: sends.pop(world.rank)} if world.rank in sends else {}
    world.wait(world.post(sends, {r: a for r, a in arriving.items() if r != world.rank}))
    return arriving | own
