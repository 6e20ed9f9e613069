"""denkf, serial, double-enkf and enoi against dense Kalman algebra."""

import numpy as np
import pytest

from hpcda.analysis import serial
from hpcda.errors import InputError
from tests.support.cases import cycled, example
from tests.support.dense import analyse, distances, error_covariance, flat, gain, operator, split
from tests.support.problems import Problem

GLOBAL = {"taper": "none"}
INFLATED = {"multiplicative": 1.2}


def close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def gaspari_cohn(distance, radius):
    r = np.maximum(2 * distance / radius, 1e-30)
    inner = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    outer = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r)
    return np.where(r >= 2, 0, np.where(r > 1, outer, inner))


@pytest.mark.parametrize("shape", [{}, {"error_scale": 2.0}, {"members": 30, "count": 8}])
def test_denkf_gives_the_anomalies_half_the_gain(world, shape):
    problem = Problem(rows=2, **shape).build(world)
    (mean, x), h = split(problem.prior), operator(problem)
    x *= 1.2
    k = gain(np.cov(x), h, error_covariance(problem))
    found = split(analyse(problem, "denkf", localization=GLOBAL, inflation=INFLATED)[0])
    close(found[0], mean + k @ (problem.observed.value - h @ mean))
    close(found[1], x - k @ h @ x / 2)


def test_localized_denkf_and_enoi_move_the_mean_as_letkf_does(world):
    problem = Problem(members=40).build(world)
    expected = split(problem.solve()[0])[0]
    for method in ("denkf", "enoi"):
        close(split(analyse(problem, method, localization=problem.taper)[0])[0], expected)


def test_serial_equals_batch(world):
    problem = Problem(rows=2).build(world)
    (mean, x), h = split(problem.prior), operator(problem)
    prior = 1.2**2 * np.cov(x)
    k = gain(prior, h, error_covariance(problem))
    found = flat(analyse(problem, "serial", localization=GLOBAL, inflation=INFLATED)[0])
    close(found.mean(axis=1), mean + k @ (problem.observed.value - h @ mean), 1e-11)
    close(np.cov(found), prior - k @ h @ prior, 1e-11)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"spherical": True, "taper": {"radius": 7000}, "masked": True},
        {"rows": 5, "levels": "rows", "taper": {"radius": 4, "vertical_radius": 1.5}},
        {"rows": 5, "levels": "values", "taper": {"radius": 4, "vertical_radius": 1.5}},
    ],
)
def test_serial_against_a_plain_loop_over_the_joint_state(world, options):
    problem = Problem(**options).build(world)
    network, layout, taper = problem.observed.network, problem.layout, problem.taper
    prior = flat(problem.prior)
    position = np.concatenate([np.repeat(layout.positions, problem.rows, axis=0), network.position])
    rho = gaspari_cohn(distances(problem, network.position, position), taper["radius"])
    if problem.levels:
        levels = np.broadcast_to(layout.levels, (len(layout.positions), problem.rows))
        gaps = np.abs(network.level[:, None] - np.append(levels, network.level))
        rho *= gaspari_cohn(np.nan_to_num(gaps), taper["vertical_radius"])
    mean, x = split(np.concatenate([prior, problem.observed.predicted]))
    for j, (value, error) in enumerate(zip(problem.observed.value, network.error, strict=True)):
        y = x[len(prior) + j].copy()
        total = y.var(ddof=1) + error**2
        k = rho[j] * (x @ y) / (problem.members - 1) / total
        mean += k * (value - mean[len(prior) + j])
        x -= np.outer(k, y) / (1 + np.sqrt(error**2 / total))
    expected = (mean[:, None] + x)[: len(prior)]
    found = flat(analyse(problem, "serial", localization=taper)[0])
    close(found, np.where(np.isnan(expected), prior, expected), 1e-10)


@pytest.mark.parametrize("method", ["serial", "double-enkf"])
@pytest.mark.parametrize(("where", "factor"), [("everywhere", 1.2), ("observed", 1)])
def test_inflation_of_points_out_of_reach(world, method, where, factor):
    problem = Problem(count=2).build(world)
    far = distances(problem, problem.layout.positions, problem.observed.network.position) > 2
    tables = {"localization": {"radius": 2}, "inflation": {**INFLATED, "where": where}}
    found, (mean, x) = flat(analyse(problem, method, **tables)[0]), split(problem.prior)
    close(found[far.all(axis=1)], (mean[:, None] + factor * x)[far.all(axis=1)], 1e-13)


