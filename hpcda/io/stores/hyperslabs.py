"""Cut a stored variable into hyperslabs along five axes: member, time, level, y and x.

A :class:`View` puts every variable in that order, whatever the order of its dimensions in the
file, their directions and the part of them that is selected.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from hpcda.arrays import PIECE, Array, Ints

MEMBER, TIME, LEVEL, Y, X = range(5)
#: Members that move together: eight of them fill a cache line of the ensemble.
BATCH = 8
#: Levels that a piece spans at least, so that each visit to a column moves several lines.
_LEVELS = 4
#: Values that are transposed at once, few enough to stay in the cache.
_BLOCK = 1 << 14

Ranges = tuple[slice, ...]


class Span(NamedTuple):
    """The file's index for each place along an axis. Without a dimension, there is one place.

    The rows of a grid's faces follow one another along one axis. ``faces`` then names the dimension
    that counts them, and a place is face × ``height`` + row.
    """

    dimension: str | None = None
    places: Ints = np.zeros(1, np.int64)
    faces: str | None = None
    height: int = 0

    def part(self, which: slice | Ints) -> "Span":
        return self._replace(places=self.places[which])

    def ranges(self, step: int) -> list[slice]:
        """Ranges of the file, none longer than ``step``, that cover the span face by face."""
        left, ranges = np.sort(self.places), []
        while len(left):
            room = self.height - int(left[0]) % self.height if self.height else step
            count = int(np.searchsorted(left, int(left[0]) + min(step, room)))
            ranges.append(slice(int(left[0]), int(left[count - 1]) + 1))
            left = left[count:]
        return ranges

    def meet(self, stored: slice) -> tuple[Ints, Ints]:
        """The span's places that a range of the file holds, and where they are in that range."""
        places = np.flatnonzero((self.places >= stored.start) & (self.places < stored.stop))
        return places, self.places[places] - stored.start


@dataclass(frozen=True, eq=False)
class View:
    """A variable's ``dimensions``, each either in ``spans`` or held at one index by ``fixed``."""

    name: str
    dimensions: tuple[str, ...]
    spans: tuple[Span, ...]
    fixed: dict[str, int]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(span.places) for span in self.spans)

    def narrowed(self, parts: dict[int, slice]) -> "View":
        """The view of some places along some axes."""
        spans = (span.part(parts.get(axis, slice(None))) for axis, span in enumerate(self.spans))
        return replace(self, spans=tuple(spans))

    def pieces(self) -> Iterator[Ranges]:
        """Ranges of the file along time, level, y and x that cover a batch of members."""
        levels = min(_LEVELS, self.shape[LEVEL])
        room, ranges = max(1, PIECE // BATCH // levels), []
        for axis in (X, Y, LEVEL, TIME):
            room *= levels if axis == LEVEL else 1
            ranges.append(self.spans[axis].ranges(room))
            room = max(1, room // max((r.stop - r.start for r in ranges[-1]), default=1))
        return product(*reversed(ranges))

    def cache(self, variable: Any) -> None:
        """Tell the variable how large the :meth:`pieces` will be, so that it can cache them."""
        lengths = dict(zip(variable.dimensions, variable.shape, strict=True))
        extent = {s.dimension: lengths[s.dimension] for s in self.spans[Y:] if s.dimension}
        for axis, count in ((MEMBER, BATCH), (LEVEL, _LEVELS)):
            extent[self.spans[axis].dimension or ""] = count
        variable.expect(extent)

    def load(self, variable: Any, ranges: Ranges) -> Array:
        """The stored values in five ranges of the file, with the axes in the view's order."""
        key, stored, order = self._plan(ranges)
        return np.asarray(variable[key]).reshape(stored).transpose(np.argsort(order))

    def store(self, variable: Any, ranges: Ranges, values: Array) -> None:
        """The reverse of :meth:`load`."""
        key, _, order = self._plan(ranges)
        shape = [part.stop - part.start for part in key]
        variable[key] = np.ascontiguousarray(values.transpose(order)).reshape(shape)

    def _plan(self, ranges: Ranges) -> tuple[Ranges, list[int], list[int]]:
        axes = {span.dimension: axis for axis, span in enumerate(self.spans)}
        cuts = {name: slice(index, index + 1) for name, index in self.fixed.items()}
        for span, part in zip(self.spans, ranges, strict=True):
            face, start = divmod(part.start, span.height) if span.faces else (0, part.start)
            cuts[span.faces or ""] = slice(face, face + 1)
            cuts[span.dimension or ""] = slice(start, start + part.stop - part.start)
        key = tuple(cuts[name] for name in self.dimensions)
        order = [axes[name] for name in self.dimensions if name in axes]
        order = [axis for axis in range(len(self.spans)) if axis not in order] + order
        return key, [ranges[axis].stop - ranges[axis].start for axis in order], order


def outer(places: Sequence[Ints]) -> tuple[Any, ...]:
    """The index that picks ``places`` along each axis; it gives a view where it can."""
    parts = [_as_slice(each) for each in places]
    if sum(not isinstance(part, slice) for part in parts) > 1:
        return np.ix_(*places)
    return tuple(parts)


def assign(target: Array, key: tuple[Any, ...], values: Array) -> None:
    """``target[key] = values`` along the five axes, in blocks: it transposes the members."""
    if not all(isinstance(part, slice) for part in key):
        target[key] = values
        return
    target, step = target[key], max(1, _BLOCK * values.shape[Y] // max(values.size, 1))
    for start in range(0, values.shape[Y], step):
        target[..., start : start + step, :] = values[..., start : start + step, :]


def _as_slice(places: Ints) -> slice | Ints:
    if len(places) < 2:
        return slice(int(places[0]), int(places[0]) + 1) if len(places) else slice(0, 0)
    step = int(places[1] - places[0])
    if not step or (np.diff(places) != step).any():
        return places
    stop = int(places[-1]) + step
    return slice(int(places[0]), stop if stop >= 0 else None, step)


def meet(spans: Sequence[Span], ranges: Ranges) -> tuple[list[Ints], list[Ints]]:
    """:meth:`Span.meet` along each axis: the places in the view, and those in the ranges."""
    pairs = [span.meet(stored) for span, stored in zip(spans, ranges, strict=True)]
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]
