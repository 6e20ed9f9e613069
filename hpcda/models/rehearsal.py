"""Try a user's class on the run's own members, for faults that would give wrong numbers quietly."""

import copy
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError, RunError, log
from hpcda.grids.slab import Slab
from hpcda.models.adjoint_check import dot_product_error, gradient_error
from hpcda.models.user import UserModel

#: Relative differences past which rounding is not the cause, in a step and in a derivative.
_ROUNDING, _WRONG_SLOPE = 1e-5, 1e-3


def rehearse(model: UserModel, slab: Slab, trials: Mapping[str, Floats], adjoint: bool) -> None:
    """``trials`` holds two values of each parameter that is estimated. Collective."""
    own = model.own
    with suppress(TypeError, ValueError):  # a class that holds a library or a file
        model.own = copy.deepcopy(own)  # so that the run's own object sees no further step
    try:
        some = Slab(slab.layout, slab.values[..., :2].copy())
        _check_halo(model, some)
        for name, values in trials.items():
            _check_parameter(model, some, name, values)
        if adjoint and model.offers("adjoint") and model.offers("tangent"):
            _check_derivatives(model, Slab(slab.layout, slab.values[..., :1].copy()))
    finally:
        model.own = own


def _check_halo(model: UserModel, slab: Slab) -> None:
    """A step of this rank's box must agree with steps of its halves."""
    decomposition = slab.layout.decomposition
    world, box = decomposition.world, decomposition.box
    padded, (y, x), differs = model.padded(slab), model.indices(box), False
    with world.together():
        if box.size:
            whole = model.step(padded.copy(), 0, y, x)
            halo = (len(y) - box.shape[0], len(x) - box.shape[1])
            for axis in (axis for axis in (0, 1) if box.shape[axis] > 1):
                inner = [slice(None)] * 2
                inner[axis] = slice(box.shape[axis] // 2)
                outer = inner.copy()
                outer[axis] = slice(box.shape[axis] // 2 + halo[axis])
                try:
                    part = model.step(padded[*outer].copy(), 0, y[outer[0]], x[outer[1]])
                    differs |= not _close(part, whole[*inner], whole)
                except RunError:
                    differs = True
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


def _check_parameter(model: UserModel, slab: Slab, name: str, values: Floats) -> None:
    pair = Slab(slab.layout, slab.values[..., [0, 0]].copy())
    model.parameters = {name: values}
    try:
        model.advance([pair], 0, 1)
    finally:
        model.parameters = {}
    same = np.array_equal(pair.values[..., 0], pair.values[..., 1], equal_nan=True)
    if slab.layout.decomposition.world.reduce(int(same), "min"):
        log.warning(
            f"model.estimate.{name} does not change the first step, so its estimate may be noise. "
            f"{model.name}.step must read self.{name} itself: the constructor does not run again."
        )


def _check_derivatives(model: UserModel, state: Slab) -> None:
    errors = {
        "tangent": dot_product_error(model, [state], steps=1),
        "step": gradient_error(model, [state], steps=1),
    }
    if (error := errors[other := max(errors, key=lambda name: errors[name])]) > _WRONG_SLOPE:
        log.warning(
            f"{model.name}.adjoint disagrees with its {other} by {error:.1e}, relatively, so the "
            "minimiser may fail. hpcda.check_model tests both."
        )


def _close(these: Floats, those: Floats, whole: Floats) -> bool:
    """Each row is held to its own variation, since rows may differ in units."""
    known = np.where(np.isfinite(whole), whole, np.nan)
    high, low = (each.reduce(known, axis=(0, 1, 3))[:, None] for each in (np.fmax, np.fmin))
    allowed = _ROUNDING * (high - low) + 1e-6 * np.maximum(abs(high), abs(low))
    with np.errstate(invalid="ignore"):
        return not ((np.abs(these - those) > allowed) | (np.isnan(these) != np.isnan(those))).any()
