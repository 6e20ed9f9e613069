"""Fluxes that keep their sign, against quadrature; and runs that run away."""

import numpy as np
import pytest

from hpcda.errors import RunError
from tests.flux.test_observed import observed
from tests.support.commands import on_ranks
from tests.support.inversions import configured, invert, read, sphere, write_map

LAT, LON = np.array([50.5, 51.5]), np.array([0.5, 1.5])
#: The variance of the logarithm of a factor whose error is 0.8.
VARIANCE = np.log(1.64)


def tower(folder, factor, error=5.0, days=1):
    """Four cells whose inventory adds 20 ppb at a tower, which reports 23 times a day."""
    hours = np.array([hour for hour in range(24 * days) if hour % 24])
    dates = np.datetime64("2020-01-01T00:00") + hours.astype("timedelta64[h]")
    rows = [f"51,1,{date},{1900 + 20 * factor}" for date in dates]
    (folder / "tower.csv").write_text("\n".join(["lat,lon,time,value", *rows]))
    footprint = write_map(folder / "fp.nc", "fp", 0.5, "m2 s mol-1", hours / 24, LAT, LON)
    inventory = write_map(folder / "f.nc", "f", 1e-8, "mol m-2 s-1", lat=LAT, lon=LON)
    model = {"species": "ch4", "start": "2020-01-01", "dt": 3600, "resolution": 1}
    model |= {"region": [50, 52, 0, 2], "background": 1900, "footprints": [footprint]}
    prior = {**inventory, "error": 0.8, "positive": True, "correlation_length": 50000}
    return {
        "model": {"name": "footprints", **model},
        "flux": {"window": 24, "windows": days, "initial_error": 0, "inventory": [prior]},
        "observations": [{"file": str(folder / "tower.csv"), "variable": "ch4", "error": error}],
        "ensemble": {"size": 150},
        "analysis": {"method": "letkf"},
        "localization": {"radius": 10000},
    }


def bayes(factor, error, cells=1):
    """The posterior mean and spread of the mean of so many independent factors, by quadrature."""
    axis = np.linspace(-5, 5, 4001 if cells == 1 else 1201)
    logarithms = np.meshgrid(*[axis] * cells, sparse=True)
    mean = sum(np.exp(c - VARIANCE / 2) for c in logarithms) / cells
    cost = sum(c**2 for c in logarithms) / VARIANCE + 23 * (20 * (mean - factor) / error) ** 2
    weights = np.exp((cost.min() - cost) / 2)
    first = np.average(mean, weights=weights)
    return first, np.sqrt(np.average((mean - first) ** 2, weights=weights))


def estimated(world, document, folder, changes=None):
    total = invert(world, configured(document, changes), folder)["totals"]["all"]
    return total["posterior"] / total["prior"], total["posterior_spread"] / total["prior"]


@pytest.mark.parametrize("method", ["letkf", "enkf"])
@pytest.mark.parametrize("factor", [0.2, 0.5, 3, 10])
def test_a_fifth_to_ten_times_the_inventory_gets_the_bayesian_mean(world, tmp_path, method, factor):
    found = estimated(world, tower(tmp_path, factor), tmp_path / "out", {"analysis.method": method})
    mean, spread = bayes(factor, 5.0)
    assert found[0] == pytest.approx(mean, rel=0.05)
    assert found[1] == pytest.approx(spread, rel=0.2)


@pytest.mark.parametrize("factor", [0.2, 1, 4])
def test_so_do_observations_that_are_no_better_than_the_prior(world, tmp_path, factor):
    found = estimated(world, tower(tmp_path, factor, 50.0), tmp_path / "out")
    mean, spread = bayes(factor, 50.0)
    assert found[0] == pytest.approx(mean, rel=0.05)
    assert found[1] == pytest.approx(spread, rel=0.2)


@pytest.mark.parametrize("changes", [{"flux.lag": 2}, {"flux.inventory.0.correlation_days": 180}])
def test_every_window_finds_six_times_the_inventory(world, tmp_path, caplog, changes):
    invert(world, configured(tower(tmp_path, 6, days=3), changes), tmp_path / "out")
    file = read(tmp_path / "out/fluxes.nc")
    np.testing.assert_allclose(file["posterior_total"] / file["prior_total"], 6, rtol=0.01)
    assert "converged" not in caplog.text


def test_the_passes_have_the_same_bits_on_any_ranks(world, tmp_path):
    document = tower(tmp_path, 5) | {"subdomains": {"size": 1}}
    document["flux"]["inventory"][0]["correlation_length"] = 100
    alone = estimated(world, document, tmp_path / "one")
    assert on_ranks(3, estimated, document, tmp_path / "three") == [alone] * 3


@pytest.mark.parametrize("mixed", [False, True])
def test_a_sink_stays_a_sink(world, tmp_path, mixed):
    document = tower(tmp_path, 1)
    field = np.array([[-1e-8, -1e-8], [0, 4e-8 if mixed else -1e-8]])
    document["flux"]["inventory"][0] |= write_map(
        tmp_path / "f.nc", "f", field, "mol m-2 s-1", lat=LAT, lon=LON
    ) | {"unknown": "additive", "error": 3e-9}
    invert(world, configured(document), tmp_path / "out")
    file = read(tmp_path / "out/fluxes.nc")
    np.testing.assert_allclose(file["prior_flux"][0, 0, 0], -1e-8 * 0.016043, rtol=0.01)
    assert (file["posterior_flux"][0, 0, 0] <= 0).all()
    assert np.sign(file["prior_flux"][0, 0, 1, 0]) == (1 if mixed else -1)


@pytest.mark.parametrize("positive", [True, False])
def test_inflation_that_builds_up_stops_the_run(world, tmp_path, caplog, positive):
    document = observed(tmp_path, np.arange(1, 21), np.full(20, 1800), 1.0)
    document["flux"]["inventory"][0]["positive"] = positive
    changes = {"inflation.multiplicative": 1.2, "flux.windows": 20, "localization.radius": 3000}
    with pytest.raises(RunError, match=r"ran away in window \d+: the spread .* Lower .inflation"):
        invert(world, configured(document, changes | {"ensemble.size": 15}), tmp_path / "out")
    assert "times the prior's" in caplog.text


def test_observations_in_the_wrong_units_stop_the_run(world, tmp_path):
    changes = {"flux.inventory.0.positive": False}
    with pytest.raises(RunError, match=r"prior errors from its inventory. Check the units"):
        invert(world, configured(tower(tmp_path, 1e5), changes), tmp_path / "out")


def test_negative_concentrations_are_reported(world, tmp_path, caplog):
    changes = {"model.background": 60, "flux.inventory.0.error": 30, "twin.observation_error": 1e6}
    invert(world, configured(sphere(tmp_path), changes), tmp_path / "out")
    assert "concentration has fallen to -" in caplog.text
