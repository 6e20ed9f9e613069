"""Apply a convention to an ensemble: its defaults before reading, and its last word on writing."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hpcda.arrays import Floats
from hpcda.conventions.protocol import Convention
from hpcda.conventions.table import CONVENTIONS, convention_of
from hpcda.io.coding import Coding
from hpcda.io.output import writing
from hpcda.io.stores.ensemble import Ensemble
from hpcda.io.stores.files import expand
from hpcda.io.stores.formats import format_of, open_store
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from hpcda.io.stores.store import Store
from hpcda.io.stores.tiles import on_disk
from hpcda.parallel.world import World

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
        convention = convention_of(store, settings.convention)
        defaults, evidence = convention.defaults(), convention.evidence()
        names |= {*store.variables, *store.dimensions}
    ground = "by ensemble.convention" if settings.convention else f"since {evidence}"
    named = dataclasses.replace(settings, convention=convention.name)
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


def finish_members(world: World, ensemble: Ensemble, written: Mapping[Path, Path]) -> None:
    """Let the convention complete the files that were ``written``, by their inputs. Collective."""
    known = CONVENTIONS[ensemble.convention]
    if known.finish is Convention.finish:
        return
    analysed = [field.name for field in ensemble.fields]
    pairs = [
        pair
        for source, target in written.items()
        for pair in zip(on_disk(source), on_disk(target, like=source), strict=True)
    ]
    with world.together():
        for source, target in pairs[world.rank :: world.size]:
            with (
                open_store(source) as prior,
                writing(target),
                format_of(source).open_copy(source, target) as copy,
            ):
                known(prior).finish(_Written(prior, copy), analysed)


class _Written:
    """A :class:`hpcda.conventions.protocol.WrittenFile` over two stores."""

    def __init__(self, prior: Store, copy: Store) -> None:
        self._prior, self._copy = prior, copy

    def read(self, name: str) -> Floats:
        variable = self._copy.variables[name]
        return Coding.of(variable).decode(variable.whole())

    def prior(self, name: str) -> Floats:
        variable = self._prior.variables[name]
        return Coding.of(variable).decode(variable.whole())

    def write(self, name: str, values: Floats) -> None:
        variable = self._copy.variables[name]
        coding, raw = Coding.of(variable), variable.whole()
        changed = (coding.decode(raw) != values) & ~np.isnan(values)
        if changed.any():
            np.copyto(raw, coding.encode(values), where=changed, casting="unsafe")
            variable[(slice(None),) * variable.ndim] = raw

    def set_attributes(self, name: str, attributes: Mapping[str, Any]) -> None:
        self._copy.variables[name].set_attributes(attributes)
