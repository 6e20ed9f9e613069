"""A Zarr folder, of format 2 or 3, as a store. Dimensions and fill values follow xarray's use."""

import base64
import os
import shutil
import struct
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from hpcda.arrays import Array
from hpcda.errors import InputError
from hpcda.io.clock import EPOCH
from hpcda.io.extras import needs
from hpcda.io.stores.store import Key, Store, StoredVariable, plain_attributes


class ZarrStore(Store):
    """The arrays of the top group. Their own metadata are read, not a consolidated copy."""

    ending = ".zarr"
    in_blocks = True

    def __init__(self, path: Path, is_copy: bool = False) -> None:
        with needs("zarr", path):
            import zarr
            from zarr.storage import LocalStore
        self.path, self._is_copy, self.relabelled = path, is_copy, False
        with self.guard():
            # Not a string, which zarr would take for a URL if it held "::".
            self._folder = LocalStore(path, read_only=not is_copy)
            group = zarr.open(self._folder, mode="r+" if is_copy else "r", use_consolidated=False)
            if not isinstance(group, zarr.Group):
                raise InputError(f"{path}: is one Zarr array. Name the folder of its group.")
            self.attributes = plain_attributes(group.attrs)
            self.variables = {name: _Variable(self, name, a) for name, a in sorted(group.arrays())}
        self.dimensions = {}
        for variable in self.variables.values():
            for name, length in zip(variable.dimensions, variable.shape, strict=True):
                if self.dimensions.setdefault(name, length) != length:
                    raise InputError(
                        f"{path}: {variable.name} has {length} values along {name}, but another "
                        f"array has {self.dimensions[name]}. Write the store again, whole."
                    )

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return any(os.path.isfile(path / name) for name in ("zarr.json", ".zgroup", ".zarray"))

    @classmethod
    def open(cls, path: Path) -> Self:
        return cls(path)

    @classmethod
    def start_copy(cls, source: Path, target: Path, share: slice = slice(None)) -> None:
        def fail(error: OSError) -> None:
            raise error

        walk = os.walk(source, onerror=fail, followlinks=True)
        for path in sorted(Path(folder, name) for folder, _, names in walk for name in names)[
            share
        ]:
            copy = target / path.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)

    @classmethod
    def open_copy(cls, source: Path, target: Path) -> Self:
        return cls(target, is_copy=True)

    @classmethod
    def write_like(
        cls,
        source: Path,
        target: Path,
        replaced: Mapping[str, StoredVariable],
        dropped: Collection[str],
    ) -> None:
        import zarr
        from zarr.storage import LocalStore

        with cls(source) as old, warnings.catch_warnings(action="ignore"):
            like, folder = zarr.open_group(old._folder, mode="r"), LocalStore(target)
            version, attributes = like.metadata.zarr_format, dict(like.attrs)
            group = zarr.create_group(folder, zarr_format=version, attributes=attributes)
            for name, variable in old.variables.items():
                if name in replaced and isinstance(variable, _Variable):
                    variable.write_like(group, replaced[name])
                elif name not in dropped:
                    cls.start_copy(source / name, target / name)
            if like.metadata.consolidated_metadata:
                zarr.consolidate_metadata(folder)

    def close(self) -> None:
        if self.relabelled:
            import zarr

            with self.guard():
                if zarr.open_group(self._folder, mode="r").metadata.consolidated_metadata:
                    zarr.consolidate_metadata(self._folder)

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Each codec has exceptions of its own, so any is taken for a damaged store."""
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            if self._is_copy:
                raise RuntimeError(getattr(error, "strerror", None) or error) from None
            raise InputError(
                f"{self.path}: cannot be read as Zarr ({error}). Check that it was copied whole, "
                "and that xarray.open_zarr reads it."
            ) from None


class _Variable(StoredVariable):
    def __init__(self, store: ZarrStore, name: str, array: Any) -> None:
        self._store, self._array, self.path, self.name = store, array, store.path, name
        self.shape, self.dtype, given = array.shape, np.dtype(array.dtype), dict(array.attrs)
        named = given.pop("_ARRAY_DIMENSIONS", getattr(array.metadata, "dimension_names", None))
        named = named or ()
        self._is_labelled = len(named) == self.ndim and all(isinstance(n, str) for n in named)
        unnamed = (f"{name}_{axis}" for axis in range(self.ndim))
        self.dimensions = tuple(named if self._is_labelled else unnamed)
        if self.dtype.kind == "M":
            self.dtype = np.dtype(np.float64)
            given["units"] = EPOCH
        elif array.metadata.zarr_format == 2 and array.fill_value is not None:
            given.setdefault("_FillValue", array.fill_value)
        elif isinstance(fill := given.get("_FillValue"), str):
            with suppress(ValueError, struct.error):  # xarray writes the bytes of a double
                (given["_FillValue"],) = struct.unpack("<d", base64.b64decode(fill, validate=True))
        self.attributes = plain_attributes(given)

    def block(self, writing: bool) -> tuple[int, ...]:
        return (writing and self._array.shards) or self._array.chunks

    def __getitem__(self, key: Key) -> Array:
        if not self._is_labelled:
            raise InputError(
                f"{self.path}: {self.name} does not name its dimensions. Give it dimension_names "
                "(Zarr 3) or the attribute _ARRAY_DIMENSIONS (Zarr 2), as xarray does."
            )
        with self._store.guard():
            values = np.asarray(self._array[key])
        if values.dtype.kind == "M":
            return np.asarray((values - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        return values

    def __setitem__(self, key: Key, values: Array) -> None:
        if self._array.dtype.kind == "M":
            values = np.rint(values).astype(np.int64).astype("datetime64[s]")
        with self._store.guard():
            self._array[key] = values

    def write_like(self, group: Any, values: StoredVariable) -> None:
        """Add to ``group`` an array with the chunks and the compression of this one."""
        old, attributes = self._array, dict(values.attributes)
        del attributes["_FillValue"]  # NaN marks what is missing
        labels: dict[str, Any] = {"dimension_names": self.dimensions, "shards": old.shards}
        if old.metadata.zarr_format == 2:
            attributes["_ARRAY_DIMENSIONS"], labels = list(self.dimensions), {}
        new = group.create_array(
            self.name,
            shape=self.shape,
            dtype=values.dtype,
            chunks=old.chunks,
            compressors=old.compressors,
            fill_value=np.nan,
            attributes=attributes,
            **labels,
        )
        for key in values.keys():  # noqa: SIM118
            new[key] = values[key]

    def set_attributes(self, attributes: Mapping[str, Any]) -> None:
        super().set_attributes(attributes)
        with self._store.guard():
            self._array.attrs.update({k: np.asarray(v).tolist() for k, v in attributes.items()})
        self._store.relabelled = True
