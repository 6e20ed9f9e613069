"""A GRIB file as a store. A field is decoded only when its values are asked for.

Changed fields differ in length from the old ones, so they cannot be written in place. Each rank
puts those that it has encoded in a file of its own, and one rank joins them with the rest.
"""

import itertools
import os
import shutil
import struct
import tempfile
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from hpcda.arrays import Array, Floats
from hpcda.errors import InputError
from hpcda.io.extras import needs
from hpcda.io.stores.grib import codes
from hpcda.io.stores.grib.layout import FROM_LOGARITHM, Coordinate, Stack, layout_of
from hpcda.io.stores.grib.messages import START, Extent, locate, with_fields
from hpcda.io.stores.store import Key, Store, StoredVariable

#: Before each changed field in a rank's file: its place in the source, and its length.
_RECORD = struct.Struct("<QQ")


class GribStore(Store):
    ending = ".grib"
    in_blocks = True
    changes_in_place = False

    def __init__(self, source: Path, target: Path | None = None) -> None:
        with needs("grib", source):
            import eccodes  # noqa: F401
        self.path, self._target, self._files = source, target, ExitStack()
        with self._reading("its list of fields"):
            self._layout = layout = layout_of(source)
            self._file = self._files.enter_context(open(source, "rb"))  # noqa: SIM115
        self._changes: BinaryIO | None = None
        self._changed: dict[int, Extent] = {}
        self.dimensions, self.attributes = dict(layout.dimensions), {}
        self.variables = {n: _Coordinate(self, n, c) for n, c in layout.coordinates.items()}
        self.variables |= {n: _Fields(self, n, stack) for n, stack in layout.stacks.items()}

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        # A bulletin's heading or a Fortran record's length may come first, but not an archive's.
        return START.search(head[:500]) is not None and not head.startswith((b"PK", b"\x1f\x8b"))

    @classmethod
    def open(cls, path: Path) -> Self:
        return cls(path)

    @classmethod
    def start_copy(cls, source: Path, target: Path, share: slice = slice(None)) -> None:
        _pending(target).mkdir(parents=True, exist_ok=True)

    @classmethod
    def open_copy(cls, source: Path, target: Path) -> Self:
        return cls(source, target)

    @classmethod
    def finish_copy(cls, source: Path, target: Path) -> None:
        changes = dict(change for path in _pending(target).iterdir() for change in _records(path))
        with open(source, "rb") as old, open(target, "wb") as new:
            messages, done = defaultdict(list), 0
            for place, location in enumerate(list(locate(source, old))):
                messages[location.message].append((place, location))
            for message, fields in messages.items():
                if changed := {f.place: _fetch(*changes[p]) for p, f in fields if p in changes}:
                    _copy(old, new, done, message.start)
                    new.write(with_fields(old, [location for _, location in fields], changed))
                    done = sum(message)
            _copy(old, new, done, old.seek(0, os.SEEK_END))
        shutil.rmtree(_pending(target))

    @classmethod
    def write_like(
        cls,
        source: Path,
        target: Path,
        replaced: Mapping[str, StoredVariable],
        dropped: Collection[str],
    ) -> None:
        with cls(source) as old, open(target, "wb") as new:
            stacks = old._layout.stacks
            places = {
                int(place): (name, at)
                for name in replaced.keys() - {FROM_LOGARITHM}
                for at, place in np.ndenumerate(stacks[name].fields)
                if place >= 0
            }
            for place, (name, at) in sorted(places.items()):
                scanning = stacks[name].scanning
                key = (*(slice(i, i + 1) for i in at), *map(slice, scanning.shape))
                values = scanning.flat(replaced[name][key].reshape(scanning.shape)).astype(float)
                message = old.message(place)
                is_empty = np.isnan(values).all()
                new.write(message if is_empty else codes.encoded(message, 0 * values, values))

    def close(self) -> None:
        self._files.close()

    @contextmanager
    def field(self, place: int) -> Iterator[codes.Handle]:
        """One field as it is now, by its place in the file."""
        with self._reading(f"field {place + 1}"), codes.opened(self.message(place)) as handle:
            yield handle

    def message(self, place: int) -> bytes:
        if self._changes and place in self._changed:
            return self._changed[place].read(self._changes)
        return self._layout.locations[place].read(self._file)

    def replace(self, place: int, message: bytes) -> None:
        assert self._target is not None
        if self._changes is None:
            descriptor, _ = tempfile.mkstemp(dir=_pending(self._target))
            self._changes = self._files.enter_context(os.fdopen(descriptor, "w+b"))
        start = self._changes.seek(0, os.SEEK_END) + _RECORD.size
        self._changes.write(_RECORD.pack(place, len(message)) + message)
        self._changed[place] = Extent(start, len(message))

    @contextmanager
    def _reading(self, what: str) -> Iterator[None]:
        try:
            yield
        except (OSError, codes.Unreadable) as error:
            raise InputError(
                f"{self.path}: {what} cannot be read as GRIB ({error}). Check the file with "
                "grib_ls, and copy it again if it is damaged."
            ) from None


