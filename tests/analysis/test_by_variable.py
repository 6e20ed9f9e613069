"""Noise and static covariances by variable, and the level of a surface field in each method."""

import numpy as np
import pytest
import xarray as xr

from hpcda.errors import InputError
from tests.support.fields import Case, noise

BOTH = {"ensemble": {"variables": ["t", "q"]}}


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


def pair(members=60, points=40):
    t, q = noise(2, members, points)
    fields = {"t": (280 + 0.01 * t, {"units": "K"}), "q": (0.008 + 1e-6 * q, {"units": "kg/kg"})}
    fields = {name: (("member", "x"), *each) for name, each in fields.items()}
    return xr.Dataset(fields, {"x": np.arange(float(points))})


def test_noise_has_a_size_and_a_scale_for_each_variable(case):
    inflation = {"additive": {"t": 0.3, "q": 3e-4}, "additive_length_scale": {"q": 2}}
    out = case(pair(), {"x": 0, "value": 280}, source={"error": 1e6}, inflation=inflation, **BOTH)
    added = out.member() - pair()
    for name, size, neighbours in (("t", 0.3, 0), ("q", 3e-4, np.exp(-1 / 8))):
        values = added[name].values / size
        assert values.std() == pytest.approx(1, rel=0.07)
        assert np.corrcoef(values[:, 1:].ravel(), values[:, :-1].ravel())[0, 1] == pytest.approx(
            neighbours, abs=0.05
        )
    with pytest.raises(InputError, match=r"additive\.qq is not analysed"):
        case(pair(), None, inflation={"additive": {"qq": 1}}, **BOTH)


def test_the_model_error_is_estimated_for_the_observed_variable_alone(case):
    table, inflation = {"x": np.arange(40), "value": 280 + 2 * (-1) ** np.arange(40)}, {}
    for _ in range(3):
        inflation["estimate_model_error"] = True
        out = case(pair(), table, source={"error": 1.0}, inflation=inflation, **BOTH)
        inflation["previous"] = str(out.folder / "inflation.nc")
    assert out.summary["model_error_t"] == pytest.approx(np.sqrt(4 - 1), rel=0.05)
    assert out.summary["model_error"] == out.summary["model_error_t"]
    assert out.summary["model_error_q"] == 0
    assert out.analysis.q_spread.max() < 2e-6


@pytest.mark.parametrize("method", ["oi", "3dvar", "kf"])
def test_the_static_covariance_has_a_scale_for_each_variable(case, method):
    background = {"error": {"t": 1.0, "q": 2.0}, "length_scale": {"t": 4, "q": 1.5}}
    table = {"x": 8, "variable": ["t", "q"], "value": [281, 1]}
    sections = {"analysis": {"method": method}, "localization": None, "background": background}
    zero = pair(2, 17) * 0 + xr.Dataset({"t": 280.0, "q": 0.0})
    out = case(zero, table, source={"variable": None, "error": 1.0}, **sections, **BOTH)
    for name, gain in (("t", 1 / 2), ("q", 4 / 5)):
        shape = np.exp(-0.5 * ((np.arange(17) - 8) / background["length_scale"][name]) ** 2)
        np.testing.assert_allclose(out.analysis[f"{name}_increment"], gain * shape, atol=0.003)


@pytest.mark.parametrize(
    "analysis",
    [{"method": name} for name in ("letkf", "enkf", "denkf", "serial", "enoi", "4denvar")]
    + [{"method": "hybrid-3dvar", "ensemble_weight": 1.0}],
    ids=lambda each: each["method"],
)
@pytest.mark.parametrize(("units", "end"), [("hPa", -1), ("m", 0)])
def test_a_surface_field_lies_at_the_ground_or_the_seas_top(case, analysis, units, end):
    e = noise(20)
    t = 280 + ((e - e.mean()) / e.std(ddof=1))[:, None, None] + np.zeros((5, 3))
    levels = ("z", np.linspace(200, 1000, 5), {"units": units, "positive": "down"})
    fields = {"t": (("member", "z", "x"), t), "q": (("member", "x"), t[:, 0])}
    sections = {"analysis": analysis, "localization": {"radius": 6, "vertical_radius": 200}}
    if "hybrid" in analysis["method"]:
        sections["background"] = {"error": 1.0, "length_scale": 1}
    prior = xr.Dataset(fields, {"z": levels, "x": np.arange(3.0)})
    out = case(prior, {"x": 1, "value": 282}, "q", source={"error": 1.0}, **sections, **BOTH)
    expected = np.eye(5)[end]
    np.testing.assert_allclose(out.analysis.t_increment[:, 1], expected, atol=0.005)
