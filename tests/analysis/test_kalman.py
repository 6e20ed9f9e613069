"""kf, ekf, nudging and bfn against plain recursions."""

import numpy as np
import pytest

from hpcda.analysis.background import dense_covariance
from hpcda.analysis.classical import kalman
from hpcda.commands.run import choose_experiment
from hpcda.errors import InputError
from hpcda.experiment.cycling import Cycling
from hpcda.grids.slab import Slab
from hpcda.models.lorenz96 import Lorenz96
from hpcda.models.protocol import Model
from tests.support.cases import cycled, example
from tests.support.dense import analyse, build, error_covariance, gain, operator, split
from tests.support.problems import Problem

SHORT = {"twin.steps": 6, "twin.discard": 0, "twin.spin_up": 100, "twin.initial_error": 0.5}


class Replay:
    """A twin's first guess, model and observations, for a test to assimilate by itself."""

    def __init__(self, world, name, changes):
        self.cycling = cycled(world, example(name, changes))
        self.found = self.cycling.experiment.slabs[0].entries[:, 0]
        self.twin = choose_experiment(world, example(name, changes))
        self.twin.start()
        self.start = self.twin.slabs[0].entries[:, 0].copy()

    def step(self, x, move="advance"):
        shape = self.twin.slabs[0].values.shape[:3]
        slab = Slab(self.twin.layout, x.reshape(*shape, -1).copy())
        getattr(self.twin.model, move)([slab], 0, 1)
        return slab.entries.reshape(x.shape)

    def observations(self):
        """For each cycle, the observed columns and their values by step."""
        for cycle in range(self.twin.cycles):
            batch = self.twin.window(cycle).observations
            yield {
                p.step: (p.samplers[0].entries[:, 0], batch.value[p.index]) for p in batch.operators
            }


def test_one_kalman_analysis_is_optimal_interpolation(world):
    problem = Problem(rows=2, error_scale=2.0, spherical=True).build(world)
    background = {"error": 1.5, "length_scale": 3000}
    b = dense_covariance(build(problem, "kf", background=background).setup, 0, 2) * 1.1**2
    (mean, x), h = split(problem.prior), operator(problem)
    k = gain(b, h, error_covariance(problem))
    found, outcome = analyse(
        problem, "kf", background=background, inflation={"multiplicative": 1.1}
    )
    np.testing.assert_allclose(split(found)[0], mean + k @ (problem.observed.value - h @ mean))
    np.testing.assert_allclose(split(found)[1], x, atol=1e-13)
    variance = outcome.fields["analysis_variance", 0].ravel()
    np.testing.assert_allclose(variance, np.diag(b - k @ h @ b))


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("tracer-kf", {"model.shape": [6, 8], "twin.observe_every": 2, "twin.observe_stride": 2}),
        ("lorenz96-standard/ekf", {"twin.observe_every": 2, "twin.observe_stride": 2}),
        ("lorenz96-standard/ekf", {"twin.observation_operator": "square"}),
    ],
)
def test_cycling_against_a_filter_with_a_differenced_jacobian(world, name, changes):
    changes |= {"analysis.model_error": 0.1, "inflation.multiplicative": 1.1}
    replay = Replay(world, name, {**SHORT, **changes, "background.error": 0.5})
    x, p = replay.start, dense_covariance(replay.twin.method.setup, 0, 1)
    eye, error = np.eye(len(x)), replay.twin.settings.observation_error
    for observations in replay.observations():
        ((steps, (columns, value)),) = observations.items()
        p = 1.1**2 * p
        for _ in range(steps):
            m = (replay.step(x[:, None] + 1e-5 * eye) - replay.step(x[:, None] - 1e-5 * eye)) / 2e-5
            x, p = replay.step(x), m @ p @ m.T + 0.1**2 * eye
        h, predicted = eye[columns], x[columns]
        if "twin.observation_operator" in changes:
            h, predicted = h * 2 * x, predicted**2
        k = gain(p, h, error**2 * np.eye(len(h)))
        x, p = x + k @ (value - predicted), p - k @ h @ p
    np.testing.assert_allclose(replay.found, x, atol=1e-7)
    spread = replay.cycling.scores.history["analysis_deviation"][-1]
    assert spread == pytest.approx(np.sqrt(np.diag(p).mean()))


def test_on_a_linear_model_ekf_is_kf(world):
    changes = {**SHORT, "model.shape": [6, 8]}
    kf, ekf = (Replay(world, "tracer-kf", {**changes, "analysis.method": m}) for m in ("kf", "ekf"))
    np.testing.assert_allclose(ekf.found, kf.found, atol=1e-12)


def test_a_window_of_several_observation_times_equals_a_cycle_for_each(world, monkeypatch):
    changes = {**SHORT, "inflation.multiplicative": 1, "background.error": 0.5}
    expected = Replay(world, "lorenz96-standard/ekf", changes).found
    experiment = choose_experiment(world, example("lorenz96-standard/ekf", changes))
    monkeypatch.setattr(kalman.Kalman, "window", property(lambda _: 3, lambda *_: None), False)
    experiment.start()
    Cycling(experiment).run()
    assert experiment.cycles == 2
    np.testing.assert_allclose(experiment.slabs[0].entries[:, 0], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "changes", "lacking", "message"),
    [
        ("ekf", {"analysis.method": "kf"}, None, "needs a linear model. Choose ekf"),
        ("ekf", {"model.size": 5001}, None, "up to 5000 values, and this state has 5001"),
        ("ekf", {"inflation.where": "observed"}, None, "where has no effect with ekf"),
        ("ekf", {}, "tangent", "tangent-linear step.*4denvar"),
        ("bfn", {}, "retreat", "runs the model backward"),
    ],
)
def test_refusals(world, monkeypatch, name, changes, lacking, message):
    if lacking:
        monkeypatch.setattr(Lorenz96, lacking, getattr(Model, lacking))
    with pytest.raises(InputError, match=message):
        cycled(world, example(f"lorenz96-standard/{name}", {**SHORT, **changes}))


def nudged(x, observation, share):
    """Every other point is observed, and the radius is 1.5: a neighbour weighs 5/13."""
    columns, value = observation
    misfit = np.zeros(len(x))
    misfit[columns] = value - x[columns]
    return x + share * (misfit + 5 / 13 * (np.roll(misfit, 1) + np.roll(misfit, -1)))


@pytest.mark.parametrize("iterations", [0, 1, 2])
def test_nudging_forward_and_back(world, iterations):
    changes = {**SHORT, "twin.observe_stride": 2, "localization.radius": 1.5, "analysis.gain": 0.3}
    if iterations:
        changes |= {"analysis.window": 3, "analysis.backward_gain": 0.6}
        changes |= {"analysis.iterations": iterations}
    replay = Replay(world, f"lorenz96-standard/{'bfn' if iterations else 'nudging'}", changes)
    x = replay.start
    for observations in replay.observations():
        for trip in range(iterations + 1):
            for step in sorted(observations, reverse=True) if trip else ():
                x = replay.step(nudged(x, observations[step], 0.6), "retreat")
            for step in sorted(observations):
                x = nudged(replay.step(x), observations[step], 0.3)
    np.testing.assert_allclose(replay.found, x, atol=1e-12)
