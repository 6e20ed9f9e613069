"""The keys of the models that carry a gas over the sphere."""

import numpy as np
import pytest

from tests.settings.bases import INVERSION, globe
from tests.support.effects import Base, Effect, cures, fails, gives, lowers, moves, raises, rows
from tests.support.inversions import write_map
from tests.support.towers import add

PRIOR, USED = "observations.nc:prior_mean", "observations.used"
HOURS = np.array([6, 12, 18, 24])
STILL = """
class Still:
    def forecast(self, fields, start, end, member):
        return {"gas": fields["gas"] + 1e-4 * fields["flux"] * (end - start).total_seconds()}
"""


def atmosphere(folder):
    """Also a gale, last year's winds, footprints, and programs that move no air."""
    globe(folder)
    coarse = {"lat": np.arange(-75.0, 90, 30), "lon": np.arange(-165.0, 180, 30)}
    write_map(folder / "gale.nc", "wind", 30.0, "m/s")
    for name in "uv":
        write_map(folder / f"old_{name}.nc", name, 5.0, "m/s", np.arange(-365.0, 0, 73))
    for name, size in (("weak", 0.001), ("strong", 0.01)):
        write_map(folder / f"{name}.nc", "fp", size, "ppm/(umol m-2 s-1)", HOURS / 24, **coarse)
    write_map(folder / "air.nc", "unused", 0.0, "1", **coarse)
    add(folder / "air.nc", "level", ["level"], [1000, 100], units="hPa")
    gas = np.full((2, 6, 12), 1e-6)
    add(folder / "air.nc", "gas", ["level", "lat", "lon"], gas, units="kg kg-1")
    (folder / "still_air.py").write_text(STILL)
    for name, text in (("still", 'sleep "${3:-0}"; cp "$1" "$2"'), ("broken", "exit 3")):
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)


TRANSPORT = Base("run", INVERSION.document, atmosphere).but({"flux.windows": 1})
WINDLESS = TRANSPORT.but({"model.u": None, "model.v": None})
PROGRAM = WINDLESS.but({"model.name": "external-transport", "model.program": "still"})
FOOTPRINTS = WINDLESS.but(
    {"model.name": "footprints", "model.footprints": [{"file": "weak.nc", "variable": "fp"}]}
)
OWN = {"model.name": "user-transport", "model.initial": "air.nc", "model.variable": "gas"}
OWN |= {"model.forecast": "still_air:Still", "model.background": None, "observations.level": 500}
OWN |= {"observations.error": 1000}
GALE = {"file": "gale.nc", "variable": "wind"}


def shared(base):
    """The keys that all of them have. A heavier gas has fewer moles in the same flux."""
    return [
        Effect(base, "model.species", "co2", lowers(PRIOR), {"observations.variable": "co2"}),
        Effect(base, "model.molar_mass", 100, lowers(PRIOR)),
        Effect(base, "model.units", "ppm", lowers(PRIOR)),
        Effect(base, "model.start", "2020-01-01T06:00", raises("observations.nc:time")),
        Effect(base, "model.dt", 43200, gives(USED, 8)),
        Effect(base, "model.resolution", [30, 60], gives("final.nc:longitude", 6, len)),
        Effect(base, "model.region", [0, 90, -180, 180], gives("final.nc:latitude", 3, len)),
        Effect(base, "model.background", 1700, lowers(PRIOR)),
    ]


TABLES = {
    '[model] with name = "user-transport"': shared(WINDLESS.but(OWN))[:-1],
    '[model] with name = "transport"': [
        *shared(TRANSPORT),
        Effect(TRANSPORT, "model.layer_pressure", 100, raises(PRIOR)),
        Effect(TRANSPORT, "model.u", GALE, moves(PRIOR)),
        Effect(TRANSPORT, "model.v", GALE, moves(PRIOR)),
        Effect(
            TRANSPORT.but({"model.u.file": "old_u.nc", "model.v.file": "old_v.nc"}),
            "model.climatology",
            True,
            cures("climatology"),
        ),
        Effect(TRANSPORT, "model.diffusivity", 1e7, lowers("spread_forecast")),
        Effect(TRANSPORT, "model.lifetime", 1, lowers(PRIOR)),
    ],
    '[model] with name = "footprints"': [
        *shared(FOOTPRINTS),
        Effect(
            FOOTPRINTS, "model.footprints", [{"file": "strong.nc", "variable": "fp"}], raises(PRIOR)
        ),
    ],
    '[model] with name = "external-transport"': [
        *shared(PROGRAM),
        Effect(PROGRAM, "model.layer_pressure", 100, raises(PRIOR)),
        Effect(PROGRAM, "model.program", "broken", fails("status 3", status=1)),
        Effect(PROGRAM, "model.arguments", ["{output}", "{input}"], fails("status 1", status=1)),
        Effect(
            PROGRAM,
            "model.time_limit",
            0.05,
            fails("time_limit", status=1),
            {"model.arguments": ["{input}", "{output}", "60"]},
        ),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("effect", rows(TABLES), ids=str)
def test_the_key_has_its_effect(effect):
    effect.check()
