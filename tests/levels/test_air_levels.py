"""The pressure and height of an atmosphere's levels, however the files describe them."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hpcda.observations.table import Status
from tests.support.cycles import Cycles
from tests.support.fields import LAT, LON
from tests.support.models import atmosphere, cam
from tests.support.models.atmosphere import DEPARTURES, Air, column, middles
from tests.support.quantities import DEEP, FLAT, named

GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(24)[0]))[::-1]
AXES = {"lat": ("lat", GAUSSIAN, LAT), "lon": ("lon", np.arange(0, 360, 10.0), LON)}
A, B = atmosphere.hybrid(20)
SIGMA = middles(np.linspace(0.1, 1, 21))


def members(pressure_of):
    """Members on levels whose pressure is a function of that at the ground."""
    each = []
    for departure in DEPARTURES:
        air = Air(departure, GAUSSIAN[:, None], AXES["lon"][1])
        pressure = pressure_of(air.surface) + 0 * air.terrain
        fields = {
            "t": (air.temperature(pressure), "air_temperature", "K"),
            "q": (1000 * air.humidity(pressure), "specific_humidity", "g/kg"),
            "u": (air.wind(pressure)[0], "eastward_wind", "m/s"),
            "v": (air.wind(pressure)[1], "northward_wind", "m/s"),
        }
        variables = {name: (DEEP[1:], own[0], named(*own[1:])) for name, own in fields.items()}
        each.append(xr.Dataset({**variables, "PS": (FLAT[1:], air.surface, {"units": "Pa"})}, AXES))
    return xr.concat(each, "member").assign(orog=(FLAT[1:], air.terrain, {"units": "m"}))


def on_hybrid():
    prior = members(lambda ps: middles(column(A, ps) + column(B, ps) * ps))
    return prior.assign(cam.levels(A, B))


def in_hectopascals():
    prior = on_hybrid().drop_dims("ilev")
    return prior.assign(hyam=(1000 * prior.hyam).assign_attrs(units="hPa"))


def without_formula():
    prior = on_hybrid()
    prior.lev.attrs = {}
    return prior


def own_names():
    return on_hybrid().drop_vars(["lev", "ilev", "hyam", "hybm"]).rename(hyai="AA", hybi="BB")


def on_sigma():
    attributes = named("atmosphere_sigma_coordinate", "1") | {"formula_terms": "sigma: lev ps: PS"}
    return members(lambda ps: column(SIGMA, ps) * ps).assign(lev=("lev", SIGMA, attributes))


def on_millibars():
    levels = np.linspace(1000, 100, 19)
    prior = members(lambda ps: column(100 * levels, ps))
    return prior.assign(lev=("lev", levels, {"units": "millibars"}))


@pytest.mark.parametrize(
    ("layout", "grid"),
    [
        (on_hybrid, None),
        (in_hectopascals, None),
        (without_formula, None),
        (own_names, {"hybrid": ["AA", "BB", "P0"]}),
        (on_sigma, None),
        (on_millibars, None),
    ],
)
def test_every_report_finds_its_level(case, layout, grid):
    places = cam.places(8)
    rows = pd.concat(
        each(DEPARTURES, *places) for each in (atmosphere.soundings, atmosphere.stations)
    )
    ensemble, source = {"variables": ["t", "q", "u", "v", "PS"]}, {"variable": None}
    rows = rows[~rows.quantity.str.contains("specific|ratio")]  # their units would be the model's
    table = dict(rows.rename(columns={"pressure": "pressure (Pa)"}).items())
    result = case(layout(), table, ensemble=ensemble, source=source, grid=grid)
    assert set(result.status) == {Status.USED}
    assert (abs(rows.value - result.prior) / rows.error).max() < 0.1


def test_rows_by_pressure_by_height_and_by_level_number_share_an_analysis(case):
    air, place = Air(0, GAUSSIAN[5], 30.0), {"lat": GAUSSIAN[5], "lon": 30.0, "value": 270}
    pressure = middles(A + B * air.surface)[12]
    levels = {
        "pressure": pressure,
        "altitude": air.height(pressure),
        "height_above_ground": air.height(pressure) - air.terrain,
        "model_level": 13,
    }
    for name, level in levels.items():
        pd.DataFrame([place | {name: level}]).to_csv(case.folder / f"{name}.csv", index=False)
    tables = [{"file": f"{name}.csv", "variable": "t", "error": 1} for name in levels]
    result = case(on_hybrid(), None, observations=tables)
    np.testing.assert_allclose(result.prior, air.temperature(pressure), atol=0.01)


@pytest.mark.shows("observations.level_kind")
def test_the_settings_say_where_a_height_counts_from(case):
    each = Air(0, GAUSSIAN[:, None], AXES["lon"][1])
    y, x = np.unravel_index(each.terrain.argmax(), each.terrain.shape)
    air, place = Air(0, GAUSSIAN[y], AXES["lon"][1][x]), {"lat": GAUSSIAN[y], "lon": 10.0 * x}
    row = place | {"height": air.height(5e4) - air.terrain, "value": 250}
    as_named = case(on_hybrid(), row).prior
    as_set = case(on_hybrid(), row, source={"level_kind": "height_above_ground"}).prior
    np.testing.assert_allclose(as_set, air.temperature(5e4), atol=0.05)
    assert as_named > as_set + 1


@pytest.mark.shows("grid.hybrid")
@pytest.mark.shows("grid.surface_pressure")
def test_one_surface_pressure_serves_where_the_files_have_none(case):
    prior = members(lambda ps: column(middles(A + 9e4 * B), ps)).drop_vars("PS")
    prior = prior.assign(AA=("edge", A, {"units": "Pa"}), BB=("edge", B))
    row = {"lat": GAUSSIAN[5], "lon": 30, "pressure": 6e4, "value": 270}
    result = case(prior, row, grid={"hybrid": ["AA", "BB"], "surface_pressure": 9e4})
    np.testing.assert_allclose(result.prior, Air(0, GAUSSIAN[5], 30).temperature(6e4), atol=0.02)


@pytest.mark.shows("grid.top_pressure")
def test_layers_of_known_thickness_hang_from_the_top(case):
    prior = members(lambda ps: column(middles(A + 9e4 * B), ps)).drop_vars("PS")
    prior["delp"] = (0 * prior.t + column(np.diff(A + 9e4 * B), GAUSSIAN[:, None])).drop_attrs()
    row = {"lat": GAUSSIAN[5], "lon": 30, "pressure": 6e4, "value": 270}
    for top, seen in ((A[0], 6e4), (0, 6e4 + A[0])):
        result = case(prior, row, grid={"top_pressure": top})
        expected = Air(0, GAUSSIAN[5], 30).temperature(seen)
        np.testing.assert_allclose(result.prior, expected, atol=0.02)


def test_dart_counts_levels_from_one(case):
    prior = members(lambda ps: column([9e4, 7e4, 5e4], ps))[["t"]]
    lines = ["obs_sequence", "obs_type_definitions", "1", "5 RADIOSONDE_TEMPERATURE"]
    lines += ["num_copies: 1 num_qc: 0", "num_obs: 3 max_num_obs: 3", "observation"]
    lines += ["first: 1 last: 3"]
    for n in (1, 2, 3):
        place = f"0.0 {np.radians(GAUSSIAN[5]):.16f} {n}.0 1"
        lines += [f"OBS {n}", "270.0", f"{n - 1 or -1} {n + 1 if n < 3 else -1} -1", "obdef"]
        lines += ["loc3d", place, "kind", "5", "0 154000", "100.0"]
    (case.folder / "obs_seq.out").write_text("\n".join(lines) + "\n")
    result = case(prior, None, source={"file": "obs_seq.out", "error": None})
    np.testing.assert_allclose(result.prior, prior.t.mean("member")[:, 5, 0])


DEEPEN = """
import shutil, sys, netCDF4
with netCDF4.Dataset(shutil.copy(*sys.argv[1:]), "a") as file:
    file["PS"][...] -= 4000
    file["time"][...] += 6
"""


@pytest.mark.parametrize("variables", [["t", "PS"], ["t"]])
def test_levels_follow_a_forecast_that_deepens_a_low(world, tmp_path, variables):
    prior = on_sigma()[["t", "PS"]].isel(lat=slice(4, 8), lon=slice(4))
    prior = prior.assign_coords(time=((), 0.0, {"units": "hours since 2024-02-28"}))
    (cycles := Cycles(world, tmp_path)).members(prior)
    (tmp_path / "deepen.py").write_text(DEEPEN)
    mean = prior.mean("member").isel(lat=1, lon=1)
    row = {"time": "2024-02-28T06:00", "lat": GAUSSIAN[5], "lon": 10, "value": 270}
    cycles(
        row | {"pressure": SIGMA[12] * (float(mean.PS) - 4000)},
        source={"variable": "t"},
        model={"name": "external", "command": [sys.executable, "deepen.py", "{input}", "{output}"]},
        cycling={"end": row["time"], "step": None, "keep_observations": True},
        ensemble={"files": "m[1-4].nc", "variables": variables},
    )
    found = cycles.read("observations/20240228T060000.nc").prior_mean
    np.testing.assert_allclose(found, mean.t[12])
