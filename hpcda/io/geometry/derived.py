"""Longitudes and latitudes for points that the files place only by way of other points.

These are staggered points between corners or centres, the points of a supergrid with twice the
resolution, and the faces and edges of a mesh that lists its nodes.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from hpcda.arrays import Array, Floats
from hpcda.conventions.protocol import Points
from hpcda.grids.directions import unit
from hpcda.grids.metric import Metric
from hpcda.io.attributes import attribute, text
from hpcda.io.axes import in_radians, role
from hpcda.io.coding import Coding, decoded
from hpcda.io.stores.settings import GridSettings
from hpcda.io.stores.store import Key, Store, StoredVariable

#: A latitude and a longitude that have the same dimensions.
Pair = tuple[StoredVariable, StoredVariable]


class Derived(StoredVariable):
    """A longitude or a latitude, from a function that gives unit vectors (..., 3) for a key."""

    def __init__(
        self, kind: str, store: Store, dimensions: tuple[str, ...], vectors: Callable[[Key], Floats]
    ) -> None:
        self.path, self.name = store.path, "_".join([kind[:3], *dimensions[-2:]])
        self.dimensions, self.dtype, self._vectors = dimensions, np.dtype(np.float64), vectors
        self.shape = tuple(store.dimensions[name] for name in dimensions)
        units = "degrees_east" if kind == "longitude" else "degrees_north"
        self.attributes = {"standard_name": kind, "units": units}

    def __getitem__(self, key: Key) -> Array:
        x, y, z = np.moveaxis(self._vectors(key), -1, 0)
        east = self.attributes["standard_name"] == "longitude"
        return np.degrees(np.arctan2(y, x) if east else np.arctan2(z, np.hypot(x, y)))

    def __setitem__(self, key: Key, values: Array) -> None:
        raise TypeError("A derived position is for reading only.")


def placed_by_convention(
    store: Store, points: Mapping[str, Points], grid: GridSettings
) -> tuple[dict[str, tuple[str, str]], dict[str, Derived]]:
    """Each variable's latitude and longitude by name, and those of them that must be derived.

    The convention is passed over if the settings name other positions than those that it uses.
    """
    used = {name for each in points.values() for name in each[:2]}
    if grid.x or grid.y or not {*grid.latitude, *grid.longitude} <= used:
        return {}, {}
    places: dict[str, tuple[str, str]] = {}
    known: dict[tuple[Points, tuple[str, ...]], tuple[str, str]] = {}
    made: dict[str, Derived] = {}
    for name, each in points.items():
        pair = store.variables[each.latitude], store.variables[each.longitude]
        own, theirs = store.variables[name].dimensions[-2:], pair[0].dimensions[-2:]
        if (each.shift, each.step, own) == ((0, 0), 1, theirs):
            known[each, own] = each.latitude, each.longitude
        elif (each, own) not in known:
            along = {
                other: each.step * np.arange(float(store.dimensions[dimension])) + shift
                for dimension, other, shift in zip(own, theirs, each.shift, strict=True)
            }
            known[each, own] = f"lat_of_{name}", f"lon_of_{name}"
            for kind, title in zip(("latitude", "longitude"), known[each, own], strict=True):
                made[title] = Derived(kind, store, own, partial(_between, pair, along))
                made[title].name = title
        places[name] = known[each, own]
    return places, made


def derived_positions(
    store: Store, fields: Iterable[str], grid: GridSettings, direction: Callable[[str], str | None]
) -> dict[str, Derived]:
    """Positions for those of ``fields`` that have none. ``direction`` gives a dimension's role."""
    made: dict[str, Derived] = {}
    pairs = [] if grid.x or grid.y else list(_pairs(store, grid))
    for field in (store.variables[name] for name in fields if name in store.variables):
        if not pairs or any(set(_long(pair[0])) <= set(field.dimensions) for pair in pairs):
            continue
        free = [name for name in _long(field) if direction(name) in (None, "x", "y")]
        sources = [*_corners(store, pairs), *pairs]
        if found := _on_mesh(store, pairs, free) or _staggered(store, sources, free, direction):
            for kind in ("latitude", "longitude"):
                variable = Derived(kind, store, *found)
                made.setdefault(variable.name, variable)
    return {name: each for name, each in made.items() if name not in store.variables}


