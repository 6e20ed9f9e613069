"""Quantities of the air, judged by MetPy and by closed forms."""

import metpy.calc as judge
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from metpy.units import units

import hpcda
from hpcda.errors import InputError
from hpcda.observations.table import Status
from tests.support.quantities import (
    AXES,
    DEEP,
    FLAT,
    PRESSURES,
    layers,
    named,
    observe,
    surface,
    wrf,
)

CENTRE = {"lat": 45.0, "lon": 10.0}
#: The units of each quantity, and how near it must be. MetPy's dew point inverts another formula
#: for the saturation pressure than the one that it uses everywhere else.
AIR = {
    "air_temperature": ("K", 1e-4),
    "air_potential_temperature": ("K", 1e-4),
    "virtual_temperature": ("K", 1e-4),
    "virtual_potential_temperature": ("K", 1e-4),
    "specific_humidity": ("1", 1e-8),
    "humidity_mixing_ratio": ("1", 1e-8),
    "relative_humidity": ("1", 1e-4),
    "dew_point_temperature": ("K", 0.06),
}


def by_metpy(theta, pressure, ratio):
    theta, pressure, ratio = theta * units.K, pressure * units.Pa, ratio * units("kg/kg")
    air = judge.temperature_from_potential_temperature(pressure, theta)
    found = [
        air,
        theta,
        judge.virtual_temperature(air, ratio),
        judge.virtual_potential_temperature(pressure, air, ratio),
        judge.specific_humidity_from_mixing_ratio(ratio),
        ratio,
        judge.relative_humidity_from_mixing_ratio(pressure, air, ratio),
        judge.dewpoint(judge.vapor_pressure(pressure, ratio)),
    ]
    return {name: each.to_base_units().m for name, each in zip(AIR, found, strict=True)}


def all_at_once(case, prior, variables, places, expected, ensemble=()):
    """Observe every quantity at the places, in one table; returns the largest misses."""
    count = len(places["lat"])
    rows = {key: np.tile(values, len(expected)) for key, values in places.items()}
    rows |= {"quantity": np.repeat(list(expected), count), "error": 1.0}
    rows["value"] = np.concatenate(list(expected.values()))
    result = observe(case, prior, variables, None, rows, ensemble, error=None)
    assert set(result.status) == {Status.USED}
    return dict(
        zip(expected, abs(result.prior - rows["value"]).reshape(-1, count).max(1), strict=True)
    )


def test_wrf_gives_each_members_own_temperature_and_humidity(case):
    prior = wrf()
    fields = by_metpy(prior["T"].values + 300, prior.PB.values, prior.QVAPOR.values)
    # Converted at the levels, and then interpolated in the logarithm of pressure.
    wanted = np.array([95000.0, 90000, 61000])
    expected = {
        name: np.interp(-np.log(wanted), -np.log(PRESSURES), values[:, :, 2, 2].mean(axis=0))
        for name, values in fields.items()
    }
    places = {"lat": [45.0] * 3, "lon": [10.0] * 3, "pressure": wanted}
    for name, miss in all_at_once(case, prior, ["T"], places, expected).items():
        assert miss < AIR[name][1], name


@pytest.mark.parametrize("warmth", list(AIR)[:4])
@pytest.mark.parametrize("moisture", ["specific_humidity", "dew_point_temperature"])
def test_any_stored_pair_gives_all_the_others(case, warmth, moisture):
    theta, ratio = layers([292, 297, 304, 315], 1), layers([8e-3, 6e-3, 3e-3, 1e-3], 1e-4, 1)
    fields = by_metpy(theta, PRESSURES[:, None, None], ratio)
    prior = xr.Dataset(
        {
            key: (DEEP, fields[name], named(name, AIR[name][0]))
            for key, name in (("a", warmth), ("b", moisture))
        },
        AXES | {"lev": ("lev", PRESSURES / 100, {"units": "hPa"})},
    )
    places = {"lat": [41.0] * 4, "lon": [13.0] * 4, "pressure": PRESSURES / 100}
    expected = {name: values[:, :, 1, 3].mean(axis=0) for name, values in fields.items()}
    for name, miss in all_at_once(case, prior, ["a"], places, expected).items():
        slack = 4e-3 * abs(expected[name] % 250).max() * (moisture == "dew_point_temperature")
        assert miss < AIR[name][1] + min(slack, 0.01), name


