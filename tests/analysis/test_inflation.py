import dataclasses

import numpy as np
import pytest

from hpcda import schema
from hpcda.analysis.inflation.settings import InflationSettings
from hpcda.analysis.rotation import Rotation
from hpcda.config.method import sections_of
from hpcda.errors import InputError
from hpcda.examples import examples
from hpcda.grids.slab import Slab
from hpcda.observations.block import PER_COLUMN
from tests.support.cases import contents, scores
from tests.support.commands import hpcda, on_ranks
from tests.support.problems import Problem

LAYERED = {"rows": 5, "levels": "values", "taper": {"radius": 4.0, "vertical_radius": 1.5}}
SPARSE = {"count": 2, "taper": {"taper": "boxcar", "radius": 2.0}}
ADAPTIVE = {"inflation.multiplicative": None, "inflation.adaptive": True}


def configured(world, method="letkf", case=(), analysis=(), **inflation):
    problem = Problem(method, **dict(case)).build(world)
    sections = {
        **problem.choice.sections,
        "analysis": schema.parse(sections_of(method)["analysis"], dict(analysis), "analysis"),
        "inflation": schema.parse(InflationSettings, inflation, "inflation"),
    }
    problem.choice = dataclasses.replace(problem.choice, sections=sections)
    return problem


def solved(world, *arguments, **inflation):
    return configured(world, *arguments, **inflation).solve()[0]


def anomalies(values):
    return values - values.mean(axis=-1, keepdims=True)


@pytest.mark.parametrize("where", ["everywhere", "observed"])
@pytest.mark.parametrize("case", [SPARSE, {**LAYERED, "count": 4, "masked": True}])
@pytest.mark.parametrize("method", ["letkf", "pi", "mixture"])
def test_a_factor_applied_beforehand_equals_the_kernels(world, method, case, where):
    fixed = {"multiplicative": 1.3, "where": where}
    found = solved(world, method, case, **fixed, relax_spread=1e-14)
    np.testing.assert_allclose(found, solved(world, method, case, **fixed), atol=1e-7)


@pytest.mark.parametrize(("share", "spread"), [(0.4, 0), (0, 0.7), (0.4, 0.7)])
@pytest.mark.parametrize("method", ["letkf", "enkf"])
def test_relaxation_is_the_formula(world, method, share, spread):
    plain = configured(world, method, multiplicative=1.2)
    analysis, prior = plain.solve()[0], 1.2 * anomalies(plain.prior)
    x = (1 - share) * anomalies(analysis) + share * prior
    x *= (1 - spread + spread * prior.std(axis=-1) / x.std(axis=-1))[..., None]
    found = solved(
        world, method, multiplicative=1.2, relax_perturbations=share, relax_spread=spread
    )
    np.testing.assert_allclose(found, analysis - anomalies(analysis) + x, atol=1e-7)


def test_additive_noise_enters_the_gain(world):
    case = {"taper": {"taper": "none"}}
    blind = configured(world, "letkf", {**case, "error": 1e12}, multiplicative=1.2, additive=0.7)
    blind.observed.value[:] = 5
    prior = blind.solve()[0]
    problem = configured(world, "letkf", case)
    problem.prior = prior
    problem.observed.predicted = problem.observed.operators[0].samplers[0](prior)
    found = solved(world, "letkf", case, multiplicative=1.2, additive=0.7)
    np.testing.assert_allclose(found, problem.solve()[0], atol=1e-7)


@pytest.mark.parametrize(("scale", "correlation"), [({}, 0), ({"additive_length_scale": 2}, 0.88)])
def test_additive_noise_is_centred_with_its_size_and_correlation(world, scale, correlation):
    case = {"shape": (24, 24), "members": 100, "count": 0}
    problem = configured(world, "letkf", case, additive=0.3, **scale)
    added = problem.solve()[0] - problem.prior
    assert abs(added.mean(axis=-1)).max() < 1e-14
    assert added.std() == pytest.approx(0.3, rel=0.04)
    assert (added[1:] * added[:-1]).mean() / added.var() == pytest.approx(correlation, abs=0.03)


