"""Checks of a model's tangent-linear and adjoint steps. Each is collective.

``states`` hold one member of a model that has been bound, and are left as they are.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcda.grids.noise import noise
from hpcda.grids.slab import Slab, copies
from hpcda.models.linear import pull_back, push_forward, trajectory
from hpcda.models.protocol import Model
from hpcda.parallel.random import Random


def derivative_errors(
    model: Model, states: Sequence[Slab], steps: int = 3
) -> Iterator[tuple[str, str, float]]:
    """For the derivatives that the model offers: a part, what it is held to, and the error."""
    if model.offers("adjoint"):
        yield "adjoint", "step", gradient_error(model, states, steps)
        if model.offers("tangent"):
            yield "adjoint", "tangent", dot_product_error(model, states, steps)
    elif model.offers("tangent"):
        yield "tangent", "step", tangent_error(model, states, steps)


def dot_product_error(model: Model, states: Sequence[Slab], steps: int = 3) -> float:
    """|⟨M x, y⟩ − ⟨x, Mᵀy⟩| / (|M x| |y|) for random x and y. Expect less than 1e-12."""
    path = trajectory(model, states, 0, steps)
    x, y = _random(states, 0), _random(states, 1)
    forward, backward = copies(x), copies(y)
    push_forward(model, path, forward, 0)
    pull_back(model, path, backward, 0)
    size = np.sqrt(_dot(forward, forward) * _dot(y, y))
    return float(abs(_dot(forward, y) - _dot(x, backward)) / max(size, 1e-300))


def gradient_error(model: Model, states: Sequence[Slab], steps: int = 3) -> float:
    """How far the adjoint's gradient of ⟨forecast, y⟩ is from central differences of the model.

    The error is relative, at the best of several step lengths. Expect less than 1e-6.
    """
    x, y = _random(states, 0), _random(states, 1)
    gradient = copies(y)
    pull_back(model, trajectory(model, states, 0, steps), gradient, 0)
    return _slope_error(model, states, x, y, _dot(gradient, x), steps)


def tangent_error(model: Model, states: Sequence[Slab], steps: int = 3) -> float:
    """How far the tangent is from central differences, as :func:`gradient_error` measures it."""
    x, y = _random(states, 0), _random(states, 1)
    forward = copies(x)
    push_forward(model, trajectory(model, states, 0, steps), forward, 0)
    return _slope_error(model, states, x, y, _dot(forward, y), steps)


def _slope_error(
    model: Model,
    states: Sequence[Slab],
    x: list[Slab],
    y: list[Slab],
    slope: float,
    steps: int,
) -> float:
    scale = np.sqrt(_dot(states, states) / _dot(x, x)) or 1.0
    errors = []
    for length in scale * np.logspace(-1, -7, 7):
        ends = []
        for signed in (length, -length):
            moved = copies(states)
            for slab, direction in zip(moved, x, strict=True):
                slab.values += signed * direction.values
            model.advance(moved, 0, steps)
            ends.append(_dot(moved, y))
        difference = (ends[0] - ends[1]) / (2 * length)
        errors.append(abs(difference - slope) / max(abs(difference), abs(slope), 1e-300))
    return float(min(errors))


def _random(like: Sequence[Slab], number: int) -> list[Slab]:
    """White noise, with zero where a value is masked."""
    slabs = copies(like)
    for n, slab in enumerate(slabs):
        draws = noise(slab.layout, Random(n, "adjoint check"), number, slab.values.shape[2])
        slab.values = np.where(np.isnan(slab.values), 0.0, draws.reshape(slab.values.shape))
    return slabs


def _dot(a: Sequence[Slab], b: Sequence[Slab]) -> float:
    terms = np.concatenate([x.entries * y.entries for x, y in zip(a, b, strict=True)])
    return float(a[0].layout.decomposition.world.sum(np.nan_to_num(terms))[0])