def _long(variable: StoredVariable) -> list[str]:
    """The dimensions along which a variable has several values."""
    return [name for name, n in zip(variable.dimensions, variable.shape, strict=True) if n > 1]


def _pairs(store: Store, grid: GridSettings) -> Iterator[Pair]:
    """The coordinates that list every point, the ones with the most points first."""
    stored = [each for each in store.numeric().values() if not isinstance(each, Derived)]
    variables = sorted(stored, key=lambda variable: -variable.size)
    roles = [(v, role(v)) for v in variables if v.size > 1]
    latitudes, longitudes = (
        [v for v, its in roles if (v.name in given if given else its == kind)]
        for kind, given in (("latitude", grid.latitude), ("longitude", grid.longitude))
    )
    for latitude in latitudes:
        for longitude in longitudes:
            if latitude.dimensions == longitude.dimensions:
                yield latitude, longitude
                longitudes.remove(longitude)
                break


def _corners(store: Store, pairs: list[Pair]) -> Iterator[Pair]:
    """The corners of the cells whose centres are among ``pairs``, even if no setting names them."""
    shapes = {(*y.shape[:-2], y.shape[-2] + 1, y.shape[-1] + 1) for y, _ in pairs if y.ndim > 1}
    return (pair for pair in _pairs(store, GridSettings()) if pair[0].shape in shapes)


def _vectors(pair: Pair, cuts: dict[str, slice]) -> Floats:
    """Unit vectors for some slices of a pair, which takes the first index of other dimensions."""
    key = tuple(cuts.get(name, slice(0, 1)) for name in pair[0].dimensions)
    degrees = []
    for variable in pair:
        values = decoded(variable, key)
        values = values[tuple(slice(None) if n in cuts else 0 for n in variable.dimensions)]
        degrees.append(np.degrees(values) if in_radians(variable) else values)
    return unit(Metric(spherical=True).embed(*degrees))


def _on_mesh(store: Store, pairs: list[Pair], free: list[str]) -> tuple[Any, Any] | None:
    """The middles of a mesh's faces or edges, from the UGRID list of each one's nodes."""
    topologies = [v for v in store.variables.values() if text(v, "cf_role") == "mesh_topology"]
    listed = {name for each in topologies for name in text(each, "node_coordinates").split()}
    lines = [pair for pair in pairs if pair[0].ndim == 1]
    nodes = next((pair for pair in lines if pair[0].name in listed or len(lines) == 1), None)
    for table in store.numeric().values() if nodes else ():
        if (
            re.fullmatch("(face|edge)_node_connectivity", text(table, "cf_role"))
            and table.ndim == 2
        ):
            axis = int(np.argmax(table.shape))
            if nodes and table.dimensions[axis] in free:
                return (table.dimensions[axis],), partial(_middles, nodes, table, axis)
    return None


def _middles(nodes: Pair, table: StoredVariable, axis: int, key: Key) -> Floats:
    stored = table[(slice(None), key[0]) if axis else (key[0], slice(None))]
    index = Coding.of(table).decode(stored.T if axis else stored) - attribute(
        table, "start_index", 0
    )
    vectors = _vectors(nodes, {nodes[0].dimensions[0]: slice(None)})
    used = (index >= 0) & (index < len(vectors))
    return unit((vectors[np.where(used, index, 0).astype(np.int64)] * used[..., None]).sum(axis=1))


def _staggered(
    store: Store, pairs: list[Pair], free: list[str], direction: Callable[[str], str | None]
) -> tuple[Any, Any] | None:
    """Points that are staggered against those of a pair, or are every second one of them."""
    for pair in pairs:
        own = [name for name in _long(pair[0]) if direction(name) in (None, "x", "y")]
        if len(free) < 2 or len(own) < 2 or not set(own[:-2]) <= set(free[:-2]):
            continue
        places = [
            _places(store, name, other) for name, other in zip(free[-2:], own[-2:], strict=True)
        ]
        crossed = any(
            {direction(a), direction(b)} == {"x", "y"}
            for a, b in zip(free[-2:], own[-2:], strict=True)
        )
        if crossed or any(each is None for each in places):
            continue
        if len(own) == 2 and _has_axes(store, free[-2:]) and _is_regular(pair, own):
            return None
        whole = [np.arange(float(store.dimensions[name])) for name in own[:-2]]
        along = dict(zip(own, [*whole, *map(np.asarray, places)], strict=True))
        return (*own[:-2], *free[-2:]), partial(_between, pair, along)
    return None


