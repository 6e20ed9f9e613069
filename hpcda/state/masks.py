"""Cells without a value: those that a setting names, and those that some members lack."""

from collections.abc import Sequence

import numpy as np

from hpcda.arrays import Floats, is_marker
from hpcda.errors import InputError, log
from hpcda.parallel.world import World
from hpcda.state.variables import Variable


def mask_land(
    variable: Variable, slabs: list[Floats], numbers: Sequence[float] | None, world: World, key: str
) -> None:
    """Apply the setting ``key``, or ask for it if zeros look like land. Collective."""
    name = variable.name
    if numbers is None:
        if count := _looks_like_land(variable, slabs, world):
            log.warning(
                f"{name} is exactly 0 in all members at {count} cells. If that is land, they spoil "
                f"the values beside them: set {key} = {{ {name} = 0 }}. If not, {{ {name} = [] }} "
                "says so."
            )
    elif numbers and not world.reduce(_mask_values(variable, slabs, numbers), "sum"):
        log.warning(f"{key}.{name} masks nothing, since no cell holds it in all members.")


def _mask_values(variable: Variable, slabs: list[Floats], numbers: Sequence[float]) -> int:
    """Mask and count the cells at which all members hold one of ``numbers``, as files store it."""
    count = 0
    for part in variable.parts(slabs):
        marked = is_marker(part, numbers)
        for number in numbers if variable.rounding else ():
            marked |= np.abs(part - number) <= variable.rounding
        cells = marked.all(axis=2)
        part[cells], count = np.nan, count + int(cells.sum())
    return count


def _looks_like_land(variable: Variable, slabs: list[Floats], world: World) -> int:
    """The cells that are zero in all members, if zero seems to stand for a mask.

    Rain or ice that is truly zero has an edge where only some members have it, and values near
    zero. A level that is zero throughout is a lid.
    """
    step = variable.rounding
    found = any((np.abs(part) <= step).any() for part in variable.parts(slabs, False, slice(1)))
    if not world.reduce(int(found), "max"):
        return 0
    members = slabs[variable.slab].shape[-1]
    counts, ends = np.zeros((4, variable.rows.stop - variable.row), np.int64), np.full(3, np.inf)
    for part in variable.parts(slabs, changes=False):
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
    if has_edge or masked_cells >= in_all:
        return 0
    return in_all if not fades or _ends_at_a_floor(variable, slabs, world) else 0


def _ends_at_a_floor(variable: Variable, slabs: list[Floats], world: World) -> bool:
    """Whether the zeros fill each column from some level to its end, and begin abruptly.

    Cold water may be near zero too, but it is no nearer just above the floor than elsewhere at
    that level. Cloud or a tracer fades before it ends.
    """
    # For each end of the columns: gaps in the zeros; and by level, the sum and the count of the
    # sizes just before a zero. Then the same of all sizes.
    gaps, sums = np.zeros(2, np.int64), np.zeros((3, 2, variable.depth))
    for part in variable.parts(slabs, changes=False):
        sizes = np.nan_to_num(np.abs(part[..., 0], dtype=float)).reshape(-1, variable.depth)
        wet = sizes > variable.rounding
        padded = np.pad(wet, ((0, 0), (1, 1)), constant_values=True)
        above, below = padded[:, :-2], padded[:, 2:]
        gaps += [(wet & ~above).sum(), (wet & ~below).sum()]
        for number, chosen in enumerate((wet & ~below, wet & ~above, wet)):
            sums[number] += (sizes * chosen).sum(axis=0), chosen.sum(axis=0)
    gaps, sums = world.reduce(gaps, "sum"), world.reduce(sums, "sum")
    usual = sums[2, 0] / np.maximum(sums[2, 1], 1)
    return any(
        not gaps[end] and sums[end, 0].sum() > 0.5 * (usual * sums[end, 1]).sum() for end in (0, 1)
    )


def unify_masks(variable: Variable, slabs: list[Floats], world: World) -> tuple[int, int]:
    """Mask in all members what any lacks. Collective.

    Counts this rank's cells that all members lack, and those that only some do.
    """
    masked, partly, filled = 0, 0, np.zeros(slabs[variable.slab].shape[-1], np.int64)
    for part in variable.parts(slabs, changes=False):
        missing = np.isnan(part)
        if not missing.any():
            filled[:] = 1
        else:
            filled |= ~missing.all(axis=(0, 1))
            anywhere, everywhere = missing.any(axis=2), int(missing.all(axis=2).sum())
            masked, partly = masked + everywhere, partly + int(anywhere.sum()) - everywhere
    for part in variable.parts(slabs) if partly else ():
        part[np.isnan(part).any(axis=2)] = np.nan
    filled = world.reduce(filled, "max")
    if filled.any() and not filled.all():
        member = int(np.argmin(filled))
        raise InputError(
            f"{variable.source(member)}: member {member} has no value of "
            f"{variable.name}, as after a forecast that failed. Replace it, or leave it out of "
            "ensemble.files, or of a list in ensemble.select."
        )
    return masked, partly
