"""The analysis covariance from the Hessian I + GᵀG, without a matrix.

Lanczos steps on G Gᵀ give orthonormal combinations z of the observations, with Ritz values λ.
With the fields f = U Gᵀz, and sums over those combinations:

    variance           diag(B) − Σ f² / (1 + λ)
    observation part   Σ f² / (1 + λ)²

and the background part is the difference (Shutyaev, 2019). That is the exact variance of an
analysis of those combinations, so it bounds the true one from above.
"""

import math

import numpy as np

from hpcda.analysis.protocol import Outcome
from hpcda.arrays import Floats
from hpcda.parallel.random import Random
from hpcda.variational.cost import Cost
from hpcda.variational.settings import UncertaintySettings


def lanczos(cost: Cost, steps: int, random: Random) -> tuple[Floats, Floats]:
    """Ritz values of G Gᵀ, descending, and their vectors (steps, p). Collective."""
    basis, projected = np.zeros((steps, len(cost.network))), np.zeros((steps, steps))
    vector, before = np.zeros(len(cost.network)), 0.0
    for step in range(steps):
        length = math.sqrt(cost.dot(vector, vector))
        if length <= 1e-8 * before:  # an invariant subspace, as repeated eigenvalues give
            vector = random.normal(step, cost.network.key, 1)[:, 0]
            _orthogonalise(cost, vector, basis[:step])
            length = math.sqrt(cost.dot(vector, vector))
        basis[step] = vector / length
        vector = cost.forward(cost.backward(basis[step]))
        before = math.sqrt(cost.dot(vector, vector))
        projected[step, : step + 1] = _orthogonalise(cost, vector, basis[: step + 1])
    values, rotation = np.linalg.eigh(projected, "L")
    vectors = np.zeros_like(basis)
    for shares, each in zip(rotation[:, ::-1], basis, strict=True):
        vectors += shares[:, None] * each
    return np.maximum(values[::-1], 0), vectors


def add_uncertainty(cost: Cost, settings: UncertaintySettings, seed: int, outcome: Outcome) -> bool:
    """Add the variances and the singular vectors, at the window's start. Collective.

    Returns whether the steps were too few for the bound to be close.
    """
    count = int(cost.world.reduce(len(cost.network), "sum"))
    steps = min(settings.iterations or 0, count)
    values, vectors = lanczos(cost, steps, Random(seed, "lanczos"))
    # Each root, with the parts of the control that it takes; a forcing is averaged over the steps.
    roots = {"analysis": (cost.root, cost.parts[:1])}
    if cost.forcing:
        roots["forcing"] = (cost.forcing, cost.parts[1:])
    fields = outcome.fields
    for name, (root, _) in roots.items():
        for slab, variance in enumerate(root.variance()):
            fields[f"{name}_variance", slab] = variance[..., 0]
            fields[f"{name}_variance_observations", slab] = np.zeros(variance.shape[:3])
    for number, (value, vector) in enumerate(zip(values, vectors, strict=True), 1):
        control = cost.backward(vector)
        for name, (root, parts) in roots.items():
            for part in parts:
                for slab, field in enumerate(root(control[part])):
                    removed = np.square(field[..., 0]) / ((1 + value) * len(parts))
                    fields[f"{name}_variance", slab] -= removed
                    fields[f"{name}_variance_observations", slab] += removed / (1 + value)
                    if name == "analysis" and number <= (settings.vectors or 0) and value > 0:
                        fields[f"singular_vector_{number}", slab] = field[..., 0] / math.sqrt(value)
    for name in (f"{name}_variance" for name in roots):
        for slab in range(len(cost.layouts)):
            rest = fields[name, slab] - fields[f"{name}_observations", slab]
            fields[f"{name}_background", slab] = rest
    outcome.figures["degrees_of_freedom"] = math.fsum(values / (1 + values))
    for number in range(settings.vectors or 0):
        singular = math.sqrt(values[number]) if number < steps else math.nan
        outcome.figures[f"singular_value_{number + 1}"] = singular
    return bool(steps < count and values[-1] > 0.01)


def _orthogonalise(cost: Cost, vector: Floats, basis: Floats) -> Floats:
    """Take the basis out of ``vector``, twice against rounding. Returns the coefficients."""
    total = np.zeros(len(basis))
    for _ in range(2 if len(basis) else 0):
        shares = cost.world.sum((basis * vector).T)
        for share, each in zip(shares, basis, strict=True):
            vector -= share * each
        total += shares
    return total
