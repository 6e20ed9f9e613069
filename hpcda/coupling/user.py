"""A user's class that steps a slab with its halo, as a :class:`Model`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.coupling.user_code import call
from hpcda.errors import InputError
from hpcda.grids.rectilinear import Axis, RectilinearGrid
from hpcda.grids.slab import Layout, Slab
from hpcda.models.protocol import Model
from hpcda.parallel.decomposition import Box
from hpcda.parallel.gather import Gather, by_column
from hpcda.parallel.random import Random


@dataclass(frozen=True)
class Where:
    """The place and time of the array that your model's ``step`` is given.

    Attributes
    ----------
    step : int
        The number of steps taken so far. It is negative in the spin-up of a twin experiment.
    y, x : ndarray of int
        Each point's indices in the whole grid. Both broadcast against the array.
    """

    step: int
    y: Ints
    x: Ints


class UserModel(Model):
    """The user's arrays are ([y,] x, [rows,] members), with ``halo`` more points on each side.

    Past an edge that is not periodic, the halo repeats the edge.
    """

    def __init__(self, own: Any) -> None:
        super().__init__(own)
        self.own, self.name = own, type(own).__name__
        if not any(hasattr(own, name) for name in ("shape", "halo", "step")):
            raise InputError(
                f"{self.name} needs a method forecast(self, fields, start, end, member), or else "
                "a shape, a halo and step(self, state, where). Add the one or the others."
            )
        shape = self._declared("shape", None, 1, "(nx,) or (ny, nx)", several=True)
        self._axes = len(shape)
        (halo,) = self._declared("halo", None, 0, "the points that one step reads on each side")
        (self.rows,) = self._declared("rows", 1, 1, "the number of values at each point")
        self._layered = hasattr(own, "rows")
        if not callable(getattr(own, "step", None)):
            raise InputError(f"{self.name} needs a method step(self, state, where). Add one.")
        periodic = np.ravel(getattr(own, "periodic", False))
        if periodic.dtype != bool or len(periodic) not in (1, self._axes):
            raise InputError(f"{self.name}.periodic must be True or False, or one for each axis.")
        self._periodic = (bool(periodic[0]), bool(periodic[-1]))
        self._widths = (halo * (self._axes - 1), halo)
        y, x = (
            Axis(np.arange(float(n)), float(n) if closed and n > 1 else 0.0)
            for n, closed in zip((1, *shape)[-2:], self._periodic, strict=True)
        )
        self.grid, self.dt = RectilinearGrid(y, x), 1.0
        self.estimable = numbers_of(own)

    def bind(self, layouts: Sequence[Layout]) -> None:
        self._decomposition = layouts[0].decomposition
        self._box = self._decomposition.box
        self._halo, self._padded = self._gather(1), self.indices(self._box)
        if self.offers("adjoint"):
            self._wide_halo = self._gather(2)

    def offers(self, part: str) -> bool:
        return part != "retreat" and callable(getattr(self.own, part, None))

    def initial_state(self, layout: Layout, random: Random) -> Floats:
        if not callable(getattr(self.own, "initial_state", None)):
            raise InputError(
                f"{self.name} needs a method initial_state(self, where), from which the truth of "
                "a twin experiment starts. Add one."
            )
        box, what = layout.decomposition.box, f"{self.name}.initial_state"
        if not box.size:
            return np.empty((0, self.rows))
        where = self._where(0, np.arange(box.y0, box.y1), np.arange(box.x0, box.x1))
        state, shape = call(what, self.own.initial_state, where), self._shown(box.shape, 1)
        try:
            full = np.broadcast_to(state, shape) if state.ndim == len(shape) else state
            if full.shape not in (shape, shape[:-1]):
                raise ValueError
        except ValueError:
            raise InputError(f"{what} returned the shape {state.shape}, not {shape}.") from None
        return full.copy().reshape(box.size, self.rows)

    def advance(self, slabs: Sequence[Slab], first: int, steps: int) -> None:
        (slab,) = slabs
        with holding(self.own, self.parameters):
            for step in range(first, first + steps):
                padded = self.padded(slab)
                if self._box.size:
                    slab.values = self.step(padded, step, *self._padded)

    def tangent(self, states: Sequence[Slab], changes: Sequence[Slab], step: int) -> None:
        padded = [self.padded(each[0]) for each in (states, changes)]
        if self._box.size:
            changes[0].values = self._inside(self._call("tangent", padded, step, *self._padded))

    def adjoint(self, states: Sequence[Slab], changes: Sequence[Slab], step: int) -> None:
        """Each rank redoes the work of its halo, so that no sum depends on the decomposition.

        Points within one halo of the box send something to it, and they read one halo further.
        """
        state, change = (self._wide_halo.fetch(by_column(e[0].values)) for e in (states, changes))
        if not self._box.size:
            return
        ranges = list(zip(self._box.slices, self._widths, self.grid.shape, strict=True))
        for axis, (part, width, length) in enumerate(ranges):
            index = np.arange(part.start - 2 * width, part.stop + 2 * width)
            sends = (index >= part.start - width) & (index < part.stop + width)
            sends &= self._periodic[axis] | (index >= 0) & (index < length)
            np.moveaxis(change, axis, 0)[~sends] = 0
        result = self._call("adjoint", [state, change], step, *self.indices(self._box, 2))
        for axis, (part, width, length) in enumerate(ranges):
            wide = np.moveaxis(result, axis, 0)
            inner = wide[2 * width : len(wide) - 2 * width].copy()
            for past in range(1, 0 if self._periodic[axis] else width + 1):  # copies of the edge
                if part.start == 0:
                    inner[0] += wide[2 * width - past]
                if part.stop == length:
                    inner[-1] += wide[past - 1 - 2 * width]
            result = np.moveaxis(inner, 0, axis)
        changes[0].values = np.ascontiguousarray(result)

    def padded(self, slab: Slab) -> Floats:
        """A copy of the values with their halo. Collective."""
        values = self._halo.fetch(by_column(slab.values))
        return values.reshape(*values.shape[:2], *slab.values.shape[2:])

    def indices(self, box: Box, halos: int = 1) -> tuple[Ints, Ints]:
        """The grid's rows and columns that stand in a box and its halo."""
        found = []
        axes = zip(box.slices, self._widths, self.grid.shape, self._periodic, strict=True)
        for part, width, length, closed in axes:
            index = np.arange(part.start - halos * width, part.stop + halos * width)
            found.append(index % length if closed else index.clip(0, length - 1))
        return found[0], found[1]

    def step(self, padded: Floats, step: int, y: Ints, x: Ints) -> Floats:
        """One step of a box (ny, nx, rows, members), from its values at ``y`` and ``x``."""
        return self._inside(self._call("step", [padded], step, y, x))

    def _gather(self, halos: int) -> Gather:
        y, x = self.indices(self._box, halos)
        entries = y[:, None] * self.grid.shape[1] + x
        return Gather(self._decomposition, entries if self._box.size else entries[:0])

    def _call(self, name: str, padded: Sequence[Floats], step: int, y: Ints, x: Ints) -> Floats:
        """One of the user's methods, on arrays with a halo; gives (y, x, rows, members)."""
        outer, what = (len(y), len(x)), f"{self.name}.{name}"
        arrays = [
            a.reshape(self._shown(outer, a.size // (len(y) * len(x) * self.rows))) for a in padded
        ]
        result = call(
            f"{what}, at step {step},", getattr(self.own, name), *arrays, self._where(step, y, x)
        )
        shape, inner = arrays[-1].shape, self._shown(self._inner(outer), arrays[-1].shape[-1])
        if result.shape == shape:
            return result.reshape(*outer, self.rows, -1)
        if result.shape != inner or name == "adjoint":
            other = f", or {inner} without the halo" * (name != "adjoint" and inner != shape)
            raise InputError(
                f"{what} was given the shape {shape} and returned {result.shape}. Return the same "
                f"shape{other}."
            )
        result = result.reshape(*self._inner(outer), self.rows, -1)
        return np.pad(result, [(width, width) for width in (*self._widths, 0, 0)])

    def _inner(self, shape: tuple[int, ...]) -> tuple[int, int]:
        return shape[0] - 2 * self._widths[0], shape[1] - 2 * self._widths[1]

    def _inside(self, padded: Floats) -> Floats:
        (down, across), (ny, nx) = self._widths, self._inner(padded.shape)
        return padded[down : down + ny, across : across + nx].copy()

    def _shown(self, shape: tuple[int, int], members: int) -> tuple[int, ...]:
        return (*shape[-self._axes :], *[self.rows] * self._layered, members)

    def _where(self, step: int, y: Ints, x: Ints) -> Where:
        down, across = (
            np.array(indices).reshape(*shape[-self._axes :], *[1] * (1 + self._layered))
            for indices, shape in ((y, (-1, 1)), (x, (1, -1)))
        )
        return Where(step, down, across)

    def _declared(
        self, name: str, default: int | None, least: int, meaning: str, several: bool = False
    ) -> tuple[int, ...]:
        value = getattr(self.own, name, default)
        items: Any = tuple(value) if several and isinstance(value, tuple | list) else (value,)
        if len(items) not in (1, 2) or not all(
            isinstance(item, Integral) and int(item) >= least for item in items
        ):
            problem = "is missing" if value is None else f"cannot be {value!r}"
            raise InputError(f"{self.name}.{name} {problem}. Set it to {meaning}.")
        return tuple(map(int, items))


def numbers_of(own: Any) -> tuple[str, ...]:
    """The attributes of a user's object that can be estimated."""
    return tuple(
        name
        for name in dir(own)
        if name[0] != "_"
        and name not in ("shape", "halo", "rows", "periodic")
        and isinstance(_stored(own, name), Real)
    )


@contextmanager
def holding(own: Any, parameters: Mapping[str, Any]) -> Iterator[None]:
    """Give a user's object the members' parameters for a while."""
    fixed = {name: getattr(own, name) for name in parameters}
    _assign(own, parameters)
    try:
        yield
    finally:
        _assign(own, fixed)


def _stored(own: Any, name: str) -> Any:
    """An attribute that can be replaced; None for a property."""
    return (
        None if isinstance(getattr(type(own), name, None), property) else getattr(own, name, None)
    )


def _assign(own: Any, values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        object.__setattr__(own, name, value)  # the class may be a frozen dataclass
