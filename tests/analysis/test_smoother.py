import numpy as np
import pytest

from hpcda.commands.run import choose_experiment
from hpcda.experiment.cycling import Cycling
from tests.support.cases import contents, cycled, example, scores
from tests.support.cycles import Cycles, at
from tests.support.inversions import invert

SHORT = {"twin.spin_up": 100, "twin.steps": 80, "twin.discard": 30}


def test_the_example_beats_its_filter(world):
    found = scores(world, "lorenz96-smoother")
    assert found["rmse_smoother"] == pytest.approx(0.26, rel=0.1)
    assert found["rmse_smoother"] < 0.9 * found["rmse_analysis"]


@pytest.mark.parametrize(
    "changes",
    [
        {"analysis.method": "pi"},
        {"analysis.method": "enkf"},
        {"analysis.method": "mixture"},
        {"analysis.rotate": True},
        {"inflation.adaptive": True},
    ],
)
def test_the_filter_is_unchanged_and_beaten(world, changes):
    smoother = scores(world, "lorenz96-smoother", SHORT | changes)
    plain = scores(world, "lorenz96-smoother", SHORT | changes | {"smoother": None})
    assert smoother["rmse_analysis"] == plain["rmse_analysis"] > smoother["rmse_smoother"]


def test_a_linear_model_carries_the_smoothed_state_to_the_analysis(world):
    """Without model error, the Kalman smoother's estimates at all times lie on one trajectory."""
    changes = {"model.shape": [6, 8], "twin.steps": 20, "twin.discard": 0, "smoother.lag": 3}
    changes |= {"localization.taper": "none", "localization.radius": None, "inflation": None}
    cycling = cycled(world, example("tracer", changes))
    (slab,) = cycling.experiment.slabs
    analysis, (slab.values,) = slab.values, cycling.outcome.smoothed
    cycling.experiment.model.advance([slab], 8, 12)
    np.testing.assert_allclose(slab.values, analysis, atol=1e-7)


def test_the_past_is_not_inflated_again(world):
    changes = SHORT | {"twin.observation_error": 1e8, "smoother.lag": 2}
    experiment = choose_experiment(world, example("lorenz96-smoother", changes))
    experiment.start()
    first, cycling = experiment.slabs[0].values.copy(), Cycling(experiment)
    cycling.step()
    cycling.step()
    np.testing.assert_allclose(cycling.outcome.smoothed[0], first, atol=1e-5)


def test_a_resumed_smoother_has_the_same_bits(world, tmp_path):
    changes = {"twin.spin_up": 10, "twin.discard": 0, "checkpoint.every": 3}
    for folder, steps in (("whole", 12), ("parts", 6), ("parts", 12)):
        config = example("lorenz96-smoother", changes | {"twin.steps": steps})
        invert(world, config, tmp_path / folder, resume=True)
    for name in ("history.nc", "diagnostics.nc"):
        assert contents(tmp_path / "whole" / name) == contents(tmp_path / "parts" / name)


def test_a_later_observation_corrects_an_earlier_state_of_files(world, tmp_path):
    case = Cycles(world, tmp_path)
    case({"x": [4.0], "time": at(24), "value": [31.0]}, smoother={"lag": 2})
    analysis = case.read("final.nc")["state"].mean("member")
    assert abs(analysis - case.prior["u"].mean("member") - 24).max() > 0.5
    np.testing.assert_allclose(case.read("diagnostics.nc")["smoothed_mean"], analysis - 12)
