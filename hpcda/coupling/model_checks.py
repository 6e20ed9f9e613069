"""Try a user's class on the run's own members, for faults that would give wrong numbers quietly."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from numbers import Real

import numpy as np

from hpcda.arrays import Floats
from hpcda.coupling.adjoint_check import (
    derivative_errors,
)
from hpcda.coupling.user import UserModel
from hpcda.coupling.user_code import duplicate
from hpcda.errors import InputError, RunError, log
from hpcda.grids.slab import Slab

#: Relative differences past which rounding is not the cause, in a step and in a derivative.
_ROUNDING, _WRONG_SLOPE = 1e-5, 1e-3


def check_on_members(
    model: UserModel, slab: Slab, trials: Mapping[str, Floats], steps: int, derivatives: bool
) -> None:
    """Try the first and the last of ``steps``. Collective.

    ``slab`` has all the members, and ``trials`` each one's value of the estimated parameters.
    """
    if slab.layout.decomposition.world.reduce(int(duplicate(model.own) is model.own), "max"):
        return  # a trial could use up its forcing, or advance its clock
    moments = sorted({0, max(steps - 1, 0)})
    _check_first_step(model, slab, trials)
    _check_halo(model, slab, trials, moments)
    for name in trials:
        _check_parameter(model, slab, trials, name, moments)
    if derivatives:
        with _stand_in(model, {}):
            _check_derivatives(model, Slab(slab.layout, slab.values[..., :1].copy()))


@contextmanager
def _stand_in(model: UserModel, parameters: Mapping[str, Floats]) -> Iterator[None]:
    """Put a copy in place of the user's object, which may count its steps or keep arrays."""
    own = model.own
    model.own = duplicate(own)
    try:
        with model.holding(parameters):
            yield
    finally:
        model.own = own


def _check_first_step(model: UserModel, slab: Slab, trials: Mapping[str, Floats]) -> None:
    """It must work, and count nothing that a checkpoint would lose."""
    world, box = slab.layout.decomposition.world, slab.layout.decomposition.box
    padded, own, changed = model.padded(slab), model.own, []
    with world.together(), _stand_in(model, trials):
        if box.size:
            model.step(padded, 0, *model.indices(box))
            for name, value in getattr(model.own, "__dict__", {}).items():
                old = getattr(own, name, None)
                if isinstance(value, Real) and isinstance(old, Real) and old < value:
                    changed.append(name)
    if changed := [name for names in world.collect(changed) for name in names]:
        log.warning(
            f"{model.name}.step advances self.{changed[0]}, which a resumed run starts afresh. If "
            "the forecast depends on it, take the time from where.step instead."
        )


def _check_halo(
    model: UserModel, slab: Slab, trials: Mapping[str, Floats], moments: Sequence[int]
) -> None:
    """A step of this rank's box must agree with steps of its halves."""
    decomposition = slab.layout.decomposition
    world, box = decomposition.world, decomposition.box
    padded, (y, x), differs = model.padded(slab), model.indices(box), False

    def stepped(step: int, rows: slice, columns: slice) -> Floats:
        with _stand_in(model, trials):
            return model.step(padded[rows, columns].copy(), step, y[rows], x[columns])

    everything = slice(None)
    halo = (len(y) - box.shape[0], len(x) - box.shape[1])
    for step in moments if box.size else ():
        # An exception is never silent: the run meets it too, or it does no harm.
        with suppress(InputError, RunError):
            whole = stepped(step, everything, everything)
            for axis in (axis for axis in (0, 1) if box.shape[axis] > 1):
                middle = box.shape[axis] // 2
                for start, stop in ((0, middle), (middle, box.shape[axis])):
                    inner, outer = [everything] * 2, [everything] * 2
                    inner[axis], outer[axis] = slice(start, stop), slice(start, stop + halo[axis])
                    differs |= not _close(stepped(step, *outer), whole[*inner], whole)
    if not world.reduce(int(differs), "max"):
        return
    problem = (
        f"{model.name}.step gives other numbers on a part of the grid than on the whole. Widen "
        "its halo, take positions from where.x and where.y, and use no sum over the grid and no "
        "random numbers"
    )
    if world.size - decomposition.idle > 1:
        raise InputError(f"{problem}; or run it on one rank.")
    log.warning("%s, or it can run on one rank only.", problem)


def _check_parameter(
    model: UserModel, slab: Slab, trials: Mapping[str, Floats], name: str, moments: Sequence[int]
) -> None:
    """Two equal members must part if they differ in this parameter alone."""
    values = {
        key: each if key == name else np.full_like(each, each[0]) for key, each in trials.items()
    }
    box, same = slab.layout.decomposition.box, True
    padded = np.repeat(model.padded(slab)[..., :1], slab.values.shape[-1], axis=-1)
    for step in moments if box.size else ():
        try:
            with _stand_in(model, values):
                pair = model.step(padded.copy(), step, *model.indices(box))
            same &= np.array_equal(pair[..., 0], pair[..., 1], equal_nan=True)
        except (InputError, RunError):
            same = False
    if slab.layout.decomposition.world.reduce(int(same), "min"):
        log.warning(
            f"model.estimate.{name} does not change the first step or the last, so its estimate "
            f"may be noise. {model.name}.step must read self.{name} itself: the constructor does "
            "not run again."
        )


def _check_derivatives(model: UserModel, state: Slab) -> None:
    for part, other, error in derivative_errors(model, [state], steps=1):
        if error > _WRONG_SLOPE:
            log.warning(
                f"{model.name}.{part} disagrees with its {other} by {error:.1e}, relatively, so "
                "what rests on it may be wrong. hpcda.check_model tests both."
            )
            return


def _close(these: Floats, those: Floats, whole: Floats) -> bool:
    """Each row is held to its own variation, since rows may differ in units."""
    known = np.where(np.isfinite(whole), whole, np.nan)
    high, low = (each.reduce(known, axis=(0, 1, 3))[:, None] for each in (np.fmax, np.fmin))
    allowed = _ROUNDING * (high - low) + 1e-6 * np.maximum(abs(high), abs(low))
    with np.errstate(invalid="ignore"):
        return not ((np.abs(these - those) > allowed) | (np.isnan(these) != np.isnan(those))).any()