@pytest.mark.parametrize("scheme", [{"additive": 0.5}, {"adaptive": True}, {"relax_spread": 0.9}])
def test_masked_and_unobserved_values_keep_their_bits(world, scheme):
    case = {**LAYERED, "count": 4, "masked": True}
    problem = configured(world, "letkf", case, where="observed", multiplicative=1.1, **scheme)
    untouched = np.isclose(solved(world, "letkf", case), problem.prior, 0, 0, True).all(axis=-1)
    found = problem.solve()[0]
    np.testing.assert_array_equal(found[untouched], problem.prior[untouched])
    assert (
        np.isfinite(found[untouched]).mean() > 0.05
        and untouched.mean() < 0.95
        and (found != problem.prior)[~untouched].all()
    )


def test_the_adaptive_factor_is_the_scalar_filter(world):
    case = {"taper": {"taper": "gaussian", "length_scale": 1.0}}
    problem = configured(world, "letkf", case, adaptive=True, multiplicative=1.2)
    values, outcome = problem.solve()
    observed, layout = problem.observed, problem.layout
    distance = layout.grid.metric.distance(layout.positions[:, None], observed.network.position)
    taper = np.exp(-(distance**2) / 2) * (distance < 3.65)
    spread = 1.44 * observed.predicted.var(axis=1, ddof=1)
    total = spread + observed.network.error**2
    chi = (observed.value - observed.predicted.mean(axis=1)) ** 2 / total
    weight = np.minimum(spread / total, 0.05) / 2
    step = taper @ (weight * (chi - 1)) / (1 / 0.5 + taper @ (weight * spread / total))
    factor = np.maximum(1.2 * np.exp(step / 2), 1)
    np.testing.assert_allclose(outcome.fields["inflation", 0].ravel(), factor, rtol=1e-9)
    assert outcome.figures["inflation"] == pytest.approx(factor.mean())

    plain = configured(world, "letkf", case)
    plain.prior += (factor.reshape(9, 10, 1, 1) - 1) * anomalies(plain.prior)
    nearest = factor[observed.network.key // PER_COLUMN, None]
    plain.observed.predicted += (nearest - 1) * anomalies(observed.predicted)
    np.testing.assert_allclose(values, plain.solve()[0], atol=1e-7)


def test_the_adaptive_factor_finds_where_the_spread_is_short(world):
    case = {"shape": (8, 40), "count": 600, "members": 30, "taper": {"radius": 4.0}}
    options = {"adaptive": True, "adaptive_drift": 0.01, "adaptive_bounds": [0.5, 4]}
    problem = configured(world, "letkf", case, **options)
    method, observed = problem.choice.build(30, [problem.layout]), problem.observed
    short = np.where(observed.network.position[:, 1] < 20, 2.0, 1.0)
    size = np.hypot(short * observed.predicted.std(axis=1, ddof=1), observed.network.error)
    for cycle in range(40):
        draws = np.random.default_rng(cycle).standard_normal(600)
        observed.value = observed.predicted.mean(axis=1) + size * draws
        outcome = method.analyse([Slab(problem.layout, problem.prior.copy())], observed, cycle)
    factor = outcome.fields["inflation", 0]
    assert factor[:, 5:15].mean() == pytest.approx(2, rel=0.08)
    assert factor[:, 25:35].mean() == pytest.approx(1, rel=0.08)


def test_the_factor_keeps_its_bounds_and_decays_without_observations(world):
    problem = configured(world, adaptive=True, adaptive_bounds=[1, 1.1])
    method = problem.choice.build(problem.members, [problem.layout])
    problem.observed.value += 1e3
    factors = [
        method.analyse([Slab(problem.layout, problem.prior.copy())], seen, 0).figures["inflation"]
        for seen in (problem.observed, Problem(count=0).build(world).observed)
    ]
    assert factors == pytest.approx([1.1, 1.1**0.9])


def test_the_errors_of_the_model_and_the_observations_are_recovered(world):
    changes = {"analysis.method": "letkf", "inflation.multiplicative": None, "ensemble.size": 60}
    changes |= {"twin.steps": 400, "twin.discard": 200, "twin.truth_noise": 0.3}
    changes |= {"twin.observation_error": 0.6, "subdomains.observations": "overlapping"}
    changes |= {f"inflation.estimate_{name}_error": True for name in ("model", "observation")}
    found = scores(world, "lorenz96", changes)
    assert found["model_error"] == pytest.approx(0.3, rel=0.15)
    assert found["observation_error_estimate"] == pytest.approx(0.6, rel=0.04)
    assert found["observation_error_ratio"] == pytest.approx(1, rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "best"), [("pi", 1.15), ("mixture", 1.11), ("letkf", 1.085)])
