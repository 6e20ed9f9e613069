"""Read a field's horizontal coordinates, and build its grid."""

import re
from dataclasses import replace

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids import canonical
from hpcda.grids.canonical import Ordered
from hpcda.grids.curvilinear import CurvilinearGrid
from hpcda.grids.faces import EdgesGrid, FacesGrid
from hpcda.grids.projected import ProjectedGrid
from hpcda.grids.rectilinear import Axis, RectilinearGrid
from hpcda.grids.scattered import ScatteredGrid
from hpcda.grids.unstructured import UnstructuredGrid
from hpcda.io.attributes import text
from hpcda.io.geometry.mapping import is_rotated, read_projection
from hpcda.io.geometry.recognition import Axes, is_index
from hpcda.io.geometry.rereading import Rereader, in_degrees
from hpcda.io.in_memory import held
from hpcda.io.stores.header import Header
from hpcda.io.stores.horizontal import Horizontal, spellings
from hpcda.io.stores.hyperslabs import Span
from hpcda.io.stores.opening import Opener
from hpcda.io.units import declared
from hpcda.schema import fold


def build(header: Header, axes: Axes, like: Horizontal | None) -> Horizontal:
    """Build a grid. A staggered one takes its periods, directions and order from ``like``."""
    dimensions = axes.x.dimensions
    if axes.faces:
        built = _faces(header, axes, like)
    elif axes.mapping and axes.spherical:
        built = _projected(header, axes)
    elif not dimensions or set(dimensions) != set(axes.y.dimensions):
        built = _from_axes(header, axes, like)
    else:
        built = (_mesh if len(dimensions) == 1 else _from_rows_and_columns)(header, axes, like)
    if isinstance(built.grid, ScatteredGrid) and held(header.path) is None:
        names, opener = (axes.y.name or "", axes.x.name or ""), Opener(header.settings, header.grid)
        reader = Rereader(opener, header.path, names, axes.spherical, built.y, built.x)
        built.grid.release_coordinates(reader)
    return built


def _from_axes(header: Header, axes: Axes, like: Horizontal | None) -> Horizontal:
    (y, y_tolerance), (x, x_tolerance) = (_line(header, axes, axis) for axis in (0, 1))
    along = tuple(c.dimensions[0] if c.dimensions else None for c in (axes.y, axes.x))
    ordered = _rectilinear(header, axes, y, x, (y_tolerance, x_tolerance), like)
    return _placed(header, ordered, "rectilinear", axes, along)


def _projected(header: Header, axes: Axes) -> Horizontal:
    projection, rotated = read_projection(header, axes), is_rotated(header, axes)
    plane = _from_axes(header, axes._replace(spherical=rotated), None)
    assert isinstance(plane.grid, RectilinearGrid)
    if min(plane.grid.shape) < 2:
        raise header.error("a projected grid needs two points or more on each axis. Select more.")
    # A longitude and a latitude that were rounded should still find a point on the grid's edge.
    y, x = (
        replace(axis, tolerance=max(axis.tolerance, 1e-5 * np.diff(axis.points).min()))
        for axis in (plane.grid.y, plane.grid.x)
    )
    grid = ProjectedGrid(RectilinearGrid(y, x, spherical=rotated), projection)
    return replace(plane, grid=grid, kind="rotated" if rotated else "projected", axes=axes)


def _mesh(header: Header, axes: Axes, like: Horizontal | None) -> Horizontal:
    y, x, tolerance = _positions(header, axes, axes.x.dimensions)
    cells, along = like and like.grid, (None, *axes.x.dimensions)
    if like is None or len(y) == like.grid.shape[1] or not isinstance(cells, UnstructuredGrid):
        ordered = canonical.unstructured(y, x, axes.spherical, tolerance)
        own = _placed(header, ordered, "unstructured", axes, along)
        if like is None or own.coincides(like) or not isinstance(cells, UnstructuredGrid):
            return own
    if axes.spherical != cells.metric.spherical:
        raise header.error(f"{axes.x.name} and {like.axes.x.name} are of different kinds.")
    ordered = canonical.beside_cells(y, x, cells, tolerance)
    return _placed(header, ordered, "unstructured", axes, along)


