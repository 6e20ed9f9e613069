"""Which files make the ensemble."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from hpcda.errors import InputError, suggest
from hpcda.io.patterns import matches, nothing_matches
from hpcda.io.stores.formats import recognised
from hpcda.io.stores.store import Store
from hpcda.io.stores.tiles import group_tiles, is_tiled, on_disk, tile_path, tiled_matches


def expand(patterns: Sequence[Path]) -> list[Path]:
    """The files that paths and patterns name; a pattern's come in natural order.

    The tiles of one member make one path, with ``{tile}`` in place of their number.
    """
    files: dict[str, Path] = {}
    for pattern in patterns:
        for path in _matches(pattern):
            if (real := os.path.realpath(path)) in files:
                raise InputError(
                    f"ensemble.files names one file twice: {files[real]} and {path}. Keep one."
                )
            files[real] = path
    return group_tiles(list(files.values()))


def _matches(pattern: Path) -> list[Path]:
    if pattern.is_dir() and not recognised(pattern):
        raise InputError(
            f"ensemble.files: {pattern} is a folder. Give a pattern, such as {pattern / '*.nc'}."
        )
    if found := tiled_matches(pattern) if is_tiled(pattern) else matches(pattern):
        return found
    raise InputError(f"ensemble.files: no file {nothing_matches(tile_path(pattern, 1))}")


def by_variables(
    files: Sequence[Path], variables: Sequence[str], opener: Callable[[Path], Store]
) -> dict[tuple[str, ...], list[Path]]:
    """The files that hold each set of variables, as when winds and tracers are stored apart.

    A variable of a grid file goes with the first set.
    """
    groups: dict[tuple[str, ...], list[Path]] = {}
    seen: set[str] = set()
    for path in files:
        with opener(path) as store:
            held = tuple(name for name in variables if name in store.variables)
            if groups and held != next(iter(groups)):
                held = tuple(name for name in held if name not in getattr(store, "added", ()))
            seen.update(store.variables)
        if path == files[0] and len(held) == len(variables):
            return {held: list(files)}  # the ranks check the others between them
        groups.setdefault(held, []).append(path)
    for name in variables:
        if name not in seen:
            raise InputError(f"{files[0]}: has no variable {name!r}. {suggest(name, sorted(seen))}")
    if () in groups:
        raise InputError(
            f"{groups[()][0]}: has none of the variables {', '.join(variables)}. "
            "Leave it out of ensemble.files."
        )
    for held, paths in groups.items():
        for other, others in groups.items():
            if set(held) & set(other) and (lacking := sorted(set(other) - set(held))):
                raise InputError(
                    f"{paths[0]}: has no variable {lacking[0]!r}, which {others[0]} has. "
                    "Every member needs every variable."
                )
    return groups


def output_names(files: Sequence[Path]) -> dict[Path, Path]:
    """Each file's path from the files' common folder."""
    common = os.path.commonpath([os.path.abspath(path.parent) for path in files])
    return {path: Path(os.path.relpath(path, common)) for path in files}


def written_names(files: Sequence[Path]) -> list[Path]:
    """The names of the files that hold copies of ``files``, with one for each tile."""
    return [own for path, name in output_names(files).items() for own in on_disk(name, like=path)]
