"""A variable of the state: where its values lie in a slab, and the limits that they must keep."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from hpcda.arrays import PIECE, Floats
from hpcda.grids.held import Held

UNBOUNDED = (-math.inf, math.inf)


def is_direction(quantity: str | None) -> bool:
    """Whether a quantity is a bearing, in which 360 degrees are the same as none."""
    return "_from_direction" in (quantity or "") or "_to_direction" in (quantity or "")


@dataclass(frozen=True)
class Meaning:
    """What a variable was taken to be, and why."""

    quantity: str | None = None  #: a CF standard name
    ground: str = ""  #: such as "by its standard_name"
    #: For a variable that is no quantity alone: what it is part of, as "air_pressure = P + PB".
    part_of: str | None = None
    #: Whether only its name suggests the quantity.
    guessed: bool = False
    #: Whether it is a difference of temperatures, so that its units have no offset.
    difference: bool = False
    #: What was taken for granted in naming the quantity, to follow "assumes".
    assumption: str = ""

    @property
    def is_direction(self) -> bool:
        """Whether it is a bearing."""
        return is_direction(self.quantity)

    def __str__(self) -> str:
        what = self.quantity or (self.part_of and f"part of {self.part_of}")
        return f"{what}, {self.ground}" if what else "no known quantity"


def _unknown(measure: str) -> None:
    return None


@dataclass(frozen=True, eq=False, kw_only=True)
class Variable:
    """One variable. It takes the ``rows`` of slab number ``slab``: all levels of each time."""

    name: str
    slab: int = 0
    rows: slice
    units: str | None = None
    meaning: Meaning = Meaning()
    #: Ascending seconds since 1970-01-01, or None for a variable that has a single time.
    times: Floats | None = None
    #: The lowest and highest values that the analysis may give it.
    bounds: tuple[float, float] = UNBOUNDED
    #: The same for the sum of its levels, where those are categories.
    sum_bounds: tuple[float, float] = UNBOUNDED
    #: Whether its logarithm is analysed.
    logarithmic: bool = False
    #: How far packing into integers, even twice, may have moved a value: just under one step.
    rounding: float = 0.0
    #: Whether the analysis updates it. If not, ``slab`` counts the state's auxiliary slabs.
    analysed: bool = True
    #: The vertical coordinate, once the members are read: ascending (levels,), or
    #: (ny, nx, times, levels) over this rank's box.
    levels: Floats | None = None
    #: Whether that coordinate is a pressure, so that interpolation is in its logarithm.
    pressure: bool = False
    #: Whether a larger level lies higher; None if the files do not say.
    rises: bool | None = None
    #: Whether each value holds throughout a layer of the sea, whose interfaces are known.
    in_layers: bool = False
    #: Gives its levels in other terms, shaped like ``levels``, or None if they are not known:
    #: "pressure" in Pa; "height", "height_above_ground" or "depth" in m; "model_level" from 1;
    #: "nominal"; "interfaces", in the units of ``levels``; or "localization". Collective.
    coordinate: Callable[[str], Floats | None] = field(default=_unknown, repr=False)
    #: Turns a level into the coordinate of vertical localization, if that is of the same kind.
    localize: Callable[[Floats], Floats] | None = None

    @property
    def row(self) -> int:
        """Its first row."""
        return self.rows.start

    @property
    def depth(self) -> int:
        """The number of levels."""
        return (self.rows.stop - self.row) // (1 if self.times is None else len(self.times))

    @property
    def constrained(self) -> bool:
        """Whether it has bounds, or is analysed as a logarithm."""
        return self.logarithmic or self.bounds != UNBOUNDED or self.sum_bounds != UNBOUNDED

    @property
    def turn(self) -> float:
        """A full circle in the units of a direction; 0 for any other quantity."""
        if not self.meaning.is_direction:
            return 0.0
        return math.tau if (self.units or "").startswith("rad") else 360.0

    def parts(
        self, slabs: list[Floats], changes: bool = True, members: slice = slice(None)
    ) -> Iterator[Floats]:
        """Views (columns, rows, members) that cover this variable, each of bounded size.

        Those of held members are in their own precision, and come one at a time. A caller that
        only reads them saves time by turning ``changes`` off, and by naming few ``members``.
        """
        slab = slabs[self.slab]
        if isinstance(slab, Held):
            return slab.pieces(self.rows, changes, members)
        values = slab.reshape(-1, *slab.shape[2:])[:, self.rows]
        step = max(1, PIECE // (values.shape[1] * values.shape[2]))
        return (values[start : start + step, :, members] for start in range(0, len(values), step))

    def source(self, member: int) -> str:
        """Where a member's values come from, for a message."""
        return "ensemble"
