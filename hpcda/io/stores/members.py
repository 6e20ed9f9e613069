"""Write each member as a copy of its input, with only the analysed values changed."""

import itertools
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Array, Floats, Ints
from hpcda.errors import log
from hpcda.grids.held import Held
from hpcda.io.attributes import attribute
from hpcda.io.coding import UNBOUNDED, Coding
from hpcda.io.meanings.finishing import finish_members
from hpcda.io.output import writing
from hpcda.io.stores.blocks import (
    Block,
    Further,
    OneOpen,
    blocks_by_file,
    evenly,
    gathered_blocks,
    own_share,
)
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.files import output_names
from hpcda.io.stores.formats import format_of, in_blocks, open_store
from hpcda.io.stores.gather import GuardedWriter, gathered, guarded_writer
from hpcda.io.stores.hyperslabs import BATCH, MEMBER, Ranges
from hpcda.io.stores.store import Store
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.world import World

#: The files that a rank writes between two rounds of copying.
_WAVE = 2


class _Patch:
    """Changes one variable of one copied file."""

    def __init__(self, field: Field, store: Store, extremes: tuple[float, float]) -> None:
        self.field, self.variable = field, store.variables[field.name]
        self.old = Coding.of(self.variable)
        given = attribute(self.variable, "scale_factor", attribute(self.variable, "add_offset"))
        precision = np.float32 if isinstance(given, np.float32) else np.float64
        self.new = self.old.widened(*extremes, precision) or self.old
        if self.new is not self.old:
            self._repack(precision)

    def _repack(self, precision: Any) -> None:
        for key in self.variable.keys():  # noqa: SIM118
            raw = self.variable[key]
            repacked = self.new.encode(self.old.decode(raw)).astype(raw.dtype)
            self.variable[key] = np.where(self.old.missing(raw), raw, repacked)
        self.variable.set_attributes(
            {"scale_factor": precision(self.new.scale), "add_offset": precision(self.new.offset)}
        )

    def apply(self, ranges: Ranges, values: Array) -> None:
        """Store ``values``, except where they are NaN or are what the file holds already."""
        view, (low, high) = self.field.view, self.field.bounds
        if self.new.dtype.kind == "f" and not self.new.packed:
            with np.errstate(over="ignore"):
                raw = values.astype(self.new.dtype, copy=False)
            # Floats that did not change come back bit for bit.
            if self.field.bounds == UNBOUNDED and self.new.is_complete(raw):
                view.store(self.variable, ranges, raw)
                return
            ends = np.array([each.reduce(raw, axis=None) for each in (np.fmin, np.fmax)])
            if low <= float(ends[0]) and float(ends[1]) <= high and self.new.is_complete(ends):
                if (masked := np.isnan(raw)).any():
                    raw = np.where(masked, view.load(self.variable, ranges), raw)
                view.store(self.variable, ranges, raw)
                return
        raw, values = view.load(self.variable, ranges), values.astype(np.float64, copy=False)
        changed = (self.new.decode(raw) != values) & ~np.isnan(values)
        if changed.any():
            encoded = self.new.encode(values, self.field.bounds)
            np.copyto(raw, encoded, where=changed, casting="unsafe")
            view.store(self.variable, ranges, raw)


def write_members(
    ensemble: Ensemble,
    decompositions: Sequence[Decomposition],
    slabs: list[Floats],
    folder: Path,
    further: Further | None = None,
) -> None:
    """Write every file under ``folder``, in its own format. Collective.

    Rank 0 writes a ``further`` file meanwhile, and is given fewer members for that. Members that
    are held are used up: their memory goes back to the system, for the files' cache.
    """
    world, names = decompositions[0].world, output_names(ensemble.files)
    for files, fields in ensemble.by_files().items():
        extremes = [_extremes(f, world, slabs) for f in fields]
        given = (fields, extremes, decompositions, slabs, [folder / names[f] for f in files])
        shared = in_blocks(world, files) and not fields[0].horizontal.y.faces
        if shared or isinstance(slabs[0], Held):
            repacked = _write_by_blocks(*given, shared, further)
        else:
            repacked = _write_by_files(*given)
        for field, count in zip(fields, world.reduce(repacked, "sum"), strict=True):
            if count:
                log.warning(
                    "the analysis of %s does not fit its packing, so it has a new scale_factor "
                    "and add_offset in %d of %d files.",
                    *(field.name, count, len(files)),
                )
    if further:
        further.write(world)
    finish_members(world, ensemble, {path: folder / names[path] for path in ensemble.files})


