import numpy as np
import pytest

from hpcda.config.document import Config
from hpcda.errors import RunError
from tests.support.cases import contents, cycled, example, scores
from tests.support.commands import hpcda, summary

SHORT = {"twin.steps": 60, "twin.discard": 20}

# Analysis error, forecast error and analysis spread of an independent NumPy implementation.
TABLE = {
    10: ((0.398, 0.440, 0.412), (0.379, 0.422, 0.383)),
    20: ((0.372, 0.413, 0.401), (0.360, 0.402, 0.380)),
    50: ((0.362, 0.402, 0.396), (0.352, 0.394, 0.379)),
    100: ((0.362, 0.403, 0.397), (0.351, 0.393, 0.378)),
}


@pytest.mark.slow
@pytest.mark.parametrize("members", TABLE)
def test_lorenz96_table(world, members):
    found = []
    for name in ("lorenz96", "lorenz96-mixture"):
        runs = [scores(world, name, {"ensemble.size": members, "seed": seed}) for seed in (1, 2)]
        keys = ("rmse_analysis", "rmse_forecast", "spread_analysis")
        found.append([np.mean([run[key] for run in runs]) for key in keys])
    np.testing.assert_allclose(found, TABLE[members], rtol=0.04)
    assert found[1][1] < found[0][1]


def test_the_tracer_error_falls_from_one_to_below_three_tenths(world, cases):
    cycling = cycled(world, Config.load(world, cases / "advection_2d.toml"))
    assert cycling.scores.history["rmse_forecast"][0] == pytest.approx(1, abs=0.15)
    assert cycling.scores.summary()["rmse_analysis"] < 0.3


def test_the_tracer_example_has_its_score_and_an_honest_spread(world):
    found = scores(world, "tracer")
    assert found["rmse_analysis"] == pytest.approx(0.11, rel=0.06)
    assert found["spread_analysis"] == pytest.approx(found["rmse_analysis"], rel=0.15)


def test_scores_are_those_of_the_final_state(world):
    cycling = cycled(world, example("lorenz96", SHORT))
    state, history = cycling.experiment.slabs[0].entries, cycling.scores.history
    error = state.mean(axis=1) - cycling.experiment.truth()[0]
    assert history["rmse_analysis"][-1] == pytest.approx(np.sqrt(np.mean(error**2)))
    assert history["spread_analysis"][-1] == pytest.approx(np.sqrt(state.var(1, ddof=1).mean()))
    mean = cycling.scores.summary()["rmse_analysis"]
    assert mean == pytest.approx(np.mean(history["rmse_analysis"][20:]))
    assert cycling.scores.ranks.sum() == 40 * 40


def test_outliers_are_rejected_at_the_normal_rate(world):
    counts = scores(world, "lorenz96", {**SHORT, "quality.outlier_threshold": 2})["observations"]
    assert counts["rejected"] / counts["read"] == pytest.approx(0.046, abs=0.015)


@pytest.mark.parametrize(("operator", "function"), [("absolute", np.abs), ("square", np.square)])
def test_nonlinear_operators(world, operator, function):
    changes = {"twin.observation_operator": operator, "twin.observe_stride": 4}
    changes |= {"twin.observation_error": 0.5, "twin.steps": 3, "twin.discard": 0}
    experiment = cycled(world, example("lorenz96", changes)).experiment
    errors = experiment.window(3).observations.value - function(experiment.truth()[0][::4])
    assert len(errors) == 10 and abs(errors).max() < 2


def test_a_blow_up_names_the_cycle_and_the_member(world):
    with pytest.raises(RunError, match=r"blew up in cycle \d+ .* member \d+"):
        scores(world, "lorenz96", {**SHORT, "twin.initial_error": 1e3, "twin.observe_every": 10})


def test_divergence_is_warned_of(world, caplog):
    scores(world, "lorenz96", {"twin.steps": 600, "inflation.multiplicative": 0.7})
    assert caplog.text.count("may be diverging") == 1


def test_a_short_run_that_is_far_off_is_warned_of(world, caplog):
    lost = {"twin.steps": 10, "twin.discard": 0, "twin.truth_noise": 5}
    scores(world, "lorenz96", lost)
    assert "by cycle 5 the innovations" in caplog.text


RUNS = {
    "lorenz96_pi": ["twin.steps=12", "twin.discard=2", "twin.spin_up=20"],
    "lorenz96_mixture": [
        "twin.steps=12",
        "twin.discard=2",
        "twin.spin_up=20",
        "subdomains.size=14",
    ],
    "advection_2d": ["twin.steps=8", "twin.discard=0", "ensemble.size=10"],
}


@pytest.mark.parametrize("case", RUNS)
def test_same_bits_on_any_ranks(cases, tmp_path, case):
    found = []
    for ranks in (1, 2, 3, 5):
        folder, changes = tmp_path / str(ranks), [f"--set={change}" for change in RUNS[case]]
        done = hpcda("run", cases / f"{case}.toml", "--output", folder, *changes, ranks=ranks)
        assert ("sit idle" in done.stderr) == (ranks > summary(folder)["subdomains"])
        found.append([contents(folder / name) for name in ("final.nc", "history.nc")])
    assert found == [found[0]] * 4
