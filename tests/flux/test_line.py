import numpy as np
import pytest

from hpcda.commands.run import choose_experiment
from hpcda.errors import InputError
from hpcda.experiment.cycling import Cycling
from hpcda.grids.slab import Slab
from tests.support.cases import contents, example
from tests.support.commands import on_ranks
from tests.support.inversions import invert, kalman_smoother, read

SMALL = {
    "model.shape": [16],
    "model.dt": 0.04,
    "twin.spin_up": 5,
    "twin.steps": 20,
    "twin.discard": 0,
    "twin.source.growth_every": 4,
    "flux.window": 4,
    "ensemble.size": 40,
    "subdomains.size": [5],
}
GLOBAL = {
    "analysis.method": "letkf",
    "localization.taper": "none",
    "localization.length_scale": None,
}

# The flux error of an independent NumPy implementation, by window.
TABLE = {
    ("letkf", "perturbed"): {1: 0.0025, 10: 0.0021, 20: 0.0020, 30: 0.0029, 40: 0.0030},
    ("letkf", "zero"): {1: 0.0026, 10: 0.0023, 20: 0.0022, 30: 0.0030, 40: 0.0032},
    ("pi", "perturbed"): {10: 0.0026, 20: 0.0024, 40: 0.0034},
}


def recorded(world, changes):
    """A started twin whose windows are kept, and the Kalman smoother of their observations."""
    twin = choose_experiment(world, example("flux", changes))
    twin.start()
    flux, n, seen, batch = twin.problem.settings, twin.model.grid.shape[1], [], twin.window
    members = twin.slabs[0].values[0].swapaxes(0, 1).reshape(2 * n, -1).copy()
    twin.window = lambda cycle: seen.append(batch(cycle)) or seen[-1]
    unit = Slab(twin.slabs[0].layout, np.eye(n).reshape(1, n, 1, n))
    twin.model.transport.advance([unit], 0, 1)
    gap = np.abs(np.arange(n) - np.arange(n)[:, None])[..., None] + n * np.arange(-1, 2)
    walk = flux.drift**2 * flux.window * np.exp(-(gap**2) / 18).sum(axis=2)

    def kalman(sampled=False):
        made = [window.observations for window in seen]
        values = [[each.value[operator.index] for operator in each.operators] for each in made]
        covariance = np.cov(members) if sampled else 1e-4 * np.eye(2 * n)
        mean = members.mean(axis=1)
        return kalman_smoother(unit.entries, mean, covariance, walk, values, 0.01, flux.lag)

    return twin, kalman


def estimates(twin):
    Cycling(twin).run()
    return np.array(
        [twin.fields[f"posterior {n}", 0][0, :, 0].T for n in range(twin.cycles)]
    ).swapaxes(0, 1)


@pytest.mark.parametrize("lag", [1, 2, 3])
def test_a_steady_flux_is_the_kalman_smoothers_to_rounding(world, lag):
    steady = {"flux.drift": 0, "flux.drift_correlation": None, "flux.lag": lag}
    twin, kalman = recorded(world, SMALL | GLOBAL | steady)
    np.testing.assert_allclose(estimates(twin), kalman(sampled=True), rtol=0, atol=1e-9)


@pytest.mark.parametrize("lag", [1, 3])
def test_a_drifting_flux_nears_the_kalman_smoother_with_many_members(world, lag):
    changes = {"flux.lag": lag, "ensemble.size": 400, "twin.source.growth": 1.01}
    twin, kalman = recorded(world, SMALL | GLOBAL | changes)
    (mean, spread), (exact, deviation) = estimates(twin), kalman()
    assert np.sqrt(np.mean(((mean - exact) / deviation) ** 2)) < 0.35
    np.testing.assert_allclose(spread.mean(axis=1), deviation.mean(axis=1), rtol=0.06)


def test_the_exact_answer_is_the_kalman_smoothers_with_every_window_in_its_lag(world):
    changes = {"analysis.method": "exact", "model.shape": [24], "flux.lag": 5}
    twin, kalman = recorded(world, SMALL | changes)
    np.testing.assert_allclose(estimates(twin), kalman(), rtol=0, atol=1e-9)


def test_the_exact_answer_also_scores_what_a_shorter_lag_can_reach(world, tmp_path):
    changes = SMALL | {"analysis.method": "exact", "model.shape": [24], "flux.lag": 2}
    found = invert(world, example("flux", changes), tmp_path)
    twin, kalman = recorded(world, changes)
    estimates(twin)
    assert found["rmse_flux_at_lag"] == pytest.approx(flux_errors(twin, kalman()[0]).mean())
    assert found["spread_flux"] < found["spread_flux_at_lag"]


