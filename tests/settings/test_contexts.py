"""Wherever a key is given, it either changes the results or is refused."""

import pytest

from hpcda.config.method import METHODS
from tests.settings.bases import FILES, INVERSION, REAL, SOURCE, STATIONS, TRACER, TWIN, using
from tests.settings.test_cycling_keys import COPYING
from tests.settings.test_file_keys import PLANE
from tests.settings.test_tune_keys import GRID
from tests.support.effects import Base

#: Observations at 0, 3, 6 and 9 of 12 points, so that subdomains share some.
SPARSE = TRACER.but({"twin.steps": 2, "twin.observe_stride": 3})
#: One key of each kind that only some methods read, each after the keys that it needs.
METHOD_KEYS = [
    *({f"analysis.{key}": 0.1} for key in ("gamma", "scale", "gain", "background_weight")),
    *({f"analysis.{key}": 0.3} for key in ("model_error", "tolerance", "ensemble_weight")),
    {"analysis.rotate": True},
    {"analysis.window": 2},
    {"analysis.iterations": 2},
    {"subdomains.observations": "disjoint"},
    {"localization.radius": 2},
    {"localization.taper": "boxcar"},
    {"localization.vertical_radius": 1},
    {"inflation.multiplicative": 1.3},
    {"twin.observe_stride": 12, "inflation.multiplicative": 1.3, "inflation.where": "observed"},
    *({f"inflation.{key}": 0.5} for key in ("additive", "relax_perturbations", "relax_spread")),
    {"inflation.adaptive": True},
    {"inflation.estimate_model_error": True},
    {"inflation.estimate_observation_error": True},
    {"background.error": 2},
    {"background.length_scale": 2},
    {"background.vertical_length_scale": 1},
    {"uncertainty.iterations": 2},
    {"sensitivity.centre": [3], "sensitivity.radius": 1},
    {"smoother.lag": 1},
    {"quality.outlier_threshold": 0.3},
]

