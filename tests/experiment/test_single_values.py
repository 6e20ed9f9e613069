"""Masks, packing, bounds and transforms: a written member differs only where it should."""

import netCDF4
import numpy as np
import pytest

from tests.support.fields import Case, plain, soundings, stored, write_members

ONE = {"lat": 44, "lon": 0, "level": 500, "value": 281}


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": np.nan},
        {"_FillValue": -999.0, "dtype": "f4"},
        {"_FillValue": None, "missing_value": 1e20, "dtype": "f4", "zlib": True},
        {"_FillValue": -32767, "dtype": "i2", "scale_factor": 0.001, "add_offset": 280.0},
    ],
)
def test_masked_and_distant_values_keep_their_bytes(case, encoding):
    prior = plain()
    prior.t[:, 1:, 5, 5] = prior.t[2, 1, 4, 6] = np.nan
    prior.t.encoding = encoding
    prior.attrs["note"] = "kept"
    result = case(prior, ONE, localization={"radius": 150})
    before, after = (stored(f / "prior.nc", "t") for f in (case.folder, result.folder / "members"))
    near = np.zeros((3, 9, 12), bool)
    near[:, 3:6, 4:7] = True
    near[1:, 5, 5] = near[1, 4, 6] = False
    assert after.dtype == before.dtype and after[:, ~near].tobytes() == before[:, ~near].tobytes()
    assert (after[:, :, 4, 5] != before[:, :, 4, 5]).any(axis=0).all()
    assert np.array_equal(np.isnan(result.analysis.t_mean), np.isnan(prior.t).any("member"))
    assert result.summary["cells"]["masked"] == {"t": 2}
    assert result.summary["cells"]["partly_missing"] == {"t": 1}
    assert result.member().attrs == prior.attrs and result.member().ps.equals(prior.ps)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_packed_values_that_overflow_are_repacked(case, caplog, precision):
    prior, table = plain(), {**ONE, "value": 295}
    prior.t[:, 0, 0, 0] = np.nan
    packing = {"scale_factor": precision(1.5e-4), "add_offset": precision(280)}
    prior.t.encoding = {"dtype": "i2", "_FillValue": -32767, **packing}
    result = case(write_members(case.folder, prior), table, source={"error": 0.1})
    assert "new scale_factor and add_offset in 6 of 6 files" in caplog.text
    members = np.array([result.member(f"m{n}.nc").t for n in range(1, 7)], float)
    assert np.nanmax(members) > 294
    np.testing.assert_allclose(members.mean(axis=0), result.analysis.t_mean, rtol=0, atol=5e-4)
    assert stored(result.folder / "members/m1.nc", "t")[0, 0, 0] == -32767


def test_unsigned_bytes_are_read_and_written_as_such(case):
    prior = plain()
    prior["t"] = prior.t.dims, (200 + 5 * (prior.t.values - 280)).astype("u1").view("i1")
    prior.t.attrs = {"_Unsigned": "true"}
    result = case(prior, {**ONE, "value": 205})
    assert 190 < result.prior[0] < 210
    np.testing.assert_allclose(result.member().t.mean("member"), result.analysis.t_mean, atol=0.5)


def test_a_valid_range_masks_and_bounds(case):
    prior = plain()
    prior.t[:, 0, 0, 0] = 1e9
    prior.t.attrs["valid_range"] = [270.0, 285.0]
    result = case(prior, {**ONE, "value": 290}, source={"error": 0.1})
    with netCDF4.Dataset(result.folder / "members/prior.nc") as dataset:
        assert dataset["t"][:].count() == prior.t.size - 6 and dataset["t"][:].max() == 285


@pytest.mark.parametrize("encoding", [{"dtype": "f4"}, {"dtype": "i2", "scale_factor": 0.06}])
def test_bounds_hold_in_the_stored_precision_and_are_counted(case, encoding):
    prior, table = plain(), {**ONE, "value": 290}
    prior.t.encoding = {**encoding, "_FillValue": -1}
    free = case(prior, table).member().t
    result = case(prior, table, ensemble={"bounds": {"t": [-np.inf, 284.7]}})
    assert 284.6 < float(result.member().t.max()) <= 284.7
    assert (free > 284.8).sum() <= result.summary["cells"]["clipped"]["t"] <= (free > 284.6).sum()


def test_a_log_transform_analyses_logarithms(case):
    prior = plain()
    prior["q"] = np.exp(3 * (prior.t - 280))
    prior["log_q"] = np.log(prior.q)
    prior.q[1, 1, 4, 5] = 0
    settings = {"variables": ["t", "q", "log_q"], "log_transform": ["q"]}
    result = case(prior, ONE, ensemble=settings, localization={"radius": 150})
    after, expected = result.member().q, np.exp(result.member().log_q)
    expected[:, 1, 4, 5] = prior.q[:, 1, 4, 5]
    np.testing.assert_allclose(after, expected, rtol=1e-12)
    assert np.array_equal(after[..., :3], prior.q[..., :3])
    assert result.summary["cells"]["not_positive"] == {"q": 1}


def test_read_only_inputs_give_writable_members_and_are_not_changed(case):
    pattern = write_members(case.folder, plain())
    before = {path: path.read_bytes() for path in case.folder.glob(pattern)}
    for path in before:
        path.chmod(0o444)
    result = case(pattern, soundings())
    assert all(path.read_bytes() == content for path, content in before.items())
    assert (result.folder / "members/m1.nc").stat().st_mode & 0o200
