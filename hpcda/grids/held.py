"""A slab's members as their files have them, to be analysed a few columns at a time.

They are held member by member, each variable in its own precision, in memory or in scratch files.
Only a :class:`Part` is in double precision and in the order that the analysis needs.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcda._kernels import dispatch
from hpcda._kernels import held as kernels
from hpcda.arrays import PIECE, Array, Floats, Ints
from hpcda.grids.slab import Layout, Slab
from hpcda.grids.sums import Sums
from hpcda.parallel.scratch import Pages, ScratchArray, Storage

#: The columns in a tile of the local analysis, and the rows of the grid that it spans if it can.
TILE, TILE_ROWS = 16, 4
#: A part has about ``PIECE`` values, which stay in the cache, or up to twice that to get square
#: tiles. A large one has this many.
_LARGEST_PART = 8 * PIECE
#: The most bytes that are brought in from the scratch files at once.
_LARGEST_LOAD = 1 << 30
#: The same if only the moments are there.
_MOMENTS_LOAD = 8 << 20


@dataclass(eq=False)
class Part(Slab):
    """Some ``columns`` of slab ``number``: whole rows of the box, or a stretch of one row.

    ``layout`` is that of the whole slab, and ``values`` (y, x, rows, members) are the part's own.
    """

    number: int
    columns: slice

    def own(self, by_column: Array) -> Array:
        """This part's share of an array along the box's columns; one of length one serves all."""
        return by_column if len(by_column) == 1 else by_column[self.columns]


def as_parts(slabs: Iterable[Slab]) -> Iterator[Part]:
    """Parts as they are, and any other slab as one part."""
    for number, slab in enumerate(slabs):
        whole = slice(0, math.prod(slab.values.shape[:2]))
        yield slab if isinstance(slab, Part) else Part(slab.layout, slab.values, number, whole)


@dataclass(eq=False)
class HeldVariable:
    """One variable's ``rows`` of a slab."""

    rows: slice
    #: (members, times, levels, ny, nx)
    members: Storage
    #: Rounding to the precision of ``members`` must not carry a value past these.
    bounds: tuple[float, float]
    #: (4, times, levels, ny, nx): the mean and the spread of the analysis, then of the prior.
    moments: Storage | None = None
    #: What ``members`` lie in, for giving it back.
    space: Pages | ScratchArray | None = None
    #: The cells at which the analysis is not finite.
    not_finite: int = 0


class _Span(NamedTuple):
    """Consecutive columns that form a rectangle."""

    columns: slice
    y: slice
    x: slice

    @property
    def key(self) -> tuple[slice, ...]:
        return (slice(None), slice(None), slice(None), self.y, self.x)


