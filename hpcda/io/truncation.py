"""Detect a classic netCDF file that is cut short, from the size that its header promises."""

import math
import os
import struct
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from hpcda.errors import InputError
from hpcda.io.netcdf import reading

#: Bytes in each of the classic formats' types, by type number from 1.
_TYPE_SIZES = (1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def require_whole(path: Path) -> None:
    """Refuse a classic-format file that is cut short: the library would read zeros from it."""
    with reading(path):
        status = os.stat(path)
    _require_whole(path, status.st_ino, status.st_size, status.st_ctime_ns)


@lru_cache(maxsize=1 << 12)  # a member is opened several times
def _require_whole(path: Path, *version: int) -> None:
    with reading(path), open(path, "rb") as stream:
        magic = stream.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return
        size = os.fstat(stream.fileno()).st_size
        try:
            whole = size >= _Header(stream, magic[3]).data_end()
        except (struct.error, IndexError, OverflowError, ValueError):
            whole = False
    if not whole:
        raise InputError(
            f"{path}: the file is cut short; its header promises more than its {size} bytes. "
            "Copy it again, or rerun the model that wrote it."
        )


class _Header:
    """Walks the header of the classic, 64-bit offset and 64-bit data formats."""

    def __init__(self, stream: BinaryIO, version: int) -> None:
        self.stream = stream
        self.count_code = ">Q" if version == 5 else ">I"
        self.offset_code = ">I" if version == 1 else ">Q"

    def data_end(self) -> int:
        """The offset just past the last value."""
        records = self._number()
        lengths = [self._number() for _ in self._named_items()]
        self._skip_attributes()
        end, by_record = 0, []
        for _ in self._named_items():
            shape = [lengths[self._number()] for _ in range(self._number())]
            self._skip_attributes()
            size = _TYPE_SIZES[self._number(">I") - 1] * math.prod(n for n in shape if n)
            self._number()
            begin = self._number(self.offset_code)
            if shape[:1] == [0]:
                by_record.append((begin, size))
            else:
                end = max(end, begin + size)
        if by_record and 0 < records < 2**32 - 1:  # all ones: a stream of unknown length
            padded = len(by_record) > 1
            stride = sum(size + padded * (-size % 4) for _, size in by_record)
            end = max(end, (records - 1) * stride + max(map(sum, by_record)))
        return end

    def _number(self, code: str = "") -> int:
        code = code or self.count_code
        return struct.unpack(code, self.stream.read(struct.calcsize(code)))[0]

    def _skip(self, size: int) -> None:
        self.stream.seek(size + -size % 4, os.SEEK_CUR)

    def _named_items(self) -> Iterator[None]:
        self._number(">I")
        for _ in range(self._number()):
            self._skip(self._number())
            yield

    def _skip_attributes(self) -> None:
        for _ in self._named_items():
            self._skip(_TYPE_SIZES[self._number(">I") - 1] * self._number())
