"""What is known of an ensemble once its files have been described; the same on every rank."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cftime

from hpcda.arrays import Floats
from hpcda.io.ensemble.horizontal import Horizontal
from hpcda.io.ensemble.vertical import Vertical
from hpcda.io.ensemble.view import LEVEL, MEMBER, PIECE, TIME, View
from hpcda.io.netcdf import EPOCH
from hpcda.io.units import unit_ratio
from hpcda.observations.table import Target


@dataclass(frozen=True, eq=False)
class Field:
    """One variable. It takes a slab's rows from ``row`` on: all levels of each time in turn."""

    view: View  #: of one file
    files: tuple[Path, ...]
    horizontal: Horizontal  #: its slab's grid, as these files name and order it
    slab: int
    row: int
    units: str | None
    vertical: Vertical | None
    times: Floats | None  #: ascending seconds since 1970-01-01; None for a single time
    calendar: str
    bounds: tuple[float, float]
    logarithmic: bool
    packed: bool  #: each file has its own scale and offset
    rounding: float  #: how far packing, even twice, may have moved a value: just under one step

    @property
    def name(self) -> str:
        return self.view.name

    @property
    def per_file(self) -> int:
        """The members in each file."""
        return self.view.shape[MEMBER]

    @property
    def rows(self) -> slice:
        return slice(self.row, self.row + self.view.shape[TIME] * self.view.shape[LEVEL])

    def parts(self, slabs: list[Floats]) -> Iterator[Floats]:
        """Views (columns, rows, members) that cover this field, each of bounded size."""
        slab = slabs[self.slab]
        values = slab.reshape(-1, *slab.shape[2:])[:, self.rows]
        step = max(1, PIECE // (values.shape[1] * values.shape[2]))
        return (values[start : start + step] for start in range(0, len(values), step))

    def within(self, values: Floats) -> Floats:
        """This field in a slab (ny, nx, rows, members), as a view (member, time, level, y, x)."""
        ny, nx, _, members = values.shape
        shape = (ny, nx, self.view.shape[TIME], self.view.shape[LEVEL], members)
        return values[:, :, self.rows].reshape(shape).transpose(4, 2, 3, 0, 1)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """One slab for each of ``grids``. The first grid fixes the subdomains."""

    files: tuple[Path, ...]
    members: int
    grids: tuple[Horizontal, ...]
    fields: tuple[Field, ...]

    def rows(self, slab: int) -> int:
        return max(field.rows.stop for field in self.fields if field.slab == slab)

    @property
    def records(self) -> dict[str, int]:
        """The index along each dimension of which the variables take only one, such as time."""
        return {name: index for field in self.fields for name, index in field.view.fixed.items()}

    def by_files(self) -> dict[tuple[Path, ...], list[Field]]:
        """The fields that are stored together."""
        groups: dict[tuple[Path, ...], list[Field]] = {}
        for field in self.fields:
            groups.setdefault(field.files, []).append(field)
        return groups

    def summary(self, field: Field) -> str:
        """A field's units, levels and times in words."""
        words = [f"in {field.units}" if field.units else "without units"]
        if field.slab:
            words.append("on a staggered grid of {} x {}".format(*field.view.shape[-2:]))
        if (vertical := field.vertical) is not None:
            depth, points = field.view.shape[LEVEL], vertical.points
            ends = [] if points is None else dict.fromkeys(f"{p:g}" for p in points[[0, -1]])
            detail = f"{vertical.name} {' to '.join(ends)}".strip() + f" {vertical.units or ''}"
            words.append(f"at {depth} level{'s' * (depth > 1)} ({detail.strip()})")
        if field.times is not None:
            ends = cftime.num2date(field.times[[0, -1]], EPOCH, field.calendar)
            words.append(f"at {len(field.times)} times ({ends[0]} to {ends[1]})")
        return ", ".join(words)

    def targets(self) -> dict[str, Target]:
        """What the observation readers must know of each variable."""
        return {field.name: _target(field) for field in self.fields}


def _target(field: Field) -> Target:
    horizontal, vertical = field.horizontal, field.vertical
    layered, spherical = field.view.shape[LEVEL] > 1, horizontal.axes.spherical
    only_depth = None
    if vertical and not layered and vertical.kind != "pressure":
        if vertical.kind == "depth" and vertical.points is not None:
            only_depth = abs(vertical.points[0]) * (unit_ratio(vertical.units, "m") or 1.0)
        vertical = None  # such as 2 m, which says nothing about a station's level
    counted = {role for role, units in zip("yx", horizontal.units, strict=True) if units is None}
    points = vertical.points if vertical else None
    return Target(
        field.units,
        spherical,
        *horizontal.names(),
        level_name=vertical.name if vertical and layered else None,
        level_units=vertical.units if vertical else None,
        level_kind=vertical.kind if vertical else None,
        calendar=field.calendar,
        plane_units=(None, None) if spherical else horizontal.units,
        counted=frozenset(counted | ({"level"} if vertical and vertical.counted else set())),
        below_zero=points is not None and bool(points[0] < 0 >= points[-1]),
        level_rises=vertical.rises if vertical else None,
        only_depth=only_depth,
        timed=field.times is not None,
    )
