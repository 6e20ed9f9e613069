"""Find the faults of a model that would give wrong numbers without an error.

``check_contract`` is the strict test behind ``hpcda.check_model``. ``check_on_members`` is the
short one that every run makes on its own ensemble; it allows for rounding, and mostly warns.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from itertools import pairwise, product
from numbers import Real
from typing import Any

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.coupling.adjoint_check import derivative_errors
from hpcda.coupling.user import UserModel, holding
from hpcda.coupling.user_code import duplicate
from hpcda.errors import InputError, RunError, log
from hpcda.grids.slab import Layout, Slab
from hpcda.models.protocol import Model
from hpcda.parallel.decomposition import Decomposition, Tiling
from hpcda.parallel.random import Random
from hpcda.parallel.world import World

_MEMBERS, _STEPS = 11, 5
#: The relative error that a correct derivative may have in the strict test, and the fault's name.
_DERIVATIVES = {
    ("adjoint", "step"): (1e-5, "an adjoint that is off finite differences"),
    ("adjoint", "tangent"): (1e-11, "a tangent that is off its adjoint"),
    ("tangent", "step"): (1e-5, "a tangent that is off finite differences"),
}
#: The relative differences that the short test allows, in a step and in a derivative.
_ROUNDING, _WRONG_SLOPE = 1e-5, 1e-3
_HALO_ADVICE = (
    "on a part of the grid than on the whole. Widen its halo, take positions from where.x and "
    "where.y, and use no sum over the grid"
)
_same = partial(np.array_equal, equal_nan=True)


def check_contract(original: Any, state: Floats | None, world: World) -> None:
    """Raise AssertionError at the first fault, on members made near ``state``. Collective."""
    with closing(world.alone()) as alone:
        trial = _Trial(original, alone)
        start = _Trial(original, alone).members_near(state)
        end = trial.forecast(start, _STEPS)
        _require(
            np.array_equal(np.isfinite(end), np.isfinite(start)),
            f"is not finite after {_STEPS} steps, or has moved its mask. Try a shorter time step.",
        )
        halfway = _Trial(original, alone).forecast(start, 2)
        _require(
            _same(trial.forecast(start, 2, 0, _STEPS - 2), end)
            and _same(_Trial(original, alone).forecast(halfway, _STEPS - 2, first=2), end),
            "remembers earlier calls, or draws random numbers, so a resumed run would differ. Keep "
            "all that evolves in the state, and take the time from where.step.",
        )
        _require(
            _same(trial.forecast(start[..., 9:10], _STEPS), end[..., 9:10]),
            "gives a member other bits alone than among others. Treat each place along the last "
            "axis by itself, and avoid matrix products across it.",
        )
        if isinstance(model := trial.model, UserModel):
            whole, padded = trial.forecast(start, 1), model.padded(trial.slab(start))
            edges = (pairwise(sorted({0, 1, n // 3, n - 1, n})) for n in model.grid.shape)
            for y, x in product(*edges):
                part = _step_part(model.step, padded, 0, *model.indices(trial.box), whole, y, x)
                _require(_same(*part), f"gives other bits {_HALO_ADVICE}.")
        trial.check_derivatives(start)
    if world.size > 1:
        trial = _Trial(original, world)
        differs = not _same(trial.forecast(start, _STEPS), end[trial.box.slices])
        _require(not world.reduce(int(differs), "max"), f"gives other bits on {world.size} ranks.")
        trial.check_derivatives(start)


class _Trial:
    """A fresh copy of a model on the ranks of ``world``. It is given arrays of the whole grid."""

    def __init__(self, original: Any, world: World) -> None:
        copy = duplicate(original)
        model = self.model = copy if isinstance(copy, Model) else UserModel(copy)
        self.layout = Layout(model.grid, Decomposition(world, Tiling(model.grid.shape, (3, 2))))
        self.box = self.layout.decomposition.box
        model.bind([self.layout])

    def members_near(self, state: Floats | None) -> Floats:
        """Members that differ from a typical state by about 1%, and keep its signs."""
        shape, random = (*self.model.grid.shape, self.model.rows, 1), Random(0, "contract")
        state = self.model.initial_state(self.layout, random) if state is None else state
        if state.size != np.prod(shape):
            raise InputError(f"state has {state.size} values, but the model has {np.prod(shape)}.")
        draws = random.normal(1, np.arange(state.size), _MEMBERS).reshape(*shape[:3], _MEMBERS)
        scale = np.abs(state[np.isfinite(state)]).max(initial=0) or 1.0
        return state.reshape(shape) * (1 + 0.01 * draws) + 1e-3 * scale * np.abs(draws)

    def slab(self, members: Floats) -> Slab:
        return Slab(self.layout, members[self.box.slices].copy())

    def forecast(self, members: Floats, *steps_per_call: int, first: int = 0) -> Floats:
        slab = self.slab(members)
        for steps in steps_per_call:
            self.model.advance([slab], first, steps)
            first += steps
        return slab.values

    def check_derivatives(self, members: Floats) -> None:
        for part, other, error in derivative_errors(self.model, [self.slab(members[..., :1])]):
            limit, fault = _DERIVATIVES[part, other]
            _require(error < limit, f"has {fault} by {error:.1e}.")


def check_on_members(
    model: UserModel, slab: Slab, parameters: Mapping[str, Floats], steps: int, derivatives: bool
) -> None:
    """Try the first and the last of a run's ``steps``, on copies of the user's object. Collective.

    ``slab`` has all the members, and ``parameters`` each member's value of the estimated ones.
    """
    if slab.layout.decomposition.world.reduce(int(duplicate(model.own) is model.own), "max"):
        return  # it cannot be copied, and a trial could use up its forcing or advance its clock
    tried = sorted({0, max(steps - 1, 0)}) if slab.layout.decomposition.box.size else []
    _check_clock(model, slab, parameters)
    _check_halves(model, slab, parameters, tried)
    for name in parameters:
        _check_parameter(model, slab, parameters, name, tried)
    with _on_a_copy(model, {}):
        state = [Slab(slab.layout, slab.values[..., :1].copy())]
        for part, other, error in derivative_errors(model, state, steps=1) if derivatives else ():
            if error > _WRONG_SLOPE:
                log.warning(
                    f"{model.name}.{part} disagrees with its {other} by {error:.1e}, relatively, "
                    "so what rests on it may be wrong. hpcda.check_model tests both."
                )
                break


def _check_clock(model: UserModel, slab: Slab, parameters: Mapping[str, Floats]) -> None:
    """The first step must work, and should advance no counter, which a checkpoint would lose."""
    world, box = slab.layout.decomposition.world, slab.layout.decomposition.box
    padded, original, counters = model.padded(slab), model.own, []
    with world.together(), _on_a_copy(model, parameters):
        if box.size:
            model.step(padded, 0, *model.indices(box))
            for name, value in getattr(model.own, "__dict__", {}).items():
                old = getattr(original, name, None)
                if isinstance(value, Real) and isinstance(old, Real) and old < value:
                    counters.append(name)
    if counters := [name for names in world.collect(counters) for name in names]:
        log.warning(
            f"{model.name}.step advances self.{counters[0]}, which a resumed run starts afresh. If "
            "the forecast depends on it, take the time from where.step instead."
        )


def _check_halves(
    model: UserModel, slab: Slab, parameters: Mapping[str, Floats], steps: Sequence[int]
) -> None:
    """A step of this rank's box must agree with steps of its halves."""
    decomposition = slab.layout.decomposition
    world, (ny, nx) = decomposition.world, decomposition.box.shape
    padded, indices, differs = model.padded(slab), model.indices(decomposition.box), False
    halves = [(y, (0, nx)) for y in pairwise((0, ny // 2, ny)) if ny > 1]
    halves += [((0, ny), x) for x in pairwise((0, nx // 2, nx)) if nx > 1]
    stepper = partial(_step_a_copy, model, parameters)
    for step in steps:
        with suppress(InputError, RunError):  # if it matters, the run itself will report it
            whole = stepper(padded, step, *indices)
            for y, x in halves:
                differs |= not _close(
                    *_step_part(stepper, padded, step, *indices, whole, y, x), whole
                )
    if world.reduce(int(differs), "max"):
        problem = f"{model.name}.step gives other numbers {_HALO_ADVICE} and no random numbers"
        if world.reduce(int(decomposition.box.size > 0), "sum") > 1:
            raise InputError(f"{problem}; or run it on one rank.")
        log.warning("%s, or it can run on one rank only.", problem)


def _check_parameter(
    model: UserModel, slab: Slab, parameters: Mapping[str, Floats], name: str, steps: Sequence[int]
) -> None:
    """Two equal members must move apart if they differ in the parameter ``name`` alone."""
    values = {key: np.full_like(each, each[0]) for key, each in parameters.items()}
    values[name] = parameters[name]
    decomposition, same = slab.layout.decomposition, True
    padded = np.repeat(model.padded(slab)[..., :1], slab.values.shape[-1], axis=-1)
    for step in steps:
        try:
            ends = _step_a_copy(model, values, padded, step, *model.indices(decomposition.box))
            same &= _same(ends[..., 0], ends[..., 1])
        except (InputError, RunError):
            same = False
    if decomposition.world.reduce(int(same), "min"):
        log.warning(
            f"model.estimate.{name} does not change the first step or the last, so its estimate "
            f"may be noise. {model.name}.step must read self.{name} itself: the constructor does "
            "not run again."
        )


@contextmanager
def _on_a_copy(model: UserModel, parameters: Mapping[str, Floats]) -> Iterator[None]:
    """Put a copy in place of the user's object, which may count its steps or keep arrays."""
    original, model.own = model.own, duplicate(model.own)
    try:
        with holding(model.own, parameters):
            yield
    finally:
        model.own = original


def _step_a_copy(
    model: UserModel, parameters: Mapping[str, Floats], padded: Floats, step: int, y: Ints, x: Ints
) -> Floats:
    with _on_a_copy(model, parameters):
        return model.step(padded.copy(), step, y, x)


def _step_part(
    stepper: Callable[[Floats, int, Ints, Ints], Floats],
    padded: Floats,
    step: int,
    y: Ints,
    x: Ints,
    whole: Floats,
    *ranges: tuple[int, int],
) -> tuple[Floats, Floats]:
    """Step a part of a box alone, as another rank would. Returns that, and its part of ``whole``.

    ``whole`` is the step of all of ``padded``, and ``ranges`` are the part's rows and columns.
    """
    halos = np.subtract(padded.shape[:2], whole.shape[:2])
    rows, columns = (slice(a, b + halo) for (a, b), halo in zip(ranges, halos, strict=True))
    alone = stepper(padded[rows, columns].copy(), step, y[rows], x[columns])
    return alone, whole[slice(*ranges[0]), slice(*ranges[1])]


def _close(these: Floats, those: Floats, whole: Floats) -> bool:
    """Whether they agree to rounding. Each row has its own scale, since their units may differ."""
    known = np.where(np.isfinite(whole), whole, np.nan)
    high, low = (each.reduce(known, axis=(0, 1, 3))[:, None] for each in (np.fmax, np.fmin))
    allowed = _ROUNDING * (high - low) + 1e-6 * np.maximum(abs(high), abs(low))
    with np.errstate(invalid="ignore"):
        return not ((np.abs(these - those) > allowed) | (np.isnan(these) != np.isnan(those))).any()


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise AssertionError(f"the model {fault}")
