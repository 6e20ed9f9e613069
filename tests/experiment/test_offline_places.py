"""Observations land where and when their files say, or the user hears why they cannot."""

import numpy as np
import pytest
import xarray as xr

from hpcda.errors import InputError
from hpcda.observations.table import Status
from tests.support.fields import LAT, LON, MEMBERS, Case, noise, plain, soundings

SHIFT = xr.DataArray(noise(MEMBERS) - noise(MEMBERS).mean(), dims="member")
DEPTHS = {"units": "m", "positive": "down"}


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


def linear(**axes):
    """Members whose mean is the sum of the coordinates."""
    prior = xr.Dataset(coords={name: (name, *axis) for name, axis in axes.items()})
    return prior.assign(t=(SHIFT + sum(prior[name] for name in axes)).transpose("member", *axes))


def plane(**attributes):
    return linear(y=(np.arange(5) * 1000.0, attributes), x=(np.arange(6) * 1000.0, attributes))


def sea(levels=(0.5, 15.0, 50.0), attributes=DEPTHS):
    return linear(
        z=(list(levels), attributes), lat=(np.arange(5.0), LAT), lon=(np.arange(6.0), LON)
    )


def test_units_of_a_plane_are_converted(case):
    table = {"y (km)": 1.5, "x (km)": 3.25, "value": 4750}
    assert case(plane(units="m"), table).prior == pytest.approx([4750])


@pytest.mark.parametrize("units", ["m", "degrees"], ids=["projected", "rotated"])
def test_latitudes_are_no_place_on_a_plane(case, units):
    table = {"lat": 45.5, "lon": 7.5, "value": 53}
    with pytest.raises(InputError, match="'lat' is a place on the globe"):
        case(plane(units=units), table)
    meant = case(plane(units=units), table, source={"columns": {"y": "lat", "x": "lon"}})
    assert meant.prior == pytest.approx([53])


def test_latitudes_on_a_plane_without_units_are_taken_with_a_warning(case, caplog):
    assert case(plane(), {"lat": 45.5, "lon": 7.5, "value": 53}).prior == pytest.approx([53])
    assert "taken as y" in caplog.text


def test_lengths_are_neither_indices_nor_degrees(case):
    table = {"level (m)": 1, "lat": 1, "lon": 1, "value": 1}
    with pytest.raises(InputError, match=r"counts points from 0.*grid\.vertical"):
        case(sea().drop_vars("z"), table)
    with pytest.raises(InputError, match="in km, but the grid has latitudes"):
        case(sea(), {"z": 1, "lat (km)": 1, "lon": 1, "value": 1})


def test_west_and_south_in_a_heading(case):
    prior = linear(lat=(np.arange(-5.0, 5), LAT), lon=(np.arange(-6.0, 6), LON))
    assert case(prior, {"lat (°S)": 2, "lon (deg W)": 3.5, "value": 0}).prior == pytest.approx(
        [-5.5]
    )


@pytest.mark.parametrize("positive", ["up", "down"])
def test_depths_meet_a_negative_axis(case, positive):
    prior = sea((-0.5, -15, -50), {"units": "m", "positive": positive})
    assert case(prior, {"depth": 20, "lat": 1, "lon": 2, "value": 0}).prior == pytest.approx([-17])


@pytest.mark.parametrize(
    ("prior", "top", "bottom"),
    [
        (sea(), 0.5, 50),
        (sea((-0.5, -15, -50)), -0.5, -50),
        (sea((10, 200, 900), {"units": "m", "positive": "up"}), 900, 10),
        (sea((850, 500, 200), {"units": "hPa"}), 200, 850),
    ],
)
def test_the_models_own_top_and_bottom(case, prior, top, bottom):
    for word, level in (("top", top), ("bottom", bottom)):
        result = case(prior, {"lat": 1, "lon": 2, "value": level}, source={"level": word})
        assert result.prior == pytest.approx([level + 3])
        assert result.observations.level.values.tolist() == [level]


def test_the_top_of_levels_that_differ_by_column(case):
    prior = sea()
    prior["d"] = (prior.z * (1 + prior.lon + 0 * prior.lat)).assign_attrs(DEPTHS)
    table = {"lat": 1, "lon": [0, 3], "value": 3}
    result = case(prior, table, source={"level": "top"}, grid={"vertical": "d"})
    assert result.prior == pytest.approx([1.5, 4.5])
    assert result.observations.level.values == pytest.approx([0.5, 2])


