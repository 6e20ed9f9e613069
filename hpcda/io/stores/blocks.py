"""Share out the reading and the writing of an ensemble's files, block by block.

A GRIB field or a compressed chunk may cover the boxes of all ranks, and a file that every rank
opens burdens the file system. So each block goes to one rank, which decodes it and sends the
others their parts, or collects their parts and encodes it. A rank's blocks come from few files.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcda.arrays import PIECE, Array, Floats
from hpcda.io.coding import Coding
from hpcda.io.stores.ensemble import Field
from hpcda.io.stores.formats import in_blocks
from hpcda.io.stores.gather import GuardedWriter, around, guarded_writer, in_box
from hpcda.io.stores.hyperslabs import MEMBER, Ranges, View, assign, meet, outer
from hpcda.io.stores.store import Store, StoredVariable
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.world import World


@dataclass(eq=False)
class Cut:
    """A hyperslab of a variable, and the boxes that it meets. Like files share theirs."""

    view: View  #: of the members in a file that are wanted
    ranges: Ranges
    decomposition: Decomposition

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.ranges)

    @cached_property
    def own(self) -> tuple[tuple[Any, ...], tuple[int, ...]] | None:
        """The index and the shape of its part of this rank's box, if it has one."""
        places = in_box(*meet(self.view.spans, self.ranges), self.decomposition.box)[0]
        return (outer(places), tuple(map(len, places))) if all(map(len, places)) else None

    @cached_property
    def holders(self) -> dict[int, tuple[tuple[Any, ...], tuple[int, ...]]]:
        """The ranks whose boxes it meets, each with the index and the shape of its part."""
        whole, found = meet(self.view.spans, self.ranges), {}
        for rank, box in self.decomposition.meeting(around(whole[0])):
            if all(map(len, inner := in_box(*whole, box)[1])):
                found[rank] = outer(inner), tuple(map(len, inner))
        return found


class Block(NamedTuple):
    """A hyperslab of one variable in one file."""

    file: int  #: its place among the field's files
    field: Field
    cut: Cut
    #: This rank's box (member, time, level, y, x): an array, or anything that is indexed like one.
    values: Any
    first: int  #: the place of the file's first member in ``values``

    def own(self) -> tuple[Any, ...]:
        """The index of its part of ``values``."""
        assert self.cut.own is not None
        return shifted(self.cut.own[0], self.first)


def shifted(key: tuple[Any, ...], members: int) -> tuple[Any, ...]:
    """An index along the five axes, moved on by some members."""
    first = key[MEMBER]
    if isinstance(first, slice):
        return (slice(first.start + members, first.stop + members, first.step), *key[1:])
    return (first + members, *key[1:])


