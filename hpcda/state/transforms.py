"""The log transform, directions and bounds: what is done to values around an analysis."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from hpcda.arrays import PIECE, Floats
from hpcda.grids.held import Held
from hpcda.state.variables import UNBOUNDED, Variable

_SINGLE = float(np.finfo(np.float32).eps)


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


def from_logarithms(
    variables: Sequence[Variable], slabs: list[Floats]
) -> Callable[[list[Floats]], None]:
    """A function that undoes :func:`logarithms` in trial members of any number, in place.

    ``slabs`` do not hold logarithms yet. Cells that will have none get their members' mean.
    """
    chosen = [variable for variable in variables if variable.logarithmic]
    means = [slabs[each.slab][:, :, each.rows].mean(axis=3, keepdims=True) for each in chosen]

    def restore(trial: list[Floats]) -> None:
        for variable, mean in zip(chosen, means, strict=True):
            values = trial[variable.slab][:, :, variable.rows]
            with np.errstate(over="ignore"):
                values[...] = np.where(np.isnan(values), mean, np.exp(values))

    return restore


def _logarithm(values: Floats) -> Floats:
    return np.log(np.where((values > 0).all(axis=2, keepdims=True), values, np.nan))


def recentre(variables: Sequence[Variable], slabs: list[Floats], centres: list[Floats]) -> None:
    """Move the members so that their mean is ``centres`` (ny, nx, rows, 1). Masked cells stay.

    Where a variable is analysed as its logarithm, they are scaled, and so remain positive.
    """
    with bearings(variables, slabs):
        for each in variables:
            values, centre = (own[each.slab][:, :, each.rows] for own in (slabs, centres))
            mean = np.cumsum(values, axis=3)[..., -1:] / values.shape[3]
            scaled = (mean > 0) & (centre >= 0) & each.logarithmic
            values *= np.divide(centre, mean, out=np.ones_like(mean), where=scaled)
            values += np.where(scaled | np.isnan(mean), 0.0, centre - mean)


def clip(variable: Variable, slabs: list[Floats]) -> int:
    """Bring a variable within its bounds; counts the members' values that were outside."""
    count = 0
    if variable.bounds != UNBOUNDED:
        for part in variable.parts(slabs):
            count += int(
                np.count_nonzero((part < variable.bounds[0]) | (part > variable.bounds[1]))
            )
            np.clip(part, *variable.bounds, out=part)
    if variable.sum_bounds != UNBOUNDED:
        count += sum(_clip_sum(variable, part) for part in variable.parts(slabs))
    return count


def _clip_sum(variable: Variable, part: Floats) -> int:
    """Scale a variable's categories alike, so that their sum keeps its bounds."""
    categories = part.reshape(len(part), -1, variable.depth, part.shape[2])
    low, high = variable.sum_bounds
    if low >= 0:  # the shares of something that cannot be negative
        negative = categories < 0
        categories[negative] = 0.0
    total = np.nancumsum(categories, axis=2)[:, :, -1:]
    # Just inside the bounds, or rounding to single precision could carry the sum past them.
    outside = ((total > high) | (total < low)) & (total != 0)
    wanted = np.where(total > high, high * (1 - _SINGLE), low * (1 + _SINGLE))
    categories *= np.where(outside, wanted / np.where(outside, total, 1.0), 1.0)
    return int(np.count_nonzero(outside | negative if low >= 0 else outside))


@contextmanager
def bearings(variables: Sequence[Variable], slabs: list[Floats]) -> Iterator[None]:
    """Within the block, unwrap the members' directions: 359 and 1 degrees become 359 and 361."""
    parts = [(part, part.copy(), turn) for part, turn in _directions(variables, slabs)]
    join_bearings(variables, slabs)
    yield
    for part, prior, turn in parts:
        lowest = np.where((prior < 0).any(axis=2, keepdims=True), -turn / 2, 0.0)
        wrapped = (part - lowest) % turn + lowest
        part[...] = np.where(part == _together(prior, turn), prior, wrapped)


def join_bearings(variables: Sequence[Variable], slabs: list[Floats]) -> None:
    """Unwrap directions as :func:`bearings` does, for members that need not be wrapped again."""
    for part, turn in _directions(variables, slabs):
        part[...] = _together(part, turn)


def _directions(variables: Sequence[Variable], slabs: list[Floats]) -> list[tuple[Floats, float]]:
    """The parts of the variables that are directions, each with a full turn in its units."""
    return [(part, each.turn) for each in variables if each.turn for part in each.parts(slabs)]


def mean_direction(angles: Floats, turn: float) -> Floats:
    """The circular mean (..., 1) of ``angles`` (..., members), within half a ``turn`` of zero."""
    radians = angles * (2 * np.pi / turn)
    # A running sum adds in one order, whatever the shape of the array.
    sine, cosine = (np.cumsum(part(radians), axis=-1)[..., -1:] for part in (np.sin, np.cos))
    return np.asarray(np.arctan2(sine, cosine) * (turn / (2 * np.pi)))


def turned_toward(angles: Floats, centre: Floats, turn: float) -> Floats:
    """``angles`` moved by whole turns, to lie within half a ``turn`` of ``centre``."""
    return np.asarray(angles + turn * np.round((centre - angles) / turn))


def _together(angles: Floats, turn: float) -> Floats:
    return turned_toward(angles, mean_direction(angles, turn) % turn, turn)


def not_finite(variable: Variable, slabs: list[Floats]) -> int:
    """Count the cells at which some member is NaN or infinite."""
    if isinstance(held := slabs[variable.slab], Held):
        return held.variable(variable.rows).not_finite
    flags = (np.isfinite(part) for part in variable.parts(slabs))
    return sum(int((~each.all(axis=2)).sum()) for each in flags if not each.all())


def members_agree(values: Floats) -> bool:
    """Whether a slab's members are copies of one another."""
    if isinstance(values, Held):
        pieces = (piece for each in values.variables for piece in values.pieces(each.rows, False))
        return not any((np.abs(piece - piece[..., :1]) > 0).any() for piece in pieces)
    parts = np.array_split(values.reshape(-1, values.shape[-1]), 1 + values.size // PIECE)
    return not any((np.abs(part - part[:, :1]) > 0).any() for part in parts)