def _write_by_files(
    fields: list[Field],
    extremes: list[Floats],
    decompositions: Sequence[Decomposition],
    slabs: list[Floats],
    paths: list[Path],
) -> Ints:
    """Different ranks write different files, several at once, which suits a slab's order.

    Gives, by field, how many this rank has repacked.
    """
    world, files, repacked = decompositions[0].world, fields[0].files, np.zeros(len(fields), int)
    each = min(BATCH, -(-len(files) // world.size)) if fields[0].per_file == 1 else 1
    shares = [range(len(files))[start : start + each] for start in range(0, len(files), each)]
    for start in range(0, len(shares), world.size):
        turn = shares[start : start + world.size]
        mine = turn[world.rank] if world.rank < len(turn) else range(0)
        with guarded_writer(world) as own:
            copies = {n: own.attempt(paths[n], _copy, files[n], paths[n]) for n in mine}
            for place, (field, ends) in enumerate(zip(fields, extremes, strict=True)):
                patches = [
                    (paths[n], own.attempt(paths[n], _Patch, field, copies[n], ends[n]))
                    for n in mine
                ]
                repacked[place] += sum(p.new is not p.old for _, p in patches if p)
                for _, patch in patches:
                    if patch:
                        field.view.cache(patch.variable)
                values = field.within(slabs[field.slab])
                _stream(field, decompositions[field.slab], values, turn, patches, own)
            for n, store in copies.items():
                own.close(paths[n], store)
                own.attempt(paths[n], _finish, files[n], paths[n])
    return repacked


def _write_by_blocks(
    fields: list[Field],
    extremes: list[Floats],
    decompositions: Sequence[Decomposition],
    slabs: list[Floats],
    paths: list[Path],
    shared: bool,
    further: Further | None,
) -> Ints:
    """Like :func:`_write_by_files`, but by blocks. Several ranks may write a ``shared`` file."""
    world, files, repacked = decompositions[0].world, fields[0].files, np.zeros(len(fields), int)

    def open_copy(n: int) -> Store:
        return format_of(files[n]).open_copy(files[n], paths[n])

    def start(new: Sequence[int]) -> None:
        """Copy some files. New packing must be in place before any rank changes a block."""
        mine, few = [new[n] for n in own_share(world, len(new))], shared and len(new) < world.size
        with world.together():
            for n in new if few else mine:
                with writing(paths[n]):
                    share = slice(world.rank, None, world.size) if few else slice(None)
                    format_of(files[n]).start_copy(files[n], paths[n], share)
        with world.together():
            for n, (place, field) in itertools.product(mine, enumerate(fields)):
                if field.packed:
                    with writing(paths[n]), open_copy(n) as copy:
                        patch = _Patch(field, copy, extremes[place][n])
                        repacked[place] += patch.new is not patch.old

    copies = OneOpen(open_copy)

    @lru_cache(maxsize=1)
    def patch_of(file: int, field: Field) -> _Patch:
        return _Patch(field, copies(file), (np.inf, -np.inf))

    def change(block: Block, values: Array) -> None:
        patch_of(block.file, block.field).apply(block.cut.ranges, values)

    by_file = blocks_by_file(fields, slabs, decompositions, slabs[0].shape[-1], writing=True)
    if shared:
        queues = evenly(world, by_file)
    else:
        queues = _whole_files(world, fields, by_file, further.take(by_file[0]) if further else [])
    # The files are copied a few at a time, by all ranks, so that they are patched in the cache.
    step = max(map(len, queues)) if shared else _WAVE * len(by_file[0])
    for first in range(0, max(map(len, queues)), step):
        wave = [queue[first : first + step] for queue in queues]
        new = [[block.file for block in each if block.field in fields] for each in wave]
        start(sorted({file for each in new for file in each}))
        with guarded_writer(world) as own:
            path = paths[0]
            for block, values in gathered_blocks(world, wave):
                if further and block.field not in fields:
                    own.attempt(further.path, further.store, block, values)
                else:
                    own.attempt(path := paths[block.file], change, block, values)
            own.close(path, copies)
        for queue, each in zip(queues, new, strict=True):
            if each:
                _release(fields, slabs, range(queue[0].file, each[-1] + 1))
    with world.together():
        for n in own_share(world, len(files)):
            with writing(paths[n]):
                _finish(files[n], paths[n])
    return repacked


def _release(fields: list[Field], slabs: list[Floats], files: range) -> None:
    for field in fields:
        held = slabs[field.slab]
        if isinstance(held, Held) and (space := held.variable(field.rows).space):
            space.release(range(files.start * field.per_file, files.stop * field.per_file))


def _whole_files(
    world: World, fields: list[Field], by_file: list[list[Block]], further: list[Block]
) -> list[Sequence[Block]]:
    """The blocks of a run of files for each rank. The ``further`` ones go to rank 0."""

    def is_compressed() -> bool:
        with open_store(fields[0].files[0]) as store:
            return any(store.variables[field.name].is_compressed for field in fields)

    # The further blocks, counted in files. Beside compression they cost next to nothing.
    extra = 0.0
    if further and world.size > 1 and not world.on_root(is_compressed):
        extra = len(further) / len(by_file[0])
    first = max(0, round((len(by_file) + extra) / world.size - extra)) or (not extra)
    rest, others = len(by_file) - first, max(world.size - 1, 1)
    starts = [0, *(first + rest * rank // others for rank in range(world.size))]
    queues = [[b for blocks in by_file[i:j] for b in blocks] for i, j in itertools.pairwise(starts)]
    return [queues[0] + further, *queues[1:]]


def _finish(source: Path, target: Path) -> None:
    format_of(source).finish_copy(source, target)


def _copy(source: Path, target: Path) -> Store:
    store = format_of(source)
    store.start_copy(source, target)
    return store.open_copy(source, target)


def _extremes(field: Field, world: World, slabs: list[Floats]) -> Floats:
    """The lowest and the highest value that each file is to hold, if it is packed: (files, 2)."""
    if not field.packed:
        return np.zeros((len(field.files), 2))
    ends = np.full((2, slabs[field.slab].shape[-1]), np.inf)
    for part in field.parts(slabs, changes=False):
        ends = np.fmin(ends, [np.fmin.reduce(part, (0, 1)), -np.fmax.reduce(part, (0, 1))])
    ends = world.reduce(ends.reshape(2, len(field.files), -1).min(axis=2), "min")
    return ends.T * (1, -1)


def _stream(
    field: Field,
    decomposition: Decomposition,
    values: Floats,
    turn: list[range],
    patches: list[tuple[Path, Any]],
    own: GuardedWriter,
) -> None:
    """Send rank r the members of the files ``turn[r]``; it patches them into its copies."""
    span, count = field.view.spans[MEMBER], field.per_file
    for stored in span.ranges(BATCH):
        places, inner = span.meet(stored)
        first, last = int(places[0]), int(places[-1])
        writers = {
            rank: slice(files[0] * count + first, files[-1] * count + last + 1)
            for rank, files in enumerate(turn)
        }
        for ranges, piece in gathered(decomposition, field.view, values, writers):
            for (path, patch), part in zip(patches, np.split(piece, len(patches)), strict=True):
                if len(inner) < stored.stop - stored.start:  # every second member, say
                    whole = np.full((stored.stop - stored.start, *part.shape[1:]), np.nan)
                    whole[inner], part = part, whole
                own.attempt(path, _Patch.apply, patch, (stored, *ranges), part)
