"""DART's observation sequences in their binary form: Fortran records, in either byte order.

An observation is a record for each copy and flag, its links, its location and its type; then any
records that its type adds; then its time and its variance.
"""

import re
import struct
from typing import BinaryIO

from hpcda.errors import InputError
from hpcda.io.providers.dart import DartSheet
from hpcda.io.providers.records import Records, Request
from hpcda.io.text import opened

START = re.compile(rb"(?:\x0c\0\0\0|\0\0\0\x0c)obs_sequence")
#: Bytes in one part of a file.
BLOCK = 1 << 20
_LONGEST_RECORD = 1 << 24
_MOST_NAMES = 100_000


def recognise(request: Request, head: bytes) -> "BinaryDartSheet | None":
    if not START.match(head):
        return None
    request.refuse("decimal", "time_format", "column_names")
    return BinaryDartSheet(request, "<" if head[0] else ">")


class BinaryDartSheet(DartSheet):
    """Its records are the observations, counted from 1."""

    noun = "record"

    def __init__(self, request: Request, order: str) -> None:
        self.request, self.order, self.sizes = request, order, []
        #: Where each part starts in the file, and the number of its first observation.
        self.parts: list[tuple[int, int]] = []
        count = 0
        with opened(request.path) as file:
            self.end = file.seek(0, 2)
            file.seek(0)
            try:
                claimed = self._read_names(file)
                while (start := file.tell()) < self.end:
                    if not self.parts or start - self.parts[-1][0] >= BLOCK:
                        self.parts.append((start, count + 1))
                        self.sizes.append(0)
                    self._next(file)
                    self.sizes[-1] += 1
                    count += 1
            except InputError:
                raise
            except (struct.error, ValueError, LookupError):
                raise self._damaged(count + 1) from None
        self._check_count(claimed)

    def _read_names(self, file: BinaryIO) -> int:
        """Read the header, and learn from the first observation how its numbers are stored."""
        self._record_at(file)
        if b"_definitions" not in self._record_at(file):
            raise ValueError
        (count,) = struct.unpack(f"{self.order}i", self._record_at(file))
        entries = [self._record_at(file) for _ in range(min(count, _MOST_NAMES))]
        types = {struct.unpack(f"{self.order}i", e[:4])[0]: e[4:].decode().strip() for e in entries}
        copies, flags, claimed, _ = struct.unpack(f"{self.order}4i", self._record_at(file))
        if min(copies, flags) < 0 or copies + flags > _MOST_NAMES:
            raise ValueError
        names = [" ".join(self._record_at(file).decode().split()) for _ in range(copies + flags)]
        self._record_at(file)
        self._use(types, names, copies, claimed)
        if self.request.source.predicted and not self.predicted:
            raise self.request.fail("has no copies for `predicted`. Name them with a pattern.")
        if (start := file.tell()) < self.end:
            sizes = [len(self._record_at(file)) for _ in range(self.width + 3)]
            self.real = {4: "f", 8: "d"}[sizes[0]]
            place = {sizes[0]: self.real, 3 * sizes[0] + 4: f"3{self.real}i"}[sizes[-2]]
            fields = [*[self.real] * self.width, "3i", place, "i"]
            self.layout = self.order + "".join(f"4x{each}4x" for each in fields)
            self.markers = self.order + "".join(f"i{size}xi" for size in sizes)
            self.expected = tuple(size for size in sizes for _ in range(2))
            file.seek(start)
        return int(claimed)

    def _record_at(self, file: BinaryIO) -> bytes:
        (size,) = struct.unpack(f"{self.order}i", marker := file.read(4))
        if not 0 <= size <= _LONGEST_RECORD:
            raise ValueError
        record = file.read(size + 4)
        if record[size:] != marker:
            raise ValueError
        return record[:size]

    def _head(self, file: BinaryIO) -> bytes | None:
        """The records of an observation as far as its type, if one starts here."""
        head = file.read(size := struct.calcsize(self.markers))
        fits = len(head) == size and struct.unpack(self.markers, head) == self.expected
        return head if fits else None

    def _next(self, file: BinaryIO) -> tuple[bytes, bytes, bytes]:
        """An observation's first records, its time and its variance."""
        if (head := self._head(file)) is None:
            raise ValueError
        time, variance = self._record_at(file), self._record_at(file)
        while (start := file.tell()) < self.end:
            follows = self._head(file)
            file.seek(start)
            if follows:
                break
            time, variance = variance, self._record_at(file)
        return head, time, variance

    def read(self, part: int) -> Records:
        (start, first), rows = self.parts[part], []
        numbers = list(range(first, first + self.sizes[part]))
        with opened(self.request.path) as file:
            file.seek(start)
            for number in numbers:
                try:
                    head, time, variance = self._next(file)
                    fields = struct.unpack(self.layout, head)
                    place, clock = (
                        fields[self.width + 3 : -1],
                        struct.unpack(f"{self.order}2i", time),
                    )
                    (error,) = struct.unpack(self.order + self.real, variance)
                    rows.append(
                        self._row(fields.__getitem__, list(place), fields[-1], clock, error)
                    )
                except (struct.error, ValueError, OverflowError):
                    raise self._damaged(number) from None
        return self._records(numbers, rows, len(place) > 1)

    def _damaged(self, number: int) -> InputError:
        return self.request.fail(
            "this binary DART sequence is damaged or cut short, or its locations are neither on "
            "the sphere nor on a line. Copy it again.",
            f"record {number}",
        )
