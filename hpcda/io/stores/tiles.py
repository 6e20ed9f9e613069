"""A member that has one file for each tile, as one store with a dimension that counts the tiles.

Such a member's path keeps ``{tile}`` where the files' names have a number, from 1.
"""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from hpcda.arrays import Array
from hpcda.errors import InputError
from hpcda.io.attributes import text
from hpcda.io.axes import role
from hpcda.io.patterns import matches, natural
from hpcda.io.stores.store import Key, Store, StoredVariable

MARK = "{tile}"
#: The dimension that counts the tiles.
TILE = "tile"
_NUMBERED = re.compile(r"(?i)(?<![a-z])(tile[_-]?)([1-9][0-9]*)")
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "units")


def is_tiled(path: Path) -> bool:
    return MARK in str(path)


def tile_path(path: Path, number: int) -> Path:
    """The file of one tile, counted from 1."""
    return Path(str(path).replace(MARK, str(number)))


def on_disk(path: Path, like: Path | None = None) -> list[Path]:
    """The files of a member: the path itself, or one for each tile.

    For a member that is yet to be written, ``like`` is one that has as many tiles.
    """
    if not is_tiled(path):
        return [path]
    count = 0
    while os.path.lexists(tile_path(like or path, count + 1)):
        count += 1
    return [tile_path(path, number + 1) for number in range(count)]


def all_on_disk(paths: Iterable[Path]) -> list[Path]:
    return [file for path in paths for file in on_disk(path)]


def tiled_matches(pattern: Path) -> list[Path]:
    """The members that fit a pattern with ``{tile}`` in it, in natural order."""
    members: dict[str, set[int]] = {}
    for number in range(1, 10):
        for found in matches(tile_path(pattern, number)):
            members.setdefault(_with_mark(pattern, found, number), set()).add(number)
    for member, numbers in members.items():
        _require_all(Path(member), numbers)
    return [Path(member) for member in sorted(members, key=natural)]


def _with_mark(pattern: Path, found: Path, number: int) -> str:
    """Put ``{tile}`` back into the name of a file that matched ``pattern``."""
    if found == tile_path(pattern, number):
        return str(pattern)
    wild = r"\*\*/|\*|\?|\[[^]]*\]"
    pieces = [".*".join(map(re.escape, re.split(wild, each))) for each in str(pattern).split(MARK)]
    match = re.fullmatch(str(number).join(f"({piece})" for piece in pieces), str(found))
    if match is None:
        raise InputError(f"{found}: the place of {MARK} in this name is unclear. List the members.")
    return MARK.join(match.groups())


def _require_all(member: Path, numbers: set[int]) -> None:
    if lacking := sorted(set(range(1, max(numbers))) - numbers):
        raise InputError(
            f"{tile_path(member, lacking[0])}: is missing, though tile {max(numbers)} is there. "
            f"{MARK} counts from 1; to take one tile alone, write its number in its place."
        )


def group_tiles(files: Sequence[Path]) -> list[Path]:
    """Make one member of the files whose names differ only in ``tile1``, ``tile2`` and so on."""
    folder = os.path.commonpath([os.path.abspath(path.parent) for path in files])
    names = [os.path.relpath(path, folder) for path in files]
    numbers = [{int(number) for _, number in _NUMBERED.findall(name)} for name in names]
    if len(set().union(*numbers)) < 2:
        return list(files)
    members: dict[Path, set[int]] = {}
    for path, name, own in zip(files, names, numbers, strict=True):
        member = Path(folder, _NUMBERED.sub(rf"\1{MARK}", name)) if len(own) == 1 else path
        members.setdefault(member, set()).update(own)
    for member, own in members.items():
        if is_tiled(member) and own != set(range(1, len(on_disk(member)) + 1)):
            raise InputError(
                f"{tile_path(member, min(own))}: is a tile, and different tiles are not members of "
                f"one ensemble. Name all the tiles of every member, from 1, with {MARK} in place "
                "of the number; or name the same tile of every member."
            )
    return list(members)


def _format_of(path: Path) -> type[Store]:
    from hpcda.io.stores.formats import format_of  # which lists this store

    return format_of(path)


