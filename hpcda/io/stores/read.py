"""Read the members into each rank's box, in bounded pieces."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from hpcda.arrays import Bools, Floats
from hpcda.grids.scattered import ScatteredGrid
from hpcda.io.coding import Coding
from hpcda.io.stores.blocks import read_blocks
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.formats import in_blocks
from hpcda.io.stores.hyperslabs import BATCH, MEMBER, View, X, Y, assign, meet, outer
from hpcda.io.stores.store import StoredVariable
from hpcda.parallel.decomposition import Box, Decomposition
from hpcda.parallel.scratch import Storage


def read_members(
    ensemble: Ensemble, decompositions: Sequence[Decomposition], members: int | None = None
) -> list[Floats]:
    """Each slab's values (ny, nx, rows, members), NaN where missing. Collective.

    ``members`` limits the reading to the first few.
    """
    members = members or ensemble.members
    slabs = [
        np.empty((*decomposition.box.shape, ensemble.rows(slab), members))
        for slab, decomposition in enumerate(decompositions)
    ]
    world = decompositions[0].world
    for files, fields in ensemble.by_files().items():
        if world.size > 1 or in_blocks(world, files):
            read_blocks(fields, slabs, decompositions, members)
        else:  # several members at once, which suits the cache
            _read_fields(fields, slabs, decompositions, members)
    apply_masks(ensemble, decompositions, slabs)
    return slabs


def apply_masks(
    ensemble: Ensemble, decompositions: Sequence[Decomposition], slabs: Sequence[Floats]
) -> None:
    """Put NaN in the cells that have no position, or that the grid's masks hide. Collective."""
    world = decompositions[0].world
    for field in ensemble.fields:
        grid, owners = ensemble.grids[field.slab].grid, decompositions[field.slab]
        if isinstance(grid, ScatteredGrid):
            placed = grid.has_position(owners.columns).reshape(owners.box.shape)
            _hide(field.within(slabs[field.slab]), ~placed)
    if any(field.mask for field in ensemble.fields):
        with world.together():
            for field in ensemble.fields:
                _apply_mask(field, slabs[field.slab], decompositions[field.slab].box)


def _apply_mask(field: Field, slab: Floats, box: Box) -> None:
    if field.mask and box.size:
        with field.opener(field.files[0]) as store:
            wet = field.mask.wet(store, boxed(field.view, box))
        _hide(field.within(slab), ~wet)


def _hide(values: Storage, hidden: Bools) -> None:
    """Put NaN in ``values`` (member, time, level, y, x), at the same cells of every member."""
    if isinstance(values, np.ndarray):
        np.copyto(values, np.nan, where=hidden)
    elif hidden.any():
        hidden = np.broadcast_to(hidden, values.shape)
        for plane in np.ndindex(*values.shape[:3]):
            key = tuple(slice(index, index + 1) for index in plane)
            values[key] = np.where(hidden[key], np.nan, values[key])


def _read_fields(
    fields: list[Field], slabs: list[Floats], decompositions: Sequence[Decomposition], members: int
) -> None:
    files, per_file = fields[0].files, fields[0].per_file
    together = BATCH if per_file == 1 else 1
    for start in range(0, -(-members // per_file), together):
        first, last = start * per_file, min((start + together) * per_file, members)
        with ExitStack() as stack:
            paths = files[start : -(-last // per_file)]
            stores = [stack.enter_context(fields[0].opener(path)) for path in paths]
            for field in fields:
                view = boxed(field.view, decompositions[field.slab].box)
                view = view.narrowed({MEMBER: slice(last - first)})
                target = field.within(slabs[field.slab])[first:last]
                sources = [store.variable(field.name) for store in stores]
                for key, values in decoded_pieces(view, sources):
                    assign(target, key, values)


def boxed(view: View, box: Box) -> View:
    """The part of a view that lies in a box."""
    return view.narrowed(dict(zip((Y, X), box.slices, strict=True)))


def decoded_pieces(view: View, sources: list[StoredVariable]) -> Iterator[tuple[Any, Floats]]:
    """Pieces of a view, as where each goes along the five axes and its values.

    ``sources`` is one variable, or that variable in several files of one member each.
    """
    codings = [Coding.of(variable) for variable in sources]
    for variable in sources:
        view.cache(variable)
    for members in view.spans[MEMBER].ranges(BATCH):
        for piece in view.pieces():
            ranges = (members, *piece)
            places, inner = meet(view.spans, ranges)
            if len(sources) > 1:
                places[MEMBER] = np.arange(len(sources))
            values = np.empty([len(each) for each in places])
            parts = np.split(values, len(sources))
            for variable, coding, out in zip(sources, codings, parts, strict=True):
                coding.decode(view.load(variable, ranges)[outer(inner)], out)
            yield outer(places), values
