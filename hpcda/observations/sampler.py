"""The linear observation operator: weighted sums of state values, wherever they are owned."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcda._kernels import rows as kernels
from hpcda.arrays import Floats, Ints
from hpcda.grids.slab import Slab
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.gather import Gather, Scatter


class Sampler:
    """Predicts p observations as Σₖ weights[i, k] · value entries[i, k]. Collective.

    An entry is ``global column * rows + row``. A masked value with a weight gives NaN.
    """

    def __init__(
        self, decomposition: Decomposition, rows: int, entries: Ints, weights: Floats
    ) -> None:
        self.entries = np.where(weights != 0, entries, -1)
        self.weights = np.ascontiguousarray(weights)
        self._gather = Gather(decomposition, self.entries, rows)
        self._decomposition, self._rows = decomposition, rows

    def __call__(self, values: Floats) -> Floats:
        """(p, members) from a slab's values (ny, nx, rows, members)."""
        flat = values.reshape(-1, values.shape[-1])
        return kernels.combine(flat, self._gather.ghosts(flat), self._gather.index, self.weights)

    def adjoint(self, keys: Ints) -> Callable[[Floats, Floats], None]:
        """A function that adds the transpose, times samples (p, width), to a slab's values.

        ``keys`` (p,) give the samples a global order; a negative one leaves its sample out.
        """
        sample, term = np.nonzero((self.entries >= 0) & (keys >= 0)[:, None])
        entries, weights = self.entries[sample, term], self.weights[sample, term, None]
        scatter = Scatter(self._decomposition, entries, keys[sample], self._rows)

        def add(samples: Floats, values: Floats) -> None:
            scatter.add(weights * samples[sample], values.reshape(-1, values.shape[-1]))

        return add


@dataclass(eq=False)
class ObservationOperator:
    """How some observations are predicted. Every rank has the same operators, in order."""

    sampler: Sampler
    #: Where the sampler's results go in the block; -1 for one that has been rejected since.
    index: Ints
    slab: int = 0
    #: The model step, counted from the window's start, at which to sample.
    step: int = 0
    #: Applied to the samples (p, members): a prior profile's offset, or a nonlinear operator.
    transform: Callable[[Floats], Floats] | None = None

    def predict(self, values: Floats, predicted: Floats) -> None:
        """Fill this operator's rows of ``predicted`` from its slab's ``values``. Collective."""
        samples = self.sampler(values)
        if self.transform is not None:
            samples = self.transform(samples)
        kept = self.index >= 0
        predicted[self.index[kept]] = samples[kept]

    def renumbered(self, places: Ints) -> "ObservationOperator":
        """The operator of a block in which row i has become ``places[i]``, or -1 if it is gone."""
        return replace(self, index=np.append(places, -1)[self.index])


def predict(operators: Iterable[ObservationOperator], slabs: Sequence[Slab], count: int) -> Floats:
    """The members' values (count, members) at the operators' rows, else NaN. Collective."""
    predicted = np.full((count, slabs[0].values.shape[-1]), np.nan)
    for operator in operators:
        operator.predict(slabs[operator.slab].values, predicted)
    return predicted


def places_of(rows: Ints, count: int) -> Ints:
    """Where each of ``count`` rows stands among ``rows``; -1 for one that is not there."""
    places = np.full(count, -1)
    places[rows] = np.arange(len(rows))
    return places
