"""The interface between the readers of observation formats and the rest of hpcda."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from hpcda.arrays import Array, Bools, Floats, Ints
from hpcda.errors import InputError
from hpcda.io.providers.settings import SourceSettings
from hpcda.io.units import Conversion, conversion
from hpcda.observations.table import Target

#: Observations in one run.
MOST_OBSERVATIONS = 10**9
MOST_TYPES = 10_000
#: The roles whose columns hold numbers.
NUMERIC = ("value", "error", "y", "x", "level", "elevation", "direction", "mean_sea_level")
#: The roles whose columns hold names, each with its field of :class:`Records`.
NAMED = {"type": "types", "variable": "variables", "quantity": "quantities", "station": "stations"}


class Question(NamedTuple):
    """What is said of some rows, from which it must be decided what they observe."""

    wanted: str  #: the variable or the quantity that the user named
    declared: str = ""  #: the standard name that the file gives
    weak: bool = False  #: whether only the name of their type suggests that


@dataclass(frozen=True)
class Observable:
    """What some rows are compared with: a variable, or a quantity that is derived."""

    name: str  #: of its target
    quantity: str | None = None
    #: What rows without a level observe instead, such as the temperature at 2 m.
    without_level: "Observable | None" = None
    #: The further roles that it has a use for.
    reads: frozenset[str] = frozenset()
    #: Whether it is the answer whatever the file declares.
    fixed: bool = False
    by_quantity: bool = False  #: the user named the quantity
    analysed: bool = True  #: the variable that it is derived from
    difference: bool = False  #: of temperatures, so that its units have no offset


@dataclass(frozen=True)
class Request:
    """One file, with its settings and the variables that it observes."""

    path: Path
    source: SourceSettings
    targets: dict[str, Target]
    members: int
    #: Empty if only variables can be observed, each as it is stored.
    answers: dict[Question, Observable] = field(default_factory=dict)
    #: The quantities that a provider's file offers, and that the model turned out not to give.
    underivable: frozenset[str] = frozenset()
    #: Whether the file is only opened to see how its positions are given.
    probing: bool = False

    @property
    def observables(self) -> list[Observable]:
        found = list(self.answers.values())
        return found + [each.without_level for each in found if each.without_level]

    @property
    def needs_level(self) -> bool:
        """Whether something is observed that has levels and no value without one."""
        if not self.source.variables:  # rows say for themselves, and some may need none
            return False
        spared = {each.name for each in self.answers.values() if each.without_level}
        return any(each.level_name for name, each in self.targets.items() if name not in spared)

    @property
    def calendar(self) -> str:
        return next(iter(self.targets.values())).calendar

    @property
    def timed(self) -> bool:
        return any(target.timed for target in self.targets.values())

    @property
    def level_kinds(self) -> list[str]:
        """The kinds of level that suit the variables, their own first."""
        targets = self.targets.values()
        kinds = [target.level_kind for target in targets if target.level_kind]
        layered = [target for target in targets if target.level_name]
        kinds += [each for target in layered for each in target.other_levels]
        if any(each.below_zero or each.level_measure == "sea_pressure" for each in targets):
            kinds.append("depth")
        if "depth" in kinds and layered:
            kinds.append("pressure")
        if any(kind.startswith("height") for kind in kinds):
            kinds += ["height", "height_above_ground"]
        return kinds

    def fail(self, problem: str, place: str = "") -> InputError:
        """The error for a ``problem`` with this file, at a ``place`` such as "line 3"."""
        return InputError(f"{self.path}{', ' if place else ''}{place}: {problem}")

    def conversion(self, old: str | None, new: str | None, what: str, key: str = "") -> Conversion:
        """Return the conversion from ``old`` units to ``new``, or raise an error about the file.

        The message names the quantity ``what``, and the setting ``key`` that overrides its units.
        """
        try:
            return conversion(old, new)
        except InputError as error:
            remedy = f"set `{key}` if its label is wrong" if key else "correct its label"
            raise self.fail(
                f"the {what} are in the wrong units: {error}. Convert the file, or {remedy}."
            ) from None

    def refuse(self, *keys: str) -> None:
        """Refuse settings that have no meaning for this file's format."""
        for key in keys:
            if getattr(self.source, key) not in (None, ()):
                raise self.fail(f"`{key}` has no effect on a file of this format. Remove it.")

    def check_count(self, count: int) -> None:
        if count > MOST_OBSERVATIONS:
            raise self.fail(
                f"claims {count:,} observations, past the limit of {MOST_OBSERVATIONS:,}. "
                "Check that the file is intact, or split it."
            )

    def check_members(self, count: int, what: str) -> None:
        if count != self.members:
            raise self.fail(
                f"`predicted` finds {count} members' values in {what}, but the ensemble has "
                f"{self.members} members. Supply one value for each member."
            )


