"""The four-dimensional methods against dense smoothers, and their scores."""

import re

import numpy as np
import pytest

from hpcda.analysis.background import dense_covariance
from hpcda.commands.run import choose_experiment
from hpcda.config.document import Config
from hpcda.errors import InputError
from hpcda.examples import examples
from hpcda.experiment.cycling import Cycling
from hpcda.grids import lattice
from hpcda.grids.slab import Slab
from hpcda.models.lorenz96 import Lorenz96
from hpcda.models.protocol import Model
from tests.support.cases import cycled, example, scores
from tests.support.commands import on_ranks
from tests.support.dense import gain

STEPS, SIZE = 4, 48
TRACER = {
    "model.shape": [6, 8],
    "twin.steps": STEPS,
    "twin.discard": 0,
    "twin.observe_every": 2,
    "twin.observe_stride": 2,
    "analysis.window": STEPS,
    "analysis.tolerance": 1e-12,
    "background.length_scale": 1,
    "subdomains.size": 3,
}
ENSEMBLE = {"ensemble.size": 6, "localization.radius": 7.3, "inflation.multiplicative": 1.1}
STANDARD = "lorenz96-standard/"


def tracer(method, changes):
    return example("tracer-4dvar", {**TRACER, "analysis.method": method, **changes})


class Dense:
    """One window of the tracer as matrices, on the vector (x₀, f₁, ..., fₙ)."""

    def __init__(self, world, method, changes):
        done = cycled(world, tracer(method, changes))
        self.found, self.outcome = done.experiment.slabs[0].entries.mean(axis=1), done.outcome
        twin = choose_experiment(world, tracer(method, changes))
        twin.start()
        self.twin, self.members = twin, twin.slabs[0].entries.copy()
        slab = Slab(twin.layout, np.eye(SIZE).reshape(6, 8, 1, SIZE))
        twin.model.advance([slab], 0, 1)
        self.step, picks = slab.entries, np.split(np.eye(SIZE * (STEPS + 1)), STEPS + 1)
        self.states = [picks[0]]
        for pick in picks[1:]:
            self.states.append(self.step @ self.states[-1] + pick)
        operators = (batch := twin.window(0).observations).operators
        self.h = np.vstack([self.states[p.step][p.samplers[0].entries[:, 0]] for p in operators])
        self.y = np.concatenate([batch.value[p.index] for p in operators])

    def solve(self, b, q=None):
        """The analysis at the window's end, the gain, and the posterior covariance."""
        prior = np.kron(np.eye(STEPS + 1), 0 * b if q is None else q)
        prior[:SIZE, :SIZE] = b
        k = gain(prior, self.h, 0.5**2 * np.eye(len(self.y)))
        start = self.states[0].T @ self.members.mean(axis=1)
        end = self.states[-1] @ (start + k @ (self.y - self.h @ start))
        return end, k, prior - k @ self.h @ prior

    def static(self):
        return dense_covariance(self.twin.method.setup, 0, 1)

    def correlation(self, scale):
        return lattice.correlation(self.twin.model.grid.metric, scale, self.twin.layout.positions)


@pytest.mark.parametrize("method", ["4dvar", "4dvar-weak"])
def test_4dvar_is_the_kalman_smoother_with_its_variance_and_sensitivity(world, method):
    changes = {
        "uncertainty.iterations": 24,
        "sensitivity.centre": [2, 3],
        "sensitivity.radius": 1,
        "sensitivity.lead": 2,
    }
    if weak := method == "4dvar-weak":
        changes |= {"analysis.model_error": 0.3, "analysis.model_error_length_scale": 0.8}
    dense = Dense(world, method, changes)
    end, k, posterior = dense.solve(dense.static(), 0.3**2 * dense.correlation(0.8) * weak)
    np.testing.assert_allclose(dense.found, end, atol=1e-9)
    fields = {name: field[..., 0] for (name, _), field in dense.outcome.fields.items()}
    parts = {"variance": posterior, "variance_observations": 0.5**2 * k @ k.T}
    for name, covariance in parts.items():
        variance = np.diag(covariance).reshape(-1, 6, 8)
        np.testing.assert_allclose(fields[f"analysis_{name}"], variance[0], atol=1e-9)
        if weak:
            np.testing.assert_allclose(fields[f"forcing_{name}"], variance[1:].mean(axis=0))
    mean = np.isin(np.arange(SIZE), [11, 18, 19, 20, 27]) / 5
    expected = mean @ dense.step @ dense.step @ dense.states[-1] @ k
    found = [fields[f"sensitivity_step_{step}"][::2, ::2] for step in (2, 4)]
    np.testing.assert_allclose(np.ravel(found), expected, atol=1e-9)