def test_serial_refuses_too_many_observations(world, monkeypatch):
    monkeypatch.setattr(serial, "LARGEST_ENSEMBLE", 120)
    with pytest.raises(InputError, match="at most 10 with 12 members, and there are 40"):
        analyse(Problem().build(world), "serial", localization=GLOBAL)


@pytest.mark.parametrize(
    ("members", "error_scale", "taper"),
    [(12, 0.0, GLOBAL), (9, 2.0, GLOBAL), (40, 0.0, {"taper": "boxcar", "radius": 99})],
)
def test_each_half_of_the_double_filter_takes_the_others_gain(world, members, error_scale, taper):
    problem = Problem(members=members, error_scale=error_scale).build(world)
    (mean, x), h, r = split(problem.prior), operator(problem), error_covariance(problem)
    prior = mean[:, None] + 1.2 * x
    found, outcome = analyse(problem, "double-enkf", localization=taper, inflation=INFLATED)
    innovations = problem.observed.value[:, None] - outcome.perturbations - h @ prior
    halves = slice(None, members // 2), slice(members // 2, None)
    for own, other in (halves, halves[::-1]):
        increments = gain(np.cov(prior[:, other]), h, r) @ innovations[:, own]
        close(flat(found)[:, own], prior[:, own] + increments)


def test_the_double_filter_does_not_inbreed(world):
    ratios = {}
    for method in ("enkf", "double-enkf"):
        changes = {"analysis.method": method, "twin.steps": 300, "twin.discard": 100}
        changes |= {"inflation.multiplicative": 1}
        found = cycled(world, example("lorenz96-standard/double-enkf", changes)).scores.summary()
        ratios[method] = found["spread_analysis"] / found["rmse_analysis"]
    assert ratios["enkf"] < 0.8 < ratios["double-enkf"]


def test_enoi_is_optimal_interpolation_with_the_scaled_sample_covariance(world):
    problem = Problem(rows=2, error_scale=2.0).build(world)
    (mean, x), h = split(problem.prior), operator(problem)
    k = gain(0.6**2 * np.cov(x), h, error_covariance(problem))
    found = split(analyse(problem, "enoi", localization=GLOBAL, analysis={"scale": 0.6})[0])
    close(found[0], mean + k @ (problem.observed.value - h @ mean))
    close(found[1], x, 1e-13)


@pytest.mark.parametrize("members", [1, 6])
def test_cycled_enoi_keeps_its_covariance(world, members):
    changes = {"twin.steps": 3, "twin.discard": 0, "ensemble.size": members, "twin.spin_up": 100}
    config = example("lorenz96-standard/enoi", changes)
    config.raw("localization").clear()
    config.raw("localization").update(GLOBAL)
    config.raw("analysis").update(samples=8, sample_every=5, scale=0.5)
    if members > 1:
        del config.raw("analysis")["samples"], config.raw("analysis")["sample_every"]
    cycling = cycled(world, config)
    experiment = type(cycling.experiment)(world, config)
    experiment.start()
    (slab,), model = experiment.slabs, experiment.model
    static, start = slab.entries.copy(), slab.values.mean(axis=-1, keepdims=True)
    if members == 1:
        static = np.empty((40, 8))
        for sample in static.T:
            model.advance([slab], 0, 5)
            sample[:] = slab.entries[:, 0]
    k, slab.values = gain(0.25 * np.cov(static), np.eye(40), np.eye(40)), start
    for cycle in range(3):
        model.advance([slab], cycle, 1)
        slab.entries[:] += k @ (experiment.window(cycle).observations.value[:, None] - slab.entries)
    close(cycling.experiment.slabs[0].entries, np.repeat(slab.entries, members, axis=1))


def test_enoi_says_when_it_has_no_static_ensemble(world):
    problem = Problem().build(world)
    with pytest.raises(InputError, match="there is one member"):
        analyse(problem, "enoi", members=1, localization=GLOBAL)
    with pytest.raises(InputError, match="needs a built-in"):
        analyse(problem, "enoi", localization=GLOBAL, analysis={"samples": 5, "sample_every": 1})
    with pytest.raises(InputError, match="sample_every is missing"):
        analyse(problem, "enoi", localization=GLOBAL, analysis={"samples": 5})