def test_adaptive_inflation_is_near_the_best_fixed_factor(world, method, best):
    fixed, adaptive = (
        scores(world, "lorenz96", {"analysis.method": method, **changes})["rmse_analysis"]
        for changes in ({"inflation.multiplicative": best}, ADAPTIVE)
    )
    assert adaptive < 1.05 * fixed


def test_rotation_keeps_the_mean_and_the_covariance(world):
    case = {"masked": True}
    plain, turned = (solved(world, "letkf", case, {"rotate": on}) for on in (False, True))
    wet = np.isfinite(plain).all(axis=-1)
    np.testing.assert_array_equal(turned[~wet], plain[~wet])
    np.testing.assert_allclose(turned[wet].mean(axis=1), plain[wet].mean(axis=1), atol=1e-13)
    np.testing.assert_allclose(np.cov(turned[wet]), np.cov(plain[wet]), atol=1e-13)
    assert (turned - plain)[wet].std() > anomalies(plain[wet]).std()


def test_rotations_favour_no_direction():
    rotation = Rotation(0, 4)
    assert abs(np.mean([rotation.matrix(cycle) for cycle in range(1000)], axis=0)).max() < 0.05


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"additive_length_scale": 2}, "no effect without additive"),
        ({"adaptive_drift": 0.1}, "no effect without adaptive"),
        ({"previous": "inflation.nc"}, "no effect without adaptive"),
        ({"adaptive": True, "adaptive_bounds": [2, 1]}, "two numbers"),
        ({"adaptive": True, "multiplicative": 0.9}, "within"),
        ({"adaptive": True, "estimate_model_error": True}, "Choose one"),
        ({"relax_perturbations": 1.5}, "at most 1"),
    ],
)
def test_bad_settings(table, message):
    with pytest.raises(InputError, match=message):
        schema.parse(InflationSettings, table, "inflation")


def blends(world):
    blend = {"additive": 0.2, "relax_perturbations": 0.2, "relax_spread": 0.3, "where": "observed"}
    blend |= {"estimate_observation_error": True}
    adaptive = {**blend, "adaptive": True, "additive_length_scale": 2}
    problems = [
        configured(world, "letkf", LAYERED, {"rotate": True}, **adaptive),
        configured(world, "enkf", {"taper": {"taper": "none"}}, **adaptive),
        configured(world, "pi", {"shape": (1, 7), "disjoint": True}, **adaptive),
        configured(world, "mixture", {}, {"seam_width": 2}, estimate_model_error=True, **blend),
        configured(world, "mixture", {"shape": (1, 7)}, {"seam_width": 1}),
    ]
    found = []
    for problem in problems:
        method = problem.choice.build(problem.members, [problem.layout])
        for cycle in range(2):
            slab = Slab(problem.layout, problem.prior.copy())
            figures = method.analyse([slab], problem.observed, cycle).figures
        found.append((problem.layout.decomposition.box, slab.values, figures))
    return found


def test_same_bits_on_any_ranks(world):
    alone = blends(world)
    for found in on_ranks(3, blends):
        for (box, values, figures), (_, whole, expected) in zip(found, alone, strict=True):
            np.testing.assert_array_equal(values, whole[box.slices])
            np.testing.assert_equal(figures, expected)


def test_a_resumed_run_keeps_its_estimates(tmp_path):
    text = examples()["lorenz96"] + "adaptive = true\nestimate_observation_error = true\n"
    (tmp_path / "case.toml").write_text(text + "[checkpoint]\nevery = 5\n")
    for folder, steps in (("whole", 10), ("parts", 5), ("parts", 10)):
        changes = [f"--set=twin.{each}" for each in (f"steps={steps}", "discard=0", "spin_up=50")]
        hpcda("run", "case.toml", "--output", folder, "--resume", *changes, cwd=tmp_path)
    for name in ("final.nc", "history.nc", "diagnostics.nc"):
        assert contents(tmp_path / "parts" / name) == contents(tmp_path / "whole" / name)