def _from_rows_and_columns(header: Header, axes: Axes, like: Horizontal | None) -> Horizontal:
    dimensions = axes.x.dimensions
    y, x, tolerance = _positions(header, axes, dimensions)
    swap = abs(canonical.drift(y, 1)) > abs(canonical.drift(y, 0))
    if like and like.kind == "curvilinear":
        swap = like.turn[0]
    model_x = _model_x(header, dimensions)
    if swap:
        y, x, dimensions, model_x = y.T, x.T, dimensions[::-1], 1 - model_x
    separable = (y == y[:, :1]).all() and (x == x[:1]).all()
    if separable and (len(np.unique(y[:, 0])), len(np.unique(x[0]))) == y.shape:
        tolerances = _tolerance(header, axes, 0, y), _tolerance(header, axes, 1, x)
        ordered = _rectilinear(header, axes, y[:, 0], x[0], tolerances, like)
        return _placed(header, ordered, "rectilinear", axes, dimensions)
    _require_cells(header, dimensions)
    flips = canonical.drift(y, 0) < 0, canonical.drift(x, 1, axes.spherical) < 0
    if like and like.kind == "curvilinear":
        flips = like.turn[1:]
    ordered = canonical.curvilinear(y, x, axes.spherical, tolerance, flips)
    assert isinstance(ordered.grid, CurvilinearGrid)
    ordered.grid.model_x = model_x, -1 if flips[model_x] else 1
    return _placed(header, ordered, "curvilinear", axes, dimensions, (swap, *flips))


