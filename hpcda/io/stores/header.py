"""One open member file, with the meaning of its dimensions and coordinate variables."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hpcda.arrays import Array, Floats, Ints
from hpcda.errors import InputError
from hpcda.io.attributes import text
from hpcda.io.axes import named_role, role
from hpcda.io.coding import Coding
from hpcda.io.geometry.derived import Derived, derived_positions, placed_by_convention
from hpcda.io.meanings.interpreted import interpreted
from hpcda.io.stores.hyperslabs import Span
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from hpcda.io.stores.store import Store

_PIECE = 1 << 17


class Header:
    """A store, as its convention interprets it and as the settings select from it.

    ``variables`` holds its variables of numbers, and the positions that are derived for fields
    without any. ``coordinates`` collects the member's own coordinates as they are read.
    """

    def __init__(self, store: Store, settings: EnsembleSettings, grid: GridSettings) -> None:
        self.path, self.settings, self.grid = store.path, settings, grid
        self.store = interpreted(store, settings)
        self.variables: dict[str, Any] = self.store.numeric()
        self.coordinates: dict[str, Floats] = {}
        #: By variable, the latitude and the longitude that the convention gives it.
        self.places, derived = placed_by_convention(
            self.store, self.store.convention.points(), grid
        )
        others = [name for name in settings.variables if name not in self.places]
        derived |= derived_positions(self.store, others, grid, self.direction)
        self.variables.update(derived)
        self.store.variables.update(derived)

    def is_derived(self, name: str) -> bool:
        """Whether a variable is a position that no file holds."""
        return isinstance(self.variables.get(name), Derived)

    def is_own(self, name: str) -> bool:
        """Whether the member holds a variable, which is otherwise derived or in a grid file."""
        return not self.is_derived(name) and name not in getattr(self.store, "added", ())

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}: {problem}")

    def variable(self, name: str) -> Any:
        return self.store.variable(name)

    def selected(self, dimension: str) -> Sequence[int]:
        """The indices of a dimension that are in use."""
        length, choice = self.store.dimensions[dimension], self.settings.selection(dimension)
        chosen: Sequence[int]
        if isinstance(choice, int):
            chosen = range(length)[choice:][:1] if choice >= -length else range(0)
        elif isinstance(choice, tuple):
            chosen = choice if choice[-1] < length else ()
        else:
            beyond = any(abs(end or 0) > length for end in (choice.start, choice.stop))
            chosen = range(0) if beyond else range(length)[choice]
        if not length:
            raise self.error(f"dimension {dimension} is empty. The file holds no data yet.")
        if not chosen:
            raise self.error(
                f"ensemble.select.{dimension} = {self.settings.select[dimension]!r} does not fit "
                f"a dimension of length {length}. Indices start at 0, and a stop is left out."
            )
        return chosen

    def span(self, dimension: str | None, order: Ints | None = None) -> Span:
        """A dimension's selected indices, taken in ``order``."""
        if dimension is None:
            return Span()
        chosen = self.selected(dimension)
        is_range = isinstance(chosen, range)
        places = np.r_[_covering(chosen)] if is_range else np.array(chosen, np.int64)
        return Span(dimension, places if order is None else places[order])

    def own_coordinate(self, dimension: str | None) -> Any:
        """The variable named after a dimension, or None."""
        variable = self.variables.get(dimension or "")
        return variable if variable is not None and dimension in variable.dimensions else None

    def dimension_role(self, dimension: str) -> str | None:
        """The kind of axis that a dimension is."""
        variable = self.own_coordinate(dimension)
        return named_role(dimension) if variable is None else role(variable)

    def direction(self, dimension: str) -> str | None:
        """The same as :meth:`dimension_role`, but with x and y for longitude and latitude."""
        if dimension == self.settings.member_dimension:
            return "member"
        found = self.dimension_role(dimension)
        return {"longitude": "x", "latitude": "y"}.get(found or "", found)

    def candidates(self, field: Any) -> list[Any]:
        """Variables that could be coordinates of ``field``, the likeliest first."""
        names = [*field.dimensions, *text(field, "coordinates").split(), *self.variables]
        variables = (self.variables[n] for n in dict.fromkeys(names) if n in self.variables)
        return [
            v for v in variables if v.name not in self.settings.variables and self.fits(v, field)
        ]

    def fits(self, variable: Any, field: Any) -> bool:
        """Whether a variable varies along none but the dimensions of ``field``."""
        others = set(variable.dimensions) - set(field.dimensions)
        return 0 not in variable.shape and all(len(self.selected(name)) == 1 for name in others)

    def stored(self, variable: Any) -> Array:
        """A variable's selected values as they are stored."""
        return _taken(variable, [self.selected(name) for name in variable.dimensions])

    def pieces(self, variable: Any) -> Iterator[Floats]:
        """A variable's selected values, a few rows of its longest dimension at a time."""
        chosen, coding = [self.selected(name) for name in variable.dimensions], Coding.of(variable)
        lengths = [len(each) for each in chosen]
        axis = lengths.index(max(lengths))
        step = max(1, _PIECE * lengths[axis] // math.prod(lengths))
        for start in range(0, lengths[axis], step):
            part = [*chosen[:axis], chosen[axis][start : start + step], *chosen[axis + 1 :]]
            yield coding.decode(_taken(variable, part))

    def values(self, variable: Any, dimensions: tuple[str, ...] | None = None) -> Floats:
        """A variable's selected values; with ``dimensions``, it must vary along those only."""
        values = Coding.of(variable).decode(self.stored(variable))
        if dimensions is None:
            return values
        for axis, name in enumerate(variable.dimensions):
            if name not in dimensions:
                first = values.take([0], axis)
                if not same_coordinates(first, values):
                    raise self.error(
                        f"{variable.name} changes along {name}, but all members and times need one "
                        f"grid. Take one index, with ensemble.select = {{ {name} = 0 }}, from "
                        "files that share it."
                    )
                values = first
        order = [variable.dimensions.index(name) for name in dimensions]
        values = np.moveaxis(values, order, range(len(order)))
        return values.reshape(values.shape[: len(order)])

    def coordinate(self, variable: Any, dimensions: tuple[str, ...]) -> Floats:
        """:meth:`values`, noted as something that the other members must share."""
        if self.is_own(variable.name):
            self.coordinates[variable.name] = self.values(variable)
        return self.values(variable, dimensions)

    def axis_values(self, variable: Any, dimension: str) -> Floats:
        """A coordinate along one dimension, which must be complete and have no repeats."""
        values = self.coordinate(variable, (dimension,))
        if not np.isfinite(values).all() or len(np.unique(values)) < len(values):
            raise self.error(
                f"coordinate {variable.name} has missing or repeated values. Correct it, or name "
                "another under [grid]."
            )
        return values


def same_coordinates(first: Floats, other: Floats) -> bool:
    """Whether coordinates agree to single precision."""
    if first.shape == other.shape and (first == other).all():
        return True
    size = np.abs(first[np.isfinite(first)]).max(initial=0.0)
    return bool(np.allclose(other, first, rtol=0, atol=2e-7 * size, equal_nan=True))


def _covering(chosen: Sequence[int]) -> slice:
    return slice(chosen[0], chosen[-1] + 1, getattr(chosen, "step", 1))


def _taken(variable: Any, chosen: list[Sequence[int]]) -> Array:
    """A variable at some ascending indices of each dimension."""
    values: Array = variable[tuple(map(_covering, chosen))]
    for axis, indices in enumerate(chosen):
        if not isinstance(indices, range):
            values = values.take(np.subtract(indices, indices[0]), axis)
    return values
