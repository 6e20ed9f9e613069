"""Give the text inside a compressed file or a spreadsheet, without writing it anywhere."""

import bz2
import csv
import datetime
import functools
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from hpcda.errors import InputError
from hpcda.io.extras import needs

_CHUNK = 1 << 16
#: By the start of a file: its compression, the program that undoes that, and how to open it.
_COMPRESSED: dict[bytes, tuple[str, str, Callable[..., Any]]] = {
    rb"\x1f\x8b": ("gzip", "gunzip", gzip.open),
    rb"BZh[1-9](?:1AY|\x17rE)": ("bzip2", "bunzip2", bz2.open),
    rb"\xfd7zXZ": ("xz", "unxz", lzma.open),
}


class Unpacked:
    """Bytes that can only be produced from the start. Reading forward costs nothing extra."""

    def __init__(self, chunks: Callable[[], Iterator[bytes]]) -> None:
        self._restart = chunks
        self._chunks: Iterator[bytes] | None = None
        self._start, self._held = 0, bytearray()

    def read(self, start: int, size: int) -> bytes:
        chunks, self._chunks = self._chunks, None  # so that a failure is met again
        if chunks is None or start < self._start:
            chunks, self._start, self._held = self._restart(), 0, bytearray()
        while True:
            passed = min(start - self._start, len(self._held))
            del self._held[:passed]
            self._start += passed
            if len(self._held) >= size or (chunk := next(chunks, None)) is None:
                break
            self._held += chunk
        self._chunks = chunks
        return bytes(self._held[:size])


def compression(head: bytes) -> tuple[str, str, Callable[..., Any]] | None:
    """The entry of ``_COMPRESSED`` for a file that starts with ``head``."""
    return next((entry for start, entry in _COMPRESSED.items() if re.match(start, head)), None)


def is_workbook(path: Path, head: bytes) -> bool:
    """Whether a file is an xlsx workbook."""
    if head.startswith(b"PK\x03\x04"):
        damage = (zipfile.BadZipFile, NotImplementedError, ValueError, OSError)
        with suppress(*damage), zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    return False


def unpacked(path: Path, head: bytes, sheet: str | None = None) -> Unpacked | None:
    """The content of a compressed file, or a workbook's sheet as CSV; None for any other file."""
    if not (compression(head) or is_workbook(path, head)):
        return None
    status = path.stat()
    return _reader(path, head, sheet, (status.st_ino, status.st_size, status.st_ctime_ns))


@functools.lru_cache(maxsize=1)
def _reader(path: Path, head: bytes, sheet: str | None, version: object) -> Unpacked:
    """Open a file's unpacked content. The last stays open, since its blocks are read in turn."""
    if entry := compression(head):
        return Unpacked(lambda: _decompressed(path, entry[0], entry[2]))
    return Unpacked(lambda: _as_csv(path, sheet))


def _decompressed(path: Path, name: str, opener: Callable[..., Any]) -> Iterator[bytes]:
    try:
        with opener(path) as file:
            while chunk := file.read(_CHUNK):
                yield chunk
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        raise InputError(
            f"{path}: is a {name} file that is cut short or damaged. Copy it again."
        ) from None


def _as_csv(path: Path, sheet: str | None) -> Iterator[bytes]:
    """One line for each row, so that a message's line is the row's number."""
    text, width = io.StringIO(), 0
    writer = csv.writer(text, lineterminator="\n")
    for row in _rows(path, sheet):
        cells = [_cell(each) for each in row]
        width = max([width, *(at + 1 for at, cell in enumerate(cells) if cell)])
        writer.writerow((cells + [""] * width)[:width] if any(cells) else [])
        if text.tell() > _CHUNK:
            yield text.getvalue().encode(errors="replace")
            text.seek(0)
            text.truncate()
    yield text.getvalue().encode(errors="replace")


def _rows(path: Path, sheet: str | None) -> Iterator[tuple[Any, ...]]:
    with needs("xlsx", path):
        import openpyxl
    try:
        with open(path, "rb") as file:  # given a path, the library would judge by its ending
            with warnings.catch_warnings(action="ignore"):  # of styles and extensions
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            with closing(book):
                for each in book.worksheets:
                    each.reset_dimensions()  # some programs state them wrongly
                yield from _choose(path, book.worksheets, sheet).iter_rows(values_only=True)
    except InputError:
        raise
    except Exception as error:  # the library passes on whatever its parsers raise
        raise InputError(
            f"{path}: cannot be read as a workbook ({str(error)[:100]}). Save it again, or as CSV."
        ) from None


def _choose(path: Path, sheets: list[Any], name: str | None) -> Any:
    def has_numbers(sheet: Any) -> bool:
        """A sheet of notes has none, not even as text."""
        cells = (_cell(cell) for row in sheet.iter_rows(values_only=True) for cell in row)
        return any(re.fullmatch(r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?", cell) for cell in cells)

    if name is None:
        found = [s for s in sheets if s.sheet_state == "visible" and has_numbers(s)] or sheets[:1]
    else:
        found = [s for s in sheets if s.title.strip().casefold() == name.strip().casefold()]
    if len(found) != 1:
        titles = [each.title for each in found or sheets]
        raise InputError(
            f'{path}: has the sheets {", ".join(titles)}. Name one, as in sheet = "{titles[0]}".'
        )
    return found[0]


def _cell(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()  # perhaps beside a time of day
    if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", repr(value)):
        return f"{value!r}0"  # which cannot be taken for thousands
    return "" if value is None else " ".join(str(value).replace("\0", "").split())
