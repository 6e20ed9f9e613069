"""Helpers for writing results: version attributes, whole files, CSV, and clear write errors."""

import csv
import errno
import io
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcda.errors import RunError
from hpcda.io.results.clashes import require_unchanged
from hpcda.io.results.record import append, describe
from hpcda.io.results.released import read_record
from hpcda.parallel.world import World
from hpcda.version import FORMAT_VERSION, VERSION

#: The subfolder of an output folder in which results wait until all of them are whole.
STAGING = ".partial"

_ELSEWHERE = "or choose another --output."
_REMEDIES = {
    errno.ENOSPC: f"Make free space on that disk, {_ELSEWHERE}",
    errno.EDQUOT: f"Make free space within your quota, {_ELSEWHERE}",
    errno.EFBIG: f"Raise the limit on the size of a file (ulimit -f), {_ELSEWHERE}",
    errno.EACCES: f"Check the permissions there, {_ELSEWHERE}",
    errno.EPERM: f"Check the permissions there, {_ELSEWHERE}",
    errno.EROFS: "Choose an --output on a file system that can be written.",
    errno.ENAMETOOLONG: "Choose a shorter name.",
    errno.EMFILE: "Raise the limit on open files (ulimit -n).",
    errno.ENOENT: "Check that every node sees the output folder, and that nothing removes it.",
    errno.EEXIST: f"Move the file that is in the way, {_ELSEWHERE}",
    errno.ENOTDIR: f"Move the file that is in the way, {_ELSEWHERE}",
    errno.EISDIR: f"Move the folder that is in the way, {_ELSEWHERE}",
    errno.ENOMEM: "Give each rank more memory.",
    errno.EIO: f"The file system has a fault: try again, {_ELSEWHERE}",
    errno.ESTALE: f"The file system has a fault: try again, {_ELSEWHERE}",
}
#: The bytes of the trial write that finds out why the netCDF library has failed.
_TRIAL = 1 << 20


def stamp(dataset: Any) -> None:
    """Mark a new netCDF result with its conventions and versions."""
    dataset.Conventions = "CF-1.8"
    dataset.source = f"hpcda {VERSION}"
    dataset.history = "Written by hpcda; config.toml beside this file repeats the run."
    dataset.hpcda_version = VERSION
    dataset.hpcda_format_version = FORMAT_VERSION
    if "title" not in dataset.ncattrs():
        dataset.title = f"hpcda {Path(dataset.filepath()).stem}"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write ``path`` into one message. netCDF raises RuntimeError for some."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        shown = Path(*(part for part in path.parts if part != STAGING))
        cause = _system_cause(path, error)
        said = getattr(cause, "strerror", None) or cause
        sentences = [f"{shown}: cannot be written ({said}).", remedy(cause)]
        raise RunError(" ".join(filter(None, [*sentences, "Earlier results are kept."]))) from None


def remedy(error: Exception) -> str:
    """What the user can do about a failure to write; nothing if its cause is not the system's."""
    return _REMEDIES.get(getattr(error, "errno", None) or 0, "")


def _system_cause(path: Path, error: Exception) -> Exception:
    """The system's own error behind one from the netCDF library, or else ``error`` itself.

    For a netCDF-4 file the library says "HDF error" or "Permission denied" whatever went wrong,
    so a trial write beside the file finds out whether the system refuses, and why.
    """
    number = getattr(error, "errno", None)
    if number is None:
        number = next((n for n in _REMEDIES if str(error) == os.strerror(n)), None)
        if number:
            return OSError(number, str(error))
    if number not in (None, errno.EACCES) and number > 0:
        return error
    try:
        with tempfile.TemporaryFile(dir=path.parent) as trial:
            trial.seek(path.stat().st_size if path.is_file() else 0)
            trial.write(os.urandom(_TRIAL))
            trial.flush()
            os.fsync(trial.fileno())
    except OSError as refusal:
        if refusal.errno != errno.ENOENT or number == errno.EACCES:
            return refusal
    return error


def write_whole(world: World, path: Path, write: Callable[[Path], None]) -> None:
    """Let ``write`` fill a file that takes the name ``path`` only when it is whole. Collective.

    ``path`` lies in a subfolder of the output folder, whose record gains the file.
    """
    partial, folder, name = path.with_name(STAGING), path.parents[1], "/".join(path.parts[-2:])
    with world.together(), writing(path):
        if world.is_root:
            path.parent.mkdir(parents=True, exist_ok=True)
            if os.path.lexists(path):
                require_unchanged(read_record(folder)[0], [name])
    write(partial)
    with world.together(), writing(path):
        if world.is_root:
            append(folder, [describe(name, partial)])
            partial.replace(path)


def write_table(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """A CSV file, with the rows' keys as its heading."""
    with writing(path), path.open("w", newline="", encoding="utf-8") as file:
        for cells in (rows[0], *([row.get(key) for key in rows[0]] for row in rows)):
            # The csv module quotes a cell for the characters of its line ending only.
            line = io.StringIO()
            csv.writer(line, lineterminator="\r\n").writerow(map(_as_text, cells))
            file.write(line.getvalue().removesuffix("\r\n") + "\n")


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from taking a name for a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + cell if is_formula else cell
