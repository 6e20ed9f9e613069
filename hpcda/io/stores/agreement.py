"""Check that a member's file matches the first member's."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids.points import MOST_HELD
from hpcda.io.attributes import text
from hpcda.io.coding import Coding
from hpcda.io.stores.dates import read_dates, show
from hpcda.io.stores.ensemble import Field
from hpcda.io.stores.header import Header, same_coordinates
from hpcda.io.stores.hyperslabs import TIME
from hpcda.io.stores.opening import Opener
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from hpcda.io.stores.times import calendar, clocks, read_times


@dataclass(frozen=True, eq=False)
class Signature:
    """What every one of ``files`` must share with the first."""

    files: tuple[Path, ...]
    forms: dict[str, str]  #: by variable: dimensions and units, in words
    #: By name; None for a large one, which is compared with the first file's piece by piece.
    coordinates: dict[str, Floats | None]
    times: dict[str, tuple[str, Floats]]  #: by variable: the time dimension and its values
    field: Field  #: the first variable of these files
    dates: Floats  #: of the first file's members
    elsewhere: tuple[str, ...]  #: the variables that other files hold

    @classmethod
    def of(cls, header: Header, fields: Sequence[Field], every: Sequence[str]) -> "Signature":
        owns = [f.vertical for f in fields if f.vertical and not f.vertical.host]
        terms = [name for vertical in owns for name in vertical.variables()]
        names = [*(field.name for field in fields), *terms, *header.coordinates]
        return cls(
            fields[0].files,
            {name: _form(header, header.variables[name]) for name in names},
            {name: v if v.size <= MOST_HELD else None for name, v in header.coordinates.items()},
            {
                field.name: (time, read_times(header, header.variables[field.name], time))
                for field in fields
                if (time := field.view.spans[TIME].dimension)
            },
            fields[0],
            read_dates(header, fields[0]),
            tuple(name for name in every if name not in header.variables),
        )

    def check(self, path: Path, settings: EnsembleSettings, grid: GridSettings) -> Floats:
        """Return the dates of a file's members, or raise an InputError at its first difference."""
        with Opener(settings, grid)(path) as store:
            header = Header(store, settings, grid)
            first = self.files[0]
            for name, expected in self.forms.items():
                if name not in header.variables:
                    raise header.error(
                        f"has no variable {name!r}, which {first} has. Every member needs it."
                    )
                if (form := _form(header, header.variables[name])) != expected:
                    raise header.error(
                        f"{name} is {form}, but {expected} in {first}. The members must agree."
                    )
            for name in self.elsewhere:
                if name in header.variables and header.is_own(name):
                    raise header.error(
                        f"has a variable {name!r}, which {first} lacks. The members must agree."
                    )
            for name, values in self.coordinates.items():
                if not self._shares(header, name, values):
                    raise header.error(
                        f"{name} differs from that in {first}. The members must share one grid."
                    )
            for name, (dimension, seconds) in self.times.items():
                own = read_times(header, header.variables[name], dimension)
                if not np.allclose(own, seconds, rtol=0, atol=1e-4 * np.ptp(seconds)):
                    at = int(np.argmax(np.abs(own - seconds)))
                    theirs, ours = self.field.calendar, calendar(header, header.variables[name])
                    dated = clocks(header, header.variables[name])
                    here, there = (
                        f"{show(time, kind)} in the {kind} calendar" if dated else f"{time:g}"
                        for time, kind in ((own[at], ours), (seconds[at], theirs))
                    )
                    raise header.error(
                        f"the times of {name} differ from those in {first}: one is {here} here, "
                        f"but {there} there. The members must share them; or take one with "
                        f"ensemble.select = {{ {dimension} = 0 }}."
                    )
            return read_dates(header, self.field)

    def _shares(self, header: Header, name: str, values: Floats | None) -> bool:
        variable = header.variables[name]
        if values is not None:
            return same_coordinates(values, header.values(variable))
        with self.field.opener(self.files[0]) as store:
            first = Header(store, header.settings, header.grid)
            pieces = zip(first.pieces(first.variables[name]), header.pieces(variable), strict=True)
            return all(same_coordinates(*pair) for pair in pieces)


def _form(header: Header, variable: Any) -> str:
    sizes = ", ".join(f"{name}={len(header.selected(name))}" for name in variable.dimensions)
    starts = [header.selected(name)[0] for name in variable.dimensions]
    units = text(variable, "units")
    packed = variable.name in header.settings.variables and Coding.of(variable).packed
    words = [
        f"({sizes})",
        f"from {starts}" * any(starts),
        "packed" * packed,
        units and f"in {units}",
    ]
    return " ".join(filter(None, words))
