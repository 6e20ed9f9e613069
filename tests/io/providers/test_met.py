"""MET's ASCII point observations, which have no heading."""

import pytest

from tests.support.fields import Case, plain

ROWS = """\
ADPUPA 72250 20100101_120000 41.0 -3.0 7.00 TMP 500 5800 {flag} 281.5
ADPUPA 72250 20100101_120000 41.0 -3.0 7.00 RH  500 5800 {flag} 55
ADPUPA A#1   20100101_120000 42.0  2.0 NA   TMP 800 -9999.00 {flag} -9999.00
ADPUPA A2    20100101_120000 42.0  2.0 NA   TMP 800 NA {flag} 279
"""


@pytest.mark.parametrize(
    ("flag", "encoding"), [("NA", "utf-8"), ("", "utf-8-sig"), ("2", "utf-16")]
)
def test_types_levels_and_missing_values(world, tmp_path, flag, encoding):
    (tmp_path / "obs.csv").write_text(ROWS.format(flag=flag), encoding, newline="\r\n")
    out = Case(world, tmp_path)(plain(), None, source={"variable": None, "types": {"TMP": "t"}})
    assert [status == 0 for status in out.status] == [True, False, False, True]
    assert out.observations.value[[0, 3]].values.tolist() == [281.5, 279]
    assert out.observations.time[0] == 1262347200
    mean = plain().t.mean("member")
    expected = [mean.sel(lat=41, lon=-3, lev=500), mean.sel(lat=42, lon=2, lev=800)]
    assert out.prior[[0, 3]] == pytest.approx([float(each) for each in expected])
