"""One analysis against dense Kalman algebra."""

import logging

import numpy as np
import pytest

from hpcda.analysis.background import dense_covariance
from hpcda.errors import InputError
from hpcda.grids import lattice
from hpcda.grids.slab import Slab
from hpcda.observations.sampler import ObservationOperator, Sampler
from tests.support import dense
from tests.support.commands import on_ranks
from tests.support.problems import Problem

TIGHT = {"tolerance": 1e-12}
BACKGROUND = {"error": 1.5, "length_scale": 1.2}
CASES = {
    "plane": ({}, BACKGROUND),
    "line": ({"shape": (1, 30)}, BACKGROUND),
    "white": ({"rows": 2}, {"error": 1.5, "length_scale": 0}),
    "long": ({}, {"error": 1.5, "length_scale": 40}),
    "sphere": ({"spherical": True}, {"error": 1.5, "length_scale": 2500}),
    "correlated": ({"error_scale": 1.0}, BACKGROUND),
    "levels": ({"rows": 5, "levels": "values"}, {**BACKGROUND, "vertical_length_scale": 1}),
}


def matrices(problem, background):
    setup = dense.build(problem, "oi", background=background).setup
    b = dense_covariance(setup, 0, problem.rows)
    return b, dense.operator(problem), dense.error_covariance(problem)


def innovation(problem):
    return problem.observed.value - problem.observed.predicted.mean(axis=1)


def increment(problem, values):
    return dense.flat(values - problem.prior).mean(axis=1)


def localization(problem, scale):
    across = lattice.correlation(problem.layout.grid.metric, scale, problem.layout.positions)
    return np.kron(across, np.ones((problem.rows, problem.rows)))


@pytest.mark.parametrize("method", ["oi", "3dvar"])
@pytest.mark.parametrize("case", CASES)
def test_static_methods_apply_the_kalman_gain(world, method, case):
    options, background = CASES[case]
    problem = Problem(**options).build(world)
    values, outcome = dense.analyse(problem, method, analysis=TIGHT, background=background)
    b, h, r = matrices(problem, background)
    d = innovation(problem)
    expected = dense.flat(problem.prior) + (dense.gain(b, h, r) @ d)[:, None]
    np.testing.assert_allclose(dense.flat(values), expected, atol=1e-8)
    assert outcome.counts == {"not_converged": 0}
    assert outcome.figures["cost_final"] == pytest.approx(
        d @ np.linalg.solve(h @ b @ h.T + r, d) / 2
    )


@pytest.mark.parametrize(
    ("options", "scale"),
    [({"shape": (24, 25)}, 1.7), ({"shape": (1, 40)}, 0.4), ({"spherical": True}, 1000)],
)
def test_the_correlation_is_gaussian_in_true_distance(world, options, scale):
    problem = Problem(**{"shape": (25, 30), **options}).build(world)
    b, _, _ = matrices(problem, {"error": 1, "length_scale": scale})
    distance = dense.distances(problem, problem.layout.positions, problem.layout.positions)
    assert abs(b - np.exp(-0.5 * (distance / scale) ** 2)).max() < (0.004 if scale > 9 else 0.002)


def test_variables_have_their_own_errors_and_do_not_correlate(world):
    problem = Problem(rows=3, shape=(2, 3)).build(world)
    problem.layout.variables, problem.layout.levels = ("t", "t", "z"), np.array([[0.0, 1, 1]])
    background = {"error": {"t": 1, "z": 4}, "length_scale": 0, "vertical_length_scale": 1}
    near = np.exp(-0.5)
    expected = [[1, near, 0], [near, 1, 0], [0, 0, 16]]
    np.testing.assert_allclose(matrices(problem, background)[0][:3, :3], expected)
    for errors, message in [({"t": 1}, "no value for z"), ({"t": 1, "zz": 1}, "Did you mean 'z'")]:
        with pytest.raises(InputError, match=message):
            matrices(problem, {**background, "error": errors})


def test_masked_values_stay_masked(world):
    problem = Problem(count=5).build(world)
    unseen = np.flatnonzero(~dense.operator(problem).any(axis=0))[:7]
    whole, _ = dense.analyse(problem, "3dvar", background=BACKGROUND)
    dense.flat(problem.prior)[unseen] = dense.flat(whole)[unseen] = np.nan
    tables = {"background": BACKGROUND, "uncertainty": {"iterations": 5}}
    values, outcome = dense.analyse(problem, "3dvar", **tables)
    np.testing.assert_array_equal(values, whole)
    assert (np.isnan(outcome.fields["analysis_variance", 0]) == np.isnan(whole[..., 0])).all()


