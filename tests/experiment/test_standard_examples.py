"""Each example of a filter or a classical method reaches the score on its second line."""

import pytest

from hpcda.examples import examples
from tests.support.cases import scores

METHODS = (
    *("letkf", "denkf", "serial", "pi", "mixture", "enkf", "double-enkf", "enoi"),
    *("nudging", "ekf", "cressman", "polynomial", "bfn"),
)

# The members and the analysis error that DAPPER 1.8.1 lists for this set-up.
DAPPER = {"letkf": (7, 0.22), "enkf": (40, 0.22), "denkf": (40, 0.18), "ekf": (1, 0.24)}


def expected(name):
    return float(examples()[name].splitlines()[1].rpartition(" ")[2])


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_standard_lorenz96(world, method):
    name = f"lorenz96-standard/{method}"
    found = scores(world, name)["rmse_analysis"]
    assert found == pytest.approx(expected(name), rel=0.06)
    if method in DAPPER:
        members, listed = DAPPER[method]
        assert f"[ensemble]\nsize = {members}\n" in examples()[name] and found < 1.05 * listed


def test_the_kalman_filter_knows_its_own_error(world):
    found = scores(world, "tracer-kf")
    assert found["rmse_analysis"] == pytest.approx(expected("tracer-kf"), rel=0.06)
    assert found["rmse_analysis"] == pytest.approx(found["analysis_deviation"], rel=0.1)


def test_targeted_sites_beat_random_ones(world):
    targeted = scores(world, "lorenz96-targeting")
    random = scores(world, "lorenz96-targeting", {"targeting.choose": "random"})
    assert targeted["observations"] == random["observations"]
    # Rounding changes which sites are chosen, so machines differ as seeds do.
    assert targeted["rmse_analysis"] == pytest.approx(expected("lorenz96-targeting"), rel=0.2)
    assert targeted["rmse_analysis"] < 0.7 * random["rmse_analysis"]
