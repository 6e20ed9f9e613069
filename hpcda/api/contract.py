"""The contract that every forecast model must keep, as a test."""

import itertools
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcda.api.arguments import reals
from hpcda.arrays import Floats
from hpcda.coupling.adjoint_check import (
    derivative_errors,
)
from hpcda.coupling.user import UserModel
from hpcda.coupling.user_code import duplicate
from hpcda.errors import InputError
from hpcda.grids.slab import Layout, Slab
from hpcda.models.protocol import Model
from hpcda.parallel.borrow import borrowed
from hpcda.parallel.decomposition import Box, Decomposition, Tiling
from hpcda.parallel.random import Random
from hpcda.parallel.world import World

_MEMBERS, _STEPS = 11, 5
#: The relative errors that rounding, and central differences, leave in a correct adjoint.
_TRANSPOSED, _DIFFERENCED = 1e-11, 1e-5
_DERIVATIVES = {
    ("adjoint", "step"): (_DIFFERENCED, "an adjoint that is off finite differences"),
    ("adjoint", "tangent"): (_TRANSPOSED, "a tangent that is off its adjoint"),
    ("tangent", "step"): (_DIFFERENCED, "a tangent that is off finite differences"),
}


def check_model(model: Any, state: ArrayLike | None = None, *, comm: Any = None) -> None:
    """Raise AssertionError unless an instance of your model class can be trusted in a run.

    A member's forecast must be finite, and must not depend on the other members, on earlier
    calls or on how the grid is cut. A tangent and an adjoint, if there are any, must be the
    derivative of ``step`` and its transpose. ``state`` ([y,] x, [rows]) is a typical state of the
    whole grid; default: ``initial_state``. With an mpi4py communicator, all its ranks call this,
    and the model also runs across them. Every rank holds the whole grid, so keep it small.
    """
    if isinstance(model, type):
        raise InputError(f"check_model takes an instance: write {model.__name__}().")

    def fresh() -> Model:
        own = duplicate(model)
        return own if isinstance(own, Model) else UserModel(own)

    with borrowed(comm) as world, closing(world.alone()) as alone:
        whole = _members(_Bound(fresh(), alone), state)
        together = _check_alone(fresh, alone, whole)
        if world.size > 1:
            shared = _Bound(fresh(), world)
            part = shared.layout.decomposition.box.slices
            differs = not _same(shared.advance(whole, _STEPS), together[part])
            _require(
                not world.reduce(int(differs), "max"), f"gives other bits on {world.size} ranks."
            )
            _check_derivatives(shared, whole)


class _Bound:
    """A model on a decomposition of its own."""

    def __init__(self, model: Model, world: World) -> None:
        self.model = model
        self.layout = Layout(model.grid, Decomposition(world, Tiling(model.grid.shape, (3, 2))))
        model.bind([self.layout])

    def slab(self, whole: Floats) -> Slab:
        return Slab(self.layout, whole[self.layout.decomposition.box.slices].copy())

    def advance(self, whole: Floats, *calls: int, first: int = 0) -> Floats:
        slab = self.slab(whole)
        for steps in calls:
            self.model.advance([slab], first, steps)
            first += steps
        return slab.values


def _members(bound: _Bound, state: ArrayLike | None) -> Floats:
    """Members that differ from a typical state by about 1%, and keep its signs."""
    model, random = bound.model, Random(0, "contract")
    shape = (*model.grid.shape, model.rows, 1)
    typical = model.initial_state(bound.layout, random) if state is None else reals("state", state)
    if typical.size != np.prod(shape):
        raise InputError(f"state has {typical.size} values, but the model has {np.prod(shape)}.")
    draws = random.normal(1, np.arange(typical.size), _MEMBERS).reshape(*shape[:3], _MEMBERS)
    scale = np.abs(typical[np.isfinite(typical)]).max(initial=0) or 1.0
    return typical.reshape(shape) * (1 + 0.01 * draws) + 1e-3 * scale * np.abs(draws)


def _check_alone(fresh: Callable[[], Model], world: World, whole: Floats) -> Floats:
    bound = _Bound(fresh(), world)
    together = bound.advance(whole, _STEPS)
    _require(
        np.array_equal(np.isfinite(together), np.isfinite(whole)),
        f"is not finite after {_STEPS} steps, or has moved its mask. Try a shorter time step.",
    )
    halfway = _Bound(fresh(), world).advance(whole, 2)
    _require(
        _same(bound.advance(whole, 2, 0, _STEPS - 2), together)
        and _same(_Bound(fresh(), world).advance(halfway, _STEPS - 2, first=2), together),
        "remembers earlier calls, or draws random numbers, so a resumed run would differ. Keep all "
        "that evolves in the state, and take the time from where.step.",
    )
    _require(
        _same(bound.advance(whole[..., 9:10], _STEPS), together[..., 9:10]),
        "gives a member other bits alone than among others. Treat each place along the last axis "
        "by itself, and avoid matrix products across it.",
    )
    if isinstance(bound.model, UserModel):
        _check_halo(bound.model, whole, bound.advance(whole, 1))
    _check_derivatives(bound, whole)
    return together


def _check_halo(model: UserModel, whole: Floats, stepped: Floats) -> None:
    """Step uneven pieces of the grid, as ranks would."""
    edges = (itertools.pairwise(sorted({0, 1, n // 3, n - 1, n})) for n in model.grid.shape)
    for rows, columns in itertools.product(*edges):
        box = Box(*rows, *columns)
        y, x = model.indices(box)
        _require(
            _same(model.step(whole[np.ix_(y, x)], 0, y, x), stepped[box.slices]),
            "gives other bits on a part of the grid than on the whole. Widen its halo, take "
            "positions from where.x and where.y, and use no sum over the grid.",
        )


def _check_derivatives(bound: _Bound, whole: Floats) -> None:
    for part, other, error in derivative_errors(bound.model, [bound.slab(whole[..., :1])]):
        limit, problem = _DERIVATIVES[part, other]
        _require(error < limit, f"has {problem} by {error:.1e}.")


def _same(these: Floats, those: Floats) -> bool:
    return np.array_equal(these, those, equal_nan=True)


def _require(holds: object, problem: str) -> None:
    if not holds:
        raise AssertionError(f"the model {problem}")
