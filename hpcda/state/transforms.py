"""The log transform and bounds: what the settings do to values around an analysis."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from hpcda.arrays import PIECE, Floats
from hpcda.state.variables import UNBOUNDED, Variable


@contextmanager
def logarithms(variables: Sequence[Variable], slabs: list[Floats]) -> Iterator[dict[str, int]]:
    """Hold the variables that ask for it as logarithms; gives their cells that are not positive.

    Those cells are masked meanwhile. They, and values that the block leaves alone, come back
    with their exact bits.
    """
    chosen = [variable for variable in variables if variable.logarithmic]
    priors = {variable: [part.copy() for part in variable.parts(slabs)] for variable in chosen}
    counts = {variable.name: 0 for variable in chosen}
    for variable in chosen:
        for part, prior in zip(variable.parts(slabs), priors[variable], strict=True):
            part[...] = _logarithm(prior)
            counts[variable.name] += int((prior <= 0).any(axis=2).sum())
    yield counts
    for variable in chosen:
        for part, prior in zip(variable.parts(slabs), priors.pop(variable), strict=True):
            analysis = np.ascontiguousarray(part)
            untouched = np.isnan(analysis) | (analysis == _logarithm(prior))
            with np.errstate(over="ignore"):
                part[...] = np.where(untouched, prior, np.exp(analysis))


def _logarithm(values: Floats) -> Floats:
    return np.log(np.where((values > 0).all(axis=2, keepdims=True), values, np.nan))


def clip(variable: Variable, slabs: list[Floats]) -> int:
    """Bring a variable within its bounds; counts the members' values that were outside."""
    count = 0
    if variable.bounds != UNBOUNDED:
        for part in variable.parts(slabs):
            count += int(
                np.count_nonzero((part < variable.bounds[0]) | (part > variable.bounds[1]))
            )
            np.clip(part, *variable.bounds, out=part)
    return count


def not_finite(variable: Variable, slabs: list[Floats]) -> int:
    """Count the cells at which some member is NaN or infinite."""
    flags = (np.isfinite(part) for part in variable.parts(slabs))
    return sum(int((~each.all(axis=2)).sum()) for each in flags if not each.all())


def members_agree(values: Floats) -> bool:
    """Whether a slab's members are copies of one another."""
    parts = np.array_split(values.reshape(-1, values.shape[-1]), 1 + values.size // PIECE)
    return not any((np.abs(part - part[:, :1]) > 0).any() for part in parts)
