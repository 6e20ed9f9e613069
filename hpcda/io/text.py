"""The one place that decodes users' text: byte-order marks, UTF-16, code pages and line ends."""

import codecs
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from hpcda.errors import InputError
from hpcda.io.unpacking import unpacked

#: Bytes of a file that are decoded and parsed at once.
BLOCK = 1 << 20
LONGEST_LINE = 1 << 24

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_NOT_TEXT = {
    b"\x1f\x8b": "is compressed with gzip. Unpack it with gunzip",
    b"BZh9": "is compressed with bzip2. Unpack it with bunzip2",
    b"\xfd7zXZ": "is compressed with xz. Unpack it with unxz",
    b"PK\x03\x04": "is a zip archive or a spreadsheet. Unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "is an Excel workbook. Save the sheet as CSV",
    b"{\\rtf": "is rich text. Save it as plain text",
    b"PAR1": "is a Parquet file. Convert it to CSV or netCDF",
}


def _as_cp1252(error: Any) -> tuple[str, int]:
    """Decode as Windows-1252 just the bytes that are not UTF-8, leaving the others intact."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("hpcda-cp1252", _as_cp1252)


@dataclass(frozen=True)
class Block:
    """Whole lines of a file, which any rank can read without the lines before them."""

    path: Path
    encoding: str
    start: int  #: in bytes of the file, once it is unpacked
    stop: int
    line: int  #: the number of its first line, from 1
    sheet: str | None = None  #: of a workbook

    def read(self) -> bytes:
        """The lines in UTF-8, parted by LF."""
        with _content(self.path, self.sheet) as read:
            return self.decode(read(self.start, self.stop - self.start))

    def decode(self, raw: bytes) -> bytes:
        if self.encoding != "utf-8":
            try:
                raw = raw.decode(self.encoding).encode()
            except UnicodeError:
                raise InputError(
                    f"{self.path} is cut short or is not valid {self.encoding.upper()} after "
                    f"line {self.line}. Save it again as UTF-8."
                ) from None
        elif not raw.isascii():
            raw = raw.decode("utf-8", "hpcda-cp1252").encode()
        if b"\r" in raw:
            raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not raw.isascii():  # files that were joined keep their marks
            raw = raw.replace(codecs.BOM_UTF8, b"")
        raw = raw.removesuffix(b"\x1a")  # the end-of-file mark of DOS
        if b"\0" in raw:
            line = self.line + raw.count(b"\n", 0, raw.index(b"\0"))
            raise InputError(
                f"{self.path}, line {line}: holds zero bytes, so the file is damaged or in a "
                "binary format that hpcda does not read. Save it as plain text."
            )
        return raw


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """A user's file, open for reading bytes."""
    try:
        with open(path, "rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


@contextmanager
def _content(path: Path, sheet: str | None) -> Iterator[Callable[[int, int], bytes]]:
    """A function of a start and a size, which reads a file's bytes or the text packed in them."""
    with opened(path) as file:

        def read(start: int, size: int) -> bytes:
            file.seek(start)
            return file.read(size)

        inside = unpacked(path, read(0, 16), sheet)
        yield inside.read if inside else read


def blocks(
    path: Path, cut: Callable[[bytes], int] = len, size: int | None = None, sheet: str | None = None
) -> Iterator[tuple[Block, bytes]]:
    """The file in blocks, each with its text. Where they fall depends on the file alone.

    ``cut`` gets a run of lines and returns how many of its bytes form whole records. A compressed
    file is unpacked, and a workbook's ``sheet`` is given as CSV.
    """
    with _content(path, sheet) as read:
        encoding, start = _encoding(path, read(0, 4096))
        line, wanted = 1, (step := size or BLOCK)
        while raw := read(start, wanted + 1):
            last, raw = len(raw) <= wanted, raw[:wanted]
            length = len(raw) if last else _whole_lines(raw, encoding)
            text = Block(path, encoding, start, start + length, line).decode(raw[:length])
            keep = len(text) if last else cut(text)
            if not keep and not last:
                if wanted >= LONGEST_LINE:
                    raise InputError(
                        f"{path}, line {line}: a line or record is longer than the limit of "
                        f"{LONGEST_LINE >> 20} MiB. Check that this is the right file."
                    )
                wanted *= 2
                continue
            for _ in range(text.count(b"\n", keep)):
                length = _drop_line(raw, length, encoding)
            text = text[:keep]
            yield Block(path, encoding, start, start + length, line, sheet), text
            start, line, wanted = start + length, line + text.count(b"\n"), step
            if last:
                return


def read_text(path: Path, limit: int = LONGEST_LINE) -> str:
    """A small file as text, with lines parted by LF."""
    with opened(path) as file:
        _encoding(path, file.read(4096))
    block, text = next(blocks(path, size=limit), (None, b""))
    if block and block.stop < path.stat().st_size:
        raise InputError(f"{path} is over the limit of {limit >> 20} MiB. Is it the right file?")
    return text.decode()


def _encoding(path: Path, head: bytes) -> tuple[str, int]:
    """The encoding, and the length of its mark. "utf-8" stands for code pages too."""
    for magic, problem in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"{path} {problem}.")
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding, len(mark)
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) > len(head) // 3 and 0 not in head[low::2]:
            return encoding, 0
    return "utf-8", 0


def _after_last(raw: bytes, stop: int, character: str, encoding: str) -> int:
    unit = character.encode(encoding)
    while (found := raw.rfind(unit, 0, stop)) > 0 and found % len(unit):
        stop = found + len(unit) - 1
    return found + len(unit) if found >= 0 else 0


def _whole_lines(raw: bytes, encoding: str) -> int:
    # A CR in the last characters may be the start of CR LF.
    return _after_last(raw, len(raw), "\n", encoding) or _after_last(
        raw, max(len(raw) - 8, 0), "\r", encoding
    )


def _drop_line(raw: bytes, stop: int, encoding: str) -> int:
    for ending in ("\r\r\n", "\r\n", "\n", "\r"):
        if raw.endswith(ending.encode(encoding), 0, stop):
            stop -= len(ending.encode(encoding))
            break
    return max(_after_last(raw, stop, character, encoding) for character in "\n\r")
