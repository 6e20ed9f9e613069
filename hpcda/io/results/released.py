"""Recognise the results of hpcda 0.1.0, which kept no record of the files that it wrote.

Three things say what that release wrote: the ``files`` of summary.json, the subfolders in
``.claimed``, and the figures in ``figures/.written``. They are turned into lines of a record. The
same serves results that were copied without their record. There are no checksums, so an edit shows
only in a file's date, or in the loss of the mark that hpcda puts in it.
"""

import fnmatch
import json
import os
import re
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path

from hpcda.io.patterns import matches
from hpcda.io.results.record import GROWING, LIVE_NAMES, Line, Record, children, files_under

SUMMARY, SETTINGS, REPORT = "summary.json", "config.toml", "report.html"
_CLAIMED, _DRAWN = ".claimed", "figures/.written"

#: Text that hpcda writes into these files.
_MARKS = {
    SETTINGS: rb"\A# (Resolved by hpcda|hpcda bench)",
    REPORT: rb"<footer>Written by hpcda ",
}
#: A result may be this many seconds newer than its summary, as a copy of the folder leaves it.
_COPYING = 60


def read_record(folder: Path) -> tuple[Record, list[Line]]:
    """The record of ``folder``, completed by what is recognised there; and those further lines."""
    record = Record(folder)
    lines = [*_live(folder), *_report(record)]
    if not record.lists(SUMMARY):
        lines += _results(folder)
    lines = [line for line in lines if line[0] != "file" or not record.lists(line[1])]
    record.learn(lines)
    return record, lines


def _results(folder: Path) -> Iterator[Line]:
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
    except (OSError, ValueError):
        return
    match summary:
        case {"format_version": int(), "version": str(), "ranks": int(), "files": list(listed)}:
            latest = (folder / SUMMARY).stat().st_mtime + _COPYING
        case _:
            return
    yield _line(folder, SUMMARY)
    for top in sorted(os.listdir(folder)):
        if top not in listed:
            continue
        names = [top]
        if (folder / top).is_dir():
            yield ["folder", top]
            is_member = _member_test(folder)
            names = [name for name in files_under(folder, top) if is_member(Path(name).name)]
        for name in names:
            yield _line(folder, name, edited=(folder / name).lstat().st_mtime > latest)


def _member_test(folder: Path) -> Callable[[str], object]:
    """A test of whether a name is a member's. Members are named as config.toml's input files."""
    try:
        settings = tomllib.loads((folder / SETTINGS).read_text(encoding="utf-8"))
        patterns = [Path(each) for each in settings["ensemble"]["files"]]
    except (OSError, ValueError, KeyError, TypeError):
        return re.compile(r"member_\d+\.nc").fullmatch  # as `hpcda perturb` names them
    if names := {path.name for pattern in patterns for path in matches(pattern)}:
        return names.__contains__
    return lambda name: any(name == p.name or fnmatch.fnmatchcase(name, p.name) for p in patterns)


def _live(folder: Path) -> Iterator[Line]:
    claimed = [name for name in _words(folder / _CLAIMED) if name in LIVE_NAMES]
    if not claimed:
        return
    yield _line(folder, _CLAIMED)
    for top in claimed:
        yield ["live", top]
        for name in [] if top in GROWING else children(folder, top):
            if re.fullmatch(LIVE_NAMES[top], Path(name).name):
                yield _line(folder, name)
    if _is_marked(folder, SETTINGS) and not (folder / SUMMARY).exists():
        yield _line(folder, SETTINGS)  # a run that was stopped has no summary to list it


def _report(record: Record) -> Iterator[Line]:
    folder = record.folder
    if (folder / _DRAWN).is_file():
        drawn = {f"figures/{name}" for name in _words(folder / _DRAWN)}
        for name in [_DRAWN, *drawn.intersection(children(folder, "figures"))]:
            yield _line(folder, name)
    if not record.lists(REPORT) and _is_marked(folder, REPORT):
        yield _line(folder, REPORT)


def _line(folder: Path, name: str, edited: bool = False) -> Line:
    """The record's line for a file. It has no checksum, so it accepts any file of its size.

    A file that has been edited gets the size -1, which matches none.
    """
    edited = edited or (name in _MARKS and not _is_marked(folder, name))
    return ["file", name, -1 if edited else (folder / name).lstat().st_size, None, None]


def _is_marked(folder: Path, name: str) -> bool:
    try:
        return bool(re.search(_MARKS[name], (folder / name).read_bytes()))
    except OSError:
        return False


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []
