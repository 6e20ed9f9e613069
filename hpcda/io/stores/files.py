"""Which files make the ensemble."""

import os
from collections.abc import Callable, Sequence
from functools import cache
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

    A variable of a grid file goes with the first set. Where the sets seem to come in runs of equal
    length, only the ends of the runs are opened here, and the ranks check the rest between them.
    """
    seen: set[str] = set()

    @cache
    def held_by(path: Path) -> tuple[str, ...]:
        with opener(path) as store:
            seen.update(store.variables)
            held = tuple(name for name in variables if name in store.variables)
            if path != files[0] and held != held_by(files[0]):
                return tuple(name for name in held if name not in getattr(store, "added", ()))
            return held

    if len(held_by(files[0])) == len(variables):
        return {held_by(files[0]): list(files)}
    if runs := _runs(files, variables, held_by):
        return runs
    groups: dict[tuple[str, ...], list[Path]] = {}
    for path in files:
        groups.setdefault(held_by(path), []).append(path)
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


def _runs(
    files: Sequence[Path], variables: Sequence[str], held_by: Callable[[Path], tuple[str, ...]]
) -> dict[tuple[str, ...], list[Path]]:
    """Equal runs of files that share out the variables, to judge by their ends; or else none."""
    for count in range(2, len(variables) + 1):
        length, rest = divmod(len(files), count)
        if rest:
            continue
        runs = [list(files[start : start + length]) for start in range(0, len(files), length)]
        sets = [held_by(run[0]) for run in runs]
        if all(sets) and sorted(sum(sets, ())) == sorted(variables):
            ends = [{held_by(path) for path in (*run[:2], run[-1])} for run in runs]
            return dict(zip(sets, runs, strict=True)) if max(map(len, ends)) == 1 else {}
    return {}


def output_names(files: Sequence[Path]) -> dict[Path, Path]:
    """Each file's path from the files' common folder."""
    common = os.path.commonpath([os.path.abspath(path.parent) for path in files])
    return {path: Path(os.path.relpath(path, common)) for path in files}


def written_names(files: Sequence[Path]) -> list[Path]:
    """The names of the files that hold copies of ``files``, with one for each tile."""
    return [own for path, name in output_names(files).items() for own in on_disk(name, like=path)]
