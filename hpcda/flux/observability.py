"""What one window's observations can tell about the fluxes that are estimated together.

The information matrix is M = Σₗ Hₗᵀ Rₗ⁻¹ Hₗ over the observation times l, where H is the response
of the observations to the unknowns of ``lag`` windows. Its rank is the number of flux patterns
that the observations see (Klimova, 2024).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcda.analysis.window import Window, propagate
from hpcda.arrays import Floats
from hpcda.errors import log
from hpcda.flux.prior import Prior, Walk, centred
from hpcda.flux.problem import Problem
from hpcda.grids.slab import Slab
from hpcda.parallel.random import Random

#: Up to so many unknowns, and values of H, the model is run once for each unknown.
MOST_UNKNOWNS, MOST_RESPONSES = 1500, 3 * 10**7


def observability(problem: Problem, walk: Walk, window: Window, seed: int) -> dict[str, Any]:
    """The rank and conditioning for the windows that end with ``window``. Collective.

    Past the limits, the columns of H are the responses to the prior's members in each window.
    """
    world, last = walk.layout.decomposition.world, window.cycle
    windows = range(max(last + 1 - problem.settings.lag, 0), last + 1)
    each = math.prod(walk.layout.grid.shape) * len(problem.model.sources)
    count, unknowns = (
        int(world.reduce(sum(len(o.index) for o in window.observations.operators), "sum")),
        each * len(windows),
    )
    exact = unknowns <= MOST_UNKNOWNS and count * unknowns <= MOST_RESPONSES
    priors = walk.priors[: len(problem.model.sources)]
    patterns = _impulses(walk, priors) if exact else _members(walk, priors)
    start = problem.model.initial_state(walk.layout, Random(seed, "truth"))
    responses = np.hstack(
        [_response(problem, walk, start, window, windows, n, patterns) for n in windows]
    )
    # Only whole numbers and three digits come of this sum, so its order does not matter.
    information = world.reduce(responses.T @ responses, "sum")
    seen = _seen(information)
    blocks = np.split(np.arange(len(information)), len(windows))
    apart = sum(len(_seen(information[np.ix_(block, block)])) for block in blocks)
    if len(seen) < apart:
        log.warning(
            "one window's observations cannot tell the fluxes of %d windows apart: they see %d "
            "patterns, but %d if each window is taken alone. The prior and the earlier windows' "
            "observations decide the rest. Observe more often, or lower flux.lag.",
            *(len(windows), len(seen), apart),
        )
    return {
        "space": "every unknown" if exact else "the ensemble",
        "windows": len(windows),
        "observations": count,
        "rank": f"{len(seen)} of {len(information)}",
        "condition within that rank": f"{seen[-1] / seen[0]:.3g}" if len(seen) else "none",
    }


def _seen(information: Floats) -> Floats:
    """The eigenvalues that are not rounding errors, ascending."""
    values = np.linalg.eigvalsh(information)
    return values[values > values[-1] * len(values) * np.finfo(float).eps]


def _impulses(walk: Walk, priors: Sequence[Prior]) -> Floats:
    """One prior error in one cell and category at a time: (ny, nx, categories, unknowns)."""
    decomposition, cells = walk.layout.decomposition, math.prod(walk.layout.grid.shape)
    errors = np.diag([prior.error for prior in priors])
    patterns = np.kron(decomposition.columns[:, None] == np.arange(cells), errors)
    return patterns.reshape(*decomposition.box.shape, len(errors), cells * len(errors))


def _members(walk: Walk, priors: Sequence[Prior]) -> Floats:
    """The anomalies of all the prior's members except the last, which the others determine."""
    members = max(walk.members, 2)
    each = [
        prior.error * centred(walk.layout, walk.randoms[n], 0, members, prior.length)
        for n, prior in enumerate(priors)
    ]
    return np.stack(each, axis=2)[..., :-1]


def _response(
    problem: Problem,
    walk: Walk,
    start: Floats,
    window: Window,
    windows: range,
    disturbed: int,
    patterns: Floats,
) -> Floats:
    """R^(−½) H (p, patterns) for patterns of the unknowns in one window."""
    model, layout, (ny, nx, categories, count) = problem.model, walk.layout, patterns.shape
    slab = Slab(layout, np.repeat(start.reshape(ny, nx, model.rows, 1), 1 + count, axis=3))
    for number in windows:
        unknowns = model.unknowns(slab.values)
        unknowns[...] = np.array([[prior.mean] for prior in walk.priors])
        if number == disturbed:
            unknowns[:, :, :categories, 1:] += patterns
        if number < windows[-1]:
            model.advance([slab], number * window.steps, window.steps)
            model.close_window([slab], number)
    predicted = propagate(model, [slab], window)
    return np.nan_to_num((predicted[:, 1:] - predicted[:, :1]) / window.observations.error[:, None])