class _Variable(StoredVariable):
    def __init__(self, store: GribStore, name: str, about: Coordinate | Stack, dtype: Any) -> None:
        self._store, self.path, self.name, self.dtype = store, store.path, name, np.dtype(dtype)
        self.dimensions, self.attributes = about.dimensions, dict(about.attributes)
        self.shape = tuple(store.dimensions[name] for name in self.dimensions)

    def __setitem__(self, key: Key, values: Array) -> None:
        raise RuntimeError(f"{self.name} is no field of the GRIB file")


class _Coordinate(_Variable):
    def __init__(self, store: GribStore, name: str, about: Coordinate) -> None:
        super().__init__(store, name, about, getattr(about.values, "dtype", np.float64))
        self._values, self._source = about.values, about.source

    def __getitem__(self, key: Key) -> Array:
        if self._values is None:
            assert self._source is not None
            with self._store.field(self._source[0]) as handle:
                if problem := codes.obstacle(handle):
                    raise InputError(f"{self.path}: field {self._source[0] + 1} {problem}.")
                self._values = codes.positions(handle, *self._source[1:])
        return np.array(self._values[key])


class _Fields(_Variable):
    """In single precision, as cfgrib gives them, unless they are packed more finely than that."""

    def __init__(self, store: GribStore, name: str, stack: Stack) -> None:
        super().__init__(store, name, stack, np.float64 if stack.double else np.float32)
        self._fields, self._scanning, self._problem = stack.fields, stack.scanning, stack.problem

    def block(self, writing: bool) -> tuple[int, ...]:
        return (1,) * self._fields.ndim + self._scanning.shape

    def __getitem__(self, key: Key) -> Array:
        if self._problem:
            raise InputError(f"{self.path}: {self.name} {self._problem}.")
        shape = [len(range(length)[part]) for length, part in zip(self.shape, key, strict=True)]
        values = np.full(shape, np.nan, self.dtype)
        for at, place in self._within(key):
            values[at] = self._decoded(place)[key[self._fields.ndim :]]
        return np.exp(values) if self.name == FROM_LOGARITHM else values

    def __setitem__(self, key: Key, values: Array) -> None:
        if self.name == FROM_LOGARITHM:
            super().__setitem__(key, values)
        for at, place in self._within(key):
            old = self._decoded(place)
            new = old.copy()
            part = new[key[self._fields.ndim :]]
            changed = (part.astype(self.dtype) != values[at]) & ~np.isnan(values[at] + part)
            if changed.any():
                np.copyto(part, values[at], where=changed)
                flat = (self._scanning.flat(each) for each in (old, new))
                self._store.replace(place, codes.encoded(self._store.message(place), *flat))

    def _within(self, key: Key) -> Iterator[tuple[tuple[int, ...], int]]:
        """The fields of a hyperslab: where each is in it, and in the file."""
        fields = np.asarray(self._fields[key[: self._fields.ndim]])
        for at in itertools.product(*map(range, fields.shape)):
            if fields[at] >= 0:
                yield at, int(fields[at])

    def _decoded(self, place: int) -> Floats:
        with self._store.field(place) as handle:
            return self._scanning.shaped(handle.values())


def _pending(target: Path) -> Path:
    """The folder in which changed fields wait."""
    return target.with_name(f".{target.name}.fields")


def _records(path: Path) -> Iterator[tuple[int, tuple[Path, Extent]]]:
    with open(path, "rb") as file:
        while head := file.read(_RECORD.size):
            place, length = _RECORD.unpack(head)
            yield place, (path, Extent(file.tell(), length))
            file.seek(length, os.SEEK_CUR)


def _fetch(path: Path, extent: Extent) -> bytes:
    with open(path, "rb") as file:
        return extent.read(file)


def _copy(old: BinaryIO, new: BinaryIO, start: int, stop: int) -> None:
    for at in range(start, stop, 1 << 22):
        new.write(Extent(at, min(1 << 22, stop - at)).read(old))
