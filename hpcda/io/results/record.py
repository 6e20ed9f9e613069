"""The record of the files that hpcda has written into a folder.

hpcda replaces or removes a file only if the record lists it and its content is still what was
written. The record is the file ``.written``, with one JSON list on each line:

``["file", name, size, crc32, mtime_ns]``
    A version of a file that hpcda wrote. Names start at the folder, and have forward slashes.
``["folder", name]``
    A subfolder that hpcda made for its results.
``["live", name]``
    A subfolder that a run fills as it goes, such as ``fields``.
``["checkpoint"]``
    A checkpoint was taken here, so a resumed run will not write the files above again.

A line is added before its file is put in place. A kill can therefore leave a line without a file,
which is harmless, but never a file without a line.
"""

import json
import os
import re
import stat
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from zlib_ng import zlib_ng

RECORD = ".written"

#: The names that a run gives to the files of each subfolder that it fills as it goes.
LIVE_NAMES = {
    "fields": r"-?\d+T\d{6}\.nc",
    "observations": r"-?\d+T\d{6}\.nc",
    "logs": r"member_\d+\.log|truth\.log",
    "work": r"input|step-\d+|member_\d+|truth",
    "search": r"runs\.(jsonl|new)",
}
#: Of those subfolders, the ones whose files grow or are written by the user's model. They have no
#: checksums, so the record lists the subfolder, and hpcda owns the names above in it.
GROWING = ("logs", "work", "search")

#: A larger file is taken as unchanged, without being read, if its size and date are.
_ALWAYS_READ = 1 << 20

Line = list[Any]


class Record:
    """What hpcda has written into ``folder``. Not collective."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.folders: set[str] = set()
        self.live: set[str] = set()
        #: The files that were written before the last checkpoint.
        self.checkpointed: set[str] = set()
        self._versions: dict[str, list[Line]] = defaultdict(list)
        self.learn(_read(folder / RECORD))

    def learn(self, lines: Iterable[Line]) -> None:
        """Take account of further lines, without storing them."""
        recent: list[str] = []
        for kind, *rest in lines:
            if kind == "file":
                self._versions[rest[0]].append(rest[1:])
                self.checkpointed.discard(rest[0])
                recent.append(rest[0])
            elif kind == "checkpoint":
                self.checkpointed.update(recent)
                recent.clear()
            else:
                (self.live if kind == "live" else self.folders).add(rest[0])

    def lists(self, name: str) -> bool:
        """Whether hpcda has written a file of this name, whatever has become of it since."""
        top, _, rest = name.partition("/")
        if top in GROWING and top in self.live:
            return bool(re.fullmatch(LIVE_NAMES[top], rest))
        return name in self._versions

    def files(self) -> list[str]:
        """The listed files that exist."""
        names = [name for name in self._versions if os.path.lexists(self.folder / name)]
        for top in sorted(self.live.intersection(GROWING)):
            names += filter(self.lists, children(self.folder, top))
        return names

    def owns(self, name: str) -> bool:
        """Whether the file of this name is one that hpcda wrote, and is unchanged since."""
        if name not in self._versions:
            return self.lists(name)
        try:
            status = os.lstat(self.folder / name)
            versions = [each[1:] for each in self._versions[name] if each[0] == status.st_size]
            if not versions or not stat.S_ISREG(status.st_mode):
                return False
            large = status.st_size > _ALWAYS_READ
            if any(crc is None or (large and date == status.st_mtime_ns) for crc, date in versions):
                return True
            return _checksum(self.folder / name) in [crc for crc, _ in versions]
        except OSError:
            return False

    def lines(self, names: Iterable[str]) -> list[Line]:
        """The lines that would carry these files over into another record."""
        return [["file", name, *each] for name in names for each in self._versions.get(name, ())]


def describe(name: str, path: Path) -> Line:
    """The line for the file that is now at ``path`` and will be called ``name``."""
    status = path.stat()
    return ["file", name, status.st_size, _checksum(path), status.st_mtime_ns]


def append(folder: Path, lines: Iterable[Line]) -> None:
    """Add lines to the record of ``folder``."""
    # Each line starts with its line break, which also ends one that a kill has cut short.
    text = "".join("\n" + json.dumps(line) for line in lines)
    with open(folder / RECORD, "a", encoding="utf-8") as file:
        file.write(text)


def children(folder: Path, name: str) -> list[str]:
    """The names of what a subfolder holds directly; none if it is absent or no folder."""
    try:
        return [f"{name}/{child}" for child in sorted(os.listdir(folder / name))]
    except OSError:
        return []


def files_under(folder: Path, name: str) -> Iterator[str]:
    """``name`` if it is a file or a link, or else the names of all the files below it."""
    if (folder / name).is_symlink() or not (folder / name).is_dir():
        yield name
    else:
        for child in children(folder, name):
            yield from files_under(folder, child)


def remove_empty_folders(folder: Path, names: Iterable[str]) -> None:
    """Remove those of the subfolders that held ``names`` which are now empty."""
    parents = {parent for name in names for parent in Path(name).parents[:-1]}
    for parent in sorted(parents, reverse=True):
        with suppress(OSError):
            (folder / parent).rmdir()


def _checksum(path: Path) -> int:
    """A file's CRC-32, which is enough to notice an edit. zlib-ng takes it at the memory's pace."""
    crc = 0
    with open(path, "rb", buffering=0) as file:
        while block := file.read(1 << 18):
            crc = zlib_ng.crc32(block, crc)
    return crc


def _read(path: Path) -> Iterator[Line]:
    """The sound lines of a record. A name that leads out of the folder is never sound."""
    try:
        texts = path.read_bytes().splitlines()
    except OSError:
        return
    for text in texts:
        try:
            line = json.loads(text)
        except ValueError:
            continue
        match line:
            case ["checkpoint"]:
                yield line
            case ["file", str(name), int(), _, _] | ["folder" | "live", str(name)]:
                if {"", ".", ".."}.isdisjoint(name.split("/")):
                    yield line
