"""Variables that are analysed as logarithms, against quadrature."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm

from tests.support.cycles import Cycles, at, line
from tests.support.fields import Case

LOGARITHM = {"ensemble": {"log_transform": ["t"]}, "localization": {"radius": 5}}


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


def prior(members=40):
    """Log-normal, with a logarithm of unit variance that is the same along the line."""
    z = norm.ppf((np.arange(members) + 0.5) / members)
    values = np.exp(z / z.std(ddof=1))[:, None] * np.ones(16)
    return xr.Dataset({"t": (("member", "x"), values)}, {"x": np.arange(16.0)})


def bayes(value, error, h=lambda x: x):
    u = np.linspace(-8, 8, 100001)
    weight = np.exp(-(u**2) / 2 - (h(np.exp(u)) - value) ** 2 / (2 * error**2))
    mean = np.average(np.exp(u), weights=weight)
    return mean, np.sqrt(np.average((np.exp(u) - mean) ** 2, weights=weight))


def assert_near(out, mean, spread):
    assert abs(out.analysis.t_mean[3] - mean) < 0.3 * spread
    assert out.analysis.t_spread[3] == pytest.approx(spread, rel=0.2)


@pytest.mark.parametrize(("value", "error"), [(10, 1), (100, 5), (0.2, 0.02), (1e-3, 1e-4)])
def test_an_observation_in_the_tail_gets_the_bayesian_answer(case, value, error):
    out = case(prior(), {"x": 3, "value": value}, source={"error": error}, **LOGARITHM)
    assert_near(out, *bayes(value, error))


@pytest.mark.parametrize(
    "analysis",
    [{"method": name} for name in ("enkf", "serial", "4denvar")]
    + [{"method": "letkf", "iterations": 1}, {"method": "pi", "exact_gain": True}],
)
def test_so_it_does_in_other_methods(case, analysis):
    out = case(prior(), {"x": 3, "value": 10}, source={"error": 1}, analysis=analysis, **LOGARITHM)
    assert abs(out.analysis.t_mean[3] - bayes(10, 1)[0]) < 0.3


def test_noisy_values_count_as_their_mean_does_though_some_are_negative(case):
    values = 6 + 10 * norm.ppf((np.arange(200) + 0.5) / 200)
    out = case(prior(), {"x": 3, "value": values}, source={"error": 10}, **LOGARITHM)
    assert_near(out, *bayes(6, 10 / np.sqrt(200)))


@pytest.mark.parametrize(
    ("code", "value", "error"), [("3 * t**2", 300, 30), ("30 + 10 * np.log10(t)", 40, 0.5)]
)
def test_operators_of_such_a_variable(case, tmp_path, code, value, error):
    (tmp_path / "own.py").write_text(f"import numpy as np\ndef h(t):\n    return {code}\n")
    source = {"error": error, "operator": "own:h"}
    out = case(prior(), {"x": 3, "value": value}, source=source, **LOGARITHM)
    assert_near(out, *bayes(value, error, eval(f"lambda t: {code}")))


@pytest.mark.parametrize(
    "inflation",
    [{"multiplicative": 1.3}, {"additive": 1.0}, {"adaptive": True, "multiplicative": 1.3}],
)
@pytest.mark.parametrize("passes", [1, 5])
def test_inflation_moves_no_mean(case, inflation, passes):
    sections = {"inflation": inflation, "analysis": {"method": "letkf", "iterations": passes}}
    out = case(prior(), {"x": 3, "value": 2}, source={"error": 0.02}, **sections, **LOGARITHM)
    far = out.analysis.isel(x=15)
    assert float(far.t_mean) == pytest.approx(float(far.t_prior_mean), rel=1e-12)
    assert far.t_spread > far.t_prior_spread
    assert out.analysis.t_mean[3] == pytest.approx(2, abs=0.01)


def test_relaxation_moves_no_mean(case):
    given = prior(), {"x": 3, "value": 10}
    relaxed = case(*given, inflation={"relax_spread": 0.9}, **LOGARITHM).analysis
    plain = case(*given, **LOGARITHM).analysis
    np.testing.assert_allclose(relaxed.t_mean, plain.t_mean, rtol=1e-12)
    assert relaxed.t_spread[3] > 5 * plain.t_spread[3]


def test_additive_noise_is_in_the_variables_own_units(case):
    narrow = 1000 * prior(400) ** 0.01
    out = case(narrow, {"x": 3, "value": 1000}, inflation={"additive": 30.0}, **LOGARITHM).analysis
    added = (out.t_spread**2 - out.t_prior_spread**2)[9:].mean()
    assert np.sqrt(added) == pytest.approx(30, rel=0.05)


@pytest.mark.parametrize("hour", [3, 6])
def test_a_run_does_not_overshoot_at_any_time_of_its_window(world, tmp_path, hour):
    cycles = Cycles(world, tmp_path)
    cycles.members(prior(9).isel(x=slice(12)).rename(t="u").assign_coords(time=line().time))
    sections = {"model": {"rate": 0.0}, "cycling": {"end": "2024-02-28T06:00:00"}}
    table = {"time": at(hour), "x": 3, "value": 10}
    cycles(table, {"error": 1.0}, ensemble={"log_transform": ["u"]}, **sections)
    assert abs(cycles.read("final.nc").state.mean() - bayes(10, 1)[0]) < 0.3