def flux_errors(twin, means):
    truth = np.array([twin.case.true_flux(n)[0, :, 0, 0] for n in range(twin.cycles)])
    return np.sqrt(np.mean((means - truth) ** 2, axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [11, 12])
def test_the_smoother_comes_within_a_twentieth_of_the_exact_error(world, seed):
    changes = {"analysis.method": "letkf", "inflation.multiplicative": 1.05}
    twin, kalman = recorded(world, changes | {"seed": seed})
    own, exact = (flux_errors(twin, each[0])[4:].mean() for each in (estimates(twin), kalman()))
    assert own < 1.05 * exact


@pytest.mark.slow
def test_the_oracle_has_the_error_of_an_independent_one(world):
    twin, kalman = recorded(world, {})
    for cycle in range(twin.cycles):
        twin.window(cycle)
    assert flux_errors(twin, kalman()[0])[4:].mean() == pytest.approx(0.0018, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "prior", "window"), [(*row, window) for row in TABLE for window in TABLE[row]]
)
def test_the_papers_case(world, tmp_path, method, prior, window):
    changes = {"analysis.method": method, "flux.prior": prior, "flux.window": window}
    error = invert(world, example("flux", changes), tmp_path)["rmse_flux"]
    assert error == pytest.approx(TABLE[method, prior][window], rel=0.1)


@pytest.mark.parametrize("method", ["pi", "enkf", "letkf", "mixture"])
def test_each_filter_finds_the_source_and_the_file_holds_what_was_scored(world, tmp_path, method):
    changes = {"analysis.method": method, "flux.lag": 2, "flux.prior": "zero", "flux.error": 0.05}
    summary = invert(world, example("flux", SMALL | changes | {"twin.discard": 6}), tmp_path)
    file = read(tmp_path / "fluxes.nc")
    expected = 0.1 * 1.06 ** np.arange(5)[:, None] * np.isin(np.arange(16), range(6, 11))
    np.testing.assert_allclose(file["true_flux"][:, 0], expected)
    np.testing.assert_allclose(file["prior_flux"], 0, atol=1e-15)
    errors = np.sqrt(np.mean((file["posterior_flux"][:, 0] - expected) ** 2, axis=1))
    assert summary["rmse_flux"] == pytest.approx(np.repeat(errors, 4)[6:].mean())
    assert summary["rmse_flux"] < 0.01
    assert file["uncertainty_reduction"].min() > 0.8


@pytest.mark.parametrize(
    ("lag", "every", "rank", "warns"),
    [
        (1, 5, "240 of 240", 0),
        (2, 20, "240 of 480", 1),
        (2, 5, "480 of 480", 0),
        (3, 5, "480 of 720", 1),
    ],
)
def test_observability(world, caplog, lag, every, rank, warns):
    config = example("flux", {"flux.lag": lag, "twin.observe_every": every})
    assert choose_experiment(world, config).check()["observability"]["rank"] == rank
    assert caplog.text.count("cannot tell") == warns


def test_a_large_problem_is_checked_in_ensemble_space(world):
    changes = SMALL | {"model.shape": [1000], "model.dt": 0.001, "flux.lag": 2, "ensemble.size": 11}
    found = choose_experiment(world, example("flux", changes)).check()["observability"]
    assert (found["space"], found["rank"]) == ("the ensemble", "20 of 20")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"smoother.lag": 2}, "Use flux.lag"),
        ({"inflation.additive": 0.1}, "inflation.additive cannot go"),
        ({"flux.drift": 0}, "drift_correlation has no effect"),
        ({"twin.source.interval": [0.6, 0.2]}, "must be .from, to."),
        ({"twin.source.growth_every": None}, "growth needs it"),
        ({"twin.observe_every": 3}, "must divide"),
        ({"model.dt": 1e14}, "model.dt is 1e.14"),
        ({"ensemble.size": 10**11}, "ensemble.size is 100,000,000,000"),
        ({"twin": None}, "needs a model on the sphere"),
    ],
)
def test_refusals(world, changes, words):
    with pytest.raises(InputError, match=words):
        choose_experiment(world, example("flux", changes)).check()


def in_two_parts(world, folder, changes, steps):
    config = example("flux", changes | {"twin.steps": steps, "checkpoint.every": 1})
    return invert(world, config, folder, resume=True)


def test_a_run_resumed_on_other_ranks_has_the_same_bits(world, tmp_path):
    changes = SMALL | {"flux.lag": 3, "analysis.method": "mixture"}
    whole = invert(world, example("flux", changes), tmp_path / "whole")
    in_two_parts(world, tmp_path / "parts", changes, 8)
    resumed = on_ranks(3, in_two_parts, tmp_path / "parts", changes, 20)[0]
    assert (resumed["resumed_from"], resumed["rmse_flux"]) == (2, whole["rmse_flux"])
    for name in ("fluxes.nc", "final.nc", "history.nc"):
        first, second = (contents(tmp_path / run / name) for run in ("whole", "parts"))
        assert {key for key in first if first[key] != second[key]} <= {"category_name"}  # pointers