def test_a_nonlinear_operator_of_two_values_reaches_a_stationary_point(world):
    problem = Problem(members=2, count=20, rows=2).build(world)
    problem.prior[:] = problem.prior[..., :1]
    b, h, r = matrices(problem, BACKGROUND)
    first = problem.observed.operators[0].samplers[0]
    entries, weights = np.vstack([first.entries, first.entries ^ 1]), np.vstack([first.weights] * 2)
    other = h[:, np.arange(len(b)) ^ 1]
    sampler = Sampler(problem.layout.decomposition, 2, entries, weights)
    operator = ObservationOperator(
        [sampler], np.arange(20), transform=lambda s: s[:20] * s[20:] / 5
    )
    problem.observed.operators = [operator]
    operator.predict([Slab(problem.layout, problem.prior)], problem.observed.predicted)
    tables = {"background": BACKGROUND, "analysis": {"tolerance": 1e-7, "outer_loops": 100}}
    values, outcome = dense.analyse(problem, "3dvar", **tables)
    x = dense.flat(values)[:, 0]
    slope = ((other @ x)[:, None] * h + (h @ x)[:, None] * other) / 5
    pull = slope.T @ np.linalg.solve(r, problem.observed.value - (h @ x) * (other @ x) / 5)
    np.testing.assert_allclose(increment(problem, values), b @ pull, atol=1e-4)
    assert outcome.counts == {"not_converged": 0}
    tables["analysis"]["outer_loops"] = 1
    assert dense.analyse(problem, "3dvar", **tables)[1].counts == {"not_converged": 1}


@pytest.mark.parametrize("weight", [0.0, 0.3, 1.0])
def test_hybrid_3dvar_blends_the_covariances(world, weight):
    problem = Problem(rows=2).build(world)
    shared = {"localization": {"radius": 7.3}, "inflation": {"multiplicative": 1.2}}
    analysis = {**TIGHT, "ensemble_weight": weight}
    values, _ = dense.analyse(
        problem, "hybrid-3dvar", analysis=analysis, background=BACKGROUND, **shared
    )
    b, h, r = matrices(problem, BACKGROUND)
    members = 1.2**2 * np.cov(dense.flat(problem.prior)) * localization(problem, 2)
    expected = dense.gain((1 - weight) * b + weight * members, h, r) @ innovation(problem)
    np.testing.assert_allclose(increment(problem, values), expected, atol=1e-8)
    letkf, _ = dense.analyse(problem, "letkf", **shared)
    np.testing.assert_allclose(dense.split(values)[1], dense.split(letkf)[1], atol=1e-12)


def test_4denvar_localizes_at_the_observations_and_needs_no_operator(world):
    problem = Problem(error_scale=1.0).build(world)
    r, network = dense.error_covariance(problem), problem.observed.network
    problem.observed.operators = ()
    taper = {"taper": "gaussian", "length_scale": 1.5}
    values, _ = dense.analyse(problem, "4denvar", analysis=TIGHT, localization=taper)
    places = np.vstack([problem.layout.positions, network.position])
    joint = np.cov(np.vstack([dense.flat(problem.prior), problem.observed.predicted]))
    joint *= lattice.correlation(problem.layout.grid.metric, 1.5, places)
    expected = joint[:90, 90:] @ np.linalg.solve(joint[90:, 90:] + r, innovation(problem))
    np.testing.assert_allclose(increment(problem, values), expected, atol=1e-8)
    with pytest.raises(InputError, match="applies the observation operator itself"):
        dense.analyse(problem, "3dvar", background=BACKGROUND)


@pytest.mark.parametrize("method", ["hybrid-3dvar", "4denvar"])
def test_vertical_localization_tapers_the_increment_of_one_observation(world, method):
    problem = Problem(rows=4, count=1).build(world)
    problem.layout.levels = levels = np.array([[0.0, 1, 2, 4]])
    level = levels[0, problem.observed.operators[0].samplers[0].entries.max() % 4]
    problem.observed.network.level[:] = level
    tables = {"analysis": dict(TIGHT), "localization": {"radius": 9}}
    if method == "hybrid-3dvar":
        tables["analysis"]["ensemble_weight"], tables["background"] = 1, BACKGROUND
    whole = increment(problem, dense.analyse(problem, method, **tables)[0]).reshape(-1, 4)
    tables["localization"]["vertical_radius"] = 3.65
    found = increment(problem, dense.analyse(problem, method, **tables)[0]).reshape(-1, 4)
    np.testing.assert_allclose(found, whole * np.exp(-0.5 * (levels - level) ** 2), atol=1e-10)
    assert abs(whole).max(axis=0).min() > 1e-3


