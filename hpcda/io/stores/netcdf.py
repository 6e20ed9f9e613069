"""A netCDF file, classic or netCDF-4, as a store."""

import math
import shutil
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import netCDF4
import numpy as np

from hpcda.arrays import PIECE, Array
from hpcda.io.netcdf import is_numeric, open_raw, reading
from hpcda.io.stores.netcdf_like import fill_like
from hpcda.io.stores.store import Key, Store, StoredVariable
from hpcda.io.truncation import require_whole

#: In place of an attribute's leading underscore. A name of another length would move the data.
_HIDDEN = "H"
#: A variable of fewer values is not worth the choice of a cache.
_SMALL = 1 << 14


class NetcdfStore(Store):
    """The root group of an open netCDF4 dataset."""

    def __init__(
        self, path: Path, dataset: Any, hidden: list[tuple[str, str]] | None = None
    ) -> None:
        """A copy has ``hidden``: the variables and attributes that are renamed until it closes."""
        self.path, self._dataset, self._is_copy = path, dataset, hidden is not None
        self.hidden = hidden or []
        self.dimensions = {name: len(each) for name, each in dataset.dimensions.items()}
        self.variables = {name: _Variable(self, each) for name, each in dataset.variables.items()}
        self.attributes = dataset.__dict__

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return head.startswith((b"CDF", b"\x89HDF"))

    @classmethod
    def open(cls, path: Path) -> Self:
        require_whole(path)
        with reading(path):
            return cls(path, open_raw(path))

    @classmethod
    def start_copy(cls, source: Path, target: Path, share: slice = slice(None)) -> None:
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)  # not its permissions: the input may be read-only

    @classmethod
    def open_copy(cls, source: Path, target: Path) -> Self:
        dataset = open_raw(target, "r+")
        if hidden := [(v.name, key) for v in dataset.variables.values() for key in _obstacles(v)]:
            with dataset:
                for name, key in hidden:
                    dataset[name].renameAttribute(key, _HIDDEN + key[1:])
            dataset = open_raw(target, "r+")  # the library reads them when it opens a file
        return cls(target, dataset, hidden)

    @classmethod
    def write_like(
        cls,
        source: Path,
        target: Path,
        replaced: Mapping[str, StoredVariable],
        dropped: Collection[str],
    ) -> None:
        with open_raw(source) as old, netCDF4.Dataset(target, "w", format=old.data_model) as new:
            fill_like(old, new, replaced, dropped)

    def close(self) -> None:
        with self.guard(), self._dataset as dataset:
            for name, key in self.hidden:
                dataset[name].renameAttribute(_HIDDEN + key[1:], key)

    def guard(self) -> AbstractContextManager[None]:
        """A failure of the library is the input's fault, unless this is a copy that we write."""
        return nullcontext() if self._is_copy else reading(self.path)


class _Variable(StoredVariable):
    def __init__(self, store: NetcdfStore, variable: Any) -> None:
        self._guard, self._variable, self.path = store.guard, variable, store.path
        self.name, self.dimensions = variable.name, variable.dimensions
        self.shape = tuple(store.dimensions[name] for name in self.dimensions)
        self._names = {_HIDDEN + key[1:]: key for name, key in store.hidden if name == self.name}
        plain = isinstance(variable.datatype, np.dtype)
        self.dtype = variable.dtype if plain else np.dtype(object)
        self._is_cached: bool | None = None

    @cached_property
    def attributes(self) -> dict[str, Any]:  # type: ignore[override]
        with self._guard():
            return {self._names.get(key, key): v for key, v in self._variable.__dict__.items()}

    def __getitem__(self, key: Key) -> Array:
        with self._guard():
            self._choose_cache(key)
            return np.asarray(self._variable[key])

    def __setitem__(self, key: Key, values: Array) -> None:
        # netCDF4 would round to the attribute least_significant_digit, and has no switch for that.
        vars(type(self._variable))["_has_lsd"].__set__(self._variable, False)
        self._choose_cache(key)
        self._variable[key] = values

    def set_attributes(self, attributes: Mapping[str, Any]) -> None:
        super().set_attributes(attributes)
        for key, value in attributes.items():
            if value is not None:
                self._variable.setncattr(key, value)
            elif key in self._variable.ncattrs():
                self._variable.delncattr(key)

    @cached_property
    def _chunks(self) -> tuple[int, ...] | None:
        chunks = self._variable.chunking()
        return tuple(chunks) if isinstance(chunks, list) else None

    @property
    def is_compressed(self) -> bool:
        return self._chunks is not None and any(self._variable.filters().values())

    def block(self, writing: bool) -> tuple[int, ...]:
        if self._chunks and (math.prod(self._chunks) <= PIECE or self.is_compressed):
            return self._chunks
        return (1,) * self.ndim

    def _choose_cache(self, key: Key) -> None:
        """Go without a cache for as long as only whole chunks are asked for.

        It would take memory and a copy, and would put off compression until the file is closed.
        """
        if self._is_cached or math.prod(self.shape) < _SMALL or self._chunks is None:
            return
        spans = [range(length)[part] for length, part in zip(self.shape, key, strict=True)]
        whole = all(
            span.start % chunk == 0 and (span.stop % chunk == 0 or span.stop == length)
            for span, chunk, length in zip(spans, self._chunks, self.shape, strict=True)
        )
        if whole and self._is_cached is None:
            self._variable.set_var_chunk_cache(1)
        elif not whole and self._is_cached is not None:
            self._variable.set_var_chunk_cache(netCDF4.get_chunk_cache()[0])
        self._is_cached = not whole

    def expect(self, extent: Mapping[str, int]) -> None:
        """Cache the compressed chunks that a piece touches, so that each is inflated once."""
        variable, chunks, self._is_cached = self._variable, self._chunks, True
        if chunks is None or not self.is_compressed:
            return
        count = math.prod(
            math.ceil(extent.get(name, 1) / size)
            for name, size in zip(self.dimensions, chunks, strict=True)
        )
        size = (count + 1) * math.prod(chunks) * self.dtype.itemsize
        if size > variable.get_var_chunk_cache()[0]:
            variable.set_var_chunk_cache(size, 10 * count + 1009)


def _obstacles(variable: Any) -> list[str]:
    """The attributes that would make the netCDF library round or refuse what is written."""
    found = [key for key in variable.ncattrs() if key.startswith("_Quantize")]
    if "_FillValue" in variable.ncattrs() and is_numeric(variable):
        fill = np.asarray(variable.getncattr("_FillValue"))
        if fill.size != 1 or fill.dtype.str[1:] != variable.dtype.str[1:]:
            found.append("_FillValue")
    return found
