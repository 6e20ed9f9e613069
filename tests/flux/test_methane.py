import tomllib
from pathlib import Path

import numpy as np
import pytest

from hpcda.config.document import Config
from tests.support.inversions import invert


@pytest.mark.slow
def test_a_hundred_stations_correct_the_regional_totals(world, shared, tmp_path):
    document = tomllib.loads(Path(__file__).with_name("methane.toml").read_text())
    totals = invert(world, Config(shared / "data/methane.toml", document), tmp_path)["totals"]
    del totals["all"]
    keys = ("prior", "posterior", "posterior_spread", "truth")
    prior, posterior, spread, truth = np.array([[t[k] for t in totals.values()] for k in keys])
    assert (abs(truth / prior - 1) > 0.2999).all()
    assert abs(posterior - truth).sum() < 0.5 * abs(prior - truth).sum()
    assert (abs(posterior - truth) < 2 * spread).mean() >= 0.9
