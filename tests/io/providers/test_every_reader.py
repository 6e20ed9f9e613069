"""What holds for every provider: the ranks change nothing, and damage gives a message."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from hpcda.io import text
from hpcda.io.providers import bufr, dart_binary, parquet, product
from tests.support import products
from tests.support.commands import on_ranks
from tests.support.providers import fuzz
from tests.support.sources import load, rows

FRAME = pd.DataFrame({"lon": np.arange(12.0), "lat": 5.0, "value": 280.5, "error": 1.0})
SEQUENCE = [(5, 250.0 + i, 0, i, -i, 85000, 2, [bytes(8)] * (i % 2)) for i in range(6)]
#: How to write each format, and the settings that read it.
FORMATS = {
    "argo": (products.argo, {}),
    "ghrsst": (products.ghrsst, {}),
    "altimetry": (products.altimetry, {"variable": "ring", "error": 1}),
    "tropomi": (products.tropomi, {"variable": "column"}),
    "roms": (products.roms, {"types": {"temp": "sea"}}),
    "icos": (lambda path: path.write_text(products.ICOS), {"variable": "ch4"}),
    "dart": (lambda path: path.write_bytes(products.binary_dart(SEQUENCE)), {"variable": "t"}),
    "bufr": (
        lambda path: path.write_bytes((products.sounding() + products.aircraft()) * 2),
        {"types": {"*_temperature": "t"}, "error": 1},
    ),
    "gzip": (lambda path: path.write_bytes(gzip.compress(FRAME.to_csv().encode(), mtime=0)), {}),
    "parquet": (FRAME.to_parquet, {}),
    "xlsx": (lambda path: FRAME.to_excel(path, engine="openpyxl"), {}),
}


def read_all(world, folder, divided):
    if divided:
        product.SLICE = bufr.BLOCK = dart_binary.BLOCK = parquet.SLICE = 1
    tables = {}
    for name, (_, settings) in FORMATS.items():
        text.BLOCK = {"icos": 440}.get(name, 60) if divided else text.BLOCK
        tables[name] = rows(load(world, folder / f"{name}.xlsx", **settings)[0])
    return tables


def test_the_ranks_share_the_rows_and_change_nothing(world, tmp_path):
    for name, (write, _) in FORMATS.items():
        write(tmp_path / f"{name}.xlsx")  # the ending is for pandas; hpcda goes by content
    whole, shares = read_all(world, tmp_path, False), on_ranks(3, read_all, tmp_path, True)
    for name, expected in whole.items():
        assert_array_equal(np.concatenate([share[name] for share in shares]), expected, name)
        assert max(len(share[name]) for share in shares) < len(expected), name


@pytest.mark.parametrize(
    "name", ["argo", "ghrsst", "icos", "dart", "bufr", "gzip", "parquet", "xlsx"]
)
def test_a_damaged_file_gives_a_message_or_finite_rows(world, tmp_path, name):
    (write, settings), path = FORMATS[name], tmp_path / "obs.xlsx"
    write(path)

    def read(content):
        path.write_bytes(content)
        return load(world, path, **settings)[0]

    fuzz(read, path.read_bytes(), count=60)
