"""What an earlier run has left in the output folder: its checkpoints, and how it is set aside."""

import os
import re
import shutil
from pathlib import Path

from hpcda.io.results import clashes
from hpcda.io.results.record import RECORD, Record, append, remove_empty_folders
from hpcda.io.results.released import SETTINGS, SUMMARY, read_record

CHECKPOINTS = "checkpoints"
#: Where a run that fills subfolders in place keeps the run before it, until it has finished.
EARLIER = ".earlier"

_CHECKPOINT_PART = re.compile(r"manifest\.json|shared\.npz|part-\d+\.bin|files")


def checkpoints_in(folder: Path) -> list[Path]:
    """The checkpoints of an output folder, oldest first. Whatever else is there is the user's."""
    found = (folder / CHECKPOINTS).glob("cycle-*")
    ours = [p for p in found if re.fullmatch(r"cycle-[0-9]{8,}", p.name) and checkpoint_parts(p)]
    return sorted(ours, key=lambda path: (len(path.name), path.name))


def checkpoint_parts(checkpoint: Path) -> list[Path]:
    """What hpcda wrote into a checkpoint's folder. The manifest, which is its record, is first."""
    return sorted(
        (path for path in checkpoint.glob("*") if _CHECKPOINT_PART.fullmatch(path.name)),
        key=lambda path: path.name != "manifest.json",
    )


def checkpoint_names(folder: Path) -> list[str]:
    """The parts of all the checkpoints, as names that start at ``folder``."""
    parts = (part for each in checkpoints_in(folder) for part in checkpoint_parts(each))
    return [part.relative_to(folder).as_posix() for part in parts]


def waiting_names(folder: Path) -> list[str]:
    """What hpcda wrote of the run that was set aside, as names that start at ``folder``."""
    place = folder / EARLIER
    if not place.is_dir():
        return []
    record, _ = read_record(place)
    names = [*filter(record.owns, record.files()), *checkpoint_names(place), *waiting_names(place)]
    names += [RECORD] if (place / RECORD).exists() else []
    return [f"{EARLIER}/{name}" for name in names]


def set_aside(record: Record, trash: Path) -> None:
    """Move the run in the record's folder to a subfolder, to wait until the next one is whole.

    One that was stopped does not take the place of a run that is waiting there already.
    """
    folder, files = record.folder, sorted(record.files(), key=SUMMARY.__ne__)
    names, waiting = [*files, *checkpoint_names(folder)], set(waiting_names(folder))
    place = trash
    if SUMMARY in files or (checkpoints_in(folder) and not waiting):
        place = folder / EARLIER
        staying = [name for name in names if f"{EARLIER}/{name}" not in waiting]
        clashes.require_unchanged(Record(place), staying)
        _move(folder, sorted(waiting, reverse=True), trash)
    place.mkdir(exist_ok=True)
    append(place, [["folder", name] for name in sorted(record.folders)])
    append(place, [*(["live", name] for name in sorted(record.live)), *record.lines(files)])
    if SETTINGS in names:  # it stays too, since the next run may have been started from it
        shutil.copy2(folder / SETTINGS, place / SETTINGS)
    _move(folder, [name for name in names if name != SETTINGS], place)
    shutil.rmtree(trash, ignore_errors=True)


def _move(folder: Path, names: list[str], place: Path) -> None:
    for name in names:
        (place / name).parent.mkdir(parents=True, exist_ok=True)
        os.replace(folder / name, place / name)
    remove_empty_folders(folder, names)
