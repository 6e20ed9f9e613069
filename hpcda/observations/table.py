"""Observations as they were read, with the fate of each."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from hpcda.arrays import Array, Bools, Floats, Ints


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
    STATION_HEIGHT = 16


#: The rows that took part in the analysis, alone or in a superobservation.
ASSIMILATED = (Status.USED, Status.MERGED)
#: With a measure such as "height" after it, the key in ``Table.extra`` of the levels that are not
#: given in the terms of the variable's own coordinate.
OTHER_LEVEL = "level as "
#: The key of the number that tells which of its type's offsets a row has, if there are several.
OFFSET_GROUP = "offset group"


class Place(NamedTuple):
    """Where the n rows of a table lie on the grids."""

    #: The nearest column, counted on the first grid, which fixes the subdomains; -1 for none.
    column: Ints
    columns: Ints  #: (n, 4) to interpolate from, on the grid of the observed variable
    weights: Floats  #: (n, 4)
    y: Floats  #: as in the table, but with the grid's own value along an axis of length one
    x: Floats
    level: Floats  #: in the coordinate of vertical localization; NaN for none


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

    #: Set when the rows are located on the grid.
    place: Place = field(init=False, repr=False)

    def __len__(self) -> int:
        return len(self.index)

    def live(self, rows: Ints | slice = slice(None)) -> Bools:
        """Whether the members are to predict each row: it is used, or verified against."""
        return (self.status[rows] == Status.USED) | (self.status[rows] == Status.WITHHELD)

    def has(self, extra: str) -> Bools:
        """Whether each row brings the array ``extra``."""
        if extra not in self.extra:
            return np.zeros(len(self), bool)
        known = np.isfinite(self.extra[extra])
        return np.asarray(known.any(axis=1)) if known.ndim > 1 else known

    def map(self, function: Callable[[Array], Array]) -> "Table":
        """A table with ``function`` applied to each array: to select rows, or to send them."""
        arrays = {name: function(getattr(self, name)) for name in COLUMNS}
        table = Table(**arrays, extra={k: function(v) for k, v in sorted(self.extra.items())})
        if hasattr(self, "place"):
            table.place = Place(*map(function, self.place))
        return table

    def select(self, rows: Ints) -> "Table":
        """A copy of some rows."""
        return self.map(lambda array: array[rows])


#: The arrays that every table has.
COLUMNS = [item.name for item in dataclasses.fields(Table) if item.name not in ("extra", "place")]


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
    #: Those of "y" and "x" whose values only count the points, with or without a coordinate.
    indices: frozenset[str] = frozenset()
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
    #: ``level_kind``, but "height_above_ground" or "sea_pressure" where it is one of those.
    level_measure: str | None = None
    #: The other terms in which its levels are known, such as "height", each with its units.
    other_levels: Mapping[str, str | None] = field(default_factory=dict, hash=False)
    #: The dimension or variable that labels its levels.
    level_label: str | None = None
    #: The least and greatest label, where bare numbers between them cannot be its pressures.
    label_range: tuple[float, float] | None = None
    #: The CF standard name of what it is, if that is known.
    quantity: str | None = None
    #: For a variable that is no quantity alone: what it is part of, as "air_pressure = P + PB".
    part_of: str | None = None
    #: Whether it is computed from any variable that is analysed.
    analysed: bool = True


class Correlation(NamedTuple):
    """How the errors of one type correlate; see :mod:`hpcda.observations.correlation`."""

    length: float  #: 0 for errors that correlate only within a station
    height: float  #: 0 for errors that correlate only within a level
    nugget: float  #: the independent share of the variance


@dataclass(frozen=True)
class Kind:
    """One type of observation from one ``[[observations]]`` table."""

    name: str
    variable: str | None  #: None if the settings map it to no variable
    table: int  #: which ``[[observations]]`` table, from 0
    #: Whether its rows lie at the model's top or bottom, which counts as one level.
    at_end: bool = False
    #: None if its errors are independent.
    correlation: Correlation | None = None
    #: Where its horizontal and vertical tapers end; 0 for the localization's own.
    radius: float = 0.0
    vertical_radius: float = 0.0
    #: As in ``Network``: the classes of rows that it may update, and the one that it observes.
    updates: int = -1
    row_class: int = -1
    #: Whether its settings say that its values are in the variable's own terms.
    insisted: bool = False


@dataclass(frozen=True)
class Catalogue:
    """What the numbers in a table's ``source`` and ``kind`` stand for; the same on every rank."""

    files: tuple[str, ...]  #: empty for observations that are given as arrays
    kinds: tuple[Kind, ...]
    targets: Mapping[str, Target] = field(default_factory=dict)
    #: The files whose rows are numbered as records, where text files have lines.
    binary: frozenset[int] = frozenset()
    #: The name of each number in ``Table.extra[OFFSET_GROUP]``: a station, a level, or both.
    stations: Mapping[float, str] = field(default_factory=dict)

    def units(self, kind: Kind) -> str:
        """The units of a type's values; empty if they are not known."""
        target = self.targets.get(kind.variable or "")
        return (target.units or "") if target else ""

    def where(self, source: int, *lines: int) -> str:
        """Some rows of one file, for a message."""
        if not self.files:  # arrays in memory, whose lines are their indices
            return ", ".join(f"value[{line}]" for line in lines)
        noun = ("record" if source in self.binary else "line") + "s" * (len(lines) > 1)
        return f"{self.files[source]}, {noun} {', '.join(map(str, lines))}"
