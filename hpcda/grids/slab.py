"""One rank's share of an ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hpcda._kernels import rows as kernels
from hpcda.arrays import Floats, Ints
from hpcda.grids.protocol import Grid
from hpcda.parallel.decomposition import Decomposition

#: The class of rows that belong to no variable, such as a model's parameters.
OTHER_CLASS = 62


@dataclass(eq=False)
class Layout:
    """The positions and levels of a slab's values.

    A layout lasts for the whole run, so what is computed from it can be cached. A row is one level
    of one variable. ``levels`` is the vertical coordinate of each row, (1, rows), or of each value,
    (this rank's columns, rows). A row whose level is NaN is not localized vertically, and None
    means that no row is. Levels alone are not fixed: they are replaced as a forecast moves them.
    """

    grid: Grid
    decomposition: Decomposition
    levels: Floats | None = None
    #: The name of each row's variable; empty where the rows have no names.
    variables: tuple[str, ...] = ()
    #: (rows,) each row's class, 0 to 62, for ``Network.updates``; None if all rows are alike.
    row_classes: Ints | None = None
    #: Whether ``levels`` are logarithms of pressure.
    in_log_pressure: bool = False
    #: Whether some observations bring a vertical radius of their own.
    by_level: bool = False
    #: The rows of each variable that holds its logarithms during an analysis.
    logarithmic: tuple[slice, ...] = ()
    #: Whether its rows are a model's parameters, and not part of the state.
    parameters: bool = False
    #: Where levels can move: a lasting number for each row, equal for rows that share their level.
    alike: Floats | None = field(default=None, init=False)

    @cached_property
    def positions(self) -> Floats:
        """The position of each of this rank's columns (columns, 3), as ``grid.metric`` has it."""
        return self.grid.metric.embed(*self.grid.coordinates(self.decomposition.columns))

    @cached_property
    def subdomain(self) -> Ints:
        """The subdomain of each column of the box."""
        return self.decomposition.tiling.subdomain(self.decomposition.columns)


@dataclass(eq=False)
class Slab:
    """The variables that share one horizontal grid. Staggered variables make further slabs.

    ``values`` is (ny, nx, rows, members) over the rank's box, float64 and contiguous. A value
    that is NaN in any member is masked: no analysis reads or changes it.
    """

    layout: Layout
    values: Floats

    @property
    def entries(self) -> Floats:
        """A view of the values as (columns × rows, members)."""
        return self.values.reshape(-1, self.values.shape[-1])


def copies(slabs: Sequence[Slab]) -> list[Slab]:
    """Copy the slabs' values. The copies share the originals' layouts."""
    return [Slab(slab.layout, slab.values.copy()) for slab in slabs]


def values_of(slabs: Sequence[Slab]) -> list[Floats]:
    return [slab.values for slab in slabs]


def member_mean(values: Floats) -> Floats:
    """The mean (..., 1) of ``values`` (..., members); NaN where any member is.

    Unlike that of NumPy's mean, its rounding does not depend on the other axes.
    """
    flat = np.ascontiguousarray(values).reshape(-1, values.shape[-1])
    return kernels.moments(flat)[0].reshape(*values.shape[:-1], 1)


def mean_and_spread(values: Floats) -> Floats:
    """The mean and the spread (2, ny, nx, rows, 1) of a slab; NaN where any member is."""
    result = kernels.moments(values.reshape(-1, values.shape[-1]))
    np.sqrt(result[1], out=result[1])
    return result.reshape(2, *values.shape[:3], 1)
