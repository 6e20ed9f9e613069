"""What a format must provide so that an ensemble can be read from it and written back to it.

A store gives dimensions, variables, attributes and hyperslabs, and writes a changed copy of
itself. It says what its numbers mean through CF attributes, and interprets none of them.
"""

import itertools
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from hpcda.arrays import PIECE, Array
from hpcda.errors import InputError, suggest

#: A slice for each dimension of a variable. Steps are positive.
Key = tuple[slice, ...]


class StoredVariable(ABC):
    """One array of a store. Its values come as they are stored: not masked and not unpacked."""

    path: Path  #: of its store, for messages
    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attributes: dict[str, Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "iuf"

    @abstractmethod
    def __getitem__(self, key: Key) -> Array:
        """A hyperslab, as an array that the caller may change."""

    @abstractmethod
    def __setitem__(self, key: Key, values: Array) -> None:
        """Change a hyperslab of a copy."""

    def set_attributes(self, attributes: Mapping[str, Any]) -> None:
        """Change some attributes of a copy. None removes one."""
        self.attributes.update(attributes)
        for key in (key for key, value in attributes.items() if value is None):
            del self.attributes[key]

    def expect(self, extent: Mapping[str, int]) -> None:  # noqa: B027
        """A hint that hyperslabs of so many values along each dimension will follow."""

    def block(self, writing: bool) -> tuple[int, ...]:
        """The shape of the blocks that are only decoded, or only encoded, whole."""
        return self.shape

    @property
    def is_compressed(self) -> bool:
        """Whether writing it takes much longer than writing its bytes."""
        return False

    def keys(self) -> Iterator[Key]:
        """Hyperslabs that cover it: whole blocks, as many at once as make a piece."""
        block = [max(1, step) for step in self.block(writing=True)]
        room, cuts = max(1, PIECE // math.prod(block)), []
        for length, step in reversed(list(zip(self.shape, block, strict=True))):
            count = max(1, min(room, -(-length // step)))
            starts = range(0, length, count * step)
            cuts.append([slice(start, min(start + count * step, length)) for start in starts])
            room //= count
        return itertools.product(*reversed(cuts))

    def whole(self) -> Array:
        """All of its values."""
        return self[(slice(None),) * self.ndim]


class Store(ABC):
    """An open file, folder or object. Whatever cannot be read raises InputError, with the path.

    A changed copy is written in three steps: :meth:`start_copy`, changes to the store that
    :meth:`open_copy` gives, and :meth:`finish_copy` once that is closed. Whatever cannot be
    written raises OSError or RuntimeError.
    """

    #: How the name of a new file in this format ends.
    ending: ClassVar[str] = ".nc"
    #: Whether the ranks share out the variables' blocks, and may change one copy at the same time.
    #: Otherwise each rank reads its own box, and a copy is written by one rank.
    in_blocks: ClassVar[bool] = False
    #: Whether a finished copy can be opened and changed again, as to give it another date.
    changes_in_place: ClassVar[bool] = True

    path: Path
    dimensions: dict[str, int]  #: the length of each
    variables: dict[str, StoredVariable]
    attributes: dict[str, Any]

    @classmethod
    @abstractmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Whether a source is in this format. ``head`` is its start, if it is a file."""

    @classmethod
    @abstractmethod
    def open(cls, path: Path) -> Self:
        """Open a source for reading. It is never changed, and nothing is written beside it."""

    @classmethod
    @abstractmethod
    def start_copy(cls, source: Path, target: Path, share: slice = slice(None)) -> None:
        """Begin a copy. If the store is in blocks, several ranks may each do a ``share`` of it."""

    @classmethod
    @abstractmethod
    def open_copy(cls, source: Path, target: Path) -> Self:
        """Open the copy for changes."""

    @classmethod  # noqa: B027
    def finish_copy(cls, source: Path, target: Path) -> None:
        """Complete the copy. One rank calls this, after all have closed it."""

    @classmethod
    def write_like(
        cls,
        source: Path,
        target: Path,
        replaced: Mapping[str, StoredVariable],
        dropped: Collection[str],
    ) -> None:
        """Write a new file like ``source``, without some variables and with others ``replaced``.

        The new variables give their type, attributes and values, with NaN for missing ones.
        """
        raise NotImplementedError

    def close(self) -> None:  # noqa: B027
        """Release the source, and store any changes that are pending."""

    def numeric(self) -> dict[str, StoredVariable]:
        """The variables that hold integers or floats."""
        return {name: each for name, each in self.variables.items() if each.is_numeric}

    def variable(self, name: str) -> StoredVariable:
        """A variable of numbers that the user named."""
        if name not in self.variables:
            hint = suggest(name, self.numeric())
            raise InputError(f"{self.path}: has no variable {name!r}. {hint}")
        if not self.variables[name].is_numeric:
            raise InputError(
                f"{self.path}: {name} does not hold numbers. Name a variable that does."
            )
        return self.variables[name]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def plain_attributes(given: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as text and numbers, which is all that netCDF has and that results can carry."""
    plain: dict[str, Any] = {}
    for key, value in given.items():
        items = value if isinstance(value, list | tuple | np.ndarray) else [value]
        numbers = (
            isinstance(v, int | float | np.number) and not isinstance(v, bool) for v in items
        )
        if isinstance(value, str) or (len(items) and all(numbers)):
            plain[str(key)] = value
        elif value is not None:
            plain[str(key)] = json.dumps(value, default=str)
    return plain
