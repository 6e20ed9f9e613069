"""Tables that are compressed, Parquet or workbooks; binary DART; and files that are not read."""

import bz2
import dataclasses
import gzip
import lzma
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpcda.errors import InputError
from hpcda.io import text
from hpcda.io.providers import parquet
from tests.support import products, sources
from tests.support.sources import dart_sequence, load, rows, statuses

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "station": ["a, b", "#2 Pier", "c"] * 10,
        "lon": RANDOM.uniform(0, 90, 30).round(3),
        "lat": RANDOM.uniform(0, 90, 30).round(5),
        "time": pd.date_range("2024-02-01", periods=30, freq="7h"),
        "value (degC)": [np.nan, *RANDOM.normal(9, 5, 29).round(3)],
    }
)
CSV = FRAME.to_csv(index=False).encode()
WRITERS = {
    "gzip": lambda path: path.write_bytes(gzip.compress(CSV[:99]) + gzip.compress(CSV[99:])),
    "bzip2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "parquet": lambda path: FRAME.to_parquet(path, row_group_size=20),
    "zoned": lambda path: (
        FRAME.set_index("time").tz_localize("UTC").tz_convert("+03:00").to_parquet(path)
    ),
    "xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2, engine="openpyxl"),
}


@pytest.mark.parametrize("form", WRITERS)
def test_a_table_reads_the_same_in_every_container(world, tmp_path, monkeypatch, form):
    (tmp_path / "plain").write_bytes(CSV)
    expected = rows(load(world, tmp_path / "plain", error=1)[0])
    monkeypatch.setattr(text, "BLOCK", 300)
    monkeypatch.setattr(parquet, "SLICE", 7)
    WRITERS[form](path := tmp_path / "obs.xlsx")
    assert len(expected) == 30
    assert_array_equal(rows(load(world, path, error=1)[0]), expected)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match=r"cut short|complete"):
        load(world, path, error=1)


@pytest.mark.shows("observations.sheet")
def test_a_workbook_with_several_sheets_needs_a_name(world, tmp_path, monkeypatch):
    with pd.ExcelWriter(path := tmp_path / "obs.xlsx") as book:
        pd.DataFrame({"Notes": ["Taken in 2024"]}).to_excel(book, sheet_name="Notes", index=False)
        FRAME.to_excel(book, sheet_name="Winter")
        FRAME[:4].to_excel(book, sheet_name="Summer", startrow=5)
    with pytest.raises(InputError, match="sheets Winter, Summer"):
        load(world, path, error=1)
    assert load(world, path, error=1, sheet="summer")[0].line.tolist() == [7, 8, 9, 10]
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"hpcda\[xlsx\]"):
        load(world, path, error=1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            gzip.compress(b"CDF\x01" + bytes(40), mtime=0),
            "binary file compressed with gzip.*gunzip",
        ),
        (b"GRIB\0\0\0\x02" + bytes(40), "is GRIB.*grib_get_data"),
        (b"\xff\xffODA" + bytes(40), "ODB-2.*odc"),
        (b"\xd0\xcf\x11\xe0" + bytes(40), "Excel 97"),
        (b"PK\x03\x04" + bytes(40), "zip archive"),
        (b"\x0e\x03\x13\x01" + bytes(40), "HDF4"),
        (pickle.dumps([1]), "pickle"),
        (b'[{"lon": 1, "lat": 2, "value": 3}]', "JSON"),
        (b"<!DOCTYPE html>\n<title>Not found</title>", "web page"),
        (b"version https://git-lfs", "git lfs pull"),
    ],
    ids=range(10),
)
def test_a_file_that_is_not_read_is_named(world, tmp_path, content, message):
    (path := tmp_path / "obs").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load(world, path, error=1)


SEQUENCE = [(5, 250.125 + i, 7 * (i == 2), 10 + i, -i, 85000, 2) for i in range(4)]


@pytest.mark.parametrize("real", "df")
@pytest.mark.parametrize("order", "<>")
def test_binary_dart_reads_as_its_text_does(world, tmp_path, order, real):
    (tmp_path / "text").write_text(dart_sequence([(*each, "") for each in SEQUENCE]))
    extras = [[], [bytes(12), bytes(8)], [bytes(4)], [bytes(8)] * 3]
    records = [(*each, extra) for each, extra in zip(SEQUENCE, extras, strict=True)]
    (tmp_path / "binary").write_bytes(products.binary_dart(records, order, real))
    found, expected = (load(world, tmp_path / n, variable="t")[0] for n in ("binary", "text"))
    assert_allclose(rows(found), rows(expected), rtol=1e-7 if real == "f" else 0)
    assert statuses(found) == ["used", "used", "provider_flag", "used"]


def test_a_real_binary_sequence_agrees_with_scipy(shared, world):
    from scipy.io import FortranFile

    path, expected = shared / "data/providers/obs_seq.binary.LE", []
    with FortranFile(path) as file:
        for _ in range(9):
            file.read_record("u1")
        for _ in range(40):
            value, _, _, _, x, _, time, variance = (file.read_record(kind) for kind in "dddidiid")
            expected.append([value[0], x[0], time @ [1, 86400], variance[0] ** 0.5])
    table, _ = load(world, path, variable="ring")
    assert_array_equal(np.transpose([table.value, table.x, table.time, table.error]), expected)


@pytest.mark.parametrize(("counted", "expected"), [("x", [0, 1, 2]), ("", [0, 1 / 3, 2 / 3])])
def test_identity_observations_find_their_elements(world, tmp_path, monkeypatch, counted, expected):
    ring = dataclasses.replace(sources.TARGETS["ring"], counted=frozenset(counted))
    monkeypatch.setitem(sources.TARGETS, "ring", ring)
    content = dart_sequence([], 3) + "".join(
        f" OBS {n}\n 1\n 0\n -1 -1 -1\nobdef\nloc1d\n {np.float32((n - 1) / 3):.15f}\n"
        f"kind\n {-n}\n 0 0\n 1.0\n"
        for n in (1, 2, 3)
    )
    (path := tmp_path / "obs_seq").write_text(content)
    assert load(world, path, variable="ring")[0].x.tolist() == expected