class TiledStore(Store):
    """The tiles of one member. ``parts`` are the stores of their files."""

    title = "tiles"

    def __init__(self, path: Path, parts: Sequence[Store]) -> None:
        self.path, self.parts, first = path, parts, parts[0]
        if TILE in first.dimensions:
            raise InputError(f"{first.path}: has a dimension {TILE!r} of its own. Rename it.")
        for part in parts:
            for name, length in first.dimensions.items():
                if part.dimensions.get(name, length) != length:
                    raise InputError(
                        f"{part.path}: {name} has length {part.dimensions[name]}, but {length} in "
                        f"{first.path.name}. Tiles must have one size. Analyse a nest on its own, "
                        "and keep its files in another folder."
                    )
            if lacking := sorted(set(first.variables) - set(part.variables)):
                raise InputError(
                    f"{part.path}: has no variable {lacking[0]!r}, which {first.path.name} has. "
                    "Every tile needs the same variables."
                )
        self.dimensions, self.attributes = {TILE: len(parts), **first.dimensions}, first.attributes
        self.variables = {
            name: _Variable(path, [part.variables[name] for part in parts])
            for name in first.variables
        }

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return is_tiled(path)

    @classmethod
    def open(cls, path: Path) -> Self:
        files = on_disk(path) or [tile_path(path, 1)]  # which then says that it is missing
        return cls._of(path, files, lambda _, file: _format_of(file).open(file))

    @classmethod
    def start_copy(cls, source: Path, target: Path, share: slice = slice(None)) -> None:
        for file, copy in zip(on_disk(source), on_disk(target, source), strict=True):
            _format_of(file).start_copy(file, copy)

    @classmethod
    def open_copy(cls, source: Path, target: Path) -> Self:
        def open_one(number: int, file: Path) -> Store:
            return _format_of(file).open_copy(file, tile_path(target, number))

        return cls._of(target, on_disk(source), open_one)

    @classmethod
    def finish_copy(cls, source: Path, target: Path) -> None:
        for file, copy in zip(on_disk(source), on_disk(target, source), strict=True):
            _format_of(file).finish_copy(file, copy)

    @classmethod
    def _of(cls, path: Path, files: list[Path], open_one: Callable[[int, Path], Store]) -> Self:
        with ExitStack() as stack:
            parts = [stack.enter_context(open_one(n, file)) for n, file in enumerate(files, 1)]
            store = cls(path, parts)
            stack.pop_all()
        return store

    def close(self) -> None:
        with ExitStack() as stack:
            for part in self.parts:
                stack.callback(part.close)


class _Variable(StoredVariable):
    """A variable of all tiles. An axis or a date that they share gains no dimension."""

    def __init__(self, path: Path, parts: list[StoredVariable]) -> None:
        self.path, self.name, self.dtype, self._parts = path, parts[0].name, parts[0].dtype, parts

    @cached_property
    def _is_shared(self) -> bool:
        first = self._parts[0]
        if not first.is_numeric or sum(length > 1 for length in first.shape) > 1:
            return not first.is_numeric
        values = first.whole()
        for part in self._parts[1:]:
            if not np.array_equal(values, part.whole(), equal_nan=True):
                if role(first) == "time":
                    raise InputError(
                        f"{part.path}: {self.name} differs from that in {first.path.name}. All "
                        "tiles of a member must be of one date."
                    )
                return False
        return True

    @cached_property
    def dimensions(self) -> tuple[str, ...]:  # type: ignore[override]
        return (TILE,) * (not self._is_shared) + self._parts[0].dimensions

    @cached_property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (len(self._parts),) * (not self._is_shared) + self._parts[0].shape

    @cached_property
    def attributes(self) -> dict[str, Any]:  # type: ignore[override]
        return dict(self._parts[0].attributes)

    @cached_property
    def _alike(self) -> list[StoredVariable]:
        """The parts, once it is known that a stored number means the same in all of them."""
        first = self._parts[0]
        for part in self._parts:
            unlike = [key for key in _PACKING if text(part, key) != text(first, key)]
            unlike += ["layout"] * (part.dimensions != first.dimensions or part.dtype != self.dtype)
            if unlike:
                raise InputError(
                    f"{part.path}: {self.name} has another {unlike[0]} than in {first.path.name}. "
                    "Store it in the same way in all tiles, unpacked if need be."
                )
        return self._parts

    def __getitem__(self, key: Key) -> Array:
        if self._is_shared:
            return self._parts[0][key]
        return np.stack([part[key[1:]] for part in self._alike[key[0]]])

    def __setitem__(self, key: Key, values: Array) -> None:
        if self._is_shared:
            for part in self._parts:
                part[key] = values
        else:
            for part, own in zip(self._alike[key[0]], values, strict=True):
                part[key[1:]] = own

    def set_attributes(self, attributes: Mapping[str, Any]) -> None:
        super().set_attributes(attributes)
        for part in self._parts:
            part.set_attributes(attributes)

    @property
    def is_compressed(self) -> bool:
        return self._parts[0].is_compressed

    def block(self, writing: bool) -> tuple[int, ...]:
        return (1,) * (not self._is_shared) + self._parts[0].block(writing)

    def expect(self, extent: Mapping[str, int]) -> None:
        for part in self._parts:
            part.expect(extent)