@pytest.mark.parametrize("case", ["plane", "white", "correlated"])
def test_the_inverse_hessian_is_the_posterior_covariance(world, case):
    options, background = CASES[case]
    problem = Problem(**options).build(world)
    uncertainty = {"iterations": 50, "vectors": 2}
    _, outcome = dense.analyse(problem, "oi", background=background, uncertainty=uncertainty)
    b, h, r = matrices(problem, background)
    gain = dense.gain(b, h, r)
    kept = np.eye(len(b)) - gain @ h
    parts = {"": kept @ b, "_background": kept @ b @ kept.T, "_observations": gain @ r @ gain.T}
    for name, covariance in parts.items():
        field = outcome.fields[f"analysis_variance{name}", 0]
        np.testing.assert_allclose(field.ravel(), np.diag(covariance), atol=1e-8)
    assert outcome.figures["degrees_of_freedom"] == pytest.approx(np.trace(h @ gain))
    matrix = b @ h.T @ np.linalg.solve(r, h)
    second = np.sort(np.linalg.eigvals(matrix).real)[-2]
    vector = outcome.fields["singular_vector_2", 0].ravel()
    assert outcome.figures["singular_value_2"] ** 2 == pytest.approx(second)
    np.testing.assert_allclose(matrix @ vector, second * vector, atol=1e-7)
    assert abs(vector).max() > 0.1


def test_few_lanczos_steps_bound_the_variance_and_say_so(world, caplog):
    problem = Problem().build(world)
    variances = []
    for steps in (40, 10):
        assert "upper bound" not in caplog.text
        tables = {"background": BACKGROUND, "uncertainty": {"iterations": steps}}
        variances.append(
            dense.analyse(problem, "3dvar", **tables)[1].fields["analysis_variance", 0]
        )
    assert "upper bound" in caplog.text
    assert (variances[0] <= variances[1]).all() and (variances[1] <= 1.5**2).all()


@pytest.mark.parametrize("method", ["oi", "3dvar"])
def test_stopping_short_is_said(world, caplog, method):
    problem = Problem().build(world)
    with caplog.at_level(logging.WARNING):
        _, outcome = dense.analyse(
            problem, method, background=BACKGROUND, analysis={"iterations": 2}
        )
    assert outcome.counts == {"not_converged": 1} and outcome.figures["iterations"] == 2
    assert "did not converge" in caplog.text and "analysis.iterations" in caplog.text


NEAR = {"localization": {"radius": 4}}


@pytest.mark.parametrize(
    ("method", "tables", "message"),
    [
        ("oi", {}, "background.error is missing"),
        ("oi", {"background": {"error": 1}}, "length_scale is missing"),
        ("oi", {"background": {"error": 1, "climatology": 1}}, "no effect beside climatology"),
        ("oi", {"background": {"climatology": 1}}, "model to run"),
        (
            "oi",
            {"background": {**BACKGROUND, "vertical_length_scale": 1}},
            "no column has two levels",
        ),
        ("oi", {"background": BACKGROUND, "uncertainty": {"vectors": 1}}, "at least as many"),
        ("oi", {"background": BACKGROUND, "sensitivity": {"lead": 1}}, "centre is missing"),
        ("oi", {"background": BACKGROUND, "sensitivity": {"centre": 1, "radius": 1}}, "two num"),
        ("4dvar", {"background": BACKGROUND}, "Choose 4denvar"),
        ("4denvar", {"localization": {"taper": "boxcar", "radius": 3}}, "no correlation"),
        ("4denvar", {**NEAR, "analysis": {"window": 2}}, "without a model"),
    ],
)
def test_unsuitable_settings_are_refused(world, method, tables, message):
    with pytest.raises(InputError, match=message):
        dense.build(Problem().build(world), method, **tables)


def every_analysis(world):
    results = {}
    lonely = {"shape": (3, 7), "count": 1}  # leaves a rank idle, and one without observations
    for case, (options, background) in {**CASES, "lonely": (lonely, BACKGROUND)}.items():
        problem = Problem(**{"members": 9, **options}).build(world)
        taper = {"localization": {"radius": 9000 if case == "sphere" else 5}}
        if case == "levels":
            taper["localization"]["vertical_radius"] = 3
        extra = {"uncertainty": {"iterations": 3}, "sensitivity": {"centre": [0, 1], "radius": 999}}
        for method, tables in {
            "oi": {"background": background, **extra},
            "hybrid-3dvar": {"background": background, **taper},
            "4denvar": taper,
        }.items():
            values, outcome = dense.analyse(problem, method, analysis={"iterations": 3}, **tables)
            fields = np.concatenate([values, *(f[..., None] for f in outcome.fields.values())], -1)
            box = problem.layout.decomposition.box
            results[case, method] = box.slices, fields, outcome.figures
    return results


def test_ranks_change_no_bit(world):
    alone = every_analysis(world)
    for results in on_ranks(3, every_analysis):
        for key, (box, fields, figures) in results.items():
            np.testing.assert_array_equal(fields, alone[key][1][box], err_msg=str(key))
            assert figures == alone[key][2]
