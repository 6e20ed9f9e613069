"""The static methods in ``hpcda analyse``."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from hpcda.grids.metric import Metric
from tests.support.fields import Case, Output, plain, run, write_members


@pytest.mark.parametrize("method", ["oi", "3dvar", "kf"])
def test_one_file_and_one_observation_give_the_closed_form(world, tmp_path, method):
    prior = plain(1)
    prior.t[:, 1, 0, 0] = np.nan
    result = Case(world, tmp_path)(
        write_members(tmp_path, prior),
        {"lat": 44, "lon": 0, "level": 500, "value": 283},
        ensemble={"variables": ["t", "ps"]},
        source={"error": 2},
        analysis={"method": method},
        localization={},
        background={"error": {"t": 1, "ps": 9}, "length_scale": 200, "vertical_length_scale": 300},
        **({} if method == "kf" else {"uncertainty": {"iterations": 1}}),
    )
    analysis = result.analysis
    increment = analysis.t_increment.values / (283 - result.prior[0])
    upward = np.exp(-0.5 * ((analysis[analysis.t_mean.dims[0]].values - 500) / 300) ** 2)
    correlation = np.outer(upward, np.exp(-0.5 * (6371 * np.radians(np.arange(-4, 5)) / 200) ** 2))
    np.testing.assert_allclose(increment[:, :, 5], correlation / 5, atol=4e-4)
    np.testing.assert_allclose(analysis.t_analysis_variance[:, :, 5], 1 - correlation**2 / 5, 1e-3)
    assert np.isnan(increment[1, 0, 0]) and not analysis.ps_increment.any()
    np.testing.assert_allclose(analysis.ps_analysis_variance, 81, rtol=1e-14 * (method == "kf"))
    assert method == "kf" or result.summary["not_converged"] == 0


@pytest.mark.parametrize(("method", "scale"), [("oi", 700), ("3dvar", 700), ("3dvar", 1500)])
def test_winter_heights_against_the_closed_form(world, cases, tmp_path, method, scale):
    changes = [f"analysis.method={method}", "background.error=40"]
    changes.append(f"background.length_scale={scale}")
    result = Output(tmp_path, run(world, cases / "height500.toml", tmp_path, changes))
    analysis, stations = result.analysis.squeeze(), result.observations
    axes, sphere = (analysis.latitude.values, analysis.longitude.values), Metric(spherical=True)
    places = sphere.embed(*(each.ravel() for each in np.meshgrid(*axes, indexing="ij")))
    b = 40**2 * np.exp(-0.5 * (sphere.distance(places[:, None], places[None]) / scale) ** 2)
    identity = np.eye(len(b)).reshape(*analysis.z_mean.shape, -1)
    table = np.loadtxt(cases / "height500_stations.csv", str, delimiter=",", skiprows=1)
    h = RegularGridInterpolator(axes, identity)(table[:, [2, 1]].astype(float))
    innovation = stations.value.values - h @ analysis.z_prior_mean.values.ravel()
    expected = b @ h.T @ np.linalg.solve(h @ b @ h.T + 5**2 * np.eye(len(h)), innovation)
    error = np.linalg.norm(analysis.z_increment.values.ravel() - expected)
    assert error < 0.02 * np.linalg.norm(expected)