class Held:
    """Stands in for a slab's values of ``shape`` (ny, nx, rows, members).

    ``room`` is the number of bytes that its work may take, besides what is held.
    """

    def __init__(
        self, shape: tuple[int, int, int, int], variables: Sequence[HeldVariable], room: int
    ) -> None:
        self.shape, self.size, self.variables = shape, math.prod(shape), variables
        #: The sums that the next pass is to take, and that :meth:`take` then gives, by any key.
        self.wanted: dict[Any, Sums] = {}
        self._room = room

    def variable(self, rows: slice) -> HeldVariable:
        return next(each for each in self.variables if each.rows.start == rows.start)

    def sizes(self) -> tuple[int, int]:
        """The bytes that it holds in memory, and on disk."""
        sizes = [0, 0]
        for each in self.variables:
            for array in (each.members, each.moments):
                if array is not None:
                    sizes[isinstance(array, ScratchArray)] += _bytes(array) * math.prod(
                        self.shape[:2]
                    )
        return sizes[0], sizes[1]

    def __getitem__(self, key: tuple[Any, ...]) -> Floats:
        """One member (ny, nx, rows), as ``values[..., 0]`` or ``values[:, :, rows, 0]``."""
        *columns, rows, member = (slice(None), key[1]) if key[0] is Ellipsis else key
        assert all(each == slice(None) for each in columns)
        wanted = range(self.shape[2])[rows]
        values = np.empty((*self.shape[:2], len(wanted)))
        for each in self.variables:
            first, last = max(each.rows.start, wanted.start), min(each.rows.stop, wanted.stop)
            if first < last and self.size:
                own = _flat(each.members[(slice(member, member + 1),)])[0].T
                own = own[:, first - each.rows.start : last - each.rows.start]
                values[:, :, first - wanted.start : last - wanted.start] = own.reshape(
                    *self.shape[:2], -1
                )
        return values

    def pieces(self, rows: slice, changes: bool, members: slice = slice(None)) -> Iterator[Array]:
        """A variable as views (columns, rows, members) of bounded size, in its own precision."""
        storage = self.variable(rows).members
        step = max(1, 2 * PIECE // (_rows(storage) * self.shape[3]))
        for load, _ in self._loads():
            key = (members, *load.key[1:])
            values = _flat(loaded := storage[key]).transpose(2, 1, 0)
            yield from (values[start : start + step] for start in range(0, len(values), step))
            if changes:
                _store(storage, key, loaded)

    def take(self, key: Any, sums: Sums) -> Sums:
        """The sums for ``key``: from the last pass, or else from a pass that takes all wanted."""
        if not self.wanted.setdefault(key, sums).done:
            self._take_wanted()
        return self.wanted.pop(key)

    def _take_wanted(self) -> None:
        loads, count = [load for load, _ in self._loads()], len(self.variables)
        starts = [variable.rows.start for variable in self.variables]

        def visit(columns: Ints, rows: Ints) -> Ints:
            return _among(loads, columns) * count + np.searchsorted(starts, rows, "right") - 1

        wanted = [sums for sums in self.wanted.values() if not sums.done]
        for sums in wanted:
            sums.plan(visit, *self.shape[2:])
        for turn in range(len(loads) * count):
            load, variable = loads[turn // count], self.variables[turn % count]
            if any(sums.needs(turn) for sums in wanted):
                values = _flat(variable.members[load.key]).transpose(2, 1, 0)
                for sums in wanted:
                    sums.add(turn, values, load.columns.start, variable.rows.start)

    def parts(self, layout: Layout, number: int, keep: bool, large: bool) -> Iterator[Part]:
        """Every part in turn, at least one; ``large`` ones if asked.

        The wanted sums are taken from what the caller leaves in a part. If it is to ``keep`` that,
        so are the moments, and it is then rounded and held.
        """
        if not self.size:
            yield Part(layout, np.empty(self.shape), number, slice(0, 0))
        loads, isa = self._loads(large), dispatch.chosen()
        spans = [span for _, own in loads for span in own]
        for sums in self.wanted.values():
            sums.plan(lambda columns, _: _among(spans, columns), *self.shape[2:])
        most = max((span.columns.stop - span.columns.start for span in spans), default=0)
        buffer, turn = np.empty((most, *self.shape[2:])), 0
        for load, own in loads:
            loaded = [(each.members[load.key], _blank(each, load)) for each in self.variables]
            for span in own:
                first, count = span.columns.start, span.columns.stop - span.columns.start
                within = slice(first - load.columns.start, first - load.columns.start + count)
                views = [[_flat(array)[:, :, within] for array in pair] for pair in loaded]
                values = buffer[:count]
                for variable, (members, moments) in zip(self.variables, views, strict=True):
                    kernels.move(members, values[:, variable.rows], moments[2:], True, isa)
                shape = (span.y.stop - span.y.start, -1, *self.shape[2:])
                yield Part(layout, values.reshape(shape), number, span.columns)
                for sums in self.wanted.values():
                    sums.add(turn, values, first, 0)
                for variable, (members, moments) in zip(self.variables, views * keep, strict=False):
                    kernels.move(members, values[:, variable.rows], moments[:2], False, isa)
                    variable.not_finite += int(np.count_nonzero(~np.isfinite(moments[0])))
                    _keep_within(members, variable.bounds)
                turn += 1
            for variable, (members, moments) in zip(self.variables, loaded * keep, strict=False):
                _store(variable.members, load.key, members)
                _store(variable.moments, load.key, moments)
            del loaded, views, members, moments  # before the next load comes in

    def _loads(self, large: bool = False) -> list[tuple[_Span, list[_Span]]]:
        """What is in memory at once, each with its parts."""
        ny, nx, rows, members = self.shape
        if not self.size:
            return []
        largest = max(1, min(_LARGEST_PART, self._room // 32) // (rows * members))
        usual = largest if large else min(largest, max(1, PIECE // (rows * members)))
        band = min(ny, TILE_ROWS) * nx
        if band <= min(largest, 2 * usual):
            part = max(band, usual - usual % band)
        else:
            part = min(usual - usual % TILE or usual, nx)
        load = ny * nx
        stored = [array for each in self.variables for array in (each.members, each.moments)]
        if column := sum(_bytes(each) for each in stored if isinstance(each, ScratchArray)):
            on_disk = isinstance(self.variables[0].members, ScratchArray)
            load = min(self._room // 2, _LARGEST_LOAD if on_disk else _MOMENTS_LOAD) // column
            unit = max(part, nx) if load >= nx else part
            load = max(unit, load - load % unit)
        whole = _Span(slice(0, ny * nx), slice(0, ny), slice(0, nx))
        return [(each, _cut(each, part, nx)) for each in _cut(whole, load, nx)]


def _cut(span: _Span, size: int, nx: int) -> list[_Span]:
    """Spans of ``size`` columns: whole rows if that is a row or more, or else stretches of one."""
    height, width = max(1, size // nx), min(size, nx)
    spans = []
    for top in range(span.y.start, span.y.stop, height):
        for left in range(span.x.start, span.x.stop, width):
            bottom, right = min(top + height, span.y.stop), min(left + width, span.x.stop)
            columns = slice(top * nx + left, (bottom - 1) * nx + right)
            spans.append(_Span(columns, slice(top, bottom), slice(left, right)))
    return spans


def _among(spans: Sequence[_Span], columns: Ints) -> Ints:
    return np.searchsorted([span.columns.start for span in spans], columns, "right") - 1


def _rows(storage: Storage) -> int:
    return int(storage.shape[1] * storage.shape[2])


def _bytes(storage: Storage) -> int:
    """Of one column."""
    return int(storage.shape[0] * _rows(storage) * storage.dtype.itemsize)


def _flat(loaded: Array) -> Array:
    """A view (members, rows, columns) of a span."""
    return loaded.reshape(len(loaded), _rows(loaded), -1)


def _blank(variable: HeldVariable, load: _Span) -> Array:
    """Where the moments of a load go."""
    assert variable.moments is not None
    if isinstance(variable.moments, ScratchArray):
        return np.empty((*variable.moments.shape[:3], *(s.stop - s.start for s in load[1:])))
    return variable.moments[load.key]


def _store(storage: Storage | None, key: tuple[slice, ...], loaded: Array) -> None:
    if isinstance(storage, ScratchArray):
        storage[key] = loaded


def _keep_within(rounded: Array, bounds: tuple[float, float]) -> None:
    if rounded.dtype == np.float32 and np.isfinite(bounds).any():
        with np.errstate(over="ignore"):
            low, high = np.array(bounds, np.float32)
        low = np.nextafter(low, high) if float(low) < bounds[0] else low
        high = np.nextafter(high, low) if float(high) > bounds[1] else high
        np.clip(rounded, low, high, out=rounded)
