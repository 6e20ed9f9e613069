"""BUFR reports from radiosondes, stations and aircraft."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpcda.errors import InputError
from tests.support import products
from tests.support.providers import analyse, atmosphere
from tests.support.sources import load

pytest.importorskip("eccodes")
LAUNCH = 1577934240


def saved(folder, *parts):
    (path := folder / "reports").write_bytes(b"".join(parts))
    return path


def test_a_radiosonde_drifts_as_it_rises(world, tmp_path):
    path = saved(tmp_path, b"\x01\r\r\nIUSK01 EGRR 020300\r\r\n", products.sounding(), b"\r\n\x03")
    table = analyse(world, tmp_path, atmosphere(), path, error={"*": 1.0}).groupby("type")
    found = table.get_group("sounding_temperature")
    expected = [[275.15, 850, 60.01, -0.97], [250, 500, 60.2, -0.9]]
    assert_allclose(found[["value", "level", "latitude", "longitude"]], expected)
    assert (found.time - LAUNCH).tolist() == [300, 1200]
    assert_allclose(table.get_group("sounding_eastward_wind").value, [10, 0], atol=1e-12)
    assert_allclose(table.get_group("sounding_northward_wind").value, [0, 20], atol=1e-12)


@pytest.mark.parametrize("compressed", [False, True])
def test_each_station_gives_its_first_sensor(world, tmp_path, compressed):
    path = saved(tmp_path, products.stations(compressed), products.sounding())
    settings = {"types": {"surface_temperature": "surface"}, "error": 1, "bias": "station"}
    table, catalogue = load(world, path, **settings)
    assert_array_equal([table.value, table.y, table.time], [[280, 281], [50, 51], [LAUNCH] * 2])
    assert sorted(catalogue.stations.values()) == ["10001", "10002"]
    table = analyse(world, tmp_path, atmosphere(), path, variable="ps", error=50)
    assert table.value.tolist() == [99000, 98000]


def test_a_flight_level_is_a_pressure_and_a_turn_spoils_the_wind(world, tmp_path):
    path = saved(tmp_path, products.aircraft())
    table = analyse(world, tmp_path, atmosphere(), path, error={"*": 1.0}).groupby("type")
    assert_allclose(table.get_group("aircraft_temperature").level, [500, 200], atol=0.05)
    assert set(table.get_group("aircraft_temperature").status) == {"used"}
    assert table.get_group("aircraft_eastward_wind").status.tolist() == ["used", "provider_flag"]


def test_a_wind_profiler_is_not_left_out_in_silence(world, tmp_path, caplog):
    values = {"latitude": [50.0], "longitude": [1.0], "height": [300], "windSpeed": [9.0]}
    profiler = products.bufr(2, [*products.WHEN_AND_WHERE, 7007, 11002], values)
    path = saved(tmp_path, products.sounding(), profiler)
    assert len(load(world, path, types={"sounding_wind_speed": "u"}, error=1)[0]) == 2
    assert "record 2: left out" in caplog.text and "profilers" in caplog.text


def test_what_is_not_read_is_named(world, tmp_path, caplog, monkeypatch):
    settings, whole = {"types": {"surface_temperature": "surface"}, "error": 1}, products.stations()
    satellite, tables = (whole[:18] + bytes([category]) + whole[19:] for category in (3, 11))
    assert len(load(world, saved(tmp_path, whole, satellite), **settings)[0]) == 2
    assert "record 2: left out" in caplog.text
    for parts, message in [
        ([satellite], "data category 3"),
        ([tables, whole], "PREPBUFR"),
        ([whole, whole[:-9]], "record 2: this BUFR message is cut short"),
        ([whole, b"X", whole[1:], whole], "record 2: this BUFR message is cut short or damaged"),
    ]:
        with pytest.raises(InputError, match=message):
            load(world, saved(tmp_path, *parts), **settings)
    monkeypatch.setitem(sys.modules, "eccodes", None)
    with pytest.raises(InputError, match=r"hpcda\[bufr\]"):
        load(world, saved(tmp_path, whole), **settings)


@pytest.mark.parametrize("name", ["temp_small", pytest.param("temp", marks=pytest.mark.slow)])
def test_real_soundings_agree_with_pdbufr(shared, world, tmp_path, name):
    pdbufr, path = pytest.importorskip("pdbufr"), shared / f"data/providers/{name}.bufr"
    table = analyse(world, tmp_path, atmosphere(), path, error={"*": 1.0}).groupby("type")
    keys = ["latitude", "pressure", "airTemperature", "windSpeed", "windDirection", "data_datetime"]
    own = pdbufr.read_bufr(path, columns=keys, required_columns=["pressure"])
    found, expected = table.get_group("sounding_temperature"), own.dropna(subset="airTemperature")
    assert_allclose(
        found[["latitude", "level", "value"]] * [1, 100, 1], expected[keys[:3]].astype(float)
    )
    assert_array_equal(found.time, expected.data_datetime.astype("M8[s]").astype(int))
    wind = own[(own.windSpeed == 0) | (own.windSpeed > 0) & own.windDirection.between(1, 360)]
    eastward = -wind.windSpeed * np.sin(np.radians(wind.windDirection.astype(float).fillna(0)))
    assert_allclose(
        table.get_group("sounding_eastward_wind").value, eastward.astype(float), atol=1e-9
    )