@dataclass(frozen=True)
class Labels:
    """A column of text with few distinct values: row i holds ``names[codes[i]]``."""

    names: Sequence[str]
    codes: Ints

    @classmethod
    def of(cls, values: Array | Sequence[str]) -> "Labels":
        """From text or numbers. Whole numbers are written without a point, and NaN as ""."""
        names, codes = np.unique(values, return_inverse=True)
        if names.dtype.kind == "f":
            return cls(["" if np.isnan(n) else f"{n:.15g}" for n in names], codes)
        return cls([str(name).strip() for name in names], codes)

    def where(self, test: Callable[[str], bool]) -> Bools:
        return np.array([test(name) for name in self.names], bool)[self.codes]


@dataclass(eq=False)
class Records:
    """Part of a file, in the file's own units. Times are already in the target's calendar."""

    line: Ints
    noun: str = "line"
    #: The time and the roles in ``NUMERIC``, as far as the file has them; NaN where missing.
    numbers: dict[str, Floats] = field(default_factory=dict)
    units: dict[str, str | None] = field(default_factory=dict)
    #: What the file calls its y, x and level.
    names: dict[str, str] = field(default_factory=dict)
    #: What the file declares them to measure, where it does: latitude, longitude or depth.
    meanings: dict[str, str] = field(default_factory=dict)
    #: Levels and types that nothing asked for, as far as they could be read. ``names`` has them
    #: as "other level" and "other type".
    other_levels: Floats | None = None
    other_types: Labels | None = None
    types: Labels | None = None
    #: Each row's CF standard name, the model's variable that it observes, and its station.
    quantities: Labels | None = None
    variables: Labels | None = None
    stations: Labels | None = None
    #: Whether the values are differences of temperature, so that their units have no offset.
    differences: bool = False
    flags: Labels | None = None
    #: The format's own rule for which flags are good.
    good_flag: Callable[[str], bool] = lambda flag: True
    #: The columns that the settings test beside it, by the names that they give.
    other_flags: dict[str, Labels] = field(default_factory=dict)
    #: Whether the errors are the instrument's alone, without what a model cannot represent.
    sensor_errors: bool = False
    #: What each level measures, as a target's ``level_kind``, where that differs by row.
    level_kinds: Labels | None = None
    #: For a format that has both, which rows lie on a level and not at the surface.
    off_surface: Bools | None = None
    #: The units of each row's value and error, where they differ by type.
    value_units: Labels | None = None
    #: Whether the reader has picked the types that suit the settings from those of its format.
    picked: bool = False
    #: "predicted", or a column's "pressure", "weight", "kernel" and "prior".
    extra: dict[str, Floats] = field(default_factory=dict)
    #: Warnings, each with the lines that it concerns.
    notes: list[tuple[str, Ints]] = field(default_factory=list)

    def note(self, text: str, rows: Bools | Ints) -> None:
        """Record a warning about some rows, if there are any."""
        if len(lines := self.line[rows]):
            self.notes.append((text, lines))

    def place(self, row: int | np.integer) -> str:
        return f"{self.noun} {self.line[row]}"


class Sheet(Protocol):
    """An observation file whose header has been read. It is small, and is sent to every rank.

    The file is divided into parts that do not depend on the number of ranks. The ranks only decide
    who reads which part.
    """

    request: Request
    #: About how many rows each part holds.
    sizes: list[int]
    noun: str

    def read(self, part: int) -> Records: ...