def test_hybrid_4dvar_blends_the_covariances_at_the_start(world):
    dense = Dense(world, "hybrid-4dvar", {**ENSEMBLE, "analysis.ensemble_weight": 0.6})
    members = 1.1**2 * np.cov(dense.members) * dense.correlation(2)
    end, _, _ = dense.solve(0.4 * dense.static() + 0.6 * members)
    np.testing.assert_allclose(dense.found, end, atol=1e-9)


def test_4denvar_without_localization_is_the_ensemble_smoother(world):
    changes = {"ensemble.size": 6, "localization.taper": "none", "background.length_scale": None}
    dense = Dense(world, "4denvar", changes)
    np.testing.assert_allclose(dense.found, dense.solve(np.cov(dense.members))[0], atol=1e-9)


def test_a_model_without_an_adjoint_is_told_of_4denvar(world, monkeypatch):
    monkeypatch.setattr(Lorenz96, "adjoint", Model.adjoint)
    for method in ("4dvar", "4dvar-weak", "hybrid-4dvar"):
        with pytest.raises(InputError, match="Choose 4denvar"):
            scores(world, STANDARD + method)


def test_the_summary_counts_the_analyses_that_did_not_converge(world, caplog):
    changes = {"twin.steps": 48, "twin.discard": 0, "analysis.outer_loops": 1}
    assert scores(world, STANDARD + "4dvar", changes)["not_converged"] == 3
    assert caplog.text.count("did not converge in cycle 1") == 1


def short_runs(world):
    ring = {"twin.steps": 8, "twin.discard": 0, "analysis.window": 4, "subdomains.size": 7}
    ring |= {"twin.spin_up": 50, "analysis.iterations": 4, "quality.outlier_threshold": 1.5}
    weak = {"analysis.model_error": 0.3, "analysis.model_error_length_scale": 1}
    results = []
    for config in (
        example(STANDARD + "4dvar", {**ring, "twin.observation_operator": "square"}),
        tracer("4dvar-weak", {**weak, "analysis.iterations": 4}),
        tracer("hybrid-4dvar", {**ENSEMBLE, "analysis.iterations": 4}),
    ):
        done = cycled(world, config)
        slab = done.experiment.slabs[0]
        results.append((slab.layout.decomposition.box.slices, slab.values, done.scores.summary()))
    return results


def test_ranks_change_no_bit_of_a_run(world):
    alone = short_runs(world)
    assert alone[0][2]["observations"]["rejected"]
    for results in on_ranks(3, short_runs):
        for (box, values, summary), (_, whole, expected) in zip(results, alone, strict=True):
            np.testing.assert_array_equal(values, whole[box])
            assert summary["cost_final"] == expected["cost_final"]


def test_4dvar_on_lorenz63_beats_the_observations(world):
    document = {
        "model": {"name": "lorenz63"},
        "twin": {"steps": 400, "initial_error": 1, "observe_every": 5, "observation_error": 1},
        "ensemble": {"size": 1},
        "analysis": {"method": "4dvar", "window": 25},
        "background": {"climatology": 0.005},
    }
    summary = cycled(world, Config(example("tracer").path, document)).scores.summary()
    assert summary["rmse_analysis"] < 0.5 and not summary["not_converged"]


@pytest.mark.slow
def test_4dvar_estimates_the_flux(world, cases):
    config = Config.load(world, cases / "flux_1d.toml", ["analysis.method=4dvar"])
    experiment = choose_experiment(world, config)
    experiment.start()
    cycling = Cycling(experiment)
    cycling.run()
    assert cycling.summary()["rmse_flux"] < 0.002  # the LETKF's, with 100 members
    assert "spread_flux" not in cycling.summary()
    assert np.isnan(experiment.fields["posterior 0", 0][..., 1]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "listed"),
    [
        ("tracer-4dvar", np.inf),
        (STANDARD + "3dvar", 0.41),
        (STANDARD + "4denvar", np.inf),
        (STANDARD + "oi", 0.95),
        (STANDARD + "4dvar", 0.37),
        (STANDARD + "4dvar-weak", np.inf),
        (STANDARD + "hybrid-3dvar", np.inf),
        (STANDARD + "hybrid-4dvar", np.inf),
    ],
)
def test_examples_meet_their_scores_and_those_that_dapper_lists(world, name, listed):
    expected = float(re.search(r"Expected analysis error: (\S+)", examples()[name])[1])
    summary = scores(world, name)
    assert summary["rmse_analysis"] == pytest.approx(expected, rel=0.05)
    assert summary["rmse_analysis"] < 1.05 * listed and not summary["not_converged"]
