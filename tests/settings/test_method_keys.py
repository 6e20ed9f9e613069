"""The keys of the analysis methods."""

import numpy as np
import pytest

from tests.settings.bases import FILES, TRACER, TWIN, using
from tests.support.effects import Effect, gives, lowers, moves, raises, rows, writes

STATE, SPREAD, INCREMENT = "final.nc:state", "spread_analysis", "analysis.nc:t_increment"
#: One analysis, so that a direction follows from the equations.
ONCE = TWIN.but({"twin.steps": 1})
MIXTURE, CRESSMAN, NUDGING = (using(ONCE, name) for name in ("mixture", "cressman", "nudging"))
ENOI, KF = using(ONCE, "enoi"), using(TRACER, "kf")
SAMPLED = ENOI.but({"analysis.samples": 4, "analysis.sample_every": 5})
BFN, VAR3, VAR4, WEAK = (using(TWIN, name) for name in ("bfn", "3dvar", "4dvar", "4dvar-weak"))
HYBRID, OI = using(ONCE, "hybrid-3dvar"), using(FILES, "oi")
GAUSSIAN = ONCE.but({"localization": {"taper": "gaussian", "length_scale": 1}})
ADDITIVE, ADAPTIVE = ONCE.but({"inflation.additive": 0.5}), TWIN.but({"inflation.adaptive": True})
SPARSE = ONCE.but({"twin.observe_stride": 12, "inflation.multiplicative": 1.5})
CLIMATE = using(TRACER, "3dvar").but({"twin.steps": 1, "background": {"climatology": 1}})
LANCZOS = VAR3.but({"uncertainty.iterations": 2})
SENSITIVE = VAR3.but({"sensitivity": {"centre": [3], "radius": 1}})


def size(values):
    return np.abs(values).mean()


TABLES = {
    "[analysis]": [
        Effect(ONCE, "analysis.method", "enkf", moves(STATE)),
        Effect(MIXTURE, "analysis.gamma", 0.3, moves(STATE)),
        Effect(MIXTURE, "analysis.weight_blend", 1, lowers("history.nc:effective_sample_size")),
        Effect(MIXTURE, "analysis.seam_width", 1, moves(STATE)),
        Effect(ONCE, "analysis.rotate", True, moves(STATE)),
        Effect(ENOI, "analysis.scale", 0.01, raises("rmse_analysis")),
        Effect(SAMPLED, "analysis.samples", 8, moves(STATE)),
        Effect(SAMPLED, "analysis.sample_every", 2, moves(STATE)),
        Effect(KF, "analysis.model_error", 0.5, raises("diagnostics.nc:analysis_variance")),
        Effect(CRESSMAN, "analysis.background_weight", 100, raises("rmse_analysis")),
        Effect(CRESSMAN, "analysis.passes", [1], raises("rmse_analysis")),
        Effect(using(ONCE, "polynomial"), "analysis.degree", 0, raises("rmse_analysis")),
        Effect(NUDGING, "analysis.gain", 0.01, raises("rmse_analysis")),
        Effect(BFN, "analysis.backward_gain", 0.1, moves(STATE)),
        Effect(BFN, "analysis.window", 2, gives("cycles", 2)),
        Effect(BFN, "analysis.iterations", 2, moves(STATE)),
        Effect(VAR3, "analysis.iterations", 1, lowers("history.nc:iterations")),
        Effect(VAR3, "analysis.tolerance", 0.1, lowers("history.nc:iterations")),
        Effect(VAR4, "analysis.outer_loops", 1, lowers("history.nc:iterations")),
        Effect(VAR4, "analysis.window", 2, gives("cycles", 2)),
        Effect(WEAK, "analysis.model_error", 1, moves(STATE)),
        Effect(WEAK, "analysis.model_error_length_scale", 2, moves(STATE)),
        Effect(HYBRID, "analysis.ensemble_weight", 0.9, moves(STATE)),
    ],
    "[subdomains]": [
        Effect(MIXTURE, "subdomains.size", 6, moves(STATE)),
        Effect(ONCE, "subdomains.observations", "disjoint", lowers("local_observations")),
    ],
    "[localization]": [
        Effect(ONCE, "localization.taper", "boxcar", lowers(SPREAD)),
        Effect(ONCE, "localization.radius", 1, gives("local_observations", 12)),
        Effect(GAUSSIAN, "localization.length_scale", 2, lowers(SPREAD)),
        Effect(FILES, "localization.vertical_radius", 200, raises("analysis.nc:t_spread")),
        Effect(CRESSMAN, "localization.radius", 2, moves(STATE)),
    ],
    "[inflation]": [
        Effect(ONCE, "inflation.multiplicative", 1.5, raises(SPREAD)),
        Effect(ONCE, "inflation.additive", 3, raises(SPREAD)),
        Effect(ADDITIVE, "inflation.additive_length_scale", 2, moves(STATE)),
        Effect(ONCE, "inflation.relax_perturbations", 0.5, raises(SPREAD)),
        Effect(ONCE, "inflation.relax_spread", 0.5, raises(SPREAD)),
        Effect(SPARSE, "inflation.where", "observed", lowers(SPREAD)),
        Effect(TWIN, "inflation.adaptive", True, raises(SPREAD)),
        Effect(ADAPTIVE, "inflation.adaptive_bounds", [1, 1.001], lowers("inflation")),
        Effect(ADAPTIVE, "inflation.adaptive_drift", 0.5, moves("inflation")),
        Effect(TWIN, "inflation.estimate_model_error", True, writes("model_error")),
        Effect(
            ONCE, "inflation.estimate_observation_error", True, writes("observation_error_estimate")
        ),
    ],
    "[background]": [
        Effect(OI, "background.error", 0.1, lowers(INCREMENT, size)),
        Effect(OI, "background.length_scale", 20, lowers(INCREMENT, size)),
        Effect(OI, "background.vertical_length_scale", 300, moves(INCREMENT)),
        Effect(CLIMATE, "background.climatology", 0.01, moves(STATE)),
    ],
    "[uncertainty]": [
        Effect(LANCZOS, "uncertainty.iterations", 6, lowers("diagnostics.nc:analysis_variance")),
        Effect(LANCZOS, "uncertainty.vectors", 1, writes("diagnostics.nc:singular_vector_1")),
    ],
    "[sensitivity]": [
        Effect(SENSITIVE, "sensitivity.centre", [9], moves("diagnostics.nc:sensitivity")),
        Effect(SENSITIVE, "sensitivity.radius", 3, moves("diagnostics.nc:sensitivity")),
        Effect(SENSITIVE, "sensitivity.lead", 2, moves("diagnostics.nc:sensitivity")),
    ],
    "[output]": [
        Effect(
            using(FILES, "enkf"),
            "output.perturbations",
            True,
            writes("observations.nc:perturbation"),
        ),
    ],
}


@pytest.mark.parametrize("effect", rows(TABLES), ids=str)
def test_the_key_has_its_effect(effect):
    effect.check()
