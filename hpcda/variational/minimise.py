"""Minimisers. Working in v preconditions by B, and exact sums give the same bits on any ranks."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcda.analysis.protocol import Outcome
from hpcda.arrays import Floats
from hpcda.errors import RunError, log
from hpcda.variational.cost import Quadratic
from hpcda.variational.settings import SolverSettings

#: Later linearisations are solved only this far, since the next one moves the goal.
_INEXACT = 0.05
_HALVINGS = 10


class Solution(NamedTuple):
    control: Floats
    iterations: int
    #: The last gradient's length over the first one's.
    reduction: float
    #: J at the background, and at the analysis.
    costs: tuple[float, float]
    #: What to do about a minimisation that stopped short; empty if it converged.
    remedy: str


def conjugate_gradients(
    cost: Quadratic, apply: Callable[[Floats], Floats], right: Floats, target: float, limit: int
) -> tuple[Floats, int, float]:
    """Solve (I + A) x = ``right``. Returns x, the iterations, and the residual's length."""
    x, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    square, done = cost.dot(residual, residual), 0
    while done < limit and math.sqrt(square) > target:
        image = direction + apply(direction)
        length = square / cost.dot(direction, image)
        x += length * direction
        residual -= length * image
        previous, square = square, cost.dot(residual, residual)
        direction *= square / previous
        direction += residual
        done += 1
    return x, done, math.sqrt(square)


def restricted_gradients(
    cost: Quadratic, misfit: Floats, target: float, limit: int
) -> tuple[Floats, int]:
    """Solve (I + GᵀG) v = Gᵀ ``misfit``. Returns v and the iterations.

    The steps are those of :func:`conjugate_gradients`, but each vector is Gᵀ times one along the
    observations, and only that one is kept (Gratton and Tshimanga, 2009).
    """
    weights, residual, direction = np.zeros_like(misfit), misfit.copy(), misfit.copy()
    image = cost.gram(residual)
    square, done = cost.dot(residual, image), 0
    while done < limit and square > target**2:
        change = direction + image
        length = square / cost.dot(image, change)
        weights += length * direction
        residual -= length * change
        own = cost.gram(residual)
        previous, square = square, cost.dot(residual, own)
        direction = residual + square / previous * direction
        image = own + square / previous * image
        done += 1
    return cost.backward(weights), done


def in_observation_space(cost: Quadratic, settings: SolverSettings) -> Solution:
    """v = Gᵀ(I + G Gᵀ)⁻¹ d, which is the gain B Hᵀ(H B Hᵀ + R)⁻¹ on the innovations."""
    misfit = cost.misfit(np.zeros(cost.size))
    first = _finite(math.sqrt(cost.dot(misfit, misfit)))
    target = settings.tolerance * first
    weights, done, left = conjugate_gradients(cost, cost.gram, misfit, target, settings.iterations)
    costs = (first**2 / 2, cost.dot(weights, misfit) / 2)
    remedy = "Raise analysis.iterations" if _finite(left) > target else ""
    return Solution(cost.backward(weights), done, left / (first or 1), costs, remedy)


def gauss_newton(cost: Quadratic, settings: SolverSettings, outer_loops: int) -> Solution:
    """The incremental method: minimise about the last estimate, then linearise again.

    A step that would raise J is halved. The cost is left linearised at the solution.
    """
    control, done, remedy = np.zeros(cost.size), 0, ""
    misfit = cost.misfit(control)
    value = initial = _finite(cost.dot(misfit, misfit) / 2)
    for loop in range(outer_loops + 1):
        if restricted := not loop and cost.prefers_gram():
            length = _finite(math.sqrt(abs(cost.dot(misfit, cost.gram(misfit)))))
        else:
            descent = cost.backward(misfit) - control
            length = _finite(math.sqrt(cost.dot(descent, descent)))
        if not loop:
            first, target = length, settings.tolerance * length
        if length <= target:
            break
        if done >= settings.iterations or loop == outer_loops:
            key = "iterations" if done >= settings.iterations else "outer_loops"
            remedy = f"Raise analysis.{key}"
            break
        goal, limit = (
            max(0.9 * target, _INEXACT * length if loop else 0.0),
            settings.iterations - done,
        )
        if restricted:
            step, used = restricted_gradients(cost, misfit, goal, limit)
        else:
            step, used, _ = conjugate_gradients(
                cost, lambda v: cost.backward(cost.forward(v)), descent, goal, limit
            )
        done += used
        for _ in range(_HALVINGS):
            trial = control + step
            with np.errstate(over="ignore", invalid="ignore"):  # too long a step may blow up
                misfit = cost.misfit(trial)
                reached = (cost.dot(trial, trial) + cost.dot(misfit, misfit)) / 2
            if reached <= value * (1 + 1e-12):
                control, value = trial, reached
                break
            step /= 2
        else:
            cost.misfit(control)
            remedy = "No step lowers the cost: shorten analysis.window, check the adjoint"
            break
    return Solution(control, done, length / (first or 1), (initial, value), remedy)


class Reporter:
    """Puts a minimisation into an outcome, and warns of the first that stops short."""

    def __init__(self, is_root: bool) -> None:
        self._is_root, self._warned = is_root, False

    def __call__(self, solution: Solution, outcome: Outcome, cycle: int | None) -> Outcome:
        if solution.remedy and not self._warned:
            self._warned = True
            log.warning(
                "the minimiser did not converge%s: after %d iterations the gradient is %.1e of "
                "its first size. %s, or loosen analysis.tolerance. The summary counts such "
                "analyses as not_converged.",
                "" if cycle is None else f" in cycle {cycle + 1}",
                *(solution.iterations, solution.reduction, solution.remedy),
            )
        outcome.counts["not_converged"] = int(bool(solution.remedy) and self._is_root)
        outcome.figures |= {
            "iterations": solution.iterations,
            "gradient_reduction": solution.reduction,
            "cost_initial": solution.costs[0],
            "cost_final": solution.costs[1],
        }
        return outcome


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise RunError(
            "the cost function or its gradient is not finite. Check the observation operator and "
            "the adjoint, or shorten analysis.window."
        )
    return value