def test_a_real_wrf_file_predicts_its_own_reports(case, shared):
    file = xr.load_dataset(shared / "data/grids/mercator_sample.nc", decode_times=False)
    file = file.isel(Time=[0]).drop_vars("Times")
    for member in range(2):
        file.to_netcdf(case.folder / f"m{member}.nc")
    one = {name: each.values[0].astype(float) for name, each in file.variables.items()}
    k, j, i = np.random.default_rng(0).integers(1, (13, 47, 47), (40, 3)).T
    pressure = one["P"] + one["PB"]
    fields = by_metpy(one["T"] + 300, pressure, one["QVAPOR"])
    u, v = (one["U"][..., 1:] + one["U"][..., :-1]) / 2, (one["V"][:, 1:] + one["V"][:, :-1]) / 2
    height = (one["PH"] + one["PHB"]) / 9.80665
    fields |= {"geopotential_height": (height[1:] + height[:-1]) / 2}
    fields |= {"eastward_wind": u, "northward_wind": v, "wind_speed": np.hypot(u, v)}
    places = {"lat": one["XLAT"][j, i], "lon": one["XLONG"][j, i], "pressure": pressure[k, j, i]}
    expected = {name: values[k, j, i] for name, values in fields.items()}
    misses = all_at_once(case, "m*.nc", ["T", "U", "V"], places, expected)
    for name, miss in misses.items():
        assert miss < (AIR[name][1] if name in AIR else 0.05), misses


def test_real_era5_gives_humidity_from_its_dew_point(case, shared):
    file = xr.load_dataset(shared / "data/grids/era5_1995-07-14T12.nc")
    prior = xr.concat([file, file], "member").drop_encoding()
    j, i = np.random.default_rng(0).integers(0, (105, 237), (50, 2)).T
    air, dew, pressure = (file[name].values[j, i].astype(float) for name in ("t2m", "d2m", "sp"))
    u, v = (file[name].values[j, i] * units("m/s") for name in ("u10", "v10"))
    expected = {
        "relative_humidity": judge.relative_humidity_from_dewpoint(air * units.K, dew * units.K).m,
        "specific_humidity": judge.specific_humidity_from_dewpoint(
            pressure * units.Pa, dew * units.K
        ).m_as(""),
        "wind_from_direction": judge.wind_direction(u, v).m,
    }
    places = {"lat": file.latitude.values[j], "lon": file.longitude.values[i]}
    assert max(all_at_once(case, prior, ["t2m"], places, expected).values()) < 1e-4


@pytest.mark.shows("observations.quantity")
def test_a_known_offset_gives_the_closed_form_increment(case):
    prior, exner = wrf(), 0.7 ** (2 / 7)
    theta = prior["T"].values[:, 2, 2, 2]
    value = (theta.mean() + 300) * exner - 273.15 + 2
    rows = CENTRE | {"pressure": 70000, "value": value}
    result = observe(case, prior, ["T"], "air_temperature", rows, units="degC")
    variance = theta.var(ddof=1)
    moved = result.member()["T"].values[:, 2, 2, 2].mean() - theta.mean()
    assert moved == pytest.approx(2 * variance * exner / (variance * exner**2 + 1))
    assert (result.member().PB == prior.PB).all()


def test_rows_without_a_level_observe_the_surface_in_the_python_call():
    prior = wrf()
    table = pd.DataFrame(
        {
            **CENTRE,
            "pressure": [70000, None, 50000],
            "quantity": ["air_temperature", "air_temperature", None],
            "variable": [None, None, "QVAPOR"],
            "value": [274.0, 288, 1e-3],
            "error": [1, 1, 1e-4],
        }
    )
    settings = {"method": "letkf", "localization": {"radius": 50}}
    settings["ensemble"] = {"variables": ["T", "T2", "QVAPOR"]}
    found = hpcda.analyse(prior, table, member_dimension="member", **settings)
    mean = prior.mean("member").isel(south_north=2, west_east=2)
    expected = [(mean["T"][2] + 300) * 0.7 ** (2 / 7), mean.T2, mean.QVAPOR[3]]
    assert found.prior_mean == pytest.approx(np.array(expected))


