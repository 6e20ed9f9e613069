"""The log transform and bounds: what the settings do to values around an analysis."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from hpcda.arrays import Floats
from hpcda.io.coding import UNBOUNDED
from hpcda.io.ensemble.model import Ensemble, Field
from hpcda.io.ensemble.view import PIECE


@contextmanager
def logarithms(ensemble: Ensemble, slabs: list[Floats]) -> Iterator[dict[str, int]]:
    """Hold the fields that ask for it as logarithms; gives their cells that are not positive.

    Those cells are masked meanwhile. They, and values that the block leaves alone, come back
    with their exact bits.
    """
    fields = [field for field in ensemble.fields if field.logarithmic]
    priors = {field: [part.copy() for part in field.parts(slabs)] for field in fields}
    counts = {field.name: 0 for field in fields}
    for field in fields:
        for part, prior in zip(field.parts(slabs), priors[field], strict=True):
            part[...] = _logarithm(prior)
            counts[field.name] += int((prior <= 0).any(axis=2).sum())
    yield counts
    for field in fields:
        for part, prior in zip(field.parts(slabs), priors.pop(field), strict=True):
            analysis = np.ascontiguousarray(part)
            untouched = np.isnan(analysis) | (analysis == _logarithm(prior))
            with np.errstate(over="ignore"):
                part[...] = np.where(untouched, prior, np.exp(analysis))


def _logarithm(values: Floats) -> Floats:
    return np.log(np.where((values > 0).all(axis=2, keepdims=True), values, np.nan))


def clip(field: Field, slabs: list[Floats]) -> int:
    """Bring a field within its bounds; counts the members' values that were outside."""
    count = 0
    if field.bounds != UNBOUNDED:
        for part in field.parts(slabs):
            count += int(np.count_nonzero((part < field.bounds[0]) | (part > field.bounds[1])))
            np.clip(part, *field.bounds, out=part)
    return count


def not_finite(field: Field, slabs: list[Floats]) -> int:
    """Count the cells at which some member is NaN or infinite."""
    flags = (np.isfinite(part) for part in field.parts(slabs))
    return sum(int((~each.all(axis=2)).sum()) for each in flags if not each.all())


def members_agree(values: Floats) -> bool:
    """Whether a slab's members are copies of one another."""
    parts = np.array_split(values.reshape(-1, values.shape[-1]), 1 + values.size // PIECE)
    return not any((np.abs(part - part[:, :1]) > 0).any() for part in parts)
