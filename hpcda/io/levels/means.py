"""The members' mean of a variable that is not held, such as a term of a vertical coordinate."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from hpcda.arrays import PIECE, Floats
from hpcda.io.stores.blocks import OneOpen
from hpcda.io.stores.ensemble import Field
from hpcda.io.stores.gather import guarded_writer
from hpcda.io.stores.header import Header
from hpcda.io.stores.hyperslabs import LEVEL, MEMBER, TIME, View, X, Y, outer
from hpcda.io.stores.read import decoded_pieces
from hpcda.io.stores.store import Store
from hpcda.parallel.world import World


def stored_mean(world: World, field: Field, files: tuple[Path, ...], view: View | None) -> Floats:
    """The mean (time, level, y, x) over this rank's ``view`` of ``field``'s files. Collective.

    The members are added in their order. A rank without columns has no view, and gets nothing.
    """
    total = np.zeros((1, *view.shape[TIME:]) if view else (1, 0, 0, 0, 0))
    if world.size > 1 and len(files) > 1 and not field.view.spans[MEMBER].dimension:
        _add_shared(world, field, files, view, total)
        return total[0] / len(files)
    with world.together():
        for path in files if view else ():
            assert view is not None
            with field.opener(path) as store:
                for member in range(view.shape[MEMBER]):
                    _add(field, store, view.narrowed({MEMBER: slice(member, member + 1)}), total)
    return total[0] / (len(files) * (view.shape[MEMBER] if view else 1))


def _add(field: Field, store: Store, view: View, total: Floats) -> None:
    variable = Header(store, field.opener.settings, field.opener.grid).variable(view.name)
    for key, values in decoded_pieces(view, [variable]):
        total[key] += values


def _add_shared(
    world: World, field: Field, files: tuple[Path, ...], view: View | None, total: Floats
) -> None:
    """The ranks take turns with the files, and each sends the others their parts of its file."""
    places = world.collect(view and (view.spans[Y].places, view.spans[X].places))
    wanted = {rank: each for rank, each in enumerate(places) if each}
    with guarded_writer(world) as own, closing(OneOpen(lambda n: field.opener(files[n]))) as stores:
        if view is None:
            return
        y, x = (np.unique(np.concatenate(each)) for each in zip(*wanted.values(), strict=True))
        spans = (view.spans[Y]._replace(places=y), view.spans[X]._replace(places=x))
        whole = replace(view, spans=(*view.spans[:Y], *spans))
        keys = {r: outer([y.searchsorted(a), x.searchsorted(b)]) for r, (a, b) in wanted.items()}

        def read(file: int, part: View, values: Floats) -> None:
            _add(field, stores(file), part, values)

        for first, cut in product(range(0, len(files), len(wanted)), _layers(whole)):
            readers, sends = dict(zip(wanted, range(first, len(files)), strict=False)), {}
            if (file := readers.get(world.rank)) is not None:
                values = np.zeros((part := whole.narrowed(cut)).shape)
                own.attempt(files[file], read, file, part, values)
                sends = {
                    rank: np.ascontiguousarray(values[..., *key]) for rank, key in keys.items()
                }
            target = total[:, cut[TIME], cut[LEVEL]]
            parts = {rank: np.empty(target.shape) for rank in readers if rank != world.rank}
            mine: dict[int, Floats] = {world.rank: sends.pop(world.rank)} if sends else {}
            world.wait(world.post(sends, parts))
            for rank in readers:
                target += mine[rank] if rank == world.rank else parts[rank]


def _layers(view: View) -> Iterator[dict[int, slice]]:
    """A few levels of one time after another."""
    step = max(1, PIECE // (view.shape[Y] * view.shape[X]))
    for time, level in product(range(view.shape[TIME]), range(0, view.shape[LEVEL], step)):
        yield {TIME: slice(time, time + 1), LEVEL: slice(level, level + step)}