@pytest.mark.shows("observations.lapse_rate")
@pytest.mark.shows("observations.height_limit")
def test_stations_are_moved_to_their_height_and_rejected_past_the_limit(case):
    prior = wrf(terrain=1500.0)
    own = prior.T2.values[:, 2, 2].mean()
    rows = CENTRE | {"elevation": [700, "", 1600, 300], "value": 280.0}
    result = case(prior, rows, "T2")
    assert result.prior[:3] == pytest.approx(own + np.array([5.2, 0, -0.65]))
    assert result.status == [0, 0, 0, Status.STATION_HEIGHT]
    result = case(prior, rows, "T2", source={"lapse_rate": 4.0, "height_limit": 1300.0})
    assert result.prior == pytest.approx(own + np.array([3.2, 0, -0.4, 4.8]))


def test_pressure_follows_the_standard_atmosphere_to_a_station_and_to_sea_level(case):
    def standard(height):
        return 101325 * (1 - 0.0065 * height / 288.15) ** 5.25588

    prior = wrf(terrain=1500.0)
    prior.T2[:], prior.PSFC[:] = 288.15 - 9.75, standard(1500)
    rows = CENTRE | {"elevation": [800, 1900], "value": 9e4}
    at_station = observe(case, prior, ["PSFC"], "surface_air_pressure", rows).prior
    assert at_station == pytest.approx(standard(np.array([800, 1900])), abs=0.5)
    reduced = observe(case, prior, ["PSFC"], "air_pressure_at_mean_sea_level", rows).prior
    assert reduced == pytest.approx([101325] * 2, abs=1)


@pytest.mark.shows("ensemble.quantities")
@pytest.mark.shows("ensemble.units")
def test_the_settings_say_what_variables_are_and_terrain_may_be_in_a_grid_file(case):
    prior = xr.Dataset({"a": (FLAT, surface(10, 1), {"units": "K"})}, AXES)
    xr.Dataset({"b": (FLAT[1:], np.full((5, 6), 0.5))}, AXES).to_netcdf(case.folder / "grid.nc")
    ensemble = {"quantities": {"a": "air_temperature", "b": "surface_altitude"}}
    ensemble["units"] = {"a": "degC", "b": "km"}
    source = {"variable": None, "quantity": "air_temperature", "units": "K"}
    rows = {"lat": 41, "lon": 11, "elevation": 400, "value": 284.15}
    result = case(prior, rows, "a", ensemble, source, grid={"file": "grid.nc"})
    assert result.observations.value.values == pytest.approx([11])
    assert result.prior == pytest.approx([prior.a.values[:, 1, 1].mean() + 0.65])


@pytest.mark.shows("ensemble.convention")
def test_the_convention_can_be_set(case):
    rows = CENTRE | {"pressure": 70000}
    with pytest.raises(InputError, match=r"no rule derives that .*T is unknown"):
        observe(case, wrf(), ["T"], "air_temperature", rows, {"convention": "CF"})


def test_variables_are_read_from_files_that_hold_nothing_analysed(case):
    prior = wrf()
    for member in range(4):
        one = prior.isel(member=member)
        one.drop_vars("QVAPOR").to_netcdf(case.folder / f"core{member}.nc")
        one[["QVAPOR", "P", "PB", "XLAT", "XLONG"]].to_netcdf(case.folder / f"wet{member}.nc")
    rows = CENTRE | {"pressure": 70000}
    result = observe(case, ["core*.nc", "wet*.nc"], ["T"], "virtual_potential_temperature", rows)
    fields = by_metpy(prior["T"].values + 300, prior.PB.values, prior.QVAPOR.values)
    assert result.prior == pytest.approx(
        [fields["virtual_potential_temperature"][:, 2, 2, 2].mean()]
    )


@pytest.mark.parametrize("value", [274.5, 304.0, -20.0], ids=["kelvin", "potential", "celsius"])
def test_a_measurement_is_not_compared_with_part_of_a_quantity(case, value):
    rows = CENTRE | {"pressure": 70000, "value": value}
    with pytest.raises(InputError, match=r'T \+ 300.*quantity = "air_temperature"'):
        case(wrf(), rows, "T")
    stored = wrf()["T"].values[:, 2, 2, 2].mean()
    assert case(wrf(), rows, "T", source={"insist": True}).prior == pytest.approx([stored])


@pytest.mark.shows("observations.insist")
def test_a_variable_that_is_no_quantity_alone_earns_a_warning_unless_one_insists(case, caplog):
    rows = CENTRE | {"pressure": 70000, "value": 4.0}
    plain = case(wrf(), rows, "T")
    assert "only part of air_potential_temperature = T + 300" in caplog.text
    caplog.clear()
    assert case(wrf(), rows, "T", source={"insist": True}).prior == plain.prior
    assert not caplog.text
