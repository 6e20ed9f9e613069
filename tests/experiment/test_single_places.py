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
    table = {"y (km)": 1.5, "X (M)": 3250, "value": 4750}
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
        (sea(attributes={"units": "m", "long_name": "Depth at cell centre"}), 0.5, 50),
        (sea(attributes={"units": "dbar"}), 0.5, 50),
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
    assert "lines 3, 4: the file's rows lie at other levels" in caplog.text
    caplog.clear()
    picked = case(sea(), table, source={"level_range": [0, 5]}, **options)
    assert picked.status == [Status.USED, Status.OUTSIDE_LEVELS, Status.OUTSIDE_LEVELS]
    case(sea(), table, source={"columns": {"level": ""}}, **options)
    case(sea(), table | {"depth": "deep"}, **options)
    assert not caplog.text.count("other levels")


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
        {"time": "2024-01-01", "valid_time": "2024-01-01 03:30"},
        {"date": "2024-01-01 03:30", "hour": 3},
        {"date": "2024-01-01T06:30+03:00", "hour": 6},
        {"date": "2024-01-01", "hour": 3.5, "min": 7, "max": 9},
        {"year": 2024, "month": 1, "day": 1, "hh": 3, "mm": 30},
        {"date": "2024-01-01", "time": 330},
        {"date (UTC+5.5)": "2024-01-01", "time": "09:00"},
        {"time (UTC+3)": "20240101T0330Z"},
        {"Date (Month/Day/Year)": "01/01/2024", "time": "03:30"},
        {"time (+03:00)": "2024-01-01 06:30"},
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
    for zone in ("CST", "MSK", "Europe/Moscow"):
        with pytest.raises(InputError, match=f"zone '{zone}'"):
            case(through_time(), table | {f"time ({zone})": "2024-01-01 03:00"})
    case(through_time(), table | {"date": "2024-01-01 03:00", "exposure_time": 3})
    assert "is not read" not in caplog.text
    case(through_time(), table | {"time": "2024-01-01", "hour": 3})
    assert "column 'hour' is not read" in caplog.text
    case(through_time(), table | {"date": "2024-01-01", "obs_hour": 3})
    assert "column 'obs_hour' is not read" in caplog.text


def test_lead_times_count_from_the_reference_time(case):
    issued = {"units": "days since 2023-12-31", "standard_name": "forecast_reference_time"}
    prior = through_time("hours").assign_coords(issued=((), 1.0, issued))
    table = {"lat": 1, "lon": 2, "value": 6, "time": "2024-01-01T09:00"}
    assert case(prior, table).prior == pytest.approx([12])


@pytest.mark.shows("ensemble.missing_values")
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


def test_a_prior_that_misses_only_by_rounding_need_not_move(case, caplog):
    row = {"lat": 45.0, "lon": 1.0, "level": 700.0, "value": 280.0}
    value = np.nextafter(case(plain(), row).prior[0], np.inf)
    case(plain(), row | {"value": value}, source={"error": 100})
    assert "has not moved" not in caplog.text


def test_minutes_without_their_leading_zeros(case):
    table = {"lat": 1, "lon": 2, "value": 6, "date": "2024-01-01", "time": [15, 130, 1100]}
    assert case(through_time(), table).prior == pytest.approx([3.25, 4.5, 14])


def test_west_is_not_applied_twice(case):
    prior = linear(lat=(np.arange(-5.0, 5), LAT), lon=(np.arange(-6.0, 6), LON))
    with pytest.raises(InputError, match="counts westward"):
        case(prior, {"lat": 2, "lon (°W)": "3 W", "value": 0})
    named = {"columns": {"lon": "lon °W"}}
    assert case(prior, {"lat": 2, "lon °W": 3, "value": 0}, source=named).prior == pytest.approx(
        [-1]
    )
    prior.lon.attrs["units"] = "degrees_west"
    with pytest.raises(InputError, match="lon is in degrees_west"):
        case(prior, {"lat": 2, "lon": 3, "value": 0})


def test_a_column_given_as_the_latitude_is_no_place_on_a_plane(case):
    source = {"columns": {"latitude": "a", "longitude": "b"}}
    with pytest.raises(InputError, match="'a' is a place on the globe"):
        case(plane(units="m"), {"a": 45, "b": 7, "value": 52}, source=source)


def test_a_depth_comes_before_a_count_of_levels(case):
    table = {"level": [1, 2], "depth": [10, 40], "lat": 1, "lon": 2, "value": 0}
    assert case(sea(), table).prior == pytest.approx([13, 43])


