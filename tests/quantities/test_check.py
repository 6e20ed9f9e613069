"""What `hpcda check` says of the variables, and of each type's fit to the members."""

import numpy as np
import pytest
import xarray as xr

from hpcda.commands.analyse import SingleAnalysis
from hpcda.config.document import Config
from hpcda.errors import InputError
from tests.support.commands import hpcda, on_ranks
from tests.support.fields import noise, plain, soundings
from tests.support.quantities import AXES, DEEP, FLAT, layers, named, surface, wrf

LAT, LON = (each.ravel() for each in np.meshgrid(AXES["lat"][1], AXES["lon"][1], indexing="ij"))
PATTERN = noise(5, 6, seed=9)


def check(world, config):
    return SingleAnalysis(world, Config.load(world, config)).check()


def field(quantity, units, mean, size):
    """Members that differ far less than their places do, and their mean at each place."""
    values = surface(mean + size * PATTERN, size / 50)
    prior = xr.Dataset({"t": (FLAT, values, named(quantity, units))}, AXES)
    return prior, values.mean(axis=0).ravel()


def test_the_figures_are_those_of_the_rows_on_any_number_of_ranks(case, world, caplog):
    prior, mean = field("air_temperature", "K", 280, 5)
    gaps = 0.5 * noise(30, seed=3) + 0.2
    config = case.configure(prior, {"lat": LAT, "lon": LON, "value": mean + gaps})
    expected = np.sqrt(0.25 + prior.t.var("member", ddof=1).mean().item())
    rms = np.sqrt(np.mean(gaps**2))
    line = {"obs": f"bias {gaps.mean():.3g}, rms {rms:.3g}, expected {expected:.3g} K, in 30 rows"}
    assert check(world, config)["observed_minus_prior"] == line
    assert not caplog.text
    assert on_ranks(2, check, config)[1]["observed_minus_prior"] == line


TEMPERATURE, PRESSURE = ("air_temperature", "K", 280, 5), ("surface_air_pressure", "Pa", 9e4, 2e3)
WIND, HEIGHT = ("eastward_wind", "m s-1", 10, 3), ("geopotential_height", "m", 5500, 100)


@pytest.mark.parametrize(
    ("kind", "mistake", "cause"),
    [
        (TEMPERATURE, lambda t: t - 273.15, "Celsius"),
        (TEMPERATURE, lambda t: 1.8 * (t - 273.15) + 32, "Fahrenheit"),
        (TEMPERATURE, lambda t: t + 4, "Give their `elevation`"),
        (PRESSURE, lambda p: p / 100, "hPa and Pa"),
        (PRESSURE, lambda p: 101325 + p / 1000, "pressures at sea level"),
        (WIND, lambda u: 1.94384 * u, "knots"),
        (WIND, np.negative, "opposite sign"),
        (WIND, lambda u: u[::-1], "do not vary with the members"),
        (WIND, lambda u: u + 1.5 * noise(30), "errors may be stated too small"),
        (HEIGHT, lambda z: 9.80665 * z, "geopotential and its height"),
        (HEIGHT, lambda z: z + 60, "constant offset of 60"),
        (("mole_fraction_of_methane_in_air", "1", 2e-6, 1e-7), lambda x: 1e9 * x, "ppb"),
    ],
)
def test_a_gross_mismatch_is_given_its_cause(case, world, caplog, kind, mistake, cause):
    prior, mean = field(*kind)
    rows = {"lat": LAT, "lon": LON, "value": mistake(mean)}
    check(world, case.configure(prior, rows, source={"error": kind[3] / 20}))
    assert cause in caplog.messages[-1]
    assert caplog.messages[-1].startswith("obs does not fit the members")


def test_potential_temperature_is_told_from_temperature(case, world, caplog):
    pressure = np.array([85000.0, 70000, 50000, 30000])
    stored = (DEEP, layers([280, 270, 255, 230], 0.3), {"units": "K"})
    prior = xr.Dataset({"t": stored}, {**AXES, "lev": ("lev", pressure, {"units": "Pa"})})
    theta = np.array([280, 270, 255, 230]) * (1e5 / pressure) ** (2 / 7)
    check(world, case.configure(prior, {"lat": 42, "lon": 12, "lev": pressure, "value": theta}))
    assert "as potential temperature does from temperature" in caplog.messages[-1]


def test_a_fill_value_among_good_rows_is_named_but_blames_no_type(case, world, caplog):
    prior, mean = field(*TEMPERATURE)
    check(world, case.configure(prior, {"lat": LAT, "lon": LON, "value": [-999, *mean[1:]]}))
    assert ["line 2: -999" in message for message in caplog.messages] == [True]


def test_the_command_prints_each_decision_with_its_ground(case):
    rows = {"lat": 45, "lon": 10, "pressure": [85000, 70000], "value": [283.5, 274.5]}
    keys = {"quantity": "air_temperature", "variable": "T"}
    tables = [{"file": "obs.csv", key: name, "error": 1} for key, name in keys.items()]
    refused = hpcda("check", case.configure(wrf(), rows, "T", observations=tables), status=2)
    assert "observations.1: 2 of 2 rows of obs lie far from T" in refused.stderr
    tables[1]["insist"] = True
    done = hpcda("check", case.configure(wrf(), rows, "T", observations=tables))
    for line in (
        "convention: wrf, since the files have the dimensions bottom_top",
        "  T: part of air_potential_temperature = T + 300, by the wrf convention",
        "also read:\n  P: part of air_pressure = P + PB, by the wrf convention",
        "  air_temperature: in K, from T, P, PB",
        "observed minus prior:\n  obs (observations.0): bias",
    ):
        assert line in done.stdout
    assert "obs (observations.1) does not fit" in done.stderr
    assert "observations.0) does not fit" not in done.stderr
    assert "Celsius" not in done.stderr


def test_the_memory_is_that_of_the_members_once(case, world):
    prior = xr.Dataset({"t": (FLAT, noise(20, 80, 80))}, {"lat": range(80), "lon": range(80)})
    facts = check(world, case.configure(prior, {"lat": 5, "lon": 5, "value": 0}))
    assert 1 <= facts["memory_per_rank_mb"] / round(prior.t.nbytes / 2**20, 1) < 2


def test_an_empty_member_is_refused_and_can_be_left_out(case, world):
    prior = plain()
    prior.t[1] = np.nan
    with pytest.raises(InputError, match=r"member 1 has no value of t.*list in ensemble\.select"):
        check(world, case.configure(prior, soundings()))
    kept = [0, 2, 3, 5]
    listed = case(prior, soundings(), ensemble={"select": {"member": kept}}).member()
    alone = case(prior.isel(member=kept), soundings()).member()
    assert np.array_equal(listed.t[kept], alone.t)
    assert np.array_equal(listed.t[[1, 4]], prior.t[[1, 4]], equal_nan=True)
    with pytest.raises(InputError, match="does not fit a dimension of length 6"):
        case(prior, soundings(), ensemble={"select": {"member": [0, 6]}})
