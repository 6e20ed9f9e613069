"""Correlated errors in tables, against a dense R and the Kalman filter."""

import numpy as np
import pytest
import xarray as xr

from hpcda.errors import InputError
from hpcda.observations import correlation, covariance
from tests.support.fields import noise

HEIGHTS = np.arange(4) * 100.0
WHOLE = {"localization": {"taper": "none"}, "subdomains": {"size": [16]}}


def prior(members=30):
    coordinates = {"z": ("z", HEIGHTS, {"units": "m", "positive": "up"}), "x": np.arange(12.0)}
    return xr.Dataset({"t": (("member", "z", "x"), noise(members, 4, 12))}, coordinates)


def profiles(drift=0.0):
    """Six profiles of four levels, with unequal errors."""
    station, k = (each.ravel() for each in np.indices((6, 4)))
    error = np.random.default_rng(1).uniform(0.5, 2, 24)
    table = {"station": station, "x": 2 * station + drift * k, "level": HEIGHTS[k]}
    return table | {"value": noise(24, seed=2), "error": error}


def dense_r(table, error_length_scale=None, error_vertical_scale=None, error_nugget=0.0):
    apart = {name: abs(table[name][:, None] - table[name]) for name in ("x", "level", "station")}
    c = np.exp(-apart["x"] / error_length_scale) if error_length_scale else apart["station"] == 0
    up = error_vertical_scale
    c = c * (np.exp(-apart["level"] / up) if up else apart["level"] == 0)
    return ((1 - error_nugget) * c + error_nugget * np.eye(24)) * np.outer(*[table["error"]] * 2)


def assert_kalman(out, table, r, average=np.eye(24), tolerance=1e-9):  # noqa: B008
    x = prior().t.values.reshape(30, 48).T
    along = np.maximum(1 - abs(table["x"][:, None] - np.arange(12)), 0)
    h = ((table["level"][:, None] == HEIGHTS)[:, :, None] * along[:, None]).reshape(24, 48)
    h, b = average @ h, np.cov(x)
    gain = b @ h.T @ np.linalg.inv(h @ b @ h.T + average @ r @ average.T)
    mean = x.mean(axis=1) + gain @ (average @ table["value"] - h @ x.mean(axis=1))
    np.testing.assert_allclose(out.analysis.t_mean.values.ravel(), mean, atol=tolerance)
    spread = np.sqrt(np.diag(b - gain @ h @ b))
    np.testing.assert_allclose(out.analysis.t_spread.values.ravel(), spread, atol=tolerance)


@pytest.mark.parametrize("method", ["letkf", "serial"])
@pytest.mark.parametrize(
    "keys",
    [
        {"error_length_scale": 5},
        pytest.param(
            {"error_vertical_scale": 300},
            marks=pytest.mark.shows("observations.error_vertical_scale"),
        ),
        pytest.param(
            {"error_length_scale": 5, "error_vertical_scale": 300, "error_nugget": 0.3},
            marks=pytest.mark.shows("observations.error_nugget"),
        ),
    ],
)
def test_drifting_profiles_get_the_kalman_analysis(case, method, keys):
    table = profiles(drift=0.01)
    out = case(prior(), table, source={"error": None, **keys}, analysis={"method": method}, **WHOLE)
    assert_kalman(out, table, dense_r(table, **keys))


def test_errors_of_very_different_sizes_lose_no_digits(case):
    table = profiles()
    table["error"] *= np.geomspace(1e-2, 1e5, 24)
    out = case(prior(), table, source={"error": None, "error_length_scale": 20}, **WHOLE)
    assert_kalman(out, table, dense_r(table, 20), tolerance=1e-7)


@pytest.mark.parametrize("levels", [None, 200])
@pytest.mark.parametrize(("most", "tolerance"), [(8000, 1e-9), (4, 0.1)])
def test_superobservations_keep_the_correlation(case, monkeypatch, levels, most, tolerance):
    monkeypatch.setattr(correlation, "_MOST_POINTS", most)
    table, keys = profiles(), {"error_length_scale": 20, "error_nugget": 0.1}
    quality = {"superobservations": 6} | ({"box_levels": levels} if levels else {})
    out = case(prior(), table, source={"error": None, **keys}, quality=quality, **WHOLE)
    box = table["x"] // 6 + 2 * (table["level"] // (levels or 1))
    weights = (box == np.unique(box)[:, None]) / table["error"] ** 2
    average = weights / weights.sum(axis=1, keepdims=True)
    assert_kalman(out, table, dense_r(table, **keys), average, tolerance)


def test_the_analysis_does_not_jump_when_an_observation_enters_the_radius(case):
    members = noise(20, 1) + np.zeros(16)
    flat = xr.Dataset({"t": (("member", "x"), members)}, {"x": np.arange(16.0)})
    settings = {"source": {"error_length_scale": 100}, **WHOLE, "localization": {"radius": 10}}
    outside, inside = (
        case(flat, {"x": [0, x], "value": 1}, **settings).analysis.t_mean[0] for x in (10.01, 9.99)
    )
    assert abs(outside - inside) < 1e-3


def test_a_block_is_factored_once(case, monkeypatch):
    blocks, decompose = [], covariance._decompose
    monkeypatch.setattr(covariance, "_decompose", lambda b: blocks.append(b) or decompose(b))
    source = {"error": None, "error_length_scale": 5}
    case(prior(), profiles(), source=source, analysis={"method": "pi"}, subdomains={"size": [16]})
    assert len(blocks) == len(HEIGHTS)


def test_two_reports_from_one_place_need_a_nugget(case):
    table = {"x": [1, 2, 2], "level": 0, "value": [1, 2, 3]}
    with pytest.raises(InputError, match=r"line 3 and .*line 4: .* error_nugget = 0.2"):
        case(prior(), table, source={"error_length_scale": 5})
    out = case(prior(), table, source={"error_length_scale": 5, "error_nugget": 0.2})
    assert out.status == [0, 0, 0]
