"""Run a model, and its tangent and adjoint along that trajectory. All of it is collective."""

from collections.abc import Sequence

from hpcda.grids.slab import Slab, copies
from hpcda.models.protocol import Model


def trajectory(model: Model, states: Sequence[Slab], first: int, steps: int) -> list[list[Slab]]:
    """Run the model, and return copies of the states before each step and after the last."""
    path = [copies(states)]
    for step in range(steps):
        path.append(copies(path[-1]))
        model.advance(path[-1], first + step, 1)
    return path


def push_forward(
    model: Model, path: Sequence[Sequence[Slab]], changes: Sequence[Slab], first: int
) -> None:
    """Apply the tangent model to ``changes``, from the start of a trajectory to its end."""
    for step in range(len(path) - 1):
        model.tangent(path[step], changes, first + step)


def pull_back(
    model: Model, path: Sequence[Sequence[Slab]], gradients: Sequence[Slab], first: int
) -> None:
    """Apply the adjoint model to ``gradients``, from the end of a trajectory to its start."""
    for step in reversed(range(len(path) - 1)):
        model.adjoint(path[step], gradients, first + step)
