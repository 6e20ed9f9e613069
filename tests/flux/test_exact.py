"""The exact answer, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

from hpcda.schema import SettingError
from tests.flux.test_observed import observed
from tests.support.commands import on_ranks
from tests.support.inversions import configured, invert, read, sphere
from tests.support.towers import FLUX, prior_covariance, region, series, solve

HOURS, SITES = np.arange(3, 72, 6), [(50.6, 0.6), (51.4, 2.4), (51.3, 2.3)]


def three_sites(folder, **table):
    """The sites share one table and one pattern of files. Returns the document, H and y − Hx."""
    random = np.random.default_rng(0)
    footprints = 0.1 * random.random((3, len(HOURS), 2, 3))
    h = np.zeros((3, len(HOURS), 3, 6))
    for number, site in enumerate(SITES):
        series(folder / f"site{number}.nc", HOURS, footprints[number], site)
        h[number, np.arange(len(HOURS)), HOURS // 24] = 1e9 * (footprints[number] * FLUX).reshape(
            -1, 6
        )
    h, departures = h.reshape(-1, 18), random.normal(0, 3, 36) + np.repeat([6, 0, -4], 12)
    places = np.column_stack([np.tile(HOURS, 3), np.repeat(SITES, 12, axis=0)])
    rows = np.column_stack([places, 1900 + h.sum(axis=1) + departures])
    return region(folder, [{"file": str(folder / "site?.nc")}], rows, **table), h, departures


def inverted(world, document, folder, changes=None, resume=False):
    return invert(world, configured(document, changes), folder, resume)


def test_mean_covariance_kernel_and_totals_are_those_of_dense_algebra(world, tmp_path):
    document, h, departures = three_sites(tmp_path)
    summary = inverted(world, document, tmp_path / "out")
    change, covariance, kernel = solve(h, prior_covariance(), departures)
    file, maps = read(tmp_path / "out/posterior.nc"), read(tmp_path / "out/fluxes.nc")
    for name, expected in {
        "increment": change,
        "covariance": covariance,
        "averaging_kernel": kernel,
    }.items():
        np.testing.assert_allclose(file[name], expected, atol=1e-10)
    assert summary["degrees_of_freedom_flux"] == pytest.approx(np.trace(kernel))
    flux = np.tile(FLUX.ravel(), 3) * 0.016043
    np.testing.assert_allclose(maps["posterior_flux"].ravel(), flux * (1 + change))
    np.testing.assert_allclose(
        maps["posterior_spread"].ravel(), flux * np.sqrt(covariance.diagonal())
    )
    total, weights = (
        summary["totals"]["all"],
        flux * np.tile(np.cos(np.radians([50.5, 51.5])).repeat(3), 3),
    )
    weights *= total["prior"] / weights.sum()
    assert total["posterior"] == pytest.approx(weights @ (1 + change))
    assert total["posterior_spread"] == pytest.approx(np.sqrt(weights @ covariance @ weights))


@pytest.mark.parametrize("by", ["station", "type"])
def test_offsets_are_estimated_with_the_fluxes_on_any_ranks(world, tmp_path, by):
    document, h, departures = three_sites(tmp_path, bias=by, bias_error=5)
    inverted(world, document, tmp_path / "one")
    own = np.kron(np.eye(3), np.ones((12, 1))) if by == "station" else np.ones((36, 1))
    b = block_diag(prior_covariance(), 25 * np.eye(own.shape[1]))
    change, covariance, _ = solve(np.hstack([h, own]), b, departures)
    found = pd.read_csv(tmp_path / "one/offsets.csv").sort_values("posterior")
    order = 18 + np.argsort(change[18:])
    np.testing.assert_allclose(found.posterior, change[order], rtol=1e-5)
    np.testing.assert_allclose(found.posterior_spread, np.sqrt(covariance[order, order]), rtol=1e-5)
    if by == "station":
        assert list(found.name) == ["x=2.3 y=51.3", "x=2.4 y=51.4", "x=0.6 y=50.6"]
        on_ranks(3, inverted, document, tmp_path / "three")
        for name in ("fluxes.nc", "posterior.nc", "observations.nc"):
            np.testing.assert_equal(*(read(tmp_path / run / name) for run in ("one", "three")))


def test_the_smoother_comes_close_to_it_offsets_and_all(world, tmp_path):
    document, *_ = three_sites(tmp_path, bias="station", bias_error=5)
    exact = inverted(world, document, tmp_path / "exact")["totals"]["all"]
    changes = {
        "analysis.method": "letkf",
        "ensemble.size": 400,
        "localization.taper": "none",
        "flux.lag": 3,
    }
    found = inverted(world, document, tmp_path / "letkf", changes)["totals"]["all"]
    assert abs(found["posterior"] - exact["posterior"]) < 0.25 * exact["posterior_spread"]
    assert found["posterior_spread"] == pytest.approx(exact["posterior_spread"], rel=0.1)
    right, own = (pd.read_csv(tmp_path / run / "offsets.csv") for run in ("exact", "letkf"))
    assert (abs(own.posterior - right.posterior) < 0.25 * right.posterior_spread).all()


def test_a_run_that_is_resumed_has_the_same_bits(world, tmp_path):
    document, *_ = three_sites(tmp_path)
    document["checkpoint"] = {"every": 2}
    inverted(world, document, tmp_path / "out")
    whole = read(tmp_path / "out/posterior.nc")
    assert inverted(world, document, tmp_path / "out", resume=True)["resumed_from"]
    np.testing.assert_equal(read(tmp_path / "out/posterior.nc"), whole)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"flux.inventory.0.positive": True},
            "flux.inventory.positive makes the problem nonlinear",
        ),
        ({"model.resolution": 0.05}, "there are 7,200 unknowns, and it takes at most 5,000"),
    ],
)
def test_what_it_cannot_solve_is_refused(world, tmp_path, changes, message):
    with pytest.raises(SettingError, match=message):
        inverted(world, three_sites(tmp_path)[0], tmp_path / "out", changes)


def test_transport_that_is_not_linear_is_reported(world, tmp_path, caplog):
    changes = {"analysis.method": "exact", "model.resolution": 30, "flux.windows": 1}
    document = observed(tmp_path, [0.5, 1.0], [1800.5, 1801.0], 1e-4)
    inverted(world, document, tmp_path / "still", changes)
    assert "not linear" not in caplog.text
    document["model"] = sphere(tmp_path)["model"]
    inverted(world, document, tmp_path / "windy", changes)
    assert "the transport is not linear" in caplog.text
