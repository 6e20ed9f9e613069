"""Apply a convention to an ensemble: its defaults before reading, and its last word on writing."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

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
from hpcda.parallel.world import World

T = TypeVar("T", EnsembleSettings, GridSettings)


def recognise(
    settings: EnsembleSettings, grid: GridSettings
) -> tuple[EnsembleSettings, GridSettings, str]:
    """The settings with the convention's name and defaults, and why it is that convention."""
    with open_store(expand(settings.files)[0]) as store:
        convention = convention_of(store, settings.convention)
        defaults, evidence = convention.defaults(), convention.evidence()
    ground = "by ensemble.convention" if settings.convention else f"since {evidence}"
    named = dataclasses.replace(settings, convention=convention.name)
    return (
        _with_defaults(named, "ensemble", defaults, settings.variables),
        _with_defaults(grid, "grid", defaults, settings.variables),
        f"{convention.name}, {ground}",
    )


def _with_defaults(
    settings: T, table: str, defaults: Mapping[str, Any], analysed: tuple[str, ...]
) -> T:
    """Fill in what the user left out. Tables by variable keep only the analysed variables."""
    changes = {}
    for field in dataclasses.fields(settings):
        default, given = defaults.get(f"{table}.{field.name}"), getattr(settings, field.name)
        if isinstance(default, Mapping) and isinstance(given, dict):
            kept = {k: v for k, v in default.items() if k in analysed or field.name == "select"}
            changes[field.name] = kept | given
        elif default is not None and given == field.default:
            changes[field.name] = default
    return dataclasses.replace(settings, **changes)


def finish_members(world: World, ensemble: Ensemble, written: Mapping[Path, Path]) -> None:
    """Let the convention complete the files that were ``written``, by their inputs. Collective."""
    known = CONVENTIONS[ensemble.convention]
    if known.finish is Convention.finish:
        return
    analysed = [field.name for field in ensemble.fields]
    with world.together():
        for source, target in list(written.items())[world.rank :: world.size]:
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
