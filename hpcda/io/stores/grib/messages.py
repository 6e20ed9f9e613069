"""Find the messages of a GRIB file, and the sections of each field, without decoding any.

A GRIB 2 message may hold several fields, which then share the sections that they do not repeat.
Each field is handed to ecCodes as a message of its own.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from hpcda.errors import InputError

#: The start of a message: four letters, three bytes and the edition.
START = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
_END = b"7777"
_NO_BITMAP = b"\0\0\0\6\6\xff"
_EARLIER_BITMAP = b"\0\0\0\6\6\xfe"
_NO_DATA = b"\0\0\0\5\7"
#: The sections of GRIB 2 that may follow each one.
_FOLLOWING = {0: (1,), 1: (2, 3), 2: (3,), 3: (4,), 4: (5,), 5: (6,), 6: (7,), 7: (2, 3, 4)}


class Extent(NamedTuple):
    """A run of bytes in a file."""

    start: int
    length: int

    def read(self, file: BinaryIO) -> bytes:
        file.seek(self.start)
        return file.read(self.length)


class Location(NamedTuple):
    """Where one field is."""

    message: Extent
    place: int  #: among the fields of its message, from 0
    sections: dict[int, Extent]  #: by number, those in force for this field; none for GRIB 1

    def read(self, file: BinaryIO, values: bool = True) -> bytes:
        """The field as a message of its own. Without ``values``, its data may be left out."""
        if not self.sections:
            return self.message.read(file)
        parts = [each.read(file) for n, each in sorted(self.sections.items()) if values or n < 6]
        return _joined(parts + ([] if values else [_NO_BITMAP, _NO_DATA]))


def locate(path: Path, file: BinaryIO) -> Iterator[Location]:
    """Every field, in the file's order. Bytes between messages, such as headings, are passed."""
    size, start = os.fstat(file.fileno()).st_size, 0
    while start < size:
        window = Extent(start, 4096).read(file)
        if not (found := START.search(window)):
            start += max(len(window) - 8, 1)
            continue
        start += found.start()
        message = Extent(start, _length(file, start))
        if start + message.length > size:
            raise InputError(
                f"{path}: the file is cut short, within the GRIB message at byte {start}. Copy it "
                "again, or rerun the model that wrote it."
            )
        try:
            if message.length < 20 or Extent(sum(message) - 4, 4).read(file) != _END:
                raise ValueError
            yield from _fields(file, message) if found[0][7] == 2 else [Location(message, 0, {})]
        except ValueError:
            raise InputError(
                f"{path}: the GRIB message at byte {start} is damaged. Copy the file again."
            ) from None
        start += message.length


def with_fields(file: BinaryIO, fields: Sequence[Location], changed: Mapping[int, bytes]) -> bytes:
    """The message that holds ``fields``, with new values for those in ``changed``.

    ``changed`` gives a message of one field by its place. Of GRIB 2, only its packing, bitmap
    and data are taken.
    """
    if not fields[0].sections:
        return changed[0]
    parts, written, bitmap = [], -1, b""
    for field in fields:
        sections = {number: each.read(file) for number, each in sorted(field.sections.items())}
        if field.place in changed:
            sections |= {n: s for n, s in _split(changed[field.place]).items() if n >= 5}
        if field.sections[6].start < written and sections[6] == bitmap:
            sections[6] = _EARLIER_BITMAP
        elif sections[6] != _NO_BITMAP:
            bitmap = sections[6]
        parts += [s for n, s in sections.items() if n == 6 or field.sections[n].start > written]
        written = field.sections[7].start
    return _joined(parts)


def _number(file: BinaryIO, start: int, length: int) -> int:
    return int.from_bytes(Extent(start, length).read(file))


def _length(file: BinaryIO, start: int) -> int:
    if _number(file, start + 7, 1) == 2:
        return _number(file, start + 8, 8)
    length = _number(file, start + 4, 3)
    if length < 1 << 23:
        return length
    # ECMWF counts a long GRIB 1 message in units of 120 bytes, and puts the excess in place of
    # the length of its data section.
    present, at = _number(file, start + 15, 1), start + 8
    for _ in range(1 + (present >> 6).bit_count()):  # the product, the grid and the bitmap
        at += _number(file, at, 3)
    excess = _number(file, at, 3)
    return (length - (1 << 23)) * 120 - excess + 4 if excess < 120 else length


def _fields(file: BinaryIO, message: Extent) -> list[Location]:
    """The fields of a GRIB 2 message. Raises ValueError if its sections do not add up."""
    sections, fields = {0: Extent(message.start, 16)}, list[Location]()
    at, end, last, bitmap = message.start + 16, sum(message) - 4, 0, None
    while at < end:
        head = Extent(at, 6).read(file)
        section, number = Extent(at, int.from_bytes(head[:4])), head[4]
        if number not in _FOLLOWING[last] or not 5 <= section.length <= end - at:
            raise ValueError
        at, last = at + section.length, number
        if head == _EARLIER_BITMAP:
            if bitmap is None:
                raise ValueError
            section = bitmap
        elif number == 6 and head != _NO_BITMAP:
            bitmap = section
        sections[number] = section
        if number == 7:
            fields.append(Location(message, len(fields), dict(sections)))
    if last != 7:
        raise ValueError
    return fields


def _split(message: bytes) -> dict[int, bytes]:
    sections, at = {}, 16
    while at < len(message) - 4:
        length = int.from_bytes(message[at : at + 4])
        sections[message[at + 4]], at = message[at : at + length], at + length
    return sections


def _joined(sections: list[bytes]) -> bytes:
    length = sum(map(len, sections)) + len(_END)
    return b"".join([sections[0][:8], length.to_bytes(8), *sections[1:], _END])
