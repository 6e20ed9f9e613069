"""A failure to write names its own cause, and odd characters in names stay text."""

import csv
import errno
import os

import pytest

from hpcda.errors import InputError, RunError
from hpcda.io.output import write_table, writing
from hpcda.io.results.folder import Results


@pytest.mark.parametrize(
    ("error", "remedy"),
    [
        (OSError(errno.ENOSPC, "full"), "free space"),
        (RuntimeError(os.strerror(errno.EDQUOT)), "quota"),
        (OSError(errno.EACCES, "denied"), "permissions"),
        (OSError(errno.EMFILE, "too many"), "ulimit -n"),
        (OSError(errno.ENAMETOOLONG, "too long"), "shorter name"),
        (RuntimeError("NetCDF: Name contains illegal characters"), "characters). Earlier"),
    ],
)
def test_the_remedy_fits_the_cause(tmp_path, error, remedy):
    with pytest.raises(RunError) as caught, writing(tmp_path / "a.nc"):
        raise error
    assert remedy in str(caught.value) and not os.listdir(tmp_path)
    assert ("free space" in str(caught.value)) == (remedy in ("free space", "quota"))


@pytest.mark.parametrize(
    ("name", "cause"), [("a\\b", "backslash"), ("a\udce9", "UTF-8"), ("a" * 300, "too long")]
)
def test_a_name_that_cannot_be_an_output_folder(world, tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        Results(world, tmp_path / name).__enter__()
    assert not os.listdir(tmp_path)


def test_a_name_stays_in_its_cell(tmp_path):
    names = ["a\r=2+2", "a\n=2+2", 'a,"b"', "华北"]
    write_table(tmp_path / "t.csv", [{"region": name, "total": -1.5} for name in names])
    with open(tmp_path / "t.csv", newline="", encoding="utf-8") as file:
        assert list(csv.reader(file)) == [["region", "total"], *([name, "-1.5"] for name in names)]


def test_a_letter_that_no_font_has_is_drawn_as_its_code_point(monkeypatch):
    pytest.importorskip("matplotlib")
    from hpcda.report import drawing, fonts

    monkeypatch.setattr(fonts, "_installed", list)
    monkeypatch.setattr(fonts, "_has_font", fonts._has_font.__wrapped__)
    assert drawing.label("Köln χ 华北") == "Köln χ [U+534E][U+5317]"
