"""Refuse to write where a file of the user's would be replaced or removed."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from hpcda.errors import InputError
from hpcda.io.results.record import LIVE_NAMES, Record, children


def require_usable(folder: Path) -> None:
    """Raise unless results can be written into ``folder``, which need not exist yet."""
    problem = ""
    try:
        nearest = next(path for path in (folder, *folder.parents) if _exists(path))
        if not nearest.is_dir():
            problem = f"{nearest} is not a folder"
        elif not os.access(nearest, os.W_OK | os.X_OK):
            problem = f"you have no permission to write in {nearest}"
    except OSError as error:
        problem = str(error.strerror)
    if "\\" in str(folder):
        problem = "its name has a backslash, which the netCDF library reads as a slash"
    if re.search("[\ud800-\udfff]", str(folder)):
        problem = "its name is not valid UTF-8, which the netCDF library needs"
    if problem:
        raise InputError(
            f"{folder}: cannot be the output folder ({problem}). Choose another with --output."
        )


def require_free(record: Record, names: Iterable[str]) -> None:
    """Raise if something that hpcda did not write stands where one of ``names`` will be written.

    A name may be that of a file or of a subfolder. A subfolder that hpcda made may hold the user's
    files beside its own, but it does not put results into a subfolder of the user's.
    """
    folder, made = record.folder, record.folders | record.live
    for name in names:
        top = name.partition("/")[0]
        if top not in made:
            found = [] if _is_empty_folder(folder / top) else [top]
        elif name in record.live:
            named = re.compile(LIVE_NAMES[name]).fullmatch
            found = [each for each in children(folder, name) if named(Path(each).name)]
        else:
            places = [each.as_posix() for each in (Path(name), *Path(name).parents[:-1])]
            found = [each for each in places if not _is_folder(folder / each)]
        for each in found:
            if os.path.lexists(folder / each) and not record.lists(each):
                raise in_the_way(record, each)


def require_unchanged(record: Record, names: Iterable[str]) -> None:
    """Raise unless each of ``names`` that exists is a file as hpcda wrote it."""
    for name in names:
        if os.path.lexists(record.folder / name) and not record.owns(name):
            raise in_the_way(record, name)


def require_no_input(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Raise if one of ``names``, which will be replaced or removed, is or holds an input."""
    root = folder.resolve()
    places = {root / name for name in names}
    for given in inputs:
        for path in (given.resolve(), given.parent.resolve() / given.name):
            if not places.isdisjoint([path, *path.parents]):
                raise InputError(
                    f"{given} is an input, and the results would replace it. Choose another "
                    "--output."
                )


def in_the_way(record: Record, name: str) -> InputError:
    """The refusal for a file that is not hpcda's to replace."""
    if record.lists(name):
        problem = "was changed after hpcda wrote it, and the new results would replace it"
    else:
        problem = "exists and is not a result, but hpcda needs that name"
    return InputError(
        f"{record.folder / name} {problem}. Move or delete it, or choose another --output."
    )


def _exists(path: Path) -> bool:
    """Unlike ``os.path.lexists``, this raises for a name that is too long or out of reach."""
    try:
        path.lstat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _is_empty_folder(path: Path) -> bool:
    return _is_folder(path) and os.access(path, os.R_OK) and not os.listdir(path)
