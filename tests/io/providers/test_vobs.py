"""The vobs files of HIRLAM and HARMONIE."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpcda.errors import InputError
from hpcda.io import text
from tests.support.providers import analyse, atmosphere, fuzz
from tests.support.sources import load, rows

VOBS = """\
 2 2 4
 4
 DD 0
 FF 0
 TT 0
 PSS 0
0001001 70.0 -99.0 9.0 90.0 4.0 270.2 1.0080E+03
0001003 77.0 15.5 -99.0 0.0 3.0 -99.0000E+00 990.5
 2
 4
 PP 0
 TT 0
 DD 0
 FF 0
 01001 70.0 -8.0 9.0
 850. 260.0 180. 10.
 500. -99.0 270. 20.
 93844 -46.0 168.0 3.0
 850. 279.0 -99. -99.
 500. 255.0 0. 0.
"""
ERRORS = {"*temperature": 1.0, "*wind": 2.0, "*pressure": 0.5}


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "vobs2019021712").write_text(VOBS)
    return path


def test_reports_are_read_as_the_quantities_that_the_model_gives(world, tmp_path, path):
    table = analyse(world, tmp_path, atmosphere(), path, error=ERRORS)
    used = table[table.status == "used"].groupby("type")
    assert used.value.apply(list).map(lambda v: np.round(v, 9).tolist()).to_dict() == {
        "sounding_temperature": [260, 279, 255],
        "sounding_eastward_wind": [0, 20, 0],
        "sounding_northward_wind": [10, 0, 0],
        "surface_station_pressure": [100800, 99050],
    }
    assert used.get_group("surface_station_pressure").error.tolist() == [50, 50]
    assert used.get_group("sounding_temperature").prior_mean.iloc[2] == pytest.approx(250)
    # The model has nothing at 2 m or 10 m, and a direction of 0 with a speed is a variable wind.
    assert table.status[table.status != "used"].tolist() == ["outside_levels"] * 3
    assert set(table.time) == {1550404800}


def test_a_variable_picks_its_own_type(world, tmp_path, path):
    table = analyse(world, tmp_path, atmosphere(), path, variable="t", error=1)
    assert table.value.tolist() == [260, 279, 255]


def test_what_the_model_lacks_is_left_out(world, tmp_path, path, caplog):
    table = analyse(world, tmp_path, atmosphere()[["t"]], path, error=ERRORS)
    assert set(table.status[table.type.str.contains("wind|pressure")]) == {"unmapped_type"}
    assert "eastward_wind, northward_wind, surface_air_pressure cannot be" in caplog.text


def test_one_error_cannot_serve_all_units(world, tmp_path, path):
    with pytest.raises(InputError, match="one for each type"):
        analyse(world, tmp_path, atmosphere(), path, error=1)


def test_blocks_and_damage(world, path, monkeypatch):
    def read(content):
        path.write_bytes(content)
        return load(world, path, types={"sounding_*wind": "u"}, error=1)[0]

    whole = rows(read(VOBS.encode()))
    fuzz(read, VOBS.encode(), b"0123456789 .-E*\n")
    with pytest.raises(InputError, match="ends before"):
        read(VOBS.encode().rsplit(b"\n", 2)[0])
    for size in (30, 70, 110):
        monkeypatch.setattr(text, "BLOCK", size)
        assert_array_equal(rows(read(VOBS.encode())), whole)


def test_a_real_file(world, shared):
    path = shared / "data/weather2019/vobs2019021712"
    table, _ = load(world, path, types={"sounding_temperature": "t"}, error=1)
    levels = [line.split() for line in path.read_text().splitlines()[5999:]]
    known = np.array([words for words in levels if len(words) == 8 and words[2] != "-99.0"], float)
    assert_allclose(np.c_[table.level, table.value], known[:, [0, 2]])
