"""Recognise which variables and dimensions are a field's horizontal coordinates."""

import re
from typing import Any, NamedTuple

import numpy as np

from hpcda.errors import log
from hpcda.io.attributes import text
from hpcda.io.axes import in_radians, named_role, role
from hpcda.io.coding import decoded
from hpcda.io.stores.header import Header

#: The names of dimensions that count tiles, or the faces of a cube.
_FACES = r"(?i)n?(tiles?|faces?)|nf"


class Coordinate(NamedTuple):
    """A variable, or a bare dimension, and the horizontal dimensions along which it varies."""

    name: str | None = None
    dimensions: tuple[str, ...] = ()


class Axes(NamedTuple):
    y: Coordinate
    x: Coordinate
    spherical: bool
    #: The dimension that counts the grid's faces, if it has several.
    faces: str | None = None
    #: The variable that describes the map projection, where y and x are those of one.
    mapping: str | None = None

    @property
    def dimensions(self) -> set[str]:
        return {*self.y.dimensions, *self.x.dimensions, *([self.faces] if self.faces else [])}


def find_axes(header: Header, field: Any, free: list[str]) -> Axes:
    """The horizontal coordinates of ``field``, among its dimensions ``free``."""
    faces = _face_dimension(header, field, free)
    axes = _on_one_face(header, field, [name for name in free if name != faces])
    named = [header.variables.get(each.name or "") for each in (axes.y, axes.x)]
    placed = all(variable is not None for variable in named)
    by_face = placed and any(faces in getattr(variable, "dimensions", ()) for variable in named)
    if by_face and len(axes.dimensions) == 2:
        return axes._replace(faces=faces)
    if faces and (faces == "tile" or header.store.dimensions[faces] == 6):
        raise header.error(
            f"{field.name} lies on {len(header.selected(faces))} tiles or faces (the dimension "
            f"{faces}), but no longitudes and latitudes say where they are. Name the model's grid "
            'file, as in [grid] file = "grid_spec.tile{tile}.nc".'
        )
    mapping = text(field, "grid_mapping").split(":")[0].strip()
    two_axes = placed and len(axes.y.dimensions) == len(axes.x.dimensions) < len(axes.dimensions)
    if two_axes and not axes.spherical and mapping in header.store.variables:
        return axes._replace(mapping=mapping, spherical=header.grid.distances == "km")
    if not (axes.spherical or header.grid.x or header.grid.y):
        _refuse_other_grid(header, field)
    return axes


def _refuse_other_grid(header: Header, field: Any) -> None:
    """For a field that no coordinates fit: raise if a grid file has longitudes of another shape."""
    for name, variable in header.variables.items():
        if not header.is_own(name) and _role(variable) == "longitude" and variable.size > 1:
            theirs, ours = (f"{v.name}({', '.join(map(str, v.shape))})" for v in (variable, field))
            raise header.error(
                f"the positions in {variable.path}, such as {theirs}, do not fit {ours}. Name the "
                "grid file of this resolution and region as grid.file."
            )


def _face_dimension(header: Header, field: Any, free: list[str]) -> str | None:
    """A dimension that is named for faces, or else the first of a longitude that has three."""
    several = [name for name in free if len(header.selected(name)) > 1]
    if len(several) < 3:
        return next((name for name in several if name == "tile"), None)
    for name in several:
        if re.fullmatch(_FACES, name) and (name == "tile" or header.store.dimensions[name] <= 6):
            return name
    for variable in header.candidates(field):
        own = [name for name in variable.dimensions if name in several]
        if len(own) == 3 and role(variable) == "longitude" and not header.direction(own[0]):
            return own[0]
    return None