def _places(store: Store, name: str, other: str) -> Floats | None:
    """Where the points along the dimension ``name`` lie, as indices along ``other``."""
    count, length = store.dimensions[name], store.dimensions[other]
    index = np.arange(float(count))
    if name == other or abs(length - count) == 1:
        return index + (length - count) / 2
    if length == 2 * count + 1:  # MOM6 may leave out the first of its edges, called q
        return 2 * index + (2 if name.endswith("q") else 1)
    return 2 * index if length == 2 * count - 1 else None


def _has_axes(store: Store, dimensions: list[str]) -> bool:
    axes = [store.variables.get(name) for name in dimensions]
    return {role(axis) for axis in axes if axis is not None} == {"latitude", "longitude"}


def _is_regular(pair: Pair, dimensions: list[str]) -> bool:
    """Whether a pair's rows are parallels and its columns meridians."""
    lengths = dict(zip(pair[0].dimensions, pair[0].shape, strict=True))
    sample = _vectors(
        pair, {name: slice(None, None, lengths[name] // 50 + 1) for name in dimensions}
    )
    height, turn = sample[..., 2], unit(sample[..., :2])
    return not any(
        (np.abs(each) > 1e-5).any() for each in (height - height[:, :1], turn - turn[:1])
    )


def _between(pair: Pair, along: dict[str, Floats], key: Key) -> Floats:
    """Interpolate a pair to the fractional indices ``along`` each of its dimensions."""
    lengths = dict(zip(pair[0].dimensions, pair[0].shape, strict=True))
    beyond = [axis for axis, places in enumerate(along.values()) if places[0] < 0]
    if len(along) == 3 and len(beyond) == 1:  # edges of faces, where only centres are given
        centres = _vectors(pair, dict.fromkeys(along, slice(None)))
        return _with_shared_edges(centres, beyond[0])[key]
    wanted = {name: places[cut] for (name, places), cut in zip(along.items(), key, strict=True)}
    lows = {n: np.clip(np.floor(p), 0, lengths[n] - 2).astype(np.int64) for n, p in wanted.items()}
    vectors = _vectors(pair, {name: slice(low.min(), low.max() + 2) for name, low in lows.items()})
    for axis, (name, low) in enumerate(lows.items()):
        weight = (wanted[name] - low).reshape(-1, *[1] * (len(along) - axis))
        first, second = (vectors.take(low - low.min() + step, axis) for step in (0, 1))
        mixed = (1 - weight) * first + weight * second
        vectors = np.where(weight == 0, first, np.where(weight == 1, second, mixed))
    return unit(vectors)


def _with_shared_edges(centres: Floats, axis: int) -> Floats:
    """The cells' edges along an axis. Two faces that meet give the same places to their edge."""
    from scipy.spatial import KDTree

    lines = np.moveaxis(centres, axis, 1)
    ends = unit(1.5 * lines[:, [0, -1]] - 0.5 * lines[:, [1, -2]])
    rims = np.concatenate([lines[:, 0], lines[:, -1], lines[:, :, 0], lines[:, :, -1]], axis=1)
    for face in range(len(lines)):
        inner, others = lines[face, [0, -1]], np.delete(rims, face, axis=0).reshape(-1, 3)
        distance, nearest = KDTree(np.nan_to_num(others)).query(np.nan_to_num(ends[face]))
        meets = distance < 2 * np.linalg.norm(ends[face] - inner, axis=-1)
        ends[face][meets] = unit(inner + others[nearest])[meets]
    edges = [ends[:, :1], unit(lines[:, :-1] + lines[:, 1:]), ends[:, 1:]]
    return np.moveaxis(np.concatenate(edges, axis=1), 1, axis)
