"""Masks, the log transform and bounds: what the settings do to values around an analysis."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from hpcda.arrays import Floats
from hpcda.io.coding import UNBOUNDED
from hpcda.io.ensemble.model import Ensemble, Field
from hpcda.io.ensemble.view import PIECE
from hpcda.parallel.world import World


def _parts(field: Field, slabs: list[Floats]) -> Iterator[Floats]:
    """Views (columns, rows, members) that cover a field, each of bounded size."""
    slab = slabs[field.slab]
    values = slab.reshape(-1, *slab.shape[2:])[:, field.rows]
    step = max(1, PIECE // (values.shape[1] * values.shape[2]))
    return (values[start : start + step] for start in range(0, len(values), step))


def mask_values(field: Field, slabs: list[Floats], numbers: Sequence[float]) -> None:
    """Mask the cells at which all members hold one of ``numbers``, in either precision."""
    with np.errstate(over="ignore"):
        markers = [*numbers, *np.array(numbers, np.float32).tolist()]
    for part in _parts(field, slabs):
        part[np.isin(part, markers).all(axis=2)] = np.nan


def looks_like_land(field: Field, slabs: list[Floats], world: World) -> int:
    """The cells that are zero in all members, if zero seems to stand for a mask. Collective.

    Rain or ice that is truly zero has an edge where only some members have it.
    """
    if not world.reduce(int(any((p[..., 0] == 0).any() for p in _parts(field, slabs))), "max"):
        return 0
    counts = np.zeros(4, np.int64)
    for part in _parts(field, slabs):
        zeros = np.count_nonzero(part == 0, axis=2)
        kinds = (zeros == part.shape[2], zeros > 0, np.isnan(part[..., 0]), zeros == 0)
        counts += [each.sum() for each in kinds]
    in_all, in_any, masked, others = world.reduce(counts, "sum").tolist()
    return in_all if in_all == in_any and others and not masked else 0


def unify_masks(field: Field, slabs: list[Floats]) -> tuple[int, int]:
    """Mask in all members what any lacks; counts the cells that all lack, and that some do."""
    masked = partly = 0
    for part in _parts(field, slabs):
        missing = np.isnan(part)
        if missing.any():
            anywhere, everywhere = missing.any(axis=2), int(missing.all(axis=2).sum())
            part[anywhere] = np.nan
            masked, partly = masked + everywhere, partly + int(anywhere.sum()) - everywhere
    return masked, partly


@contextmanager
def logarithms(ensemble: Ensemble, slabs: list[Floats]) -> Iterator[dict[str, int]]:
    """Hold the fields that ask for it as logarithms; gives their cells that are not positive.

    Those cells are masked meanwhile. They, and values that the block leaves alone, come back
    with their exact bits.
    """
    fields = [field for field in ensemble.fields if field.logarithmic]
    priors = {field: [part.copy() for part in _parts(field, slabs)] for field in fields}
    counts = {field.name: 0 for field in fields}
    for field in fields:
        for part, prior in zip(_parts(field, slabs), priors[field], strict=True):
            part[...] = _logarithm(prior)
            counts[field.name] += int((prior <= 0).any(axis=2).sum())
    yield counts
    for field in fields:
        for part, prior in zip(_parts(field, slabs), priors.pop(field), strict=True):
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
        for part in _parts(field, slabs):
            count += int(np.count_nonzero((part < field.bounds[0]) | (part > field.bounds[1])))
            np.clip(part, *field.bounds, out=part)
    return count


def not_finite(field: Field, slabs: list[Floats]) -> int:
    """Count the cells at which some member is NaN or infinite."""
    flags = (np.isfinite(part) for part in _parts(field, slabs))
    return sum(int((~each.all(axis=2)).sum()) for each in flags if not each.all())


def members_agree(values: Floats) -> bool:
    """Whether a slab's members are copies of one another."""
    parts = np.array_split(values.reshape(-1, values.shape[-1]), 1 + values.size // PIECE)
    return not any((np.abs(part - part[:, :1]) > 0).any() for part in parts)
