"""Weighted sums of the state's values, wherever they are owned, and operators made of them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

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

    def sums(self, places: Ints | None = None, count: int = 0) -> Sums:
        """The samples, as sums that are still to be taken from held members."""
        return Sums(self._gather, self.weights, places, count)

    def held(self, slabs: Sequence[Slab]) -> Held | None:
        """The members of its own slab, if they are held."""
        values: Any = (slabs[self.slab] if isinstance(self.slab, int) else self.slab).values
        return values if isinstance(values, Held) else None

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
        self.place(self.predictions(slabs), predicted)

    def predictions(self, slabs: Sequence[Slab]) -> Floats:
        """Its own predictions (p, members). Collective."""
        samples = self.sample(values_of(slabs))
        return samples if self.transform is None else self.transform(samples)

    def place(self, predictions: Floats, predicted: Floats) -> None:
        """Put its own predictions among those of all the observations."""
        kept = self.index >= 0
        predicted[self.index[kept]] = predictions if kept.all() else predictions[kept]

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
    expect(operators, slabs, count)
    for host in operators:
        if held := _held_in_place(host, slabs, count):
            return _predict_around(host, held, operators, slabs)
    predicted = np.full((count, slabs[0].values.shape[-1]), np.nan)
    for operator in operators:
        operator.predict(slabs, predicted)
    return predicted


def expect(
    operators: Sequence[ObservationOperator], slabs: Sequence[Slab], count: int | None = None
) -> None:
    """Have the next pass over held members take all the samples of some operators.

    If :func:`predict` is to follow for ``count`` observations, the largest operator's samples are
    summed straight into its result, which saves a second array of that size.
    """
    host = max(filter(_is_plain, operators), key=lambda each: len(each.index), default=None)
    for operator in operators:
        place = (operator.index, count) if count and operator is host else ()
        for sampler in operator.samplers:
            if held := sampler.held(slabs):
                held.wanted.setdefault(sampler, sampler.sums(*place))


def _is_plain(operator: ObservationOperator) -> bool:
    """Whether its samples of an analysed slab are its predictions, and all of them are wanted."""
    if operator.transform or operator.nonlocal_term or len(operator.samplers) != 1:
        return False
    return isinstance(operator.samplers[0].slab, int) and bool((operator.index >= 0).all())


def _held_in_place(operator: ObservationOperator, slabs: Sequence[Slab], count: int) -> Held | None:
    """The members from which an operator's samples go straight into ``count`` predictions."""
    if operator.samplers and (held := operator.samplers[0].held(slabs)):
        sums = held.wanted[operator.samplers[0]]
        return held if sums.places is operator.index and sums.count == count else None
    return None


def _predict_around(
    host: ObservationOperator,
    held: Held,
    operators: Sequence[ObservationOperator],
    slabs: Sequence[Slab],
) -> Floats:
    """Each rank has its own ``host``, or none, so the operators still take their turns in order."""
    others, sampler = {}, host.samplers[0]
    for operator in operators:
        if operator is host:
            predicted = held.take(sampler, held.wanted[sampler]).in_place()
        else:
            others[operator] = operator.predictions(slabs)
    predicted[places_of(host.index, len(predicted)) < 0] = np.nan
    for operator, predictions in others.items():
        operator.place(predictions, predicted)
    return predicted


def places_of(rows: Ints, count: int) -> Ints:
    """Where each of ``count`` rows stands among ``rows``; -1 for one that is not there."""
    places = np.full(count, -1)
    places[rows] = np.arange(len(rows))
    return places
