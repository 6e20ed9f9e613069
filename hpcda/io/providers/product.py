"""What the readers of providers' netCDF products share: choosing, dividing and gathering."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from hpcda.arrays import Bools
from hpcda.io.attributes import text
from hpcda.io.providers.measured import Measured, choose, require_error
from hpcda.io.providers.records import NAMED, NUMERIC, Labels, Records, Request
from hpcda.io.providers.roles import find_column, fits
from hpcda.io.providers.slices import Box, Slice, boxes, every_variable, opened

#: Values in one part of a file.
SLICE = 1 << 16


class Product(ABC):
    """A netCDF file in one provider's layout. A subclass says what it holds, and reads its rows.

    Cells without a value are not rows, since most of a swath or a grid is often empty. Records are
    numbered along the flattened variable.
    """

    noun = "record"
    #: By role, a pattern for the variable that :meth:`fill` reads in the provider's own way. Any
    #: other that the settings name in `columns` takes the place of what it has read.
    own: ClassVar[dict[str, str]] = {}
    #: Whether the product states errors.
    has_errors: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def offers(cls, request: Request, dataset: Any) -> dict[Measured, str]:
        """What a file measures, each with the path of its variable; nothing for another layout."""

    @abstractmethod
    def fill(self, cut: Slice, measured: Measured, records: Records) -> None:
        """Read the values, places, times, errors and flags of some rows into ``records``."""

    def present(self, cut: Slice, measured: Measured) -> Bools:
        """Which cells are rows."""
        return np.isfinite(cut.numbers(cut.name))

    @classmethod
    def recognise(cls, request: Request, dataset: Any) -> Self | None:
        """None for another layout, or if the settings ask for what only the plain reader gives."""
        source, value = request.source, request.source.roles.get("value")
        plain = source.predicted or source.roles.get("type")
        if plain or not (offered := cls.offers(request, dataset)):
            return None
        if value and not any(fits(name, value) for m in offered for name in (m.type, *m.names)):
            return None
        return cls(request, dataset, offered)

    def __init__(self, request: Request, dataset: Any, offered: dict[Measured, str]) -> None:
        self.request, source, chosen = request, request.source, choose(request, list(offered))
        if not (self.has_errors or source.roles.get("error")):
            require_error(request, chosen)
        names = list(every_variable(dataset))
        wanted = [name for role, name in source.roles.items() if name and role != "value"]
        self.paths = {
            name: names[find_column(request, name, names)] for name in wanted + source.flag_columns
        }
        self.parts: list[tuple[Measured, str, Box]] = []
        self.sizes: list[int] = []
        for measured in chosen:
            request.check_count(dataset[offered[measured]].size)
            for box in boxes(dataset[offered[measured]], SLICE):
                cut = Slice(request, dataset, offered[measured], box)
                if count := int(self.present(cut, measured).sum()):
                    self.parts.append((measured, offered[measured], box))
                    self.sizes.append(count)

    def read(self, part: int) -> Records:
        measured, name, box = self.parts[part]
        with opened(self.request.path) as dataset:
            cut = Slice(self.request, dataset, name, box)
            cut.keep(self.present(cut, measured))
            records, first = Records(cut.line, self.noun, picked=True), np.zeros_like(cut.line)
            records.names = {"y": "latitude", "x": "longitude"}
            records.units["value"] = measured.units
            records.types = Labels([measured.type], first)
            records.quantities = Labels([measured.quantity or ""], first)
            self.fill(cut, measured, records)
            self._follow_columns(cut, records)
        return records

    def _follow_columns(self, cut: Slice, records: Records) -> None:
        source = self.request.source
        records.other_flags = {name: cut.bits(self.paths[name]) for name in source.flag_columns}
        for role, name in source.roles.items():
            path = self.paths.get(name, "")
            if role == "value" or (role in self.own and fits(path, self.own[role])):
                continue
            if role == "flag":
                if path and source.accepted_flags is None:
                    raise self.request.fail("columns.flag needs `accepted_flags`. Add it.")
                records.flags = cut.labels(path) if path else None
            elif role in NAMED:
                setattr(records, NAMED[role], cut.labels(path) if path else None)
            elif not path:
                records.numbers.pop(role, None)
                records.other_levels = None if role == "level" else records.other_levels
            elif role == "time":
                records.numbers[role] = cut.seconds(path, records)
            elif role in NUMERIC:
                read_numbers(cut, records, **{role: path})
                records.sensor_errors &= role != "error"


def read_numbers(cut: Slice, records: Records, **variables: str) -> None:
    """Read a variable, with its units, for each role whose variable the file has."""
    for role, name in variables.items():
        if cut.has(name):
            records.numbers[role], records.names[role] = cut.numbers(name), name
            records.units[role] = text(cut.dataset[name], "units")
