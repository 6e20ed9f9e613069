"""Observations as they were read, with the fate of each."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum

from hpcda.arrays import Array, Floats, Ints


class Status(IntEnum):
    """Why an observation was or was not assimilated. Results store the numbers: only append."""

    USED = 0
    MISSING_VALUE = 1
    MISSING_POSITION = 2
    OUTSIDE_GRID = 3
    MASKED = 4
    OUTSIDE_LEVELS = 5
    OUTSIDE_WINDOW = 6
    PROVIDER_FLAG = 7
    OUT_OF_RANGE = 8
    OUTLIER = 9
    DUPLICATE = 10
    THINNED = 11
    MERGED = 12
    WITHHELD = 13
    UNMAPPED_TYPE = 14
    MISSING_ERROR = 15


#: The rows that took part in the analysis, alone or in a superobservation.
ASSIMILATED = (Status.USED, Status.MERGED)


@dataclass(eq=False)
class Table:
    """Some rank's share of the observations: arrays along one axis, in the ensemble's terms."""

    index: Ints  #: the place in input order, over all files and ranks
    source: Ints  #: which file; the catalogue names it
    line: Ints  #: the line or record in that file, from 1, for messages
    kind: Ints  #: which type; the catalogue gives its name and variable
    y: Floats  #: latitude in degrees, or the grid's y; 0 where the grid has one row
    x: Floats  #: longitude in degrees, or the grid's x
    level: Floats  #: in the units of the vertical coordinate; NaN if there is none
    time: Floats  #: seconds since 1970-01-01 in the ensemble's calendar; NaN if there is none
    value: Floats  #: in the variable's units
    error: Floats  #: a standard deviation, in the same units
    status: Ints
    #: Arrays that only some formats bring, such as averaging kernels; NaN in other rows.
    extra: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.index)

    def map(self, function: Callable[[Array], Array]) -> "Table":
        """A table with ``function`` applied to each array: to select rows, or to send them."""
        names = [item.name for item in dataclasses.fields(self) if item.name != "extra"]
        arrays = {name: function(getattr(self, name)) for name in names}
        return Table(**arrays, extra={k: function(v) for k, v in sorted(self.extra.items())})


@dataclass(frozen=True)
class Target:
    """What a reader must know of an ensemble variable to express observations in its terms."""

    units: str | None
    spherical: bool
    #: The grid's own names for each coordinate; None where its length is one or it is absent.
    y_name: str | None
    x_name: str | None
    level_name: str | None
    level_units: str | None = None
    #: "pressure", "height", "depth" or "other"; None without a vertical coordinate.
    level_kind: str | None = None
    calendar: str = "standard"
    #: Of y and x on a plane, where its coordinates declare them.
    plane_units: tuple[str | None, str | None] = (None, None)
    #: Those of "y", "x" and "level" that have no coordinate, and so count points from 0.
    counted: frozenset[str] = frozenset()
    #: Whether its levels are negative numbers, as the z of some ocean models is.
    below_zero: bool = False
    #: Whether a larger level lies higher; None if the files do not say.
    level_rises: bool | None = None
    #: In metres, for a variable that lies at one known depth.
    only_depth: float | None = None
    #: Whether an observation's time decides what it is compared with.
    timed: bool = False
    #: The least spread that checks of observations allow the prior.
    assumed_error: float = 0.0


@dataclass(frozen=True)
class Kind:
    """One type of observation from one ``[[observations]]`` table."""

    name: str
    variable: str | None  #: None if the settings map it to no variable
    table: int  #: which ``[[observations]]`` table, from 0
    #: Whether its rows lie at the model's top or bottom, which counts as one level.
    at_end: bool = False


@dataclass(frozen=True)
class Catalogue:
    """What the numbers in a table's ``source`` and ``kind`` stand for; the same on every rank."""

    files: tuple[str, ...]
    kinds: tuple[Kind, ...]
    targets: Mapping[str, Target] = field(default_factory=dict)
    #: The files whose rows are numbered as records, where text files have lines.
    binary: frozenset[int] = frozenset()

    def where(self, source: int, *lines: int) -> str:
        """Some rows of one file, for a message."""
        noun = ("record" if source in self.binary else "line") + "s" * (len(lines) > 1)
        return f"{self.files[source]}, {noun} {', '.join(map(str, lines))}"
