"""Read the coordinates of some columns of a large grid, so that no rank has to keep them all."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.io.axes import in_radians
from hpcda.io.coding import Coding
from hpcda.io.stores.header import Header
from hpcda.io.stores.hyperslabs import Span, View
from hpcda.io.stores.opening import Opener

#: The most values of a coordinate that are read at once.
_PIECE = 1 << 16


def in_degrees(variable: Any, values: Floats, is_latitude: bool) -> Floats:
    """A longitude's or a latitude's values in degrees."""
    values = np.degrees(values) if in_radians(variable) else values
    return np.clip(values, -90, 90) if is_latitude else values


@dataclass(frozen=True, eq=False)
class Rereader:
    """Gives the y and x of columns, as :func:`hpcda.io.geometry.building.build` first read them."""

    opener: Opener
    path: Path
    names: tuple[str, str]
    spherical: bool
    y: Span
    x: Span

    def __call__(self, columns: Ints) -> tuple[Floats, Floats]:
        j, i = np.divmod(columns, len(self.x.places))
        rows, across = self.y.places[j].astype(np.int64), self.x.places[i].astype(np.int64)
        result = np.empty((2, len(columns)))
        with self.opener(self.path) as store:
            header = Header(store, self.opener.settings, self.opener.grid)
            width = min(store.dimensions[self.x.dimension or ""], _PIECE)
            face = rows // self.y.height if self.y.faces else np.zeros_like(rows)
            piece = np.stack([across // width, rows // (_PIECE // width), face])
            order = np.lexsort(piece)
            starts = np.flatnonzero(np.diff(piece[:, order]).any(axis=0)) + 1
            for axis, variable in enumerate(header.variables[name] for name in self.names):
                for part in np.split(order, starts):
                    result[axis, part] = self._values(header, variable, rows[part], across[part])
                if self.spherical:
                    result[axis] = in_degrees(variable, result[axis], axis == 0)
        return result[0], result[1]

    def _values(self, header: Header, variable: Any, rows: Ints, across: Ints) -> Floats:
        fixed = {name: header.selected(name)[0] for name in variable.dimensions}
        view = View(variable.name, variable.dimensions, (self.y, self.x), fixed)
        ranges = tuple(slice(int(each.min()), int(each.max()) + 1) for each in (rows, across))
        stored = view.load(variable, ranges)
        return Coding.of(variable).decode(stored[rows - ranges[0].start, across - ranges[1].start])
