"""The compiled analyses against their NumPy twins, on every instruction set."""

import numpy as np
import pytest

from hpcda._kernels import dispatch
from hpcda.parallel.random import Random
from tests.support import twins
from tests.support.commands import on_ranks
from tests.support.dense import error_covariance
from tests.support.problems import SEED, Problem

METHODS = ["letkf", "enkf", "pi", "mixture"]
TINY = {"shape": (3, 4), "taper": {"radius": 4.0}}
CASES = {
    "plain": {},
    "line": {"shape": (1, 37), "count": 30, "size": 5, "disjoint": True, "members": 10},
    "gaussian": {"taper": {"taper": "gaussian", "length_scale": 1.5}, "inflation": 1.2},
    "boxcar, sparse": {"taper": {"taper": "boxcar", "radius": 2}, "count": 3, "inflation": 1.3},
    "spared": {"taper": {"radius": 2.0}, "count": 3, "inflation": 1.3, "where": "observed"},
    "global": {"taper": {"taper": "none"}, "rows": 2, "inflation": 0.9, "shape": (5, 6)},
    "sphere": {"spherical": True, "taper": {"radius": 7000.0}},
    "whole sphere": {"spherical": True, "taper": {"radius": 50000.0}, "shape": (5, 6)},
    "many levels": {"rows": 37, "members": 21, "masked": True, "shape": (5, 6)},
    "masked": {"rows": 2, "masked": True, "inflation": 1.1},
    "levels": {"rows": 5, "levels": "rows", "taper": {"radius": 5.0, "vertical_radius": 1.2}},
    "terrain": {"rows": 4, "levels": "values", "taper": {"radius": 5.0, "vertical_radius": 2.0}},
    "correlated": {"error_scale": 1.5, "count": 90},
    "correlated sphere": {"error_scale": 900.0, "spherical": True, "taper": {"radius": 7000.0}},
    "two members": {"members": 2},
    "many observations": {"members": 5, "count": 600, "error": 3.0},
    "fallbacks": {"members": 3, "error": 2.0},
    "fallbacks, levels": {"members": 6, "count": 100, "rows": 3, "error": 2.0},
    "smooth": {"smooth": 3, "error": 0.1, "members": 40, "count": 60},
    "smooth levels": {"smooth": 3, "error": 0.1, "members": 40, "rows": 9, "shape": (6, 6)},
    "one observation": {**TINY, "count": 1, "error": 1e-3},
    "256 members": {**TINY, "members": 256, "count": 30},
    "256 members, precise": {**TINY, "members": 256, "count": 30, "error": 1e-3},
    "5000 observations": {"shape": (2, 3), "size": 1, "members": 5, "count": 5000, "error": 1e-3},
    **{
        f"error {error}, {rows} rows": {
            **{"error": error, "rows": rows, "members": 24, "count": 80},
            **{"smooth": 2, "shape": (6, 7)},
        }
        for error in (1e-1, 3e-2, 1e-2, 1e-3)
        for rows in (1, 6)
    },
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", METHODS)
def test_kernel_equals_twin(world, monkeypatch, method, case):
    problem = Problem(method, **CASES[case]).build(world)
    draws = Random(SEED, "resampling").uniform(3, problem.layout.decomposition.subdomains)
    expected = None
    for isa in dispatch.supported():
        monkeypatch.setenv("HPCDA_SIMD", isa)
        values, outcome = problem.solve()
        if expected is None:
            expected, fallbacks = twins.analyse(problem, outcome.perturbations, draws)
        np.testing.assert_allclose(values, expected, rtol=0, atol=1e-8, err_msg=isa)
        if not problem.levels:
            assert outcome.counts["pi_fallbacks"] == fallbacks


def test_the_cases_include_fallbacks(world):
    problem = Problem("pi", **CASES["fallbacks"]).build(world)
    assert 0 < problem.solve()[1].counts["pi_fallbacks"] < 90


@pytest.mark.parametrize("error_scale", [0.0, 2.0])
@pytest.mark.parametrize("taper", [{"taper": "none"}, {"taper": "boxcar", "radius": 99}])
@pytest.mark.parametrize("method", ["letkf", "enkf"])
def test_without_localization_it_is_the_kalman_filter(world, method, taper, error_scale):
    problem = Problem(method, taper=taper, error_scale=error_scale).build(world)
    values, outcome = problem.solve()
    prior, observed = problem.prior.reshape(90, -1), problem.observed
    joint = np.cov(prior, observed.predicted)
    r = error_covariance(problem)
    gain = joint[:90, 90:] @ np.linalg.inv(joint[90:, 90:] + r)
    each = prior + gain @ (observed.value[:, None] - observed.predicted)
    values = values.reshape(90, -1)
    np.testing.assert_allclose(values.mean(axis=1), each.mean(axis=1), atol=1e-8)
    if method == "letkf":
        covariance = joint[:90, :90] - gain @ joint[90:, :90]
        np.testing.assert_allclose(np.cov(values), covariance, atol=1e-8)
    else:
        np.testing.assert_allclose(values, each - gain @ outcome.perturbations, atol=1e-8)


def test_perturbations_are_centred_draws_from_r(world):
    problem = Problem("enkf", shape=(2, 2), members=4000, count=12, error_scale=1.0).build(world)
    drawn, r = problem.solve()[1].perturbations, problem.r
    assert abs(drawn.mean(axis=1)).max() < 1e-14
    np.testing.assert_allclose(np.cov(drawn), r, atol=4 * r.max() * np.sqrt(2 / 4000))


@pytest.mark.parametrize("method", METHODS)
def test_equal_predictions_leave_the_ensemble_alone(world, method):
    problem = Problem(method).build(world)
    problem.observed.predicted[:] = 0.1
    np.testing.assert_allclose(problem.solve()[0], problem.prior, atol=1e-9)


SHARED = ["plain", "line", "global", "sphere", "many levels", "terrain", "correlated", "spared"]


def analyses(world):
    boxes = {}
    for method in METHODS:
        for case in SHARED:
            problem = Problem(method, **CASES[case]).build(world)
            boxes[method, case] = problem.layout.decomposition.box, problem.solve()[0]
    return boxes


@pytest.mark.parametrize("ranks", [2, 3, 5])
def test_same_bits_on_any_ranks(world, ranks):
    alone = analyses(world)
    for boxes in on_ranks(ranks, analyses):
        for name, (box, values) in boxes.items():
            np.testing.assert_array_equal(values, alone[name][1][box.slices], err_msg=str(name))
