"""What a convention is given, and what it says about a model's files."""

import ast
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from hpcda.arrays import Floats
from hpcda.conventions.constructed import Constructed

#: The functions that a recipe's formula may call.
_FUNCTIONS = {name: getattr(np, name) for name in ("arctan2", "exp", "log", "sqrt", "where")}


class Contents(Protocol):
    """The header of one file. Each variable has ``dimensions``, ``shape`` and ``attributes``."""

    @property
    def attributes(self) -> Mapping[str, Any]: ...

    @property
    def dimensions(self) -> Mapping[str, int]: ...

    @property
    def variables(self) -> Mapping[str, Any]: ...


class WrittenFile(Protocol):
    """One file of the analysis, just written. Arrays are whole, unpacked and NaN where missing.

    A member's tiles count as one file, whose variables begin with the dimension "tile". The
    variables of ``grid.file`` can be read as well.
    """

    def read(self, name: str) -> Floats:
        """A variable as it is now."""

    def prior(self, name: str) -> Floats:
        """A variable as it was before the analysis."""

    def write(self, name: str, values: Floats) -> None:
        """Store a variable. Values that are NaN or unchanged keep their bits."""

    def set_attributes(self, name: str, attributes: Mapping[str, Any]) -> None:
        """Change some of a variable's attributes."""

    def positions(self, name: str) -> tuple[Floats, Floats]:
        """The latitudes and longitudes, in degrees, of a variable's points."""


@dataclass(frozen=True)
class Recipe:
    """A quantity that a model stores in its own way, as a formula of its variables.

    The formula holds point by point, and takes the variables in the units in which they are
    stored. The quantity lies on the grid and levels of the first variable in it.
    """

    quantity: str  #: a CF standard name
    formula: str  #: such as "T + 300"
    units: str
    #: The name under which it appears among the file's variables. Default: the quantity.
    name: str = ""

    @property
    def inputs(self) -> tuple[str, ...]:
        """The variables in the formula, from left to right."""
        names = [node for node in ast.walk(ast.parse(self.formula)) if isinstance(node, ast.Name)]
        ordered = (node.id for node in sorted(names, key=lambda node: node.col_offset))
        return tuple(name for name in dict.fromkeys(ordered) if name not in _FUNCTIONS)

    def __call__(self, *values: Floats) -> Floats:
        """The quantity, from the values of :attr:`inputs`."""
        # Formulas come from this package's own files, never from a user's.
        given = dict(zip(self.inputs, values, strict=True))
        return np.asarray(eval(self.formula, {"__builtins__": {}, **_FUNCTIONS}, given))


class Points(NamedTuple):
    """Where a variable lies, among the points that a latitude and a longitude list.

    Index (j, i) of its last two dimensions is at ``step × (j, i) + shift`` in theirs.
    """

    latitude: str
    longitude: str
    shift: tuple[float, float] = (0, 0)
    step: int = 1


class Convention:
    """How one model stores its state. An instance speaks of one ``file``.

    Whatever a method says of a variable that the file lacks is ignored.
    """

    #: Its value of ``ensemble.convention``.
    name: ClassVar[str]

    def __init__(self, file: Contents) -> None:
        self.file = file

    def evidence(self) -> str | None:
        """What shows that the file is this model's, to follow "since"; None if nothing does."""
        return None

    def attributes(self) -> Mapping[str, Mapping[str, Any]]:
        """By variable, the CF attributes that are laid over its own. None removes one."""
        return {}

    def recipes(self) -> Collection[Recipe]:
        """The quantities that no single variable holds as CF defines them."""
        return ()

    def points(self) -> Mapping[str, Points]:
        """By variable, its positions, where dimensions and attributes do not show them."""
        return {}

    def masks(self) -> Mapping[str, str]:
        """By variable, one that is 0 on its land. ``grid.mask`` comes first."""
        return {}

    def date(self) -> tuple[str, float] | None:
        """When a file without a CF time is valid: a day as "2024-01-31", and seconds after it."""
        return None

    def defaults(self) -> Mapping[str, Any]:
        """Values for the settings that the user leaves out, by keys such as "ensemble.bounds"."""
        return {}

    def constructed(self) -> Iterable[Constructed]:
        """Variables to add where the file lacks them, which no formula gives point by point."""
        return ()

    def beside(self, name: str) -> Iterable[str]:
        """Files that serve as ``grid.file`` if they lie beside the first member, ``name``."""
        return ()

    def cautions(self, analysed: Collection[str], given: Collection[str]) -> Iterable[str]:
        """Warnings about the ``analysed`` variables. ``given`` are [grid]'s keys that are set."""
        return ()

    def finish(self, written: WrittenFile, analysed: Collection[str]) -> None:
        """Bring what depends on the ``analysed`` variables into line, so the model can restart."""

    def first(self, *names: str) -> str | None:
        """The first of some names that is a variable of the file."""
        return next((name for name in names if name in self.file.variables), None)

    def number(self, name: str) -> float | None:
        """The last value of a small variable, or else a global attribute; None if neither is."""
        variable = self.file.variables.get(name)
        found = np.ravel(
            self.file.attributes.get(name, []) if variable is None else variable.whole()
        )
        return float(found[-1]) if found.size and found.dtype.kind in "iuf" else None


def means(standard_name: str, units: str | None = None, **others: Any) -> dict[str, Any]:
    """The attributes of a variable that holds a quantity. Without ``units`` it keeps its own.

    The attribute ``assumption`` says why the quantity is in doubt. Converting it earns a warning.
    """
    return {"standard_name": standard_name, **({"units": units} if units else {}), **others}