def _faces(header: Header, axes: Axes, like: Horizontal | None) -> Horizontal:
    assert axes.faces is not None
    dimensions = tuple(dict.fromkeys([*axes.y.dimensions, *axes.x.dimensions]))
    _require_cells(header, dimensions)
    y, x, tolerance = _positions(header, axes, (axes.faces, *dimensions))
    count, ny, nx = y.shape
    if (y[0] == y[1]).all() and (x[0] == x[1]).all():
        raise header.error(
            f"{axes.x.name} and {axes.y.name} put the first two tiles in one place. Give each tile "
            "its own positions."
        )
    # The faces of a cube are square, so one more row or column marks the edges of the cells.
    cells = (min(ny, nx),) * 2 if count == 6 and abs(ny - nx) == 1 else (ny, nx)
    if like and cells == (ny, nx):
        cells = (like.grid.shape[0] // count, like.grid.shape[1])
    more = (ny - cells[0], nx - cells[1])
    kind = EdgesGrid if more in ((1, 0), (0, 1)) else FacesGrid
    grid = kind(y.reshape(-1, nx), x.reshape(-1, nx), axes.spherical, tolerance, count)
    grid.model_x = _model_x(header, dimensions), 1
    if isinstance(grid, EdgesGrid):
        grid.staggered = int(more[1] > more[0])
        if like and isinstance(like.grid, FacesGrid) and like.grid.faces == count:
            within = np.subtract((like.grid.height, like.grid.shape[1]), cells)
            grid.cells = like.grid if set(within) <= {0, 1} and within.sum() < 2 else None
    built = _placed(header, Ordered(grid, np.arange(ny), np.arange(nx)), "tiled", axes, dimensions)
    height = header.store.dimensions[dimensions[0]]
    rows = header.span(axes.faces).places[:, None] * height + built.y.places
    return replace(built, y=Span(dimensions[0], rows.ravel(), axes.faces, height))


def _model_x(header: Header, dimensions: tuple[str, ...]) -> int:
    """Which of two dimensions is the model's x: the last, unless their names or axes say not."""
    return int(header.direction(dimensions[0]) != "x" and header.direction(dimensions[1]) != "y")


def _require_cells(header: Header, dimensions: tuple[str, ...]) -> None:
    if min(len(header.selected(name)) for name in dimensions) < 2:
        raise header.error(
            f"a grid with two-dimensional coordinates needs two points or more along each of "
            f"{' and '.join(dimensions)}. Select more."
        )


def _positions(header: Header, axes: Axes, along: tuple[str, ...]) -> tuple[Floats, Floats, float]:
    """The y and x of every point, and their precision."""
    y, x = (_read(header, axes, axis, along) for axis in (0, 1))
    tolerance = _tolerance(header, axes, 0, y) + _tolerance(header, axes, 1, x)
    if len(along) == 2:
        y, x = canonical.without_dropped_land(y, x, axes.spherical)
    if not (np.isfinite(y) & np.isfinite(x)).any():
        raise header.error(f"{axes.y.name} and {axes.x.name} hold no positions. Correct them.")
    return y, x, tolerance


def _placed(
    header: Header,
    ordered: Ordered,
    kind: str,
    axes: Axes,
    along: tuple[str | None, ...],
    turn: tuple[bool, bool, bool] = (False, False, False),
) -> Horizontal:
    y, x = header.span(along[0], ordered.y), header.span(along[1], ordered.x)
    if kind == "unstructured":
        x = x._replace(places=canonical.narrow(x.places))
    variables = [header.variables.get(each.name or "") for each in (axes.y, axes.x)]
    down, across = (None if each is None else text(each, "units") for each in variables)
    indices = frozenset(
        role
        for role, each, units in zip("yx", variables, (down, across), strict=True)
        if each is None or (not axes.spherical and _counts(each.name, units) and is_index(each))
    )
    return Horizontal(ordered.grid, kind, axes, y, x, turn, (down, across), indices)


def _counts(name: str, units: str | None) -> bool:
    """Whether an axis may just number its points, to judge by its units and its name."""
    return not declared(units) or units in ("1", "none") or name.startswith("grid_")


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
    values = _read(header, axes, axis, dimensions)
    return np.atleast_1d(values), _tolerance(header, axes, axis, values)


def _read(header: Header, axes: Axes, axis: int, along: tuple[str, ...]) -> Floats:
    variable = header.variables[(axes.y, axes.x)[axis].name or ""]
    values = header.coordinate(variable, tuple(d for d in along if d in variable.dimensions))
    if values.ndim < len(along):  # an axis of each tile
        values = values[tuple(slice(None) if d in variable.dimensions else None for d in along)]
        values = np.broadcast_to(values, [len(header.selected(d)) for d in along])
    if axes.spherical:
        values = in_degrees(variable, values, is_latitude=False)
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
    return np.clip(values, -90, 90) if axes.spherical and axis == 0 else values


def _tolerance(header: Header, axes: Axes, axis: int, values: Floats) -> float:
    """How well the values of a coordinate are known, given the type in which they are stored."""
    dtype = header.variables[(axes.y, axes.x)[axis].name or ""].dtype
    size = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    return float(size * (1.2e-7 if dtype.kind == "f" and dtype.itemsize == 4 else 1e-13))


def _rectilinear(
    header: Header,
    axes: Axes,
    y: Floats,
    x: Floats,
    tolerances: tuple[float, float],
    like: Horizontal | None,
) -> Ordered:
    closed = [bool(spellings(axes, a) & set(map(fold, header.grid.periodic))) for a in (0, 1)]
    along_x = canonical.longitude_axis if axes.spherical else canonical.plain_axis
    y_axis, rows = canonical.plain_axis(y, tolerances[0], closed[0])
    x_axis, columns = along_x(x, tolerances[1], closed[1])
    if like and not axes.spherical:
        y_axis, x_axis = (
            Axis(axis.points, period, axis.tolerance)
            for axis, period in zip((y_axis, x_axis), like.grid.metric.periods, strict=True)
        )
    return Ordered(RectilinearGrid(y_axis, x_axis, axes.spherical), rows, columns)
