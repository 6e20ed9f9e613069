"""Recognise a variable's horizontal grid."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids import canonical
from hpcda.grids.canonical import Ordered
from hpcda.grids.protocol import Grid
from hpcda.grids.rectilinear import Axis, RectilinearGrid
from hpcda.io.attributes import text
from hpcda.io.axes import in_radians, named_role, role
from hpcda.io.stores.header import Header
from hpcda.io.stores.hyperslabs import Span
from hpcda.schema import fold


class Coordinate(NamedTuple):
    """A variable, or a bare dimension, and the horizontal dimensions along which it varies."""

    name: str | None = None
    dimensions: tuple[str, ...] = ()


class Axes(NamedTuple):
    y: Coordinate
    x: Coordinate
    spherical: bool

    @property
    def dimensions(self) -> set[str]:
        return {*self.y.dimensions, *self.x.dimensions}


@dataclass(frozen=True, eq=False)
class Horizontal:
    """A grid, and where its rows and columns are in the files."""

    grid: Grid
    kind: str  #: rectilinear, curvilinear or unstructured
    axes: Axes
    y: Span
    x: Span
    #: Whether the file's two dimensions were swapped, and then each reversed.
    turn: tuple[bool, bool, bool] = (False, False, False)
    #: Of the coordinates of y and x: empty if not declared, and None for a bare dimension.
    units: tuple[str | None, str | None] = ("", "")

    def names(self) -> tuple[str | None, str | None]:
        """What an observation table calls y and x; None for one that it need not give."""
        if self.kind != "rectilinear":
            return self.axes.y.name, self.axes.x.name
        ny, nx = self.grid.shape
        return self.axes.y.name if ny > 1 else None, self.axes.x.name if nx > 1 else None

    def summary(self) -> str:
        """The grid in words."""
        ny, nx = self.grid.shape
        if isinstance(self.grid, RectilinearGrid):
            ends = [self.grid.y.points, self.grid.x.points]
            closed = [bool(self.grid.y.period), bool(self.grid.x.period)]
        else:
            ends, closed = list(self.grid.coordinates(np.arange(ny * nx))), [False, False]
        spans = [
            f"{name} {values.min():g} to {values.max():g}" + (" (periodic)" if closes else "")
            for (name, _), values, closes in zip(self.axes[:2], ends, closed, strict=True)
            if name
        ]
        size = f"{ny} x {nx}" if ny > 1 else f"{nx} points"
        surface = "the sphere" if self.axes.spherical else "a plane"
        return ", ".join([f"{size} {self.kind} on {surface}", *spans])

    def coincides(self, other: "Horizontal") -> bool:
        """Whether the two have the same points in the same order."""
        if self.grid.shape != other.grid.shape:
            return False
        columns = np.arange(self.grid.shape[0] * self.grid.shape[1])
        return np.array_equal(self.grid.coordinates(columns), other.grid.coordinates(columns))

    def closes(self, word: str) -> bool:
        """Whether an entry of ``grid.periodic`` names an axis of this grid."""
        return self.kind == "rectilinear" and any(
            fold(word) in _spellings(self.axes, axis) for axis in (0, 1)
        )


def find_axes(header: Header, field: Any, free: list[str]) -> Axes:
    """The horizontal coordinates of ``field``, among its dimensions ``free``."""
    grid = header.grid
    if not (grid.x or grid.y):
        y, x = _pair(header, field, free, ("latitude", "longitude"))
        if y.dimensions or x.dimensions:
            others = [
                d for d in _spare(header, free, y, x) if header.dimension_role(d) in ("x", "y")
            ]
            if (y.name and x.name) or not others:
                return Axes(y, x, spherical=True)
    y, x = _pair(header, field, free, ("y", "x"))
    spare = _spare(header, free, y, x)
    if not x.dimensions and len(y.dimensions) < 2 and spare:
        x = Coordinate(spare[-1], (spare.pop(),))
    if not y.dimensions and len(x.dimensions) < 2 and spare and not (grid.x and not grid.y):
        y = Coordinate(spare[-1], (spare.pop(),))
    return Axes(y, x, False) if x.dimensions else Axes(Coordinate(), y, False)


def _spare(header: Header, free: list[str], y: Coordinate, x: Coordinate) -> list[str]:
    """The dimensions that could yet be horizontal."""
    vertical = [header.variables.get(name) for name in header.grid.vertical]
    taken = {*y.dimensions, *x.dimensions}
    taken.update(v.dimensions[0] for v in vertical if v is not None and v.ndim == 1)
    return [
        name
        for name in free
        if name not in taken
        and header.dimension_role(name) not in ("level", "member")
        and header.store.dimensions[name] > 1
        and not isinstance(header.settings.selection(name), int)
    ]


def _pair(
    header: Header, field: Any, free: list[str], roles: tuple[str, str]
) -> tuple[Coordinate, Coordinate]:
    named = {name for each in roles for name in getattr(header.grid, each)}
    y, x = (_options(header, field, free, each, named) for each in roles)
    for first in y:
        for second in x:
            one, two = set(first.dimensions), set(second.dimensions)
            if one == two or max(len(one), len(two)) < 2:
                return first, second
    lone = [next((c for c in found if len(c.dimensions) == 1), Coordinate()) for found in (y, x)]
    return lone[0], lone[1]


def _options(
    header: Header, field: Any, free: list[str], wanted: str, named: set[str]
) -> list[Coordinate]:
    """The coordinates of one role that fit ``field``, the likeliest first."""
    given = getattr(header.grid, wanted)
    found = []
    for variable in header.candidates(field):
        name = variable.name
        if name in given if given else role(variable) == wanted and name not in named:
            dimensions = [d for d in variable.dimensions if d in free]
            if len(dimensions) > 2:
                dimensions = [d for d in dimensions if len(header.selected(d)) > 1]
            if len(dimensions) <= 2 and "level" not in map(header.dimension_role, dimensions):
                found.append(Coordinate(name, tuple(dimensions)))
    for name in free:
        bare = header.own_coordinate(name) is None
        # A dimension that is called lon but has no values gives no place on the globe.
        guess = {"longitude": "x", "latitude": "y"}.get(named_role(name) or "", named_role(name))
        if bare and (name in given if given else guess == wanted and name not in named):
            found.append(Coordinate(name, (name,)))
    if given and not found:
        raise header.error(
            f"grid.{wanted} names no coordinate of {field.name}, whose dimensions are "
            f"{', '.join(field.dimensions)}. List one for each grid."
        )
    return sorted(found, key=lambda coordinate: not coordinate.dimensions)


def build(header: Header, axes: Axes, like: Horizontal | None) -> Horizontal:
    """Read the coordinates. A staggered grid takes its periods and directions from ``like``."""
    dimensions = axes.x.dimensions
    if not dimensions or set(dimensions) != set(axes.y.dimensions):
        (y, y_tolerance), (x, x_tolerance) = (_line(header, axes, axis) for axis in (0, 1))
        along = tuple(c.dimensions[0] if c.dimensions else None for c in (axes.y, axes.x))
        ordered = _rectilinear(header, axes, y, x, (y_tolerance, x_tolerance), like)
        return _placed(header, ordered, "rectilinear", axes, along)
    (y, y_tolerance), (x, x_tolerance) = (_read(header, axes, a, dimensions) for a in (0, 1))
    if not (np.isfinite(y) & np.isfinite(x)).any():
        raise header.error(f"{axes.y.name} and {axes.x.name} hold no positions. Correct them.")
    tolerance = y_tolerance + x_tolerance
    if len(dimensions) == 1:
        ordered = canonical.unstructured(y, x, axes.spherical, tolerance)
        return _placed(header, ordered, "unstructured", axes, (None, *dimensions))
    swap = abs(canonical.drift(y, 1)) > abs(canonical.drift(y, 0))
    if like and like.kind == "curvilinear":
        swap = like.turn[0]
    if swap:
        y, x, dimensions = y.T, x.T, dimensions[::-1]
    separable = (y == y[:, :1]).all() and (x == x[:1]).all()
    if separable and (len(np.unique(y[:, 0])), len(np.unique(x[0]))) == y.shape:
        ordered = _rectilinear(header, axes, y[:, 0], x[0], (y_tolerance, x_tolerance), like)
        return _placed(header, ordered, "rectilinear", axes, dimensions)
    if min(y.shape) < 2:
        raise header.error(
            f"a grid with two-dimensional coordinates needs two points or more along each of "
            f"{' and '.join(dimensions)}. Select more."
        )
    flips = canonical.drift(y, 0) < 0, canonical.drift(x, 1, axes.spherical) < 0
    if like and like.kind == "curvilinear":
        flips = like.turn[1:]
    ordered = canonical.curvilinear(y, x, axes.spherical, tolerance, flips)
    return _placed(header, ordered, "curvilinear", axes, dimensions, (swap, *flips))


def _placed(
    header: Header,
    ordered: Ordered,
    kind: str,
    axes: Axes,
    along: tuple[str | None, ...],
    turn: tuple[bool, bool, bool] = (False, False, False),
) -> Horizontal:
    y, x = header.span(along[0], ordered.y), header.span(along[1], ordered.x)
    down, across = (
        text(header.variables[name], "units") if name in header.variables else None
        for name in (axes.y.name, axes.x.name)
    )
    return Horizontal(ordered.grid, kind, axes, y, x, turn, (down, across))


def _line(header: Header, axes: Axes, axis: int) -> tuple[Floats, float]:
    """The values along one axis of a rectilinear grid, and how well they are known."""
    name, dimensions = (axes.y, axes.x)[axis]
    if name is None:
        return np.zeros(1), 0.0
    if name not in header.variables:
        places = header.span(name).places.astype(np.float64)
        return places - 0.5 * name.endswith("_stag"), 0.0
    if dimensions:
        header.axis_values(header.variables[name], dimensions[0])
    values, tolerance = _read(header, axes, axis, dimensions)
    return np.atleast_1d(values), tolerance


def _read(header: Header, axes: Axes, axis: int, along: tuple[str, ...]) -> tuple[Floats, float]:
    variable = header.variables[(axes.y, axes.x)[axis].name or ""]
    values = header.coordinate(variable, along)
    if axes.spherical and in_radians(variable):
        values = np.degrees(values)
    if axes.spherical and re.fullmatch(
        r"(?i)degrees?[_ ](w(est)?|s(outh)?)", text(variable, "units")
    ):
        raise header.error(
            f"{variable.name} is in {text(variable, 'units')}. Negate it, and label it "
            "degrees_east or degrees_north."
        )
    size = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    if axes.spherical and size > (90.001, 720)[axis]:
        raise header.error(
            f"{variable.name} reaches {size:g}, which is no {('latitude', 'longitude')[axis]} in "
            "degrees. For a plane grid, name its axes as grid.x and grid.y."
        )
    if axes.spherical and axis == 0:
        values = np.clip(values, -90, 90)
    single = variable.dtype.kind == "f" and variable.dtype.itemsize == 4
    return values, float(size * (1.2e-7 if single else 1e-13))


def _spellings(axes: Axes, axis: int) -> set[str]:
    name, dimensions = (axes.y, axes.x)[axis]
    if name is None or (axes.spherical and axis == 0):
        return set()
    usual = ["x", "lon", "longitude"] if axes.spherical else ["yx"[axis]]
    return {fold(word) for word in (name, *dimensions, *usual)}


def _rectilinear(
    header: Header,
    axes: Axes,
    y: Floats,
    x: Floats,
    tolerances: tuple[float, float],
    like: Horizontal | None,
) -> Ordered:
    closed = [bool(_spellings(axes, a) & set(map(fold, header.grid.periodic))) for a in (0, 1)]
    along_x = canonical.longitude_axis if axes.spherical else canonical.plain_axis
    y_axis, rows = canonical.plain_axis(y, tolerances[0], closed[0])
    x_axis, columns = along_x(x, tolerances[1], closed[1])
    if like and not axes.spherical:
        y_axis, x_axis = (
            Axis(axis.points, period, axis.tolerance)
            for axis, period in zip((y_axis, x_axis), like.grid.metric.periods, strict=True)
        )
    return Ordered(RectilinearGrid(y_axis, x_axis, axes.spherical), rows, columns)
