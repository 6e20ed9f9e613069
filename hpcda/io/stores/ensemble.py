"""The description of an ensemble: its variables, grids and files. Every rank holds a copy."""

from dataclasses import dataclass
from pathlib import Path

import cftime

from hpcda.arrays import Floats
from hpcda.grids.held import Held
from hpcda.io.clock import EPOCH
from hpcda.io.geometry.masks import Mask
from hpcda.io.levels.coordinate import Vertical
from hpcda.io.stores.horizontal import Horizontal
from hpcda.io.stores.hyperslabs import LEVEL, MEMBER, TIME, View
from hpcda.io.stores.opening import Opener
from hpcda.io.stores.tiles import all_on_disk
from hpcda.io.units import unit_ratio
from hpcda.observations.table import Target
from hpcda.state.variables import Variable


@dataclass(frozen=True, eq=False, kw_only=True)
class Field(Variable):
    """A variable as it is stored: its files, its dimensions and its coordinates."""

    view: View  #: of one file
    files: tuple[Path, ...]
    opener: Opener  #: opens one of its files, together with the grid files
    mask: Mask | None = None
    horizontal: Horizontal  #: its slab's grid, as these files name and order it
    vertical: Vertical | None
    calendar: str
    packed: bool  #: each file has its own scale and offset

    @property
    def per_file(self) -> int:
        """The members in each file."""
        return self.view.shape[MEMBER]

    def source(self, member: int) -> str:
        return str(self.files[member // self.per_file])

    def within(self, values: Floats) -> Floats:
        """This field in a slab (ny, nx, rows, members), as a view (member, time, level, y, x)."""
        if isinstance(values, Held):
            return values.variable(self.rows).members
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
    convention: str = "cf"
    #: When the members are valid, in seconds since 1970; None if they have no single date.
    date: float | None = None

    @property
    def opener(self) -> Opener:
        return self.fields[0].opener

    @property
    def inputs(self) -> list[Path]:
        """Every file that is read: each tile of each member, and the grid files."""
        return all_on_disk([*self.files, *self.opener.grid.file])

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
            words.append(f"on a staggered grid of {field.horizontal.size()}")
        if field.mask:
            words.append(f"masked by {field.mask.name}")
        if (vertical := field.vertical) is not None:
            depth, points = field.view.shape[LEVEL], vertical.points
            ends = [] if points is None else dict.fromkeys(f"{p:g}" for p in points[[0, -1]])
            detail = f"{vertical.name} {' to '.join(ends)}".strip() + f" {vertical.units or ''}"
            also = [
                f"; {key.replace('_', ' ')}: {each.name}"
                for key, each in vertical.others.items()
                if key not in ("interfaces", "ground", "nominal")
            ]
            words.append(f"at {depth} level{'s' * (depth > 1)} ({detail.strip()}{''.join(also)})")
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
    others = vertical.others if vertical and layered else {}
    known = {key: each.units for key, each in others.items() if key not in ("interfaces", "ground")}
    return Target(
        field.units,
        spherical,
        *horizontal.names(),
        level_name=vertical.name if vertical and layered else None,
        level_units=vertical.units if vertical else None,
        level_kind=vertical.kind if vertical else None,
        calendar=field.calendar,
        indices=horizontal.indices,
        plane_units=(None, None) if spherical else horizontal.units,
        counted=frozenset(counted | ({"level"} if vertical and vertical.counted else set())),
        below_zero=points is not None and bool(points[0] < 0 >= points[-1]),
        level_rises=vertical.rises if vertical else None,
        only_depth=only_depth,
        timed=field.times is not None,
        level_measure=vertical.measure if vertical else None,
        other_levels=known | {"model_level": None} if layered else {},
        level_label=field.view.spans[LEVEL].dimension if layered else None,
        label_range=vertical.label_range if vertical else None,
        quantity=field.meaning.quantity,
        part_of=field.meaning.part_of,
    )