def _on_one_face(header: Header, field: Any, free: list[str]) -> Axes:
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
    """The dimensions besides those of ``y`` and ``x`` that could still be horizontal."""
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
    pairs = [
        (first, second)
        for first in y
        for second in sorted(x, key=lambda each: not _are_twins(first, each))
        if set(first.dimensions) == set(second.dimensions)
        or max(len(first.dimensions), len(second.dimensions)) < 2
    ]
    if not pairs:
        lone = [next((c for c in each if len(c.dimensions) == 1), Coordinate()) for each in (y, x)]
        return lone[0], lone[1]
    spanned = {*pairs[0][0].dimensions, *pairs[0][1].dimensions}
    full = next((pair for pair in pairs if len(pair[0].dimensions) == 2), pairs[0])
    rival = roles[0] == "latitude" and full != pairs[0] and spanned == set(full[0].dimensions)
    if rival and any(map(_differ, [header] * 2, pairs[0], full)):
        _note_choice(header, field, pairs[0], full)
        return full
    return pairs[0]


def _are_twins(y: Coordinate, x: Coordinate) -> bool:
    """Whether two names are those of one kind of point, as geolat_u and geolon_u are."""
    one, two = (re.sub(r"(?i)lat(itude)?|long?(itude)?|phi|lam", "", c.name or "") for c in (y, x))
    return one == two and (len(y.dimensions) > 1 or y.dimensions == x.dimensions)


def _differ(header: Header, axis: Coordinate, full: Coordinate) -> bool:
    """Whether two-dimensional coordinates put the points elsewhere than an axis does."""
    steps = {name: max(1, header.store.dimensions[name] // 200) for name in full.dimensions}
    values = []
    for coordinate in (axis, full):
        variable = header.variables[coordinate.name or ""]
        key = [
            slice(None, None, steps[name]) if name in steps else slice(0, 1)
            for name in variable.dimensions
        ]
        sample = decoded(variable, tuple(key))
        own = [variable.dimensions.index(name) for name in steps if name in variable.dimensions]
        lengths = [-(-header.store.dimensions[n] // step) for n, step in steps.items()]
        shape = [
            n if name in variable.dimensions else 1 for name, n in zip(steps, lengths, strict=True)
        ]
        sample = np.moveaxis(sample, own, range(len(own))).reshape(shape)
        values.append(np.degrees(sample) if in_radians(variable) else sample)
    return bool((np.abs((values[1] - values[0] + 180) % 360 - 180) > 1e-3).any())


def _note_choice(
    header: Header, field: Any, axes: tuple[Coordinate, ...], full: tuple[Coordinate, ...]
) -> None:
    """Warn where two-dimensional coordinates win although nothing ties them to the field."""
    name = full[0].name or ""
    if name not in text(field, "coordinates").split() and header.is_own(name):
        (lat, lon), (y, x) = ([each.name for each in pair] for pair in (full, axes))
        log.warning(
            f"{header.path}: {lon} and {lat} place {field.name} elsewhere than the axes {x} and "
            f"{y} do, so the axes are taken to be labels only. To decide otherwise, or to confirm "
            "it, set grid.longitude and grid.latitude."
        )


def _options(
    header: Header, field: Any, free: list[str], wanted: str, named: set[str]
) -> list[Coordinate]:
    """The coordinates of one role that fit ``field``, the likeliest first."""
    given, placed = getattr(header.grid, wanted), header.places.get(field.name)
    if placed and wanted in ("latitude", "longitude"):
        variable = header.variables[placed[wanted == "longitude"]]
        return [Coordinate(variable.name, tuple(d for d in variable.dimensions if d in free))]
    found = []
    for variable in header.candidates(field):
        name = variable.name
        if given and not header.is_derived(name):
            suits = name in given
        else:
            suits = _role(variable) == wanted and name not in named
        if suits:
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


def _role(variable: Any) -> str | None:
    """A variable's role. FV3 labels its index axes grid_xt and grid_yt with degrees."""
    if re.fullmatch(r"grid_[xy]t?|[XY]dim", variable.name) and is_index(variable):
        return "x" if "x" in variable.name.lower() else "y"
    return role(variable)


def is_index(variable: Any) -> bool:
    """Whether an axis only counts its points, from 0 or from 1."""
    if variable.ndim != 1 or variable.size < 2:
        return False
    values = variable.whole()
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())
