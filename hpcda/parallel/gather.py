"""Read values that other ranks own: the neighbours of an interpolation, or a model's halo."""

from typing import Any

import numpy as np

from hpcda._kernels import rows as kernels
from hpcda._kernels import spreading
from hpcda.arrays import Floats, Ints
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.route import Route


class Gather:
    """A plan, made collectively, that fetches entries of a distributed array.

    The array is (columns of the box, ``per_column``, width), and an entry is
    ``global column * per_column + row``; a negative entry is nothing. ``index``, shaped like
    ``entries``, tells where each is found: in the local array flattened to (owned, width) if
    below ``owned``, else at ``index - owned`` among the ghosts; -1 for nothing.
    """

    def __init__(self, decomposition: Decomposition, entries: Ints, per_column: int = 1) -> None:
        self.world = decomposition.world
        self.owned = decomposition.box.size * per_column

        def local(wanted: Ints) -> Ints:
            columns, rows = np.divmod(wanted, per_column)
            return decomposition.local(columns) * per_column + rows

        if self.world.size == 1:  # the box is the grid, and no entry is another's
            self.index, self.asked = np.maximum(entries, -1), np.zeros(0, np.int64)
            self._route = Route(self.world, self.asked)
            return
        mine = (entries >= 0) & decomposition.holds(entries // per_column)
        theirs = (entries >= 0) & ~mine
        ghosts, which = np.unique(entries[theirs], return_inverse=True)
        owners = decomposition.owner(ghosts // per_column)
        slot = np.empty_like(ghosts)
        slot[np.argsort(owners, kind="stable")] = np.arange(len(ghosts))
        self.index = np.where(mine, local(entries), -1)
        self.index[theirs] = self.owned + slot[which]
        self._route = Route(self.world, owners)
        #: The own entries that other ranks want.
        self.asked = local(self._route.send(ghosts))

    def start(self, values: Floats) -> tuple[Floats, list[Any]]:
        """Post the exchange for ``values`` (owned, width). The ghosts are in after the wait."""
        return self._route.start(kernels.pack(values, self.asked), back=True)

    def ghosts(self, values: Floats) -> Floats:
        """The entries of other ranks, for ``values`` (owned, width)."""
        if self.world.size == 1:
            return values[:0]
        ghosts, requests = self.start(values)
        self.world.wait(requests)
        return ghosts

    def answered(self, asked: Floats) -> Floats:
        """As :meth:`ghosts`, given only the values of :attr:`asked`."""
        ghosts, requests = self._route.start(asked, back=True)
        self.world.wait(requests)
        return ghosts

    def fetch(self, values: Floats, fill: float = np.nan) -> Floats:
        """Every entry that was asked for, shaped (*entries.shape, width)."""
        found = kernels.unpack(values, self.ghosts(values), self.index.ravel(), fill)
        return found.reshape(*self.index.shape, values.shape[1])


class Scatter:
    """A plan, made collectively, that adds terms to entries of a distributed array.

    The terms of one entry are added by ascending ``keys``, so ranks change no bit. Equal keys
    must come from one rank, and keep their order.
    """

    def __init__(
        self, decomposition: Decomposition, entries: Ints, keys: Ints, per_column: int = 1
    ) -> None:
        self._route = Route(decomposition.world, decomposition.owner(entries // per_column))
        self._order = np.argsort(self._route.send(keys), kind="stable")
        columns, rows = np.divmod(self._route.send(entries)[self._order], per_column)
        self._targets = decomposition.local(columns) * per_column + rows

    def add(self, terms: Floats, out: Floats) -> None:
        """Add ``terms`` (entries, width) to the owners' ``out`` (owned, width)."""
        spreading.add_rows(self._route.send(terms), self._order, self._targets, out)


class Halo(Gather):
    """This rank's box with ``widths`` ((before, after) along y, then x) more columns around it.

    A halo may be wider than a neighbour's box, or than the grid. Past an edge that is not
    periodic there is nothing. A negative width shifts that side inward.
    """

    def __init__(
        self,
        decomposition: Decomposition,
        widths: tuple[tuple[int, int], tuple[int, int]],
        periodic: tuple[bool, bool],
    ) -> None:
        box, (ny, nx) = decomposition.box, decomposition.shape
        y = np.arange(box.y0 - widths[0][0], box.y1 + widths[0][1])[:, None]
        x = np.arange(box.x0 - widths[1][0], box.x1 + widths[1][1])
        exists = (periodic[0] | (y >= 0) & (y < ny)) & (periodic[1] | (x >= 0) & (x < nx))
        entries = np.where(exists & (box.size > 0), y % ny * nx + x % nx, -1)
        super().__init__(decomposition, entries)


def by_column(slab: Floats) -> Floats:
    """``slab`` (ny, nx, ...) as (columns, width), for an empty box too."""
    width = 1
    for length in slab.shape[2:]:
        width *= length
    return slab.reshape(slab.shape[0] * slab.shape[1], width)
