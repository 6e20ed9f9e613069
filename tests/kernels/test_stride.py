"""Weights that are solved at every k-th column, against the reference's, interpolated by SciPy."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from hpcda._kernels import local
from hpcda.analysis import reference
from hpcda.analysis.local.update import LocalAnalysis
from hpcda.grids.slab import Slab
from hpcda.parallel.random import Random
from tests.support import twins
from tests.support.commands import on_ranks
from tests.support.problems import Problem

TALL = {"radius": 9.0, "vertical_radius": 2.0}
CASES = {
    "letkf": {"taper": {"radius": 9.0}},
    "pi": {"taper": TALL, "rows": 5, "levels": "values", "members": 20},
    "enkf": {"taper": TALL, "rows": 5, "levels": "rows", "masked": True},
}


def analysed(world, method, stride=3, **changes):
    problem = Problem(method, **{"shape": (20, 21), **CASES[method], **changes}).build(world)
    observed, slab = problem.observed, Slab(problem.layout, problem.prior.copy())
    noise = Random(1, "noise").centred(0, observed.network.key, problem.members)
    arrays = observed.predicted, observed.value, observed.network.error
    rows = local.observation_rows(*arrays, None if method == "letkf" else noise, 1.0)
    LocalAnalysis(
        method, problem.members, [problem.layout], problem.localization, False, stride=stride
    ).update([slab], observed.network, rows)
    return problem, noise, slab.values


def weights_at(problem, noise, column, row):
    """w above W."""
    layout, observed, network = problem.layout, problem.observed, problem.observed.network
    distance = layout.grid.metric.distance(layout.positions[column], network.position)
    taper = twins.taper("gaspari-cohn", distance, problem.localization.radius)
    if layout.levels is not None:
        gap = abs(layout.levels[column % len(layout.levels), row] - network.level)
        taper *= twins.taper("gaspari-cohn", np.nan_to_num(gap), TALL["vertical_radius"])
    mean, error = observed.predicted.mean(axis=1), network.error
    parts = observed.predicted - mean[:, None], observed.value - mean, noise * error[:, None]
    scaled = [reference.scale(part, error, taper, problem.members) for part in parts]
    used = 2 if problem.method == "letkf" else 3
    return np.vstack(getattr(reference, problem.method)(*scaled[:used]))


@pytest.mark.parametrize("method", CASES)
def test_the_weights_are_those_of_the_nodes_interpolated(world, method):
    problem, noise, found = analysed(world, method)
    ny, nx = problem.shape
    y, x = ([*range(0, length - 1, 3), length - 1] for length in problem.shape)
    for row in {0, problem.rows - 1}:
        nodes = [[weights_at(problem, noise, j * nx + i, row) for i in x] for j in y]
        weights = RegularGridInterpolator((y, x), np.array(nodes))(list(np.ndindex(ny, nx)))
        for (j, i), each in zip(np.ndindex(ny, nx), weights, strict=True):
            members = problem.prior[j, i, row]
            if np.isfinite(members).all():
                members = reference.update(members[None], each[0], each[1:])[0]
            np.testing.assert_allclose(found[j, i, row], members, rtol=0, atol=1e-8)


def test_nodes_that_are_too_far_apart_are_not_used(world, caplog):
    short = {"taper": {"radius": 1.9}}
    strided, whole = (analysed(world, "letkf", stride, **short)[2] for stride in (3, 1))
    np.testing.assert_allclose(strided, whole, rtol=0, atol=1e-8)
    assert "analysis.stride saves nothing" in caplog.text


def every_case(world):
    results = [analysed(world, method, shape=(26, 41)) for method in CASES]
    return [(problem.layout.decomposition.box, values) for problem, _, values in results]


def test_the_ranks_change_no_bit(world):
    alone = every_case(world)
    for boxes in on_ranks(3, every_case):
        for (box, values), (_, whole) in zip(boxes, alone, strict=True):
            np.testing.assert_array_equal(values, whole[box.slices])
