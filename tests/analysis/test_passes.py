"""``analysis.iterations`` through the commands, on operators and on the model."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize_scalar

from tests.settings.bases import TRACER, TWIN
from tests.support.cases import scores
from tests.support.effects import Base

MEMBERS = 1 + 0.3 * np.random.default_rng(2).standard_normal(10)


def write(folder):
    values = np.tile(MEMBERS[:, None], 3)
    xr.Dataset({"a": (("member", "x"), values)}, {"x": np.arange(3.0)}).to_netcdf(folder / "a.nc")
    (folder / "obs.csv").write_text("x,value\n1,8\n")
    (folder / "cubing.py").write_text("def cube(a):\n    return a**3\n")


CUBE = Base(
    "analyse",
    {
        "ensemble": {"files": "a.nc", "member_dimension": "member", "variables": ["a"]},
        "observations": [
            {"file": "obs.csv", "variable": "a", "error": 0.1, "operator": "cubing:cube"}
        ],
        "localization": {"taper": "none"},
    },
    write,
)


@pytest.mark.shows("analysis.iterations", where="letkf")
@pytest.mark.parametrize("method", ["letkf", "enkf", "denkf", "serial"])
def test_a_nonlinear_operator_reaches_the_most_probable_state(method):
    def cost(x):
        return (x - MEMBERS.mean()) ** 2 / MEMBERS.var(ddof=1) + ((x**3 - 8) / 0.1) ** 2

    best, case = minimize_scalar(cost, (1.5, 2.5)).x, CUBE.but({"analysis.method": method})
    assert abs(case.run()["analysis.nc:a_mean"] - best).min() > 0.5
    found = case.but({"analysis.iterations": 12}).run()
    np.testing.assert_allclose(found["analysis.nc:a_mean"], best, atol=1e-3)
    assert found["converged"] == 1


def test_too_few_passes_are_reported():
    found = CUBE.but({"analysis": {"method": "letkf", "iterations": 2}}).run()
    assert "had not converged after 2 passes" in found.message


def test_passes_over_a_linear_model_give_the_ordinary_analysis():
    case = TRACER.but({"localization": {"taper": "none"}, "twin.observe_every": 2})
    once, iterated = case.run(), case.but({"analysis.iterations": 4}).run()
    assert iterated["rmse_analysis"] == pytest.approx(once["rmse_analysis"], rel=1e-8)


def test_estimates_that_need_the_windows_end_are_refused():
    found = TWIN.but({"analysis.iterations": 3, "inflation.estimate_observation_error": True}).run()
    assert found.status == 2 and "analysis.iterations moves it" in found.message


@pytest.mark.slow
def test_lorenz96_observed_every_twelve_steps(world):
    assert scores(world, "lorenz96-iterated")["rmse_analysis"] < 0.48
