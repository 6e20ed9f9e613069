"""Move finished results into their folder, in steps that can be repeated after a kill."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from hpcda.errors import InputError, RunError
from hpcda.io.results.clashes import require_unchanged
from hpcda.io.results.record import RECORD, Record, children, remove_empty_folders
from hpcda.io.results.released import SUMMARY

_READY, _OUTGOING = ".publishing", ".outgoing.json"


def publish(staged: Path, folder: Path, outgoing: Iterable[str]) -> None:
    """Replace the files ``outgoing`` of ``folder`` by all that ``staged`` holds.

    ``staged`` has the new summary and the new record. From the moment of its renaming, the new
    results count as finished: if this call does not move them in, the next command does.
    """
    (staged / _OUTGOING).write_text(json.dumps(list(outgoing)))
    staged.rename(folder / _READY)
    move_in(folder)


def move_in(folder: Path) -> None:
    """Finish a publication, if one is waiting in ``folder``."""
    ready = folder / _READY
    waiting = f"The new results are whole, and wait in {ready}; the next command moves them in."
    try:
        if (ready / SUMMARY).exists():
            _exchange(ready, folder)
    except InputError as error:
        raise InputError(f"{error} {waiting}") from None
    except OSError as error:
        raise RunError(f"{error.filename}: cannot be moved ({error.strerror}). {waiting}") from None
    shutil.rmtree(ready, ignore_errors=True)


def _exchange(ready: Path, folder: Path) -> None:
    """The summary leaves first and arrives last, so a folder that has one is whole."""
    tops = [name for name in sorted(os.listdir(ready)) if name[0] != "." and name != SUMMARY]
    listed = [SUMMARY, *json.loads((ready / _OUTGOING).read_text())]
    record = Record(folder)
    # The user may have added or changed a file while the command ran.
    outgoing = {name for name in listed if not record.lists(name) or record.owns(name)}
    if (ready / RECORD).exists():
        targets = [name for top in tops for name in _moves(ready, folder, top)]
        gone = outgoing - {SUMMARY}
        require_unchanged(record, [SUMMARY, *(n for n in targets if not _emptied(folder, n, gone))])
    replaced = ready / ".replaced"
    replaced.mkdir(exist_ok=True)
    for number, name in enumerate(listed):
        if name in outgoing and os.path.lexists(folder / name):
            os.replace(folder / name, replaced / str(number))
    remove_empty_folders(folder, listed)
    for name in [name for top in tops for name in _moves(ready, folder, top)]:
        os.replace(ready / name, folder / name)
    if (ready / RECORD).exists():
        os.replace(ready / RECORD, folder / RECORD)
    os.replace(ready / SUMMARY, folder / SUMMARY)


def _moves(ready: Path, folder: Path, name: str) -> Iterator[str]:
    """What to rename: a subfolder moves whole, unless it must be merged with one that exists."""
    if (ready / name).is_dir() and (folder / name).is_dir():
        for child in children(ready, name):
            yield from _moves(ready, folder, child)
    else:
        yield name


def _emptied(folder: Path, name: str, gone: set[str]) -> bool:
    """Whether nothing is left at ``name`` once the files ``gone`` have been removed."""
    if (folder / name).is_dir() and name not in gone:
        return all(_emptied(folder, child, gone) for child in children(folder, name))
    return name in gone