def test_profiles_against_one_level(case, caplog):
    table = {"depth": [0.5, 15, 50], "lat": 1, "lon": 2, "value": 3.5}
    options = {"ensemble": {"select": {"z": 0}}}
    case(sea(), table, **options)
    assert "lines 3, 4: the file's rows lie at several levels" in caplog.text
    caplog.clear()
    picked = case(sea(), table, source={"level_range": [0, 5]}, **options)
    assert picked.status == [Status.USED, Status.OUTSIDE_LEVELS, Status.OUTSIDE_LEVELS]
    case(sea(), table, source={"columns": {"level": ""}}, **options)
    case(sea(), table | {"depth": "deep"}, **options)
    assert not caplog.text.count("several levels")


def test_rows_of_another_variable_are_named(case, caplog):
    case(plain(), soundings(3) | {"variable": ["t", "ps", "t"]})
    assert "line 3: the file's own column of types" in caplog.text


def through_time(units="hours since 2024-01-01"):
    hours = ([0.0, 6, 12], {"units": units})
    return linear(time=hours, lat=(np.arange(5.0), LAT), lon=(np.arange(6.0), LON))


@pytest.mark.parametrize(
    "clock",
    [
        {"date": "2024-01-01", "hour": 3, "minute": 30},
        {"date": "2024-01-01", "time_utc": "03:30"},
        {"YYYY": 2024, "Mo": 1, "DD": 1, "hr": 3, "min": 30},
        {"time (UTC+3)": "2024-01-01 06:30"},
        {"time (UTC+3)": "2024-01-01T03:30Z"},
        {"date": "2023-12-31", "time (UTC-05:00)": "22:30"},
        {"valid_time": "2024-01-01 03:30"},
    ],
    ids=lambda clock: " ".join(clock),
)
def test_spellings_of_one_time(case, clock):
    table = {"lat": 1, "lon": 2, "value": 6, **clock}
    assert case(through_time(), table).prior == pytest.approx([6.5])


def test_times_in_doubt(case, caplog):
    table = {"lat": 1, "lon": 2, "value": 6}
    with pytest.raises(InputError, match="no column for the time"):
        case(through_time(), table)
    with pytest.raises(InputError, match="zone 'CST'"):
        case(through_time(), table | {"time (CST)": "2024-01-01 03:00"})
    case(through_time(), table | {"date": "2024-01-01", "obs_hour": 3})
    assert "column 'obs_hour' is not read" in caplog.text


def test_lead_times_count_from_the_reference_time(case):
    issued = {"units": "days since 2023-12-31", "standard_name": "forecast_reference_time"}
    prior = through_time("hours").assign_coords(issued=((), 1.0, issued))
    table = {"lat": 1, "lon": 2, "value": 6, "time": "2024-01-01T09:00"}
    assert case(prior, table).prior == pytest.approx([12])


def test_land_that_is_stored_as_zero(case, caplog):
    prior, table = sea(), {"z": 15, "lat": 1, "lon": [0.5, 3], "value": 19}
    prior.t[..., 0] = 0
    case(prior, table)
    assert "t is exactly 0 in all members at 15 cells" in caplog.text
    result = case(prior, table, ensemble={"missing_values": {"t": 0}})
    assert result.status == [Status.MASKED, Status.USED]
    assert not result.member().t[..., 0].any()
    caplog.clear()
    case(prior, table, ensemble={"missing_values": {"t": []}})
    prior.t[0, ..., 1] = 0  # as at the edge of rain
    case(prior, table)
    assert "exactly 0" not in caplog.text


@pytest.mark.parametrize(
    ("prior", "options", "words"),
    [
        (plain(), {"localization": {"radius": 5}}, r"[localization] reaches 5, but"),
        (plain().isel(member=[0, 0, 0]), {}, "members are all the same"),
        (plain(), {"source": {"error": 1e8}}, "has not moved toward obs"),
    ],
)
def test_an_analysis_that_can_correct_nothing_says_so(case, caplog, prior, options, words):
    case(plain(), soundings())
    assert not caplog.text
    case(prior, soundings(), **options)
    assert words in caplog.text
