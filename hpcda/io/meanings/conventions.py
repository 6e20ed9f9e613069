"""Recognise an ensemble's convention, and apply its defaults before anything is read."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from hpcda.conventions.table import convention_of
from hpcda.errors import log
from hpcda.io.stores.files import expand
from hpcda.io.stores.formats import open_store
from hpcda.io.stores.opening import Opener
from hpcda.io.stores.settings import EnsembleSettings, GridSettings

T = TypeVar("T", EnsembleSettings, GridSettings)


#: Tables by variable that may name only variables that are analysed.
_OF_ANALYSED = ("bounds", "sum_bounds")
#: The most kinds of file, told apart by their names, that are looked into for companions.
_KINDS = 20


class Recognised(NamedTuple):
    """The settings with the convention's name and defaults filled in."""

    settings: EnsembleSettings
    grid: GridSettings
    ground: str  #: the convention, and why it is that one
    #: Lists of files, one for each member, that hold no analysed variable. Operators may read them.
    companions: list[list[Path]]


def recognise(settings: EnsembleSettings, grid: GridSettings) -> Recognised:
    """Find the convention of an ensemble's files, and apply its defaults."""
    files = expand(settings.files)
    companions, names = _companions(files, settings)
    if companions:
        apart = {path for each in companions for path in each}
        files = [path for path in files if path not in apart]
        settings = dataclasses.replace(settings, files=tuple(files))
    with open_store(files[0]) as store:
        found = convention_of(store, settings.convention)
        ground = "by ensemble.convention" if settings.convention else f"since {found.evidence()}"
        beside = [files[0].with_name(name) for name in found.beside(files[0].name)]
    beside = [path for path in beside if path.exists() and path not in grid.file]
    grid = dataclasses.replace(grid, file=(*grid.file, *beside))
    named = dataclasses.replace(settings, convention=found.name)
    with Opener(named, grid)(files[0]) as store:
        convention = store.convention
        defaults = convention.defaults()
        names |= {*store.variables, *store.dimensions}
        given = [key for key, value in vars(grid).items() if value not in (None, (), {})]
        for caution in convention.cautions(settings.variables, given):
            log.warning(caution)
    return Recognised(
        _with_defaults(named, "ensemble", defaults, names, settings.variables),
        _with_defaults(grid, "grid", defaults, names, settings.variables),
        f"{convention.name}, {ground}",
        companions,
    )


def _companions(files: list[Path], settings: EnsembleSettings) -> tuple[list[list[Path]], set[str]]:
    """Kinds of file that every member has, with no analysed variable; and all kinds' names."""
    kinds: dict[str, list[Path]] = {}
    for path in files:
        kinds.setdefault(re.sub(r"\d+", "", path.name), []).append(path)
    idle, counts, names = [], set(), set[str]()
    for paths in kinds.values() if 1 < len(kinds) <= _KINDS else ():
        with open_store(paths[0]) as store:
            names.update(store.variables)
            if set(settings.variables) & set(store.variables):
                counts.add(len(paths))
            elif len(paths) > 1 or settings.member_dimension:
                idle.append(paths)
    return [paths for paths in idle if len(paths) in counts], names


def _with_defaults(
    settings: T, table: str, defaults: Mapping[str, Any], names: set[str], analysed: tuple[str, ...]
) -> T:
    """Fill in what the user left out. Tables keep only the ``names`` that the files have."""
    changes: dict[str, Any] = {}
    for field in dataclasses.fields(settings):
        default, given = defaults.get(f"{table}.{field.name}"), getattr(settings, field.name)
        if isinstance(default, Mapping) and not isinstance(given, str):
            known = analysed if field.name in _OF_ANALYSED or table == "grid" else names
            changes[field.name] = {k: v for k, v in default.items() if k in known} | (given or {})
        elif default is not None and field.name == "sum_over":
            changes[field.name] = given or tuple(name for name in default if name in names)
        elif default is not None and not given:
            changes[field.name] = default
    return dataclasses.replace(settings, **changes)
