"""One rank's share of an ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcda._kernels import rows as kernels
from hpcda.arrays import Floats, Ints
from hpcda.grids.protocol import Grid
from hpcda.parallel.decomposition import Decomposition


@dataclass(eq=False)
class Layout:
    """Where the values of a slab stand. It lasts for the whole run, so plans are cached on it.

    A row is one level of one variable. ``levels`` is the vertical coordinate of each row, (1,
    rows), or of each value, (columns of the box, rows). A row whose level is NaN is not localized
    vertically, and None stands for all NaN.
    """

    grid: Grid
    decomposition: Decomposition
    levels: Floats | None = None
    #: The name of each row's variable; empty where the rows have no names.
    variables: tuple[str, ...] = ()

    @cached_property
    def positions(self) -> Floats:
        """(columns of the box, 3), in the space of ``grid.metric``."""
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
    """The same layouts with values of their own."""
    return [Slab(slab.layout, slab.values.copy()) for slab in slabs]


def values_of(slabs: Sequence[Slab]) -> list[Floats]:
    return [slab.values for slab in slabs]


def mean_and_spread(values: Floats) -> Floats:
    """The mean and the spread (2, ny, nx, rows, 1) of a slab; NaN where any member is."""
    result = kernels.moments(values.reshape(-1, values.shape[-1]))
    np.sqrt(result[1], out=result[1])
    return result.reshape(2, *values.shape[:3], 1)
