"""Read an ensemble to be held in its files' precision: in memory if it fits, or else on disk."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids.held import Held, HeldVariable
from hpcda.io.coding import Coding
from hpcda.io.stores.blocks import read_blocks
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.hyperslabs import LEVEL, TIME
from hpcda.io.stores.read import apply_masks
from hpcda.parallel import memory
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.scratch import Pages, ScratchArray

#: Bytes for the blocks that are read or written, and for the part that is analysed.
WORKING_ROOM = 48 << 20
#: Moments of more bytes than this go to disk if the rank would take over ``_MOST`` of its members.
_LARGE_MOMENTS, _MOST = 64 << 20, 1.4


class Room(NamedTuple):
    """What a rank may use."""

    limit: int  #: in bytes, for the whole process
    reserved: int  #: of that, for what is still to be made, such as the predictions
    folder: Path  #: for scratch files


def precisions(ensemble: Ensemble, decomposition: Decomposition) -> dict[Field, Any]:
    """The type in which each field is held, to judge by its first file. Collective."""

    def are_single() -> dict[str, bool]:
        found: dict[str, bool] = {}
        for files, fields in ensemble.by_files().items():
            with fields[0].opener(files[0]) as store:
                found |= {f.name: Coding.of(store.variable(f.name)).is_single for f in fields}
        return found

    single = decomposition.world.on_root(are_single)
    return {field: np.float32 if single[field.name] else np.float64 for field in ensemble.fields}


def hold_members(
    ensemble: Ensemble, decompositions: Sequence[Decomposition], room: Room
) -> list[Floats]:
    """Like ``read_members``, but a :class:`Held` stands in for each slab's values. Collective."""
    dtypes, members = precisions(ensemble, decompositions[0]), ensemble.members
    while True:
        with decompositions[0].world.together():
            slabs = _allocate(ensemble, decompositions, dtypes, room)
        groups = ensemble.by_files().values()
        rounded = [f for each in groups for f in read_blocks(each, slabs, decompositions, members)]
        if not rounded:
            apply_masks(ensemble, decompositions, slabs)
            return slabs
        del slabs
        dtypes |= dict.fromkeys(rounded, np.float64)  # a later file is more precise than the first


def _allocate(
    ensemble: Ensemble,
    decompositions: Sequence[Decomposition],
    dtypes: dict[Field, Any],
    room: Room,
) -> list[Any]:
    members, fields = ensemble.members, ensemble.fields
    shapes = {
        f: (f.view.shape[TIME], f.view.shape[LEVEL], *decompositions[f.slab].box.shape)
        for f in fields
    }
    size = sum(members * math.prod(shapes[f]) * np.dtype(dtypes[f]).itemsize for f in fields)
    moments = sum(32 * math.prod(shapes[f]) for f in fields if f.analysed)
    left = memory.left(room.limit) - room.reserved
    fits = size + WORKING_ROOM <= left
    left -= size * fits
    taken = room.reserved - memory.left(0) + size + moments + WORKING_ROOM
    modest = moments <= _LARGE_MOMENTS or taken <= _MOST * size
    moments_fit = fits and modest and moments + WORKING_ROOM <= left
    left -= moments * moments_fit
    if fits:
        left = min(left, max(size // 4, 4 * WORKING_ROOM))

    def variable(field: Field) -> HeldVariable:
        shape, dtype = (members, *shapes[field]), dtypes[field]
        space = Pages(shape, dtype) if fits else ScratchArray(shape, dtype, room.folder)
        own = space.array if isinstance(space, Pages) else space
        held, shape = HeldVariable(field.rows, own, field.bounds, space=space), (4, *shape[1:])
        if field.analysed:
            held.moments = (
                np.empty(shape) if moments_fit else ScratchArray(shape, float, room.folder)
            )
        return held

    slabs = []
    for slab, owners in enumerate(decompositions):
        variables = [variable(f) for f in sorted(fields, key=lambda f: f.row) if f.slab == slab]
        shape = (*owners.box.shape, ensemble.rows(slab), members)
        slabs.append(Held(shape, variables, max(left, WORKING_ROOM // 2)))
    return slabs
