"""The example with a real tower, against a dense solution that shares no code with hpcda."""

import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hpcda.config.document import Config
from tests.support.commands import ROOT
from tests.support.inversions import RADIUS, YEAR, invert, read


def dense(data):
    """The hours' values, and the prior and posterior of their predictions and of the total."""
    own = xr.open_dataset(data / "tacolneston/TAC-100magl_UKV_co2_TEST_201407.nc").isel(
        time=slice(72)
    )
    flux = xr.open_dataset(data / "fluxes/ch4-anthro_EUROPE_2012.nc").flux[:, :, 0]
    flux = flux.sel(lat=own.lat, lon=own.lon, method="nearest").values.ravel().astype(float)
    rows = pd.read_csv(
        data / "tacolneston/tac.picarro.1minute.100m.201407.dat",
        sep=r"\s+",
        skiprows=3,
        header=None,
        dtype={0: str, 1: str},
    )
    rows.index = pd.to_datetime(rows[0] + rows[1], format="%y%m%d%H%M%S")
    values = rows[4][rows[2] == "air"].resample("1h").mean()[own.time.values].values
    exits = [
        own[f"particle_locations_{edge}"].sel(height=layer).sum(["height", along]).values
        for edge, along in zip("nesw", ["lon", "lat"] * 2, strict=True)
        for layer in (slice(0, 1000), slice(1000, None))
    ]
    sensitivity = 1e9 * own.fp.values.reshape(144, 72).T * flux
    h = np.column_stack([sensitivity, (exits / np.sum(exits, axis=0)).T, np.ones(72)])
    lat, lon = (
        np.radians(a.ravel().astype(float)) for a in np.meshgrid(own.lat, own.lon, indexing="ij")
    )
    points = (
        RADIUS
        / 1e3
        * np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]).T
    )
    b = np.diag([0.0] * 144 + [30.0**2] * 8 + [10.0**2])
    b[:144, :144] = 0.25 * np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / (2 * 50**2))
    prior, used = 1880 + sensitivity.sum(axis=1), np.arange(72) % 4 != 1
    gain = b @ h[used].T @ np.linalg.inv(h[used] @ b @ h[used].T + 100 * np.eye(used.sum()))
    change, p = gain @ (values - prior)[used], b - gain @ h[used] @ b
    areas = RADIUS**2 * np.cos(lat) * np.radians(0.234) * np.radians(0.352)
    mass = flux * 0.016043 * areas * YEAR / 1e9
    total = mass @ (1 + change[:144]), np.sqrt(mass @ p[:144, :144] @ mass)
    return (
        values,
        prior,
        prior + h @ change,
        total,
        change[:152],
        p[:152, :152],
        np.trace(gain @ h[used]),
    )


@pytest.mark.shows("observations.withheld_hours")
@pytest.mark.shows("observations.position")
@pytest.mark.shows("model.inflow")
@pytest.mark.shows("model.inflow.error")
@pytest.mark.shows("model.inflow.heights")
def test_the_example_equals_a_dense_solution_and_beats_the_prior(world, shared, tmp_path):
    document = tomllib.loads((ROOT / "examples/tacolneston/tower.toml").read_text())
    summary = invert(world, Config(shared / "data/case.toml", document), tmp_path)
    values, prior, fit, total, change, covariance, freedom = dense(shared / "data")
    rows, posterior = read(tmp_path / "observations.nc"), read(tmp_path / "posterior.nc")
    kept = np.isfinite(rows["prior_mean"])
    np.testing.assert_allclose(rows["value"][kept], values, rtol=1e-12)
    np.testing.assert_allclose(rows["prior_mean"][kept], prior, atol=0.01, rtol=0)
    np.testing.assert_allclose(rows["analysis_mean"][kept], fit, atol=0.01, rtol=0)
    np.testing.assert_allclose(posterior["increment"][1:], change, atol=1e-4, rtol=1e-3)
    np.testing.assert_allclose(posterior["covariance"][1:, 1:], covariance, atol=1e-3, rtol=1e-3)
    found = summary["totals"]["all"]
    assert (found["posterior"], found["posterior_spread"]) == pytest.approx(total, rel=1e-4)
    assert summary["degrees_of_freedom"] == pytest.approx(freedom, rel=1e-4)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "inflow.csv").posterior, change[144:], rtol=1e-3
    )
    before, after = (np.sqrt(np.mean((values - each)[1::4] ** 2)) for each in (prior, fit))
    assert after < 0.85 * before
