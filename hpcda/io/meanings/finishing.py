"""Complete the members that have been written, so that their model restarts from the analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.conventions.protocol import Convention
from hpcda.conventions.table import CONVENTIONS
from hpcda.io.axes import in_radians
from hpcda.io.coding import Coding, decoded
from hpcda.io.geometry.recognition import find_axes
from hpcda.io.meanings.checksums import CHECKSUM, restamp
from hpcda.io.meanings.interpreted import Interpreted
from hpcda.io.output import writing
from hpcda.io.stores.ensemble import Ensemble
from hpcda.io.stores.formats import format_of, open_store
from hpcda.io.stores.header import Header
from hpcda.io.stores.opening import Opener
from hpcda.io.stores.store import Store
from hpcda.parallel.world import World


def finish_members(world: World, ensemble: Ensemble, written: Mapping[Path, Path]) -> None:
    """Let the convention complete the members ``written``, by their inputs. Collective."""
    plain = CONVENTIONS[ensemble.convention].finish is Convention.finish
    if plain and not world.on_root(lambda: _has_checksums(ensemble)):
        return
    opener, analysed = ensemble.opener, [field.name for field in ensemble.fields]
    with world.together():
        for source, target in list(written.items())[world.rank :: world.size]:
            with (
                opener(source) as prior,
                writing(target),
                format_of(source).open_copy(source, target) as copy,
            ):
                member = _Written(prior, copy, opener)
                prior.convention.finish(member, analysed)
                changed = [name for name in copy.variables if name in {*analysed, *member.changed}]
                with open_store(source) as own:
                    restamp(_parts(own), _parts(copy), changed)


def _has_checksums(ensemble: Ensemble) -> bool:
    for files, fields in ensemble.by_files().items():
        with open_store(files[0]) as store:
            if any(CHECKSUM in store.variables[field.name].attributes for field in fields):
                return True
    return False


def _parts(store: Store) -> Sequence[Store]:
    """The files of a member's tiles, or its one file."""
    return getattr(store, "parts", [store])


class _Written:
    """A :class:`hpcda.conventions.protocol.WrittenFile`. Grid files' variables can be read too."""

    def __init__(self, prior: Interpreted, copy: Store, opener: Opener) -> None:
        self._prior, self._copy, self._opener = prior, copy, opener
        self.changed: set[str] = set()

    def read(self, name: str) -> Floats:
        return decoded(self._copy.variables[name]) if self._is_own(name) else self.prior(name)

    def prior(self, name: str) -> Floats:
        return decoded(self._prior.source.variables[name])

    def write(self, name: str, values: Floats) -> None:
        if not self._is_own(name):
            return
        variable = self._copy.variables[name]
        coding, raw = Coding.of(variable), variable.whole()
        changed = (coding.decode(raw) != values) & ~np.isnan(values)
        if changed.any():
            np.copyto(raw, coding.encode(values), where=changed, casting="unsafe")
            variable[(slice(None),) * variable.ndim] = raw
            self.changed.add(name)

    def set_attributes(self, name: str, attributes: Mapping[str, Any]) -> None:
        self._copy.variables[name].set_attributes(attributes)

    def positions(self, name: str) -> tuple[Floats, Floats]:
        settings = replace(self._opener.settings, variables=(name,), select={})
        header = Header(self._prior, settings, self._opener.grid)
        field = header.variable(name)
        free = [each for each in field.dimensions if header.direction(each) in (None, "x", "y")]
        axes = find_axes(header, field, free)
        across = tuple(each for each in field.dimensions if each in axes.dimensions)
        pair = [header.variable(each.name or "") for each in (axes.y, axes.x)]
        lat, lon = (header.values(v, across) * (180 / np.pi if in_radians(v) else 1) for v in pair)
        return lat, lon

    def _is_own(self, name: str) -> bool:
        return name in self._copy.variables
