"""One member's variables as whole arrays, in the shape and the order that its files have."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Array, Floats
from hpcda.io.attributes import text
from hpcda.io.coding import Coding
from hpcda.io.meanings.interpreted import Computed
from hpcda.io.stores.ensemble import Field
from hpcda.io.stores.formats import format_of, open_store
from hpcda.io.stores.hyperslabs import MEMBER, TIME
from hpcda.io.stores.store import Key, Store, StoredVariable

#: The attributes by which a variable names its coordinates.
_LINKS = ("coordinates", "grid_mapping", "bounds")


def read_whole(fields: Sequence[Field], member: int) -> dict[str, Array]:
    """Every data variable in those files of a member that hold ``fields``.

    Coordinates and dates are left out. Values are unpacked, and NaN where they are missing.
    """
    arrays: dict[str, Array] = {}
    for field in {field.files: field for field in reversed(fields)}.values():
        named = {each.name for each in fields if each.files == field.files}
        with open_store(Path(field.source(member))) as store:
            for name, variable in _data_variables(store, field, named).items():
                arrays[name] = _decoded(variable, field, member)
    return arrays


def write_whole_member(
    arrays: Mapping[str, Array], field: Field, member: int, path: Path
) -> list[str]:
    """Change the copy at ``path`` of the file that holds ``field``, where ``arrays`` differ.

    Returns the variables that their packing could not hold.
    """
    clipped, dimension = [], field.view.spans[MEMBER].dimension
    with format_of(path).open_copy(path, path) as store:
        for name, variable in store.numeric().items():
            if name not in arrays or (dimension and dimension not in variable.dimensions):
                continue
            key, coding = _member_key(variable, field, member), Coding.of(variable)
            raw = variable[key]
            old, new = coding.decode(raw), np.reshape(arrays[name], raw.shape).astype(np.float64)
            changed, missing = (old != new) & ~(np.isnan(old) & np.isnan(new)), np.isnan(new)
            if not changed.any():
                continue
            if not missing.all() and coding.widened(np.nanmin(new), np.nanmax(new), np.float64):
                clipped.append(name)
            np.copyto(raw, coding.encode(np.atleast_1d(new)).reshape(raw.shape), "unsafe", changed)
            if coding.fills:
                np.copyto(raw, min(coding.fills), "unsafe", changed & missing)
            variable[key] = raw
    return clipped


def places(field: Field) -> tuple[Any, ...]:
    """The index that takes a field's (time, level, y, x) from one member's whole variable."""
    view = field.view
    index: dict[str | None, Any] = {n: np.full((1, 1, 1, 1), i) for n, i in view.fixed.items()}
    for axis, span in enumerate(view.spans[TIME:]):
        index[span.dimension] = along = span.places.reshape(-1, *[1] * (3 - axis))[(None,) * axis]
        if span.faces:
            index[span.faces], index[span.dimension] = np.divmod(along, span.height)
    return tuple(index[name] for name in view.dimensions if name != view.spans[MEMBER].dimension)


def rows_of(field: Field, whole: Floats) -> Floats:
    """A field in one member's (ny, nx, rows), as a view (time, level, y, x)."""
    return field.within(whole[..., None])[0]


def whole_variable(field: Field, arrays: Mapping[str, Array], member: int) -> Array:
    """A variable from a member's ``arrays``; else as its convention derives it, or its file has."""
    if field.name in arrays:
        return arrays[field.name]
    with field.opener(Path(field.source(member))) as store:
        variable = store.variable(field.name)
        if not (recipe := getattr(variable, "recipe", None)):
            return _decoded(variable, field, member)
        inputs: list[StoredVariable] = []
        for stored in map(store.variable, recipe.inputs):
            held = arrays[stored.name] if stored.name in arrays else _decoded(stored, field, member)
            inputs.append(_Held(stored, held, field))
        return Computed(field.name, recipe, inputs).whole()


def _data_variables(store: Store, field: Field, named: set[str]) -> dict[str, StoredVariable]:
    axes, variables = field.horizontal.axes, store.numeric()
    linked = {n for each in variables.values() for key in _LINKS for n in text(each, key).split()}
    linked |= {*store.dimensions, axes.y.name or "", axes.x.name or ""}
    linked |= {name for name, each in variables.items() if " since " in text(each, "units")}
    return {name: each for name, each in variables.items() if name in named or name not in linked}


def _member_key(variable: StoredVariable, field: Field, member: int) -> Key:
    span = field.view.spans[MEMBER]
    place = int(span.places[member % field.per_file])
    own = {span.dimension: slice(place, place + 1)}
    return tuple(own.get(name, slice(None)) for name in variable.dimensions)


def _decoded(variable: StoredVariable, field: Field, member: int) -> Array:
    """Reals as float64. Whole numbers keep their type, unless they are packed or missing."""
    lengths = zip(variable.dimensions, variable.shape, strict=True)
    shape = [length for name, length in lengths if name != field.view.spans[MEMBER].dimension]
    raw, coding = variable[_member_key(variable, field, member)].reshape(shape), Coding.of(variable)
    if not raw.size or (raw.dtype.kind != "f" and not coding.packed and coding.is_complete(raw)):
        return raw.astype(coding.dtype)
    return coding.decode(raw)


class _Held(StoredVariable):
    """One member's values in memory, in place of a stored variable."""

    def __init__(self, stored: StoredVariable, values: Array, field: Field) -> None:
        self.path, self.name, self.attributes = stored.path, stored.name, {}
        self.shape, self.dtype, self._values = values.shape, values.dtype, values
        members = field.view.spans[MEMBER].dimension
        self.dimensions = tuple(name for name in stored.dimensions if name != members)

    def __getitem__(self, key: Key) -> Array:
        return np.array(self._values[key])

    def __setitem__(self, key: Key, values: Array) -> None:
        self._values[key] = values