class Further:
    """A new file that rank 0 writes, alone or while the ranks write the members.

    ``cut`` gives its blocks for a number of values in each, and ``store`` writes one.
    """

    def __init__(
        self, path: Path, cut: Callable[[int], list[Block]], store: Callable[[Block, Array], None]
    ) -> None:
        self.path, self._cut, self.store = path, cut, store
        self._is_taken = False

    def take(self, like: Sequence[Block] = ()) -> list[Block]:
        """The blocks, which are given only once. Each costs about as much as one of ``like``."""
        if self._is_taken:
            return []
        self._is_taken = True
        sizes = [math.prod(block.cut.shape) * block.values.dtype.itemsize for block in like]
        return self._cut(max(sum(sizes) // len(sizes) // 8, PIECE // 8) if like else PIECE)

    def write(self, world: World) -> None:
        """Write the blocks, unless they have been taken. Collective."""
        with guarded_writer(world) as own:
            for block, values in gathered_blocks(world, [self.take()]):
                own.attempt(self.path, self.store, block, values)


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


def blocks_by_file(
    fields: Sequence[Field],
    slabs: Sequence[Floats],
    decompositions: Sequence[Decomposition],
    members: int,
    writing: bool,
) -> list[list[Block]]:
    """The blocks of the first ``members`` of fields that share their files. Collective."""
    world, files, per_file = decompositions[0].world, fields[0].files, fields[0].per_file
    count = -(-members // per_file)

    def shapes_of(file: int) -> list[tuple[int, ...]]:
        with fields[0].opener(files[file]) as store:
            return [store.variable(field.name).block(writing) for field in fields]

    if writing and in_blocks(world, files):  # ranks share a file, and must not share a block
        with world.together():
            own = [shapes_of(file) for file in own_share(world, count)]
        shapes = [each for share in world.collect(own) for each in share]
    else:
        shapes = [world.on_root(lambda: shapes_of(0))] * count
    total = members * sum(math.prod(field.view.shape[1:]) for field in fields)
    room = max(1, min(PIECE, total // (4 * world.size)))
    known: dict[Any, list[Cut]] = {}
    blocks: list[list[Block]] = [[] for _ in shapes]
    for place, field in enumerate(fields):
        values, owners = field.within(slabs[field.slab]), decompositions[field.slab]
        for file, row in enumerate(shapes):
            wanted = min(per_file, members - file * per_file)
            if (key := (place, row[place], wanted)) not in known:
                view = field.view.narrowed({MEMBER: slice(wanted)})
                known[key] = [Cut(view, each, owners) for each in cover(view, row[place], room)]
            blocks[file] += [Block(file, field, cut, values, file * per_file) for cut in known[key]]
    return blocks


def evenly(world: World, by_file: Sequence[Sequence[Block]]) -> list[Sequence[Block]]:
    """A run of the blocks for each rank."""
    blocks = [block for each in by_file for block in each]
    starts = [len(blocks) * rank // world.size for rank in range(world.size + 1)]
    return [blocks[starts[rank] : starts[rank + 1]] for rank in range(world.size)]


def read_blocks(
    fields: Sequence[Field],
    slabs: Sequence[Floats],
    decompositions: Sequence[Decomposition],
    members: int,
) -> list[Field]:
    """Fill the slabs with the first ``members`` of fields that share their files. Collective.

    Returns the fields that are held in single precision, though some file has them in another.
    """
    world, files, opener = decompositions[0].world, fields[0].files, fields[0].opener
    queues = evenly(world, blocks_by_file(fields, slabs, decompositions, members, writing=False))
    rounded: set[Field] = set()

    @lru_cache(maxsize=1)
    def source(file: int, field: Field) -> tuple[StoredVariable, Coding]:
        variable = stores(file).variable(field.name)
        return variable, Coding.of(variable)

    with guarded_writer(world) as own, closing(OneOpen(lambda n: opener(files[n]))) as stores:
        for turn in _rounds(queues):
            sends = {}
            if (mine := turn.get(world.rank)) is not None:
                values = _decoded(mine, source, own, rounded)
                sends = {rank: values[key] for rank, (key, _) in mine.cut.holders.items()}
            arriving = {
                rank: np.empty(block.cut.own[1], block.values.dtype)
                for rank, block in turn.items()
                if block.cut.own is not None and rank != world.rank
            }
            for rank, part in _exchanged(world, sends, arriving).items():
                own.attempt(files[turn[rank].file], _put, turn[rank], part)
    flags = world.reduce([int(field in rounded) for field in fields], "max")
    return [field for field, flag in zip(fields, flags, strict=True) if flag]


def gathered_blocks(
    world: World, queues: Sequence[Sequence[Block]]
) -> Iterator[tuple[Block, Array]]:
    """This rank's blocks with their values, NaN where a value is not analysed. Collective."""
    for turn in _rounds(queues):
        sends = {r: b.values[b.own()] for r, b in turn.items() if b.cut.own is not None}
        if (mine := turn.get(world.rank)) is None:
            _exchanged(world, sends, {})
            continue
        holders, shape, dtype = mine.cut.holders, mine.cut.shape, mine.values.dtype
        values = np.empty(shape, dtype)
        if sum(math.prod(own) for _, own in holders.values()) < values.size:
            values.fill(np.nan)
        arriving = {r: np.empty(own, dtype) for r, (_, own) in holders.items() if r != world.rank}
        for rank, part in _exchanged(world, sends, arriving).items():
            key, own = holders[rank]
            if own == shape and all(isinstance(each, slice) for each in key):
                values = part[tuple(slice(None, None, each.step) for each in key)]
            else:
                values[key] = part
        yield mine, values


def cover(view: View, shape: tuple[int, ...], room: int) -> Iterator[Ranges]:
    """Hyperslabs that cover a view and share no block. Small blocks are joined, up to ``room``."""
    lengths = dict(zip(view.dimensions, shape, strict=True))
    steps = [lengths.get(span.dimension or "", 1) for span in view.spans]
    cuts, room = [], max(1, room // math.prod(steps))
    for span, step in reversed(list(zip(view.spans, steps, strict=True))):
        places = np.sort(span.places)
        face, row = np.divmod(places, span.height) if span.faces else (0 * places, places)
        blocks = row // step - row.min() // step
        joined = min(room, int(blocks.max()) + 1)
        ends = np.flatnonzero(np.diff(blocks // joined) | np.diff(face)) + 1
        cuts.append([slice(int(run[0]), int(run[-1]) + 1) for run in np.split(places, ends)])
        room //= joined
    return product(*reversed(cuts))


def _rounds(queues: Sequence[Sequence[Block]]) -> Iterator[dict[int, Block]]:
    for turn in range(max(map(len, queues))):
        yield {rank: queue[turn] for rank, queue in enumerate(queues) if turn < len(queue)}


def _decoded(
    block: Block,
    source: Callable[[int, Field], tuple[StoredVariable, Coding]],
    own: GuardedWriter,
    rounded: set[Field],
) -> Array:
    """A block's values. After a failure they are arbitrary, and the error is raised later."""
    dtype = block.values.dtype

    def decode() -> Array:
        variable, coding = source(block.file, block.field)
        raw = block.cut.view.load(variable, block.cut.ranges)
        if dtype == np.float32 and not coding.is_single:
            rounded.add(block.field)
            return np.zeros(raw.shape, dtype)
        in_place = raw.dtype == dtype and not coding.packed
        return coding.decode(raw, raw if in_place else np.empty(raw.shape, dtype))

    values = own.attempt(block.field.files[block.file], decode)
    return np.zeros(block.cut.shape, dtype) if values is None else values


def _put(block: Block, part: Array) -> None:
    if isinstance(block.values, np.ndarray) and block.values.strides[0] == block.values.itemsize:
        assign(block.values, block.own(), part)
    else:
        block.values[block.own()] = part


def _exchanged(
    world: World, sends: dict[int, Array], arriving: dict[int, Array]
) -> dict[int, Array]:
    own = {world.rank: sends.pop(world.rank)} if world.rank in sends else {}
    sends = {rank: np.ascontiguousarray(part) for rank, part in sends.items()}
    world.wait(world.post(sends, arriving))
    return arriving | own
