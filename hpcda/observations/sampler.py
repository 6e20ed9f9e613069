"""Weighted sums of the state's values, wherever they are owned, and operators made of them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcda._kernels import rows as kernels
from hpcda.arrays import Bools, Floats, Ints
from hpcda.grids.held import Held
from hpcda.grids.slab import Slab, values_of
from hpcda.grids.sums import Sums
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.gather import Gather, Scatter


class Sampler:
    """Takes samples Σₖ weights[i, k] · value[entries[i, k]] from one slab. Collective.

    An entry is ``global column * rows + row``. A masked value that has a weight gives NaN.
    ``slab`` is the number of an analysed slab, or else an auxiliary slab itself.
    """

    def __init__(
        self,
        decomposition: Decomposition,
        rows: int,
        entries: Ints,
        weights: Floats,
        slab: int | Slab = 0,
    ) -> None:
        self.entries = np.where(weights != 0, entries, -1)
        self.weights, self.slab = np.ascontiguousarray(weights), slab
        self._gather = Gather(decomposition, self.entries, rows)
        self._decomposition, self._rows = decomposition, rows

    def __call__(self, values: Floats) -> Floats:
        """The samples (n, members) of a slab's values (ny, nx, rows, members)."""
        if isinstance(values, Held):
            return values.take(self, self.sums()).result()
        flat = values.reshape(-1, values.shape[-1])
        return kernels.combine(flat, self._gather.ghosts(flat), self._gather.index, self.weights)

    def sums(self) -> Sums:
        """The samples, as sums that are still to be taken from held members."""
        return Sums(self._gather, self.weights)

    def read(self, fields: Sequence[Floats]) -> Floats:
        """The samples of its own slab, given the values of all the analysed slabs.

        Where those are not the members themselves, such as their mean, an auxiliary variable
        takes its members' mean.
        """
        if isinstance(self.slab, int):
            return self(fields[self.slab])
        samples, width = self(self.slab.values), fields[0].shape[-1]
        if samples.shape[1] == width:
            return samples
        return np.repeat(kernels.moments(samples)[0][:, None], width, axis=1)

    def reads(self, rows: slice) -> Bools:
        """Whether each sample takes a value from these rows of its slab."""
        row = self.entries % self._rows
        return np.asarray(((self.entries >= 0) & (row >= rows.start) & (row < rows.stop)).any(1))

    def adjoint(self, keys: Ints) -> Callable[[Floats, Floats], None]:
        """A function that adds the transpose, times samples (n, width), to a slab's values.

        ``keys`` (n,) give the samples a global order; a negative one leaves its sample out.
        """
        sample, term = np.nonzero((self.entries >= 0) & (keys >= 0)[:, None])
        entries, weights = self.entries[sample, term], self.weights[sample, term, None]
        scatter = Scatter(self._decomposition, entries, keys[sample], self._rows)

        def add(samples: Floats, values: Floats) -> None:
            scatter.add(weights * samples[sample], values.reshape(-1, values.shape[-1]))

        return add


@dataclass(eq=False)
class ObservationOperator:
    """Predicts p observations from samples of the state. All ranks have the same list of these.

    Each sampler gives one or more blocks of p samples: one block for a value at a point, and one
    for each level of a profile.
    """

    samplers: Sequence[Sampler]
    #: The place (p,) of each prediction among the observations; -1 if it has been rejected since.
    index: Ints
    #: The model step, counted from the window's start, at which to sample.
    step: int = 0
    #: Turns all the blocks, stacked as (blocks × p, members), into the predictions (p, members).
    #: Without it there is one block, which is the predictions.
    transform: Callable[[Floats], Floats] | None = None
    #: A term (p, members) that depends on whole fields, as a footprint's does. It is computed
    #: from the analysed slabs' values, collectively, and is added to the first block.
    nonlocal_term: Callable[[Sequence[Floats]], Floats] | None = None

    def sample(self, fields: Sequence[Floats]) -> Floats:
        """The stacked samples of the analysed slabs' values. Collective."""
        samples = [sampler.read(fields) for sampler in self.samplers]
        if self.nonlocal_term:
            samples[0][: len(self.index)] += self.nonlocal_term(fields)
        return samples[0] if len(samples) == 1 else np.concatenate(samples)

    def predict(self, slabs: Sequence[Slab], predicted: Floats) -> None:
        """Fill this operator's rows of ``predicted``. Collective."""
        samples = self.sample(values_of(slabs))
        if self.transform is not None:
            samples = self.transform(samples)
        kept = self.index >= 0
        predicted[self.index[kept]] = samples if kept.all() else samples[kept]

    def reads(self, slab: int, rows: slice) -> Bools:
        """Whether each prediction takes a value from these rows of an analysed slab."""
        found = np.zeros(len(self.index), bool)
        for sampler in self.samplers if len(found) else ():
            if sampler.slab == slab:
                found |= sampler.reads(rows).reshape(-1, len(found)).any(axis=0)
        return found

    def renumbered(self, places: Ints) -> "ObservationOperator":
        """The operator after observation i has moved to ``places[i]``, or is gone if that is -1."""
        return replace(self, index=np.append(places, -1)[self.index])


def predict(operators: Iterable[ObservationOperator], slabs: Sequence[Slab], count: int) -> Floats:
    """The predictions (count, members), with NaN where no operator gives one. Collective."""
    operators = list(operators)
    expect(operators, slabs)
    predicted = np.full((count, slabs[0].values.shape[-1]), np.nan)
    for operator in operators:
        operator.predict(slabs, predicted)
    return predicted


def expect(operators: Iterable[ObservationOperator], slabs: Sequence[Slab]) -> None:
    """Have the next pass over held members take all the samples of some operators."""
    for sampler in (each for operator in operators for each in operator.samplers):
        slab = slabs[sampler.slab] if isinstance(sampler.slab, int) else sampler.slab
        if isinstance(slab.values, Held):
            slab.values.wanted.setdefault(sampler, sampler.sums())


def places_of(rows: Ints, count: int) -> Ints:
    """Where each of ``count`` rows stands among ``rows``; -1 for one that is not there."""
    places = np.full(count, -1)
    places[rows] = np.arange(len(rows))
    return places
