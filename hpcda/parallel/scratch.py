"""A rank's largest arrays: in memory that it can give back, or else in scratch files."""

import itertools
import math
import mmap
import os
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Array, Ints
from hpcda.errors import RunError

#: Values between the members of an array. A large power of two apart, they would crowd the cache.
_GAP = 1104
#: The size of the system's large pages, in which memory is given back.
_PAGE = 2 << 20


class Pages:
    """An ``array`` (members, ...) whose memory can be given back member by member."""

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        length = math.prod(shape[1:])
        self._stride = (length + _GAP) * np.dtype(dtype).itemsize
        try:
            self._map = mmap.mmap(-1, shape[0] * self._stride, mmap.MAP_PRIVATE)
        except OSError:
            raise MemoryError from None
        with suppress(AttributeError, OSError):  # not every system has large pages
            self._map.madvise(mmap.MADV_HUGEPAGE)
        padded = np.frombuffer(self._map, dtype).reshape(shape[0], -1)
        self.array: Array = padded[:, :length].reshape(shape)

    def release(self, members: range) -> None:
        """Give up some members, whose values are arbitrary from then on."""
        start, length = _whole_pages(members, self._stride)
        if length:
            self._map.madvise(mmap.MADV_DONTNEED, start, length)


class ScratchArray:
    """An array (..., ny, nx) in a file that has no name, and so goes when the process does.

    It takes a slice or an array of indices for each axis, and applies them independently. It is
    read and written by system calls: the pages of a mapped file would count as the rank's memory.
    """

    def __init__(self, shape: tuple[int, ...], dtype: Any, folder: Path) -> None:
        self.shape, self.dtype, self._folder = shape, np.dtype(dtype), folder
        size = math.prod(shape) * self.dtype.itemsize
        try:
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            if size and hasattr(os, "posix_fallocate"):  # a full disk shows now, before any work
                os.posix_fallocate(self._file.fileno(), 0, size)
            self._file.truncate(size)
        except OSError as error:
            raise self._failure(error) from None

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        *leading, y, x = self._indices(key)
        shape = (*map(len, leading), len(y), len(x))
        if not math.prod(shape):
            return np.empty(shape, self.dtype)
        first, count, inner = self._stretch(y, x)
        values = self._read(self._planes(leading), first, count)
        return (values if inner is None else values[:, inner]).reshape(shape)

    def __setitem__(self, key: tuple[Any, ...], values: Array) -> None:
        *leading, y, x = self._indices(key)
        if values.size:
            planes, (first, count, inner) = self._planes(leading), self._stretch(y, x)
            values = values.reshape(len(planes), -1)
            if inner is not None:
                values, given = self._read(planes, first, count), values
                values[:, inner] = given
            self._move(os.pwritev, planes, first, np.ascontiguousarray(values, self.dtype))

    def release(self, members: range) -> None:
        """Give up a range of the first axis, so that the system need not store it any longer."""
        start, length = _whole_pages(members, math.prod(self.shape[1:]) * self.dtype.itemsize)
        if length:
            with (
                suppress(AttributeError, OSError),  # not every file system can make holes
                mmap.mmap(self._file.fileno(), length, offset=start) as stretch,
            ):
                stretch.madvise(mmap.MADV_REMOVE)

    def _indices(self, key: tuple[Any, ...]) -> list[Ints]:
        parts = itertools.zip_longest(self.shape, key, fillvalue=slice(None))
        return [np.arange(length)[part].ravel() for length, part in parts]  # type: ignore[arg-type]

    def _planes(self, leading: list[Ints]) -> Ints:
        return np.ravel(np.ravel_multi_index(np.ix_(*leading), self.shape[:-2]))

    def _stretch(self, y: Ints, x: Ints) -> tuple[int, int, Ints | None]:
        """The start and length of what covers them in a plane; their places, unless it is all."""
        nx = self.shape[-1]
        if (np.diff(y) == 1).all() and (np.diff(x) == 1).all() and (len(y) == 1 or len(x) == nx):
            return int(y[0] * nx + x[0]), len(y) * len(x), None
        places = (y[:, None] * nx + x).ravel()
        return int(places.min()), int(np.ptp(places)) + 1, places - places.min()

    def _read(self, planes: Ints, first: int, count: int) -> Array:
        values = np.empty((len(planes), count), self.dtype)
        self._move(os.preadv, planes, first, values)
        return values

    def _move(self, call: Any, planes: Ints, first: int, values: Array) -> None:
        offsets = (planes * math.prod(self.shape[-2:]) + first) * self.dtype.itemsize
        descriptor = self._file.fileno()
        try:
            for offset, row in zip(offsets.tolist(), values.view(np.uint8), strict=True):
                done = 0
                while done < len(row):
                    if not (moved := call(descriptor, [row[done:]], offset + done)):
                        raise OSError("it ends early")
                    done += moved
        except OSError as error:
            raise self._failure(error) from None

    def _failure(self, error: OSError) -> RunError:
        size = math.prod(self.shape) * self.dtype.itemsize / 2**20
        return RunError(
            f"{self._folder}: cannot keep a scratch file of {size:,.0f} MB "
            f"({error.strerror or error}). Make free space there, choose another "
            "resources.scratch, or give each rank more memory."
        )


def _whole_pages(members: range, size: int) -> tuple[int, int]:
    """The start and the length of the pages that lie within members of ``size`` bytes."""
    start = -(-members.start * size // _PAGE) * _PAGE
    return start, max(0, members.stop * size // _PAGE * _PAGE - start)


#: An array in memory or in a scratch file.
Storage = Array | ScratchArray
