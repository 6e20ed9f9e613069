"""An ``xarray.Dataset`` in memory as a store.

xarray has decoded the file that a Dataset came from. The store undoes that, so that the analysis
sees the numbers and attributes that the command would read, and has the same bits.
"""

import warnings
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import cftime
import numpy as np

from hpcda.arrays import Array
from hpcda.io.clock import EPOCH
from hpcda.io.in_memory import held, hold
from hpcda.io.stores.store import Key, Store, StoredVariable, plain_attributes

#: Attributes that name other variables, and that xarray may have moved to ``encoding``.
_LINKS = ("coordinates", "grid_mapping", "formula_terms", "bounds")
_PACKING = ("dtype", "scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value")


class XarrayStore(Store):
    """A lazy variable is loaded when its values are first needed. The Dataset never changes."""

    def __init__(self, path: Path, dataset: Any) -> None:
        self.path, self._dataset = path, dataset
        self.dimensions = {str(name): length for name, length in dataset.sizes.items()}
        self.attributes = plain_attributes(dataset.attrs)
        self._own = {name: _Variable(path, str(name), v) for name, v in dataset.variables.items()}
        self.variables = {each.name: each for each in self._own.values()}
        listed = {name for v in self._own.values() for name in v.links("coordinates")}
        for name, array in dataset.data_vars.items():
            # xarray attaches a coordinate to every variable that it fits, as a file does not.
            own = self._own[name].links("coordinates")
            fitting = [str(c) for c in array.coords if c not in array.dims]
            own += [c for c in fitting if c not in own and not (own and c in listed)]
            self._own[name].coordinates = " ".join(own)

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return isinstance(held(path), cls)

    @classmethod
    def open(cls, path: Path) -> Self:
        return held(path)

    @classmethod
    def start_copy(cls, source: Path, target: Path, share: slice = slice(None)) -> None:
        hold(target, cls(target, held(source)._dataset))

    @classmethod
    def open_copy(cls, source: Path, target: Path) -> Self:
        return held(target)

    def to_dataset(self) -> Any:
        """The Dataset with its changes. It shares the arrays of the other variables."""
        result = self._dataset.copy()
        for name, variable in self._own.items():
            if variable.changed:
                result[name] = variable.decoded()
        return result


class _Variable(StoredVariable):
    def __init__(self, path: Path, name: str, given: Any) -> None:
        self.path, self.name, self._given = path, name, given
        self.dimensions, self.shape = tuple(map(str, given.dims)), given.shape
        self.coordinates, self.changed = "", False

    def links(self, key: str) -> list[str]:
        return str(self._given.attrs.get(key) or self._given.encoding.get(key) or "").split()

    @cached_property
    def _stored(self) -> Any:
        """The variable as a file would hold it."""
        for encode in (_as_seconds, _repacked):
            if (encoded := encode(self._given)) is not None:
                return encoded
        return self._given

    @cached_property
    def _values(self) -> Array:
        return np.asarray(self._stored.values)

    @cached_property
    def dtype(self) -> np.dtype[Any]:  # type: ignore[override]
        dtype = self._stored.dtype
        return dtype if isinstance(dtype, np.dtype) else np.dtype(object)

    @cached_property
    def attributes(self) -> dict[str, Any]:  # type: ignore[override]
        links = {key: " ".join(self.links(key)) for key in _LINKS if self.links(key)}
        links |= {"coordinates": self.coordinates} if self.coordinates else {}
        attributes = plain_attributes(self._stored.attrs)
        if self.dtype.kind == "f" and _is_packed(self._stored.encoding):
            attributes = {k: v for k, v in attributes.items() if not k.startswith("valid_")}
        return attributes | links

    @property
    def is_numeric(self) -> bool:
        return self._given.dtype.kind == "f" or super().is_numeric  # the first loads nothing

    def block(self, writing: bool) -> tuple[int, ...]:
        return (1,) * self.ndim

    def __getitem__(self, key: Key) -> Array:
        return np.array(self._values[key])

    def __setitem__(self, key: Key, values: Array) -> None:
        if not self.changed:
            self._values, self.changed = self._values.copy(), True
        self._values[key] = values

    def decoded(self) -> Any:
        """The changed variable, in the form in which it was given."""
        import xarray

        result = self._given.copy(deep=False, data=self._values)
        packing = {k: v for k, v in self.attributes.items() if k in ("scale_factor", "add_offset")}
        if self._stored is self._given:
            result.attrs = result.attrs | packing
            if _is_packed(result.encoding):  # the values did not fit it, so saving would spoil them
                result.encoding = {k: v for k, v in result.encoding.items() if k not in _PACKING}
            return result
        stored = xarray.Variable(result.dims, self._values, self._stored.attrs | packing)
        result.data, result.encoding = _unpacked(stored), result.encoding | packing
        return result


def _as_seconds(variable: Any) -> Any:
    """A list of dates or durations as CF counts of seconds; None if it holds anything else."""
    import xarray

    if variable.dtype.kind not in "MmO" or not variable.size:
        return None
    values, attributes = np.asarray(variable.values), dict(variable.attrs)
    if values.dtype.kind == "m":
        seconds, attributes["units"] = values / np.timedelta64(1, "s"), "seconds"
    elif values.dtype.kind == "M":
        seconds = (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        attributes |= {"units": EPOCH, "calendar": variable.encoding.get("calendar", "standard")}
    elif isinstance(first := values.flat[0], cftime.datetime):
        seconds = np.asarray(cftime.date2num(values, EPOCH, first.calendar), np.float64)
        attributes |= {"units": EPOCH, "calendar": first.calendar}
    else:
        return None
    return xarray.Variable(variable.dims, seconds, attributes)


def _is_packed(encoding: dict[str, Any]) -> bool:
    return np.dtype(encoding.get("dtype", float)).kind in "iu"


def _repacked(variable: Any) -> Any:
    """The integers from which xarray unpacked a variable; None if it no longer consists of them."""
    import xarray

    if variable.dtype.kind != "f" or not _is_packed(variable.encoding):
        return None
    loaded = xarray.Variable(variable.dims, variable.values, variable.attrs, variable.encoding)
    with warnings.catch_warnings(action="ignore"), suppress(ValueError):
        packed = xarray.conventions.encode_cf_variable(loaded)
        if np.array_equal(_unpacked(packed), loaded.values, equal_nan=True):
            return packed
    return None


def _unpacked(variable: Any) -> Array:
    import xarray

    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    with warnings.catch_warnings(action="ignore"):
        return xarray.decode_cf(xarray.Dataset({"field": variable}), **options)["field"].values
