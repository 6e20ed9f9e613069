"""Settings that adjust any table, and what tables and flat netCDF files say of themselves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpcda.errors import InputError
from hpcda.io.providers import netcdf
from tests.support.sources import load, rows, statuses, write_netcdf

PLACE = {"lon": ("n", [1.0, 2, 3]), "lat": ("n", [4.0, 5, 6])}
EPOCH = {"units": "seconds since 1970-01-01"}


@pytest.fixture
def read(world, tmp_path):
    def read(content, **settings):
        path = tmp_path / "obs"
        path.write_text(content) if isinstance(content, str) else write_netcdf(path, content)
        return load(world, path, **settings)[0]

    return read


@pytest.mark.shows("observations.scale")
@pytest.mark.shows("observations.offset")
def test_scale_and_offset_come_after_missing_values_and_before_units(read):
    text = "lon,lat,value (degC),error\n1,2,215,5\n1,3,-999,5\n"
    table = read(text, scale=0.1, offset=-0.5, missing_values=[-999])
    assert_allclose([table.value[0], table.error[0]], [294.15, 0.5])
    assert statuses(table) == ["used", "missing_value"]


@pytest.mark.shows("observations.error_factor")
@pytest.mark.shows("observations.error_floor")
@pytest.mark.shows("observations.representation_error")
def test_errors_are_multiplied_then_added_to_then_raised_to_the_floor(read):
    text = "lon,lat,value,error\n1,2,280,1.5\n1,3,280,0.1\n1,4,280,\n1,5,280,0\n"
    assert_allclose(read(text, representation_error=4).error, np.hypot([1.5, 0.1, 0, 0], 4))
    table = read(text, error_factor=2, representation_error=4, error_floor=4.5)
    assert_allclose(table.error, [5, 4.5, 4.5, 4.5])
    with pytest.raises(InputError, match="missing_values"):
        read(text.replace("1.5", "-9"), representation_error=4)


def test_a_representation_error_may_differ_by_type(read):
    text = "lon,lat,type,value,error\n1,2,a,280,3\n1,3,b,280,3\n"
    table = read(text, types={"*": "surface"}, representation_error={"a": 4})
    assert_allclose(table.error, [5, 3])


def test_an_instruments_error_does_not_stand_alone_in_silence(read, caplog):
    text = "lon,lat,value,value_unc\n1,2,280,0.002\n"
    read(text, representation_error=0.5)
    assert not caplog.text
    read(text)
    assert "representation_error" in caplog.text


@pytest.mark.shows("observations.error_is_variance")
@pytest.mark.parametrize(
    ("about", "said", "error"),
    [
        ({}, True, 0.4),
        ({"long_name": "error variance"}, None, 0.4),
        ({"long_name": "error variance"}, False, 0.16),
        ({"long_name": "square root of the variance"}, None, 0.16),
        ({"units": "K2"}, None, 0.4),
        ({"units": "mK^2"}, None, 0.0004),
    ],
)
def test_variances_are_known_by_a_setting_or_by_the_file(read, about, said, error):
    variables = PLACE | {"value": ("n", [280.0] * 3, {"units": "K"})}
    assert_allclose(read(variables | {"error": ("n", [4.0] * 3)}, error_is_variance=True).error, 2)
    variables["error"] = ("n", [0.16] * 3, about)
    settings = {} if said is None else {"error_is_variance": said}
    assert_allclose(read(variables, **settings).error, error)


@pytest.mark.shows("observations.other_flags")
def test_a_second_flag_counts_beside_the_providers(read):
    text = "latitude longitude value qcflag obs_flag\n1 2 280 ... 1\n1 3 280 ... 0\n1 4 280 N.. 1\n"
    assert statuses(read(text, error=1)) == ["used", "used", "provider_flag"]
    table = read(text, error=1, other_flags={"obs_flag": [1]})
    assert statuses(table) == ["used", "provider_flag", "provider_flag"]
    with pytest.raises(InputError, match=r"no column 'obs_flags'.*obs_flag"):
        read(text, error=1, other_flags={"obs_flags": [1]})


@pytest.mark.shows("observations.rejected_bits")
def test_flags_by_bit(read):
    flags = ("n", np.int16([5, 2, -32768]), {"valid_max": np.int16(3)})
    text = "lon,lat,value,f\n1,2,280,5\n1,3,280,2.0\n1,4,280,0x8000\n"
    for content in (text, PLACE | {"value": ("n", [280.0] * 3), "f": flags}):
        table = read(content, error=1, rejected_bits={"f": [1, 15]})
        assert statuses(table) == ["used", "provider_flag", "provider_flag"]


@pytest.mark.shows("observations.column_names")
def test_a_series_without_names_or_position(read):
    text = "# Monthly means\n#    date    (no cycle)\n2020 1 15 280.5\n2020 2 15 281\n"
    with pytest.raises(InputError, match=r"no row of known column names.*column_names"):
        read(text, error=1)
    names = ["year", "month", "day", "value"]
    table = read(text, error=1, column_names=names, position=[19.5, -155.6])
    assert_array_equal(rows(table)[1, [0, 1, 3, 4]], [19.5, -155.6, 1581724800, 281])
    assert table.line.tolist() == [3, 4]
    with pytest.raises(InputError, match="fit no row"):
        read(text, error=1, column_names=names[1:], position=[19.5, -155.6])


def test_the_position_may_stand_above_the_names(read):
    text = "# LATITUDE: 42.0 S\n# LONGITUDE: 12.5 E\n#Site;Year;Month;Day;value\nA;2024;1;1;280\n"
    assert_array_equal(rows(read(text, error=1))[0, :2], [-42, 12.5])
    assert_array_equal(rows(read(text, error=1, position=[1, 2]))[0, :2], [1, 2])


def test_names_that_look_like_a_comment_or_a_total_are_rows(read):
    text = 'station,lon,lat,value\n"#2 Pier",1,2,280\n#3 Pier,1,3,281\n#Oslo,1,4,282\n'
    assert read(text + "Total Elgin,1,5,283\n", error=1).value.tolist() == [280, 281, 283]


@pytest.mark.parametrize("name", ["#days", "days", "ndays"])
def test_a_count_of_days_is_no_date(read, name):
    assert np.isnan(read(f"year month value {name} lat lon\n2020 3 280 29 1 1\n", error=1).time)


def test_a_mean_is_dated_by_its_middle(read):
    start = EPOCH | {"comment": "Values are reported at the beginning of the averaging interval."}
    variables = PLACE | {"value": ("n", [280.0] * 3), "time": ("n", [0, 0, 0], start)}
    for more in ({"midpoint_time": ("n", [1800] * 3, EPOCH)}, {"time_interval": ("n", [3600] * 3)}):
        assert set(read(variables | more, error=1).time) == {1800}


def test_a_values_own_qc_is_heeded(read):
    variables = PLACE | {"T": ("n", [280.0] * 3), "T_QC": ("n", np.array(list("142"), "S1"))}
    settings = {"error": 1, "columns": {"value": "T"}}
    assert statuses(read(variables, **settings)) == ["used", "provider_flag", "used"]
    about = {"flag_values": [0, 1, 4], "flag_meanings": "good bad best"}
    variables["T_QC"] = ("n", [4, 1, 0], about)
    assert statuses(read(variables, **settings)) == ["used", "provider_flag", "used"]


def test_a_valid_range_in_floats_is_that_of_the_unpacked_values(read):
    about = {"scale_factor": 0.01, "add_offset": 273.15, "valid_range": np.float32([150, 350])}
    table = read(PLACE | {"value": ("n", np.int16([700, 200, 9000]), about)}, error=1)
    assert_allclose(table.value, [280.15, 275.15, np.nan])


@pytest.mark.parametrize("columns", [{}, {"level": "ObsValue/pressure"}])
def test_ioda_with_pressure_among_its_values_and_a_missing_flag(read, columns):
    variables = {f"MetaData/{name}": each for name, each in PLACE.items()} | {
        "ObsValue/pressure": ("n", [70000.0] * 3),
        "ObsValue/airTemperature": ("n", [280.0] * 3),
        "PreQC/airTemperature": ("n", np.int32([0, 9, -5]), {"_FillValue": np.int32(-5)}),
    }
    table = read(variables, types={"airTemperature": "t"}, error=1, columns=columns)
    assert statuses(table)[-3:] == ["used", "provider_flag", "provider_flag"]
    assert table.level[-3] == 700


STATIONS = {
    "lon": ("station", [10.0, 20, 30]),
    "lat": ("station", [1.0, 2, 3]),
    "id": (
        "station n",
        np.array([list("ab"), list("cd"), list("ef")], "S1"),
        {"cf_role": "timeseries_id"},
    ),
    "value": ("obs", 280.0 + np.arange(5)),
}
RAGGED = {
    "contiguous": {"size": ("station", [2, 0, 3], {"sample_dimension": "obs"})},
    "indexed": {"which": ("obs", [0, 0, 2, 2, 2], {"instance_dimension": "station"})},
    "nested": {
        "size": ("profile", [2, 1, 2], {"sample_dimension": "obs"}),
        "which": ("profile", [0, 2, 2], {"instance_dimension": "station"}),
    },
}


@pytest.mark.parametrize("size", [2, 100])
@pytest.mark.parametrize("form", RAGGED)
def test_ragged_arrays(world, tmp_path, monkeypatch, form, size):
    monkeypatch.setattr(netcdf, "SLICE", size)
    path = write_netcdf(tmp_path / "obs.nc", STATIONS | RAGGED[form])
    table, catalogue = load(world, path, error=1, bias="station")
    assert table.x.tolist() == [10, 10, 30, 30, 30] and table.value[-1] == 284
    assert sorted(catalogue.stations.values()) == ["ab", "ef"]


def test_ragged_arrays_with_a_dimension_for_each_variable(read):
    variables = STATIONS | RAGGED["contiguous"]
    variables["z"] = ("z_obs", [5.0, 10, 99, 1, 2, 3], {"units": "m"})
    variables["z_size"] = ("station", [2, 1, 3], {"sample_dimension": "z_obs"})
    assert read(variables, variable="sea", error=1).level.tolist() == [5, 10, 1, 2, 3]
    variables["size"] = ("station", [2, 1, 3], {"sample_dimension": "obs"})
    with pytest.raises(InputError, match="counts in size do not fit"):
        read(variables, variable="sea", error=1)


def test_a_station_series_may_have_a_row_of_units_but_no_row_is_skipped(read):
    settings = {"error": 1, "position": [1, 2]}
    assert read("time,value\nUTC,degC\n2020-01-01,1\n", **settings).value.tolist() == [274.15]
    with pytest.raises(InputError, match="fit no row, such as '1 2 3'"):
        read("1 2 3\n4 280\n", column_names=["number", "value"], **settings)


def test_units_that_contradict_the_files_own_draw_a_warning(read, caplog):
    text, settings = "lon,lat,z,value (mol mol-1)\n1,2,3,1.91e-6\n", {"variable": "ch4", "error": 9}
    assert read(text, **settings).value == pytest.approx(1910) and "`units`" not in caplog.text
    read(text, units="ppb", **settings)
    assert "remove `units`" in caplog.text