REGIONS = {"file": "maps.nc", "variable": "regions"}
TUNED_FILES = Base("tune", FILES.document, FILES.prepare).but(
    {"observations.withheld": 0.4, "tune": GRID.document["tune"]}
)
#: A base, and changes that would do nothing there. The message must name the last of them.
NEEDLESS = [
    (TWIN, {"output.perturbations": True}),
    (TWIN, {"grid.periodic": ["x"]}),
    (TWIN, {"observations": [{"file": "obs.csv", "variable": "u"}]}),
    (TWIN, {"tune.seeds": 2}),
    (TWIN, {"quality.thinning": 2}),
    (TWIN, {"localization.length_scale": 2}),
    (TWIN, {"localization.taper": "none", "localization.radius": 2}),
    (TWIN, {"inflation.additive_length_scale": 2}),
    (TWIN, {"inflation.adaptive_bounds": [1, 2]}),
    (TWIN, {"inflation.adaptive_drift": 0.1}),
    (TWIN, {"inflation.adaptive": True, "inflation.previous": "inflation.nc"}),
    (TWIN, {"targeting.sites": 2, "targeting.choose": "random", "targeting.lead": 1}),
    (using(TWIN, "mixture"), {"subdomains.size": 12, "analysis.seam_width": 1}),
    (using(TWIN, "oi"), {"background.climatology": 1, "background.error": 1}),
    (using(TWIN, "oi"), {"uncertainty.vectors": 1}),
    (FILES, {"checkpoint.every": 1}),
    (FILES, {"smoother.lag": 1}),
    (FILES, {"output.perturbations": True}),
    (FILES, {"quality.box_levels": 100}),
    (FILES, {"quality.box_seconds": 60}),
    (using(FILES, "kf"), {"analysis.model_error": 1}),
    (using(FILES, "4denvar"), {"analysis.window": 2}),
    (using(FILES, "enoi"), {"analysis.sample_every": 1, "analysis.samples": 4}),
    (using(FILES, "oi"), {"background": {}, "background.climatology": 1}),
    (using(FILES, "cressman"), {"observations.error_length_scale": 100}),
    (REAL, {"observations.level": 500}),
    (REAL, {"observations.units": "degC"}),
    (REAL, {"observations.predicted": True}),
    (REAL, {"grid.vertical": "x"}),
    (SOURCE, {"smoother.lag": 1}),
    (SOURCE, {"targeting.sites": 2}),
    (SOURCE, {"inflation.additive": 0.1}),
    (SOURCE, {"analysis.rotate": True}),
    (SOURCE, {"flux.drift": 0, "flux.drift_correlation": 2}),
    (STATIONS, {"twin.stations": 5, "twin.observe_stride": 2}),
    (INVERSION, {"model.climatology": True}),
    (INVERSION, {"observations.level": 500}),
    (INVERSION, {"cycling.window": "6h"}),
    (using(COPYING, "oi"), {"background": {}, "background.climatology": 1}),
    (using(COPYING, "enoi"), {"analysis.sample_every": 1, "analysis.samples": 4}),
    (PLANE, {"observations.level_units": "km"}),
    (STATIONS, {"flux.region_map": REGIONS, "flux.region_map.units": "kg"}),
    (TUNED_FILES, {"tune.divergence": 2}),
]
#: Changes whose last does nothing at these values. A sweep may pass through them, so they warn.
IDLE = [
    (TWIN, {"inflation.where": "observed"}),
    (TWIN, {"inflation.relax_perturbations": 1, "inflation.relax_spread": 0.5}),
    (TWIN, {"twin.initial_error": 0, "twin.initial_correlation": 2}),
    (TWIN, {"subdomains.size": 12, "subdomains.observations": "disjoint"}),
    (using(TWIN, "hybrid-3dvar"), {"analysis.ensemble_weight": 1, "background.error": 3}),
    (using(TWIN, "mixture"), {"analysis.weight_blend": 0, "analysis.seam_width": 1}),
    (SOURCE, {"twin.source.growth_every": 2}),
    (INVERSION, {"flux.initial_error": 0, "flux.initial_correlation": 5000}),
    (INVERSION, {"quality.thinning": 0, "quality.box_levels": 5}),
    (FILES, {"quality.thinning": 300, "quality.box_seconds": 60}),
    (FILES, {"quality.thinning": 0, "quality.superobservations": 0}),
    (REAL, {"model.estimate.forcing": {"guess": 6, "error": 1}, "model.forcing": 3}),
    (REAL, {"cycling.fields_every": "100d"}),
    (STATIONS.but({"flux": None, "twin.source": None}), {"model.layer_pressure": 100}),
]


@pytest.mark.slow
@pytest.mark.parametrize("method", [name for name in METHODS if name != "exact"])
def test_no_method_ignores_a_key(method):
    base = using(SPARSE, method)
    assert base.run().status == 0, base.run().message
    for changes in METHOD_KEYS:
        after = base.but(changes).run()
        before = base.but(dict(list(changes.items())[:-1])).run()
        assert after.status == 2 or (after.status == 0 and before.differs(after)), changes


@pytest.mark.parametrize(("base", "changes"), NEEDLESS, ids=[[*each][-1] for _, each in NEEDLESS])
def test_a_needless_key_is_refused_by_name(base, changes):
    result, (section, *key) = base.but(changes).run(), [*changes][-1].split(".")
    assert result.status == 2
    assert f"[{section}]" in result.message or key[-1] in result.message, result.message


@pytest.mark.parametrize(("base", "changes"), IDLE, ids=[[*each][-1] for _, each in IDLE])
def test_a_key_that_a_value_leaves_idle_is_named(base, changes):
    result, key = base.but(changes).run(), [*changes][-1]
    assert result.status == 0
    assert key in result.message or f"[{key.split('.')[0]}]" in result.message, result.message
