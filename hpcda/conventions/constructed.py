"""Variables that a file lacks, which a convention builds from other points of other variables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from hpcda.arrays import Floats

#: By dimension, the part of it that is wanted.
Cuts = Mapping[str, slice]
#: Gives part of a variable, unpacked and NaN where missing. Dimensions without a cut come whole.
Reader = Callable[[str, Cuts], Floats]


@dataclass(frozen=True)
class Constructed:
    """A variable that is computed as it is read. It cannot be analysed."""

    name: str
    dimensions: tuple[str, ...]
    attributes: Mapping[str, Any]
    compute: Callable[[Reader, Cuts], Floats]
    #: Whether it only says where levels are, so that no observed quantity is derived from it.
    is_coordinate: bool = False


def first_level(variable: Any, dimension: str, attributes: Mapping[str, Any]) -> Constructed:
    """A variable's first level along a dimension, as a field at the surface."""
    axis = variable.dimensions.index(dimension)

    def compute(read: Reader, cuts: Cuts) -> Floats:
        return read(variable.name, {**cuts, dimension: slice(0, 1)}).squeeze(axis)

    others = tuple(name for name in variable.dimensions if name != dimension)
    return Constructed(f"{variable.name}_surface", others, attributes, compute)
