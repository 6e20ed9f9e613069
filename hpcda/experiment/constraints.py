"""Masks, the log transform and bounds: what the settings do to values around an analysis."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError, log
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


def mask_land(
    field: Field, slabs: list[Floats], numbers: Sequence[float] | None, world: World, key: str
) -> None:
    """Apply the setting ``key``, or ask for it if zeros look like land. Collective."""
    name = field.name
    if numbers is None:
        if count := _looks_like_land(field, slabs, world):
            log.warning(
                f"{name} is exactly 0 in all members at {count} cells. If that is land, they spoil "
                f"the values beside them: set {key} = {{ {name} = 0 }}. If not, {{ {name} = [] }} "
                "says so."
            )
    elif numbers and not world.reduce(_mask_values(field, slabs, numbers), "sum"):
        log.warning(f"{key}.{name} masks nothing, since no cell holds it in all members.")


def _mask_values(field: Field, slabs: list[Floats], numbers: Sequence[float]) -> int:
    """Mask and count the cells at which all members hold one of ``numbers``, as files store it."""
    with np.errstate(over="ignore"):
        markers = [*numbers, *np.array(numbers, np.float32).tolist()]
    count = 0
    for part in _parts(field, slabs):
        marked = np.isin(part, markers)
        for number in numbers if field.resolution else ():
            marked |= np.abs(part - number) <= field.resolution
        cells = marked.all(axis=2)
        part[cells], count = np.nan, count + int(cells.sum())
    return count


def _looks_like_land(field: Field, slabs: list[Floats], world: World) -> int:
    """The cells that are zero in all members, if zero seems to stand for a mask.

    Rain or ice that is truly zero has an edge where only some members have it, and values near
    zero. A level that is zero throughout is a lid.
    """
    step = field.resolution
    found = any((np.abs(part[..., 0]) <= step).any() for part in _parts(field, slabs))
    if not world.reduce(int(found), "max"):
        return 0
    members = slabs[field.slab].shape[-1]
    counts, ends = np.zeros((4, field.rows.stop - field.row), np.int64), np.full(3, np.inf)
    for part in _parts(field, slabs):
        sizes = np.abs(part)
        zeros, masked = np.count_nonzero(sizes <= step, axis=2), np.isnan(part[..., 0])
        kinds = (zeros == members, zeros > 0, masked, (zeros == 0) & ~masked)
        counts += [each.sum(axis=0) for each in kinds]
        others = part[..., 0][sizes[..., 0] > step]
        found_ends = [each.min(initial=np.inf) for each in (abs(others), -abs(others), others)]
        ends = np.minimum(ends, found_ends)
    counts, (smallest, negated, lowest) = world.reduce(counts, "sum"), world.reduce(ends, "min")
    in_all, in_any, masked_cells, _ = counts[:, counts[3] > 0].sum(axis=1).tolist()
    has_edge = in_any - in_all > max(1, in_all // 100)
    fades = smallest < -negated * (0.05 if members == 1 else 1e-3 * (lowest > 0))
    return 0 if has_edge or fades or masked_cells >= in_all else in_all


def unify_masks(field: Field, slabs: list[Floats], world: World) -> tuple[int, int]:
    """Mask in all members what any lacks. Collective.

    Counts this rank's cells that all members lack, and those that only some do.
    """
    masked, partly, filled = 0, 0, np.zeros(slabs[field.slab].shape[-1], np.int64)
    for part in _parts(field, slabs):
        missing = np.isnan(part)
        if not missing.any():
            filled[:] = 1
        else:
            filled |= ~missing.all(axis=(0, 1))
            anywhere, everywhere = missing.any(axis=2), int(missing.all(axis=2).sum())
            part[anywhere] = np.nan
            masked, partly = masked + everywhere, partly + int(anywhere.sum()) - everywhere
    filled = world.reduce(filled, "max")
    if filled.any() and not filled.all():
        member = int(np.argmin(filled))
        raise InputError(
            f"{field.files[member // field.per_file]}: member {member} has no value of "
            f"{field.name}, as after a forecast that failed. Replace it, or leave it out."
        )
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
