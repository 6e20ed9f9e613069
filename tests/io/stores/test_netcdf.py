"""Attributes that mislead the netCDF library, and files that are not read at all."""

import gzip
import io
import sys
import tarfile
import zipfile

import netCDF4
import numpy as np
import pytest
from scipy.io import netcdf_file

from hpcda.errors import InputError
from hpcda.io.stores.formats import open_store
from tests.support.fields import Case, plain, stored
from tests.support.grib import message

ONE = {"x": 0, "value": 281.0}
SETTINGS = {"ensemble": {"member_dimension": "member"}, "localization": {"radius": 1}}


def classic(path, values, **attributes):
    """SciPy writes attributes that the netCDF library would not."""
    with netcdf_file(path, "w") as file:
        file.createDimension("member", 3)
        file.createDimension("x", 12)
        t = file.createVariable("t", "h", ("member", "x"))
        t[:] = np.array(values)[:, None]
        for key, value in {"scale_factor": np.float64(0.01), **attributes}.items():
            setattr(t, key, value)


@pytest.mark.parametrize("marker", [np.float32(1e20), np.int32(65536), np.float64(0.5)])
def test_a_marker_that_the_type_cannot_hold_marks_nothing(world, tmp_path, marker):
    classic(tmp_path / "prior.nc", [-100, 0, 100], add_offset=280.0, missing_value=marker)
    assert Case(world, tmp_path)("prior.nc", ONE, **SETTINGS).prior == pytest.approx([280])


@pytest.mark.parametrize("fill", [np.float64("nan"), np.float32(-999)])
def test_a_fill_value_of_another_type_stays_and_does_not_stop_the_writing(world, tmp_path, fill):
    classic(tmp_path / "prior.nc", [-100, 0, 100], add_offset=280.0, _FillValue=fill)
    written = Case(world, tmp_path)("prior.nc", ONE, **SETTINGS).folder / "members/prior.nc"
    assert stored(written, "t")[:, 0].tolist() == [35, 80, 125]  # a gain of 0.8; variance 0.2
    assert written.read_bytes()[:-72] == (tmp_path / "prior.nc").read_bytes()[:-72]


@pytest.mark.parametrize(
    "rounding", [{"least_significant_digit": 0}, {"_QuantizeBitRoundNumberOfSignificantBits": 3}]
)
def test_the_library_does_not_round_the_analysis(world, tmp_path, rounding):
    prior = np.repeat([[279.3], [280.3], [281.3]], 12, axis=1)
    with netCDF4.Dataset(tmp_path / "prior.nc", "w") as file:
        file.createDimension("member", 3)
        file.createDimension("x", 12)
        file.createVariable("t", "f8", ("member", "x"))[:] = prior
        file["t"].setncatts({key: np.int32(value) for key, value in rounding.items()})
    written = Case(world, tmp_path)("prior.nc", ONE, **SETTINGS).folder / "members/prior.nc"
    expected = 280.3 + 0.8 * 0.7 + np.array([-1, 0, 1]) * 0.2**0.5
    np.testing.assert_allclose(stored(written, "t")[:, 0], expected, atol=1e-8)
    np.testing.assert_array_equal(stored(written, "t")[:, 8:], prior[:, 8:])
    with netCDF4.Dataset(written) as file:
        assert file["t"].__dict__ == rounding


def archived(kind):
    buffer, content = io.BytesIO(), message(np.ones(20))
    if kind == "zip":
        with zipfile.ZipFile(buffer, "w") as archive:
            archive.writestr("a.grib", content)
    else:
        with tarfile.open(fileobj=buffer, mode="w") as archive:
            entry = tarfile.TarInfo("a.grib")
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (lambda: gzip.compress(message(np.ones(20)), 0), "gzip. Unpack it with gunzip"),
        (lambda: archived("zip"), "zip archive. Unpack"),
        (lambda: archived("tar"), "tar archive. Unpack"),
        (lambda: b"\x0e\x03\x13\x01\0\0", "HDF4. Convert"),
        (lambda: b"ISMD01 EGRR\r\r\nBUFR\0\0\x60\4", "is BUFR"),
        (lambda: b"* made by hand\nDSET ^a.dat\n", "GrADS"),
        (lambda: b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (lambda: b"\n<!DOCTYPE html>", "web page"),
        (lambda: b"anything else", "cannot be read as netCDF"),
    ],
)
def test_a_file_that_is_not_read_is_named_for_what_it_is(tmp_path, content, said):
    (tmp_path / "member.nc").write_bytes(content())
    with pytest.raises(InputError, match=f"member.nc: .*{said}"):
        open_store(tmp_path / "member.nc")


def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch):
    (tmp_path / "grib").write_bytes(message(np.ones(20)))
    plain().to_zarr(tmp_path / "zarr", consolidated=False)
    for extra, library in (("grib", "eccodes"), ("zarr", "zarr")):
        monkeypatch.setitem(sys.modules, library, None)
        with pytest.raises(InputError, match=rf'pip install "hpcda\[{extra}\]"'):
            open_store(tmp_path / extra)
