import datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hpcda.errors import InputError
from hpcda.io import text
from tests.support.sources import load, rows, statuses

CLEAN = "name,lon,lat,value,error\nZürich,8.55,47.37,1280.5,0.5\nLima,-77.04,-12.05,291.25,2\n"
NOON = datetime.datetime(2024, 2, 13, 12, 30, tzinfo=datetime.UTC).timestamp()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": CLEAN.replace(",", "  \t ").replace("\n", " \n  "),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1280", "1.280"),
    "quoted thousands": CLEAN.replace("1280.5", '"1,280.5"'),
    "titles": "sep=,\nThe value at each lon and lat,,,,\n\n" + CLEAN,
    "commented names": "# units: K\n# " + CLEAN,
    "capitals": CLEAN.upper(),
    "units in names": CLEAN.replace("value", "Value (K)").replace("lat", "lat [°N]"),
    "full-width brackets": CLEAN.replace("value", "value （K）"),
    "row of units": CLEAN.replace("error\n", "error\n,degrees_east,degrees_north,K,K\n"),
    "dashes for units": CLEAN.replace("error\n", "error\n,-,-,-,-\n"),
    "empty rows": CLEAN.replace("\n", "\n,,,,\n\n# remark\n"),
    "trailing commas": CLEAN.replace("5\n", "5,,\n"),
    "repeated names": CLEAN.replace("Lima", "name,lon,lat,value,error\nLima"),
    "line break in a cell": CLEAN.replace("Lima", '"Lima,\nPeru"'),
    "signs": CLEAN.replace("-77", "−77").replace("8.55", "+8.55").replace("0.5\n", "5D-1\n"),
    "full width": CLEAN.replace("8.55", "８．５５"),
    "compass": CLEAN.replace("-77.04", "77.04 W").replace("-12.05", "12.05°S"),
}