def test_the_bottom_is_the_last_level_above_the_sea_floor(case):
    prior = sea()
    prior.t[:, 2, :, :2] = np.nan
    table = {"lat": 1, "lon": [0.5, 1.5, 3], "value": 0}
    assert case(prior, table, source={"level": "bottom"}).prior == pytest.approx([16.5, 17.5, 54])


def test_rows_at_the_top_share_a_box_though_their_levels_differ(case):
    prior = sea()
    prior["d"] = (prior.z * (1 + prior.lon + 0 * prior.lat)).assign_attrs(DEPTHS)
    table = {"lat": 1, "lon": [2.1, 2.2], "value": 3}
    options = {"grid": {"vertical": "d"}, "quality": {"superobservations": 0}}
    result = case(prior, table, source={"level": "top"}, **options)
    assert sorted(result.status) == [Status.USED, Status.MERGED]


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        ({"depth": [500, 16]}, "line 2:"),
        ({"pressure": [1000, 500]}, "line 2:"),
        ({"altitude": [10, 900], "lon": [2, 3]}, None),  # two stations
    ],
)
def test_rows_at_other_levels_than_the_only_one(case, caplog, columns, named):
    case(sea(), {"lat": 1, "lon": 2, "value": [18, 19], **columns}, ensemble={"select": {"z": 1}})
    assert (f"{named} the file's rows lie at other" in caplog.text) if named else not caplog.text


def test_land_in_packed_files_and_beside_a_few_gaps(case, caplog):
    prior, table = sea(), {"z": 15, "lat": 1, "lon": [0.5, 3], "value": 19}
    prior.t[..., 0], prior.t[:, 0, 0, 5], prior.t[0, 0, 0, 4] = 0, np.nan, 0
    packing = {"dtype": "i2", "scale_factor": 0.003, "add_offset": 30.001, "_FillValue": -32768}
    prior.t.encoding = packing
    case(prior, table)
    assert "t is exactly 0 in all members at 15 cells" in caplog.text
    assert case(prior, table, ensemble={"missing_values": {"t": 0}}).status[0] == Status.MASKED
    case(prior, table, ensemble={"missing_values": {"t": -999}})
    assert "missing_values.t masks nothing" in caplog.text


def test_a_level_that_is_zero_throughout_is_no_land(case, caplog):
    prior = sea()
    prior.t[:, 0] = 0
    case(prior, {"z": 15, "lat": 1, "lon": 3, "value": 19})
    assert not caplog.text


def test_the_backgrounds_error_counts_against_outliers(case, caplog):
    prior = sea().mean("member", keep_attrs=True, keepdims=True)
    table = {"z": 15, "lat": 1, "lon": [2, 3], "value": [18 + 39, 19 + 41], "error": 0.01}
    result = case(
        *(prior, table),
        analysis={"method": "oi"},
        background={"error": 10, "length_scale": 200},
        quality={"outlier_threshold": 4},
        localization=None,
    )
    assert result.status == [Status.USED, Status.OUTLIER] and "suspiciously" not in caplog.text


@pytest.mark.parametrize(
    "units", ["degrees", "Degs", "degree", "deg", "°", "degrees_north", "degN"]
)
def test_plain_degrees_are_north(case, units):
    prior = linear(lat=(np.arange(-5.0, 5), {"units": "degrees"}), lon=(np.arange(6.0), LON))
    assert case(prior, {f"lat ({units})": 2, "lon": 3, "value": 5}).prior == pytest.approx([5])


def test_the_top_is_not_guessed(case):
    with pytest.raises(InputError, match="which way z counts"):
        case(
            sea(attributes={"units": "m"}),
            {"lat": 1, "lon": 2, "value": 0},
            source={"level": "top"},
        )


def test_a_member_without_values_is_named(case):
    prior = sea()
    prior.t[2] = np.nan
    with pytest.raises(InputError, match="member 2 has no value of t"):
        case(prior, {"z": 15, "lat": 1, "lon": 3, "value": 19})


def test_emissions_that_fade_to_zero_are_no_land(case, caplog):
    prior = sea()
    prior["t"] = abs(prior.t) * [0, 1e-5, 1e-2, 1, 1, 1]
    case(prior, {"z": 15, "lat": 1, "lon": 3, "value": 19})
    assert not caplog.text


def test_counts_of_days_say_whose_calendar_they_take(case, caplog):
    prior = through_time()
    prior.time.attrs["calendar"] = "noleap"
    table = {"lat": 1, "lon": 2, "value": 6, "time (hours since 2023-01-01)": 365 * 24 + 3}
    assert case(prior, table).prior == pytest.approx([6])
    assert "ensemble's noleap calendar" in caplog.text
