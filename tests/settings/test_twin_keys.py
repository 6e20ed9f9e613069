"""The keys of twin experiments and of their models."""

import numpy as np
import pytest

from tests.settings.bases import TRACER, TWIN
from tests.support.effects import Effect, gives, lowers, moves, raises, rows, writes

TRUTH, USED = "final.nc:truth", "observations.used"
L63 = TWIN.but({"model": {"name": "lorenz63"}, "localization": {"taper": "none"}})
ESTIMATING = TWIN.but({"model.estimate.forcing": {"guess": 6.0, "error": 1.0}})
TARGETED = TWIN.but({"targeting.sites": 2})
AIMED = TARGETED.but({"targeting.centre": [3], "targeting.radius": 1})
SMOOTHED = TWIN.but({"smoother.lag": 1})
CHECKPOINTED = TWIN.but({"checkpoint.every": 4})

TABLES = {
    "": [Effect(TWIN, "seed", 1, moves("final.nc:state"))],
    "[model]": [Effect(TWIN, "model.name", "lorenz63", moves(TRUTH), {"model.size": None})],
    '[model] with name = "lorenz96"': [
        Effect(TWIN, "model.size", 8, gives(TRUTH, 8, np.size)),
        Effect(TWIN, "model.forcing", 0.5, lowers(TRUTH, np.std)),
        Effect(TWIN, "model.dt", 0.01, moves(TRUTH)),
    ],
    '[model] with name = "lorenz63"': [
        Effect(L63, "model.initial_state", [0, 0, 0], gives(TRUTH, [0.0] * 3)),
        Effect(L63, "model.sigma", 0, gives(TRUTH, 8.0, lambda truth: truth[0])),
        Effect(L63, "model.rho", 0.5, lowers(TRUTH, np.linalg.norm)),
        Effect(L63, "model.beta", 1, moves(TRUTH)),
        Effect(L63, "model.dt", 0.005, moves(TRUTH)),
    ],
    '[model] with name = "advection"': [
        Effect(TRACER, "model.shape", [8], gives(TRUTH, 8, np.size)),
        Effect(TRACER, "model.length", [2], moves(TRUTH)),
        Effect(TRACER, "model.velocity", [-0.7], moves(TRUTH)),
        Effect(TRACER, "model.diffusivity", 0.01, lowers(TRUTH, np.std)),
        Effect(TRACER, "model.dt", 0.02, moves(TRUTH)),
        Effect(TRACER, "model.interpolation", "linear", lowers(TRUTH, np.std)),
        Effect(TRACER, "model.initial_state", "zero", gives(TRUTH, np.zeros(12))),
    ],
    "[model.estimate.NAME]": [
        Effect(ESTIMATING, "model.estimate.forcing.guess", 10, raises("parameters.forcing.mean")),
        Effect(ESTIMATING, "model.estimate.forcing.error", 2, raises("parameters.forcing.spread")),
        Effect(
            ESTIMATING,
            "model.estimate.forcing.least_error",
            1,
            gives("parameters.forcing.spread", 1.0),
        ),
    ],
    "[twin]": [
        Effect(TWIN, "twin.spin_up", 0, lowers(TRUTH, np.std)),
        Effect(TWIN, "twin.steps", 3, gives("cycles", 3)),
        Effect(TWIN, "twin.discard", 2, lowers("spread_forecast")),
        Effect(TWIN, "twin.initial_error", 0.1, lowers("rmse_forecast")),
        Effect(TWIN, "twin.initial_correlation", 2, moves("rmse_forecast")),
        Effect(TWIN, "twin.truth_noise", 1, raises("rmse_forecast")),
        Effect(TWIN, "twin.observe_every", 2, gives(USED, 2 * 12)),
        Effect(TWIN, "twin.observe_stride", 3, gives(USED, 4 * 4)),
        Effect(TWIN, "twin.observation_error", 2, raises("spread_analysis")),
        Effect(TWIN, "twin.observation_operator", "square", raises("innovation_expected")),
    ],
    "[ensemble] in a twin experiment": [
        Effect(TWIN, "ensemble.size", 4, gives("final.nc:state", (4, 12), np.shape)),
    ],
    "[quality]": [Effect(TWIN, "quality.outlier_threshold", 1, lowers(USED))],
    "[smoother]": [Effect(SMOOTHED, "smoother.lag", 2, moves("rmse_smoother"))],
    "[checkpoint]": [
        Effect(
            CHECKPOINTED, "checkpoint.every", 3, writes("checkpoints/cycle-00000003/manifest.json")
        ),
    ],
    "[targeting]": [
        Effect(TARGETED, "targeting.sites", 3, gives(USED, 4 * 3)),
        Effect(TARGETED, "targeting.choose", "random", raises("spread_analysis")),
        Effect(TARGETED, "targeting.lead", 8, moves("final.nc:state")),
        Effect(AIMED, "targeting.centre", [9], moves("final.nc:state")),
        Effect(AIMED, "targeting.radius", 5, moves("final.nc:state")),
    ],
}


@pytest.mark.parametrize("effect", rows(TABLES), ids=str)
def test_the_key_has_its_effect(effect):
    effect.check()
