"""Inversions through a user's three-dimensional model: that of examples/satellite."""

import contextlib
import runpy
import shutil
import sys
import tomllib

import netCDF4
import numpy as np
import pytest

from hpcda.config.document import Config
from hpcda.errors import InputError, RunError
from tests.support.commands import ROOT, on_ranks
from tests.support.inversions import invert, read
from tests.support.towers import add

EXAMPLE = ROOT / "examples/satellite"
SHORT = {"flux.window": 2, "flux.windows": 2, "ensemble.size": 6}
#: The example's model on hybrid levels that count from the top, with the north first, a mass
#: fraction, and a surface pressure that falls by 20 hPa a day.
HYBRID = """
from pathlib import Path
from runpy import run_path

Layers = run_path(str(Path(__file__).with_name("layers.py")))["Layers"]

class Hybrid:
    def forecast(self, fields, start, end, member):
        seconds, scale = (end - start).total_seconds(), 1e9 * 28.9647 / 16.043
        ch4 = Layers().advance(scale * fields["CH4"][0, ::-1, ::-1], fields["flux"][::-1], seconds)
        days = fields["age"] + seconds / 86400
        return {"CH4": ch4[None, ::-1, ::-1] / scale, "ps": 1e5 - 2000 * days, "age": days}
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    runpy.run_path("make_inputs.py")
    yield tmp_path
    del sys.modules["layers"]


def inverted(world, folder, out, changes=None, case="satellite", resume=False):
    document = tomllib.loads((folder / f"{case}.toml").read_text())
    if "model.command" in (changes or {}):
        del document["model"]["forecast"]
    with contextlib.chdir(folder):
        return invert(world, Config(folder / "case.toml", document, changes), folder / out, resume)


@pytest.mark.shows("model.initial")
@pytest.mark.shows("model.forecast")
@pytest.mark.slow
def test_levels_find_the_sources_that_one_layer_misses(world, folder):
    own, flat = (
        inverted(world, folder, c, {"ensemble.size": 60}, c)["totals"]
        for c in ("satellite", "one_layer")
    )
    for name, factor in {"asia": 1.5, "america": 0.7}.items():
        truth = factor * own[name]["prior"]
        assert (
            abs(own[name]["posterior"] - truth) < 2 * own[name]["posterior_spread"] < 0.15 * truth
        )
        assert flat[name]["posterior"] < 0.6 * truth


def test_any_ranks_and_a_resumed_run_give_the_same_bits(world, folder):
    changes = SHORT | {
        "subdomains.size": 2,
        "checkpoint.every": 1,
        "localization.taper": "gaspari-cohn",
        "localization.radius": 6000,
    }
    changes |= {"observations.0.bias": "type", "flux.inventory.0.positive": True}
    inverted(world, folder, "one", changes)
    inverted(world, folder, "three", changes | {"flux.windows": 1})
    on_ranks(3, inverted, folder, "three", changes, "satellite", True)
    for name in ("fluxes.nc", "observations.nc", "concentration.nc"):
        np.testing.assert_equal(*(read(folder / run / name) for run in ("one", "three")))


@pytest.mark.shows("model.command", where="user-transport")
def test_a_program_gives_what_the_class_does(world, folder):
    changes = {"flux.window": 1, "flux.windows": 1, "ensemble.size": 2}
    inverted(world, folder, "class", changes)
    command = [sys.executable, "layers.py", "{input}", "{output}", "{seconds}"]
    inverted(world, folder, "program", changes | {"model.command": command})
    np.testing.assert_equal(*(read(folder / run / "fluxes.nc") for run in ("class", "program")))
    assert not list(folder.glob("hpcda-transport-*"))


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("exit 3", "member 0, from 2020-01-01T00:00:00 to .* exited with status 3"),
        ("head -c 300 $0 > $1", "left no whole netCDF file"),
        ("cp ${{0%/*}}/../maps.nc $1", "wrote no ch4 of the shape"),
        pytest.param(
            "sleep 9",
            "passed model.time_limit",
            marks=pytest.mark.shows("model.time_limit", where="user-transport"),
        ),
    ],
)
def test_a_program_that_fails_is_named(world, folder, script, message):
    changes = {"model.command": ["sh", "-c", script, "{input}", "{output}"], "model.time_limit": 2}
    with pytest.raises(RunError, match=f"{message}.* its log are in"):
        inverted(world, folder, "out", SHORT | changes)


@pytest.mark.shows("model.variable")
@pytest.mark.shows("model.carried")
def test_aircraft_follow_the_moving_levels_of_a_model_with_its_own_habits(world, folder):
    from layers import LATITUDES, LONGITUDES, PRESSURES, Layers

    first, plane = read(folder / "initial.nc")["ch4"], ["time", "lat", "lon"]
    netCDF4.Dataset(path := folder / "hybrid.nc", "w").close()
    add(path, "time", ["time"], [0], units="days since 2020-01-01")
    add(path, "lat", ["lat"], LATITUDES[::-1], units="degrees_north")
    add(path, "lon", ["lon"], LONGITUDES, units="degrees_east")
    about = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "formula_terms": "ap: ap b: b ps: ps",
    }
    add(path, "lev", ["lev"], np.arange(6), **about)
    add(path, "ap", ["lev"], np.zeros(6), units="Pa")
    add(path, "b", ["lev"], PRESSURES[::-1] / 1000)
    add(path, "ps", plane, np.full((1, 6, 18), 1e5), units="Pa")
    add(path, "age", plane, np.zeros((1, 6, 18)))
    add(
        path,
        "CH4",
        ["time", "lev", "lat", "lon"],
        first[None, ::-1, ::-1] * 1e-9 * 16.043 / 28.9647,
        units="kg kg-1",
    )
    (folder / "hybrid.py").write_text(HYBRID)
    rows = [
        f"2020-01-0{1 + day},45,90,{PRESSURES[n] * (1 - 0.02 * day)},1.9"
        for day, n in ((1, 4), (2, 1))
    ]
    (folder / "flights.csv").write_text(
        "\n".join(["time,lat,lon,pressure (hPa),value (ppm)", *rows])
    )
    changes = {
        "model.forecast": "hybrid:Hybrid",
        "model.initial": "hybrid.nc",
        "model.variable": "CH4",
        "model.carried": ["age"],
    }
    changes |= {"observations.0.file": "flights.csv", "observations.0.error": 5, "flux.windows": 1}
    inverted(world, folder, "out", SHORT | changes)
    flux, found = read(folder / "maps.nc")["inventory"], read(folder / "out/observations.nc")
    expected = [Layers().advance(first, flux, 86400 * day)[n, 4, 13] for day, n in ((1, 4), (2, 1))]
    np.testing.assert_allclose(found["prior_mean"], expected, rtol=1e-9)
    np.testing.assert_allclose(found["value"], 1900)
    last = read(folder / "out/concentration.nc")
    assert last["time"] == 2 and np.allclose(last["ps"], 96000)


@pytest.mark.shows("model.options")
@pytest.mark.shows("twin.source", where="[[observations]]")
@pytest.mark.slow
def test_a_twin_simulates_the_files_values_and_slow_mixing_hides_the_sources(world, folder):
    changes = {
        "twin.source.factors.asia": 0.5,
        "flux.windows": 1,
        "flux.initial_error": 0.01,
        "ensemble.size": 30,
    }
    fast, slow = (
        inverted(world, folder, str(days), changes | {"model.options.mixing_days": days})["totals"][
            "asia"
        ]
        for days in (0.5, 100)
    )
    assert fast["truth"] < 0.65 * fast["prior"]
    assert abs(fast["posterior"] - fast["truth"]) < 2.5 * fast["posterior_spread"]
    assert slow["posterior_spread"] > 2 * fast["posterior_spread"]


def test_a_gas_in_units_that_are_no_fraction_is_refused(world, folder):
    with netCDF4.Dataset(folder / "initial.nc", "a") as file:
        file["ch4"].units = "kg m-3"
    with pytest.raises(InputError, match="must be a mole fraction or a mass fraction"):
        inverted(world, folder, "out")