@pytest.fixture
def read(world, tmp_path):
    def read(content, encoding="utf-8", **settings):
        (path := tmp_path / "obs.csv").write_bytes(content.encode(encoding))
        return load(world, path, **settings)[0]

    return read


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_forms_read_like_the_clean_file(read, caplog, form, encoding):
    nan = np.nan
    expected = [[47.37, 8.55, nan, nan, 1280.5, 0.5, 0], [-12.05, -77.04, nan, nan, 291.25, 2, 0]]
    assert_array_equal(rows(read(FORMS[form], encoding)), expected)
    assert not caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1,2,3\n", "no row of known column names"),
        (CLEAN.replace("value", "temp"), "no column for the value .*temp"),
        (CLEAN.replace("error", "sd"), "no column for the error"),
        (CLEAN.replace("name", "value"), "2 columns named 'value'"),
        (CLEAN.replace(",2\n", ",0\n"), "obs.csv, line 3: the error is 0"),
        (CLEAN.replace("\nLima", "\n\nLima").replace(",2\n", ",-1\n"), "line 4: the error is -1"),
        (CLEAN.replace("291.25", "291,25"), "line 3: .* has 6 cells"),
        (CLEAN + "Total,-68.49,35.32,1571.75,2.5\n", "line 4: looks like a row of totals"),
        (CLEAN[:-6], "line 3: .* has 4 cells"),
        (CLEAN.replace("Zürich", '"Zürich'), "line 2: a quotation mark"),
        (CLEAN.replace("1280.5", '"1,280"'), "line 2: the mark in '1,280'"),
        (GERMAN.replace("1280,5", "1.280"), "line 2: the mark in '1.280'"),
        (CLEAN.replace("value", "value (m)"), "'m' cannot be converted to 'K'"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_decimal_settles_a_doubt(read):
    content = "lon;lat;value;error\n1;2;1,280;1\n1;2;1.280;1\n"
    assert read(content, decimal=",").value.tolist() == [1.28, 1280]
    assert read(content, decimal=".").value.tolist() == [1280, 1.28]


def test_each_rejected_row_has_its_reason(read, caplog):
    cells = ["1,2,280,1,a", "1,2,,0,a", "1,2,NaN,1,a", "1,2,-999.99,1,a", "1,2,6+,1,a"]
    cells += [",2,280,1,a", "1,-99,280,1,a", "1,2,280,1,b", "1,2,400,1,a", "1,2,280,#N/A,a"]
    table = read(
        "\n".join(["lon,lat,value,error,qc", *cells]),
        missing_values=-999.99,
        accepted_flags="A",
        valid_range=[200, 330],
    )
    assert statuses(table) == [
        *["used", *["missing_value"] * 4, *["missing_position"] * 2],
        *["provider_flag", "out_of_range", "missing_error"],
    ]
    assert "line 6: text in column 'value'" in caplog.text
    assert "line 8: rejected, because the latitude" in caplog.text


def test_angles_may_be_radians_or_look_like_a_sentinel(read):
    table = read(f"lon,lat (rad),value\n-99,{np.pi / 4},280\n", error=1, missing_values=-99)
    assert (table.x[0], table.y[0], table.status[0]) == (-99, 45, 0)


def test_units_columns_and_levels(read):
    content = "lon,lat,p,temp\n1,2,85000,50\n1,2,,50\n"
    common = {"variable": "t", "error": 1.8, "units": "degF", "valid_range": [0, 60]}
    table = read(content, columns={"value": "Temp", "plev": "p"}, level_units="Pa", **common)
    assert (table.value[0], table.error[0]) == pytest.approx((283.15, 1))
    assert (table.level[0], statuses(table)) == (850, ["used", "missing_position"])
    assert read(content, columns={"value": "temp"}, level=500, **common).level.tolist() == [500] * 2


def test_the_error_setting_fills_gaps_and_is_never_ignored_in_silence(read, caplog):
    assert read(CLEAN.replace(",2\n", ",\n"), error=7).error.tolist() == [0.5, 7]
    assert read(CLEAN, error=7, columns={"error": ""}).error.tolist() == [7, 7]
    assert not caplog.text
    assert read(CLEAN, error=7).error.tolist() == [0.5, 2]
    assert "`error` is not used" in caplog.text


def test_types_and_supplied_predictions(read, caplog):
    content = "type,lon,lat,value,m10,m2,m1\nAIR_T,1,2,280,3,2,1\nwind,1,2,5,6,,4\nq,1,2,0,1,1,1\n"
    table = read(
        content, types={"*_t": "t", "WIND": "u", "ozone": "t"}, error={"*": 2}, predicted="m*"
    )
    assert statuses(table) == ["used", "missing_value", "unmapped_type"]
    assert table.extra["predicted"][0].tolist() == [1, 2, 3]
    assert "has no type 'ozone'" in caplog.text
    with pytest.raises(InputError, match=r"finds 2 members' values .* has 3"):
        read(content, error=1, predicted="m?")


@pytest.mark.parametrize(
    ("names", "cell", "settings"),
    [
        ("time", "2024-02-13T12:30:00Z", {}),
        ("time", "2024-02-13 14:30+02:00", {}),
        ("time", "2024/2/13 12:30 UTC", {}),
        ("time", "13/02/2024 12:30", {}),
        ("time", "2/13/2024 12:30:00 PM", {}),
        ("time", "13.02.2024 12:30", {}),
        ("time", "13-Feb-2024 12:30", {}),
        ("time", '"Tue, February 13, 2024 12:30"', {}),
        ("time", "202402131230", {}),
        ("time", "24|044|1230", {"time_format": "%y|%j|%H%M"}),
        ("time", "12.5", {"time_format": "hours since 2024-02-13"}),
        ("date,time", "2024-02-13,12:30", {}),
        ("year,month,day,hour,minute", "2024,2,13,12,30", {}),
    ],
)
def test_spellings_of_time(read, names, cell, settings):
    assert read(f"lon,lat,value,{names}\n1,2,3,{cell}\n", error=1, **settings).time == [NOON]


def test_doubtful_times(read, caplog):
    with pytest.raises(InputError, match=r"line 2: .* the day or the month first"):
        read("lon,lat,value,time\n1,2,3,01/02/2024\n", error=1)
    assert np.isnan(read("lon,lat,value,time\n1,2,3,12\n", error=1).time).all()
    assert "times are plain numbers" in caplog.text


@pytest.mark.parametrize(("date", "days"), [("1971-02-30", 419), ("1971-03-01", 420)])
def test_dates_are_in_the_ensembles_calendar(read, caplog, date, days):
    table = read(f"lon,lat,value,time\n1,2,3,{date}\n1,2,3,1971-03-31\n", error=1, variable="model")
    assert_array_equal(table.time, [days * 86400, np.nan])
    assert "line 3: the date does not exist in the 360_day calendar" in caplog.text


def test_blocks_do_not_change_rows_or_lines(read, monkeypatch):
    content = "name;lon;lat;value;error\n" + "".join(
        f'"a\nb";{i},5;2,25;280,125;1\n' + "\n" * (i % 3) for i in range(60)
    )
    whole = read(content)
    monkeypatch.setattr(text, "BLOCK", 100)
    parted = read(content)
    assert_array_equal(rows(parted), rows(whole))
    assert_array_equal(parted.line, whole.line)
    assert whole.line[:4].tolist() == [2, 4, 7, 11]


def test_withheld_sites_are_whole_and_ignore_the_order(read):
    cells = [f"{i % 40},{i // 40},{value},1" for i in range(1000) for value in (280, 281)]
    chosen = read("\n".join(["lon,lat,value,error", *cells]), withheld=0.2).status > 0
    reverse = read("\n".join(["lon,lat,value,error", *cells[::-1]]), withheld=0.2).status > 0
    assert 0.16 < chosen.mean() < 0.24
    assert (chosen[::2] == chosen[1::2]).all() and (chosen == reverse[::-1]).all()
    assert statuses(read(CLEAN, withheld=True)) == ["withheld"] * 2


@pytest.mark.parametrize(
    "text",
    [
        '"lat" "lon" "value"\n"1" 10 20 280\n"2" 11 21 281\n',
        "   lat  lon  value\n0   10   20    280\n1   11   21    281\n",
    ],
    ids=["R", "pandas"],
)
def test_rows_that_are_numbered_under_no_heading(world, tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    table, _ = load(world, tmp_path / "a.txt", error=1)
    assert (table.y.tolist(), table.value.tolist()) == ([10, 11], [280, 281])
