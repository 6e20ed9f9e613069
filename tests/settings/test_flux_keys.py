"""The keys of flux inversions."""

import numpy as np
import pytest

from tests.settings.bases import INVERSION, SOURCE, STATIONS
from tests.support.effects import Effect, gives, lowers, moves, raises, rows, writes

TRUE, PRIOR, SPREAD = (f"fluxes.nc:{name}" for name in ("true_flux", "prior_flux", "prior_spread"))
POSTERIOR, TOTAL_SPREAD = "fluxes.nc:posterior_flux", "totals.all.prior_spread"
GROWING = SOURCE.but({"twin.source.growth": 2, "twin.source.growth_every": 2})
ONE_WINDOW = INVERSION.but({"flux.windows": 1})
LOOSE = STATIONS.but({"flux.inventory.error": 3})
INVENTORY = STATIONS.document["flux"]["inventory"][0]
MAPS = STATIONS.but({"flux.inventory.file": "maps.nc"})
SECTORS = MAPS.but({"flux.inventory.variable": "sectors", "flux.inventory.select": {"sector": 0}})
REGIONS = {"file": "maps.nc", "variable": "regions"}

TABLES = {
    "[flux]": [
        Effect(SOURCE, "flux.window", 1, gives("cycles", 4)),
        Effect(SOURCE, "flux.lag", 2, lowers("fluxes.nc:posterior_spread")),
    ],
    "[flux] on a line or a plane": [
        Effect(SOURCE, "flux.prior", "zero", lowers(PRIOR)),
        Effect(SOURCE, "flux.error", 0.5, raises(SPREAD)),
        Effect(SOURCE, "flux.drift", 0.5, raises(SPREAD)),
        Effect(SOURCE, "flux.drift_correlation", 3, moves(POSTERIOR)),
    ],
    "[twin] with [flux] on a line or a plane": [
        Effect(
            SOURCE, "twin.source", {"interval": [0, 1], "strength": 1}, gives(TRUE, 1.0, np.min)
        ),
    ],
    "[twin.source] on a line or a plane": [
        Effect(SOURCE, "twin.source.interval", [0, 0.5], gives(TRUE, 2 * 7, np.count_nonzero)),
        Effect(SOURCE, "twin.source.strength", 2, gives(TRUE, 2.0, np.max)),
        Effect(GROWING, "twin.source.growth", 3, gives(TRUE, 1.5, np.max)),
        Effect(GROWING, "twin.source.growth_every", 4, gives(TRUE, 0.5, np.max)),
    ],
    "[twin] with [flux] on the sphere": [
        Effect(STATIONS, "twin.source", {"factors": {"all": 2}}, raises("totals.all.truth")),
        Effect(STATIONS, "twin.stations", 5, gives("observations.used", 4 * 5)),
    ],
    "[twin.source] on the sphere": [
        Effect(STATIONS, "twin.source.factors", {"west": 0.5}, lowers("totals.west.truth")),
    ],
    "[flux] on real observations": [
        Effect(INVERSION, "flux.windows", 1, gives("observations.used", 4)),
        Effect(ONE_WINDOW, "flux.initial_error", 1, raises("spread_forecast")),
        Effect(ONE_WINDOW, "flux.initial_correlation", 5000, moves(POSTERIOR)),
    ],
    "[flux] on the sphere": [
        Effect(
            STATIONS,
            "flux.inventory",
            [INVENTORY, {**INVENTORY, "name": "again"}],
            raises("totals.all.prior"),
        ),
        Effect(
            STATIONS,
            "flux.regions",
            {"west": [0, 90, 180, 0], "east": [0, 90, 0, 180]},
            writes("totals.east.prior"),
        ),
        Effect(STATIONS, "flux.region_map", REGIONS, writes("totals.7.prior")),
    ],
    "[[flux.inventory]]": [
        Effect(STATIONS, "flux.inventory.name", "bogs", gives("fluxes.nc:category_name", ["bogs"])),
        Effect(
            STATIONS.but({"flux.inventory.error": 1e-11}),
            "flux.inventory.unknown",
            "additive",
            raises(SPREAD),
        ),
        Effect(LOOSE, "flux.inventory.positive", True, raises(POSTERIOR, np.min)),
        Effect(STATIONS, "flux.inventory.error", 3, raises(SPREAD)),
        Effect(STATIONS, "flux.inventory.correlation_length", 8000, raises(TOTAL_SPREAD)),
        Effect(STATIONS, "flux.inventory.correlation_days", 100, lowers(SPREAD)),
    ],
    "{ file = ..., variable = ... }, a field on latitude and longitude": [
        Effect(STATIONS, "flux.inventory.file", "maps.nc", raises(PRIOR)),
        Effect(MAPS, "flux.inventory.variable", "weak", lowers(PRIOR)),
        Effect(STATIONS, "flux.inventory.units", "g m-2 s-1", lowers(PRIOR)),
        Effect(SECTORS, "flux.inventory.select", {"sector": 1}, raises(PRIOR)),
    ],
}


@pytest.mark.parametrize("effect", rows(TABLES), ids=str)
def test_the_key_has_its_effect(effect):
    effect.check()
