"""With the truth drawn from the prior, two standard deviations must hold it 95 times in 100."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

from hpcda.config.document import Config
from tests.support.inversions import configured, invert, read, sphere

SEEDS = range(101, 121)


def errors(summaries):
    """Of the regional totals, in their standard deviations; and the uncertainty reductions."""
    totals = [t for each in summaries for name, t in each["totals"].items() if name != "all"]
    scaled = [(t["posterior"] - t["truth"]) / t["posterior_spread"] for t in totals]
    return np.array(scaled), np.array([t["uncertainty_reduction"] for t in totals])


@pytest.mark.shows("twin.source.from_prior")
def test_a_truth_from_the_prior_has_the_priors_errors(world, tmp_path):
    document = sphere(tmp_path)
    document["twin"] |= {"steps": 4, "source": {"from_prior": True}}
    changes = {
        "flux.inventory.0.correlation_length": None,
        "model.resolution": 5,
        "ensemble.size": 3,
    }
    invert(world, configured(document, changes), tmp_path / "out")
    file = read(tmp_path / "out/fluxes.nc")
    factors = file["true_flux"][0, 0, 20:] / file["prior_flux"][0, 0, 20:]
    assert factors.mean() == pytest.approx(1, abs=0.05)
    assert factors.std() == pytest.approx(0.5, rel=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("positive", [False, True])
def test_methane_totals_lie_within_their_uncertainties(world, shared, tmp_path, positive):
    document = tomllib.loads(Path(__file__).with_name("methane.toml").read_text())
    document["flux"]["inventory"][0]["positive"] = positive
    scaled, reduction = errors(
        invert(
            world,
            Config(shared / "data/methane.toml", document, {"seed": seed}),
            tmp_path / str(seed),
        )
        for seed in SEEDS
    )
    assert 0.90 <= (abs(scaled) < 2).mean() <= 0.99
    assert np.median(reduction) > 0.3
