"""A Dataset and a DataFrame give what the command gives for the same data in files."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcda
from tests.support.fields import Case, noise, plain, soundings

SETTINGS = {"localization": {"radius": 300}, "subdomains": {"size": [4]}}


def table(**more):
    return pd.DataFrame({**soundings(), "error": 0.5, "variable": "t", **more})


def call(dataset, frame=None, method="pi", **more):
    frame = table() if frame is None else frame
    return hpcda.analyse(dataset, frame, method=method, **{**SETTINGS, **more})


def masked(data):
    data["t"] = data.t.where(data.lat + data.lon < 50).astype("f4")
    return data.transpose("lon", "member", "lev", "lat").isel(lat=slice(None, None, -1))


def packed(data):
    """So tightly that the analysis needs a new scale."""
    scale = float(abs(data.t - 280).max()) / 32000
    data.t.encoding = {"dtype": "i2", "scale_factor": scale, "add_offset": 280.0, "_FillValue": -1}
    return data


def named(data):
    return data.assign_coords(member=list("abcdef"), source=("member", list("uvwxyz")))


@pytest.mark.parametrize("change", [lambda data: data, masked, packed, named])
def test_the_commands_bits(world, tmp_path, change):
    frame = table(value=soundings()["value"] + 8 * (change is packed))
    options = {"ensemble": {"variables": ["t", "ps"]}, "analysis": {"method": "pi"}}
    columns = frame.drop(columns=["error", "variable"]).to_dict("list")
    command = Case(world, tmp_path)(change(plain()), columns, **options)
    with xr.open_dataset(tmp_path / "prior.nc") as lazy:
        result = call(lazy, frame, member_dimension="member")
        xr.testing.assert_identical(lazy, xr.load_dataset(tmp_path / "prior.nc"))
        assert not result.ensemble.ps.equals(lazy.ps) and result.ensemble.t.dtype == lazy.t.dtype
        xr.testing.assert_identical(result.ensemble, command.member())
        result.ensemble.to_netcdf(tmp_path / "saved.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "saved.nc"), command.member())
    np.testing.assert_array_equal(result.prior_mean, command.prior)
    np.testing.assert_array_equal(result.analysis_mean, command.observations.analysis_mean)
    assert result.used.tolist() == [code == 0 for code in command.status]
    assert any("new scale_factor" in each for each in result.warnings) == (change is packed)


def test_values_that_have_left_their_packing_are_not_forced_into_it():
    data = packed(plain())
    data.t.values[...] += 100
    frame = table(value=soundings()["value"] + 100)
    result = call(data, frame).ensemble
    xr.testing.assert_identical(result, call(data.drop_encoding(), frame).ensemble)
    assert "scale_factor" not in result.t.encoding and "scale_factor" in data.t.encoding


@pytest.mark.parametrize("calendar", [None, "360_day"])
def test_decoded_times_are_interpolated(calendar):
    days = [(2020, 2, 30), (2020, 3, 1)] if calendar else [(2020, 2, 29), (2020, 3, 1)]
    if calendar:
        times = [cftime.datetime(*day, calendar=calendar) for day in days]
        seen = times[0].replace(hour=6)
    else:
        times = [pd.Timestamp(*day) for day in days]
        seen = pd.Timestamp("2020-02-29T08:00+02:00")
    data = xr.concat([plain(), plain() + 4], "time").assign_coords(time=times)
    result = call(data, table(time=seen))
    np.testing.assert_allclose(result.prior_mean, call(plain()).prior_mean + 1, rtol=1e-14)
    assert result.ensemble.time.identical(data.time)


def test_rows_observe_their_own_variables_and_keep_their_order():
    frame = pd.DataFrame(
        {
            "variable": pd.Categorical(["ps", "t", "t", "ps", None]),
            "type": ["ship", "sonde", "sonde", "ship", None],
            "lat": [47, 41, 10, 40, 44],
            "lon": np.float32([6, -5, 0, 0, 0]),
            "level": [None, 500, 500, None, None],
            "value": pd.array([1001, 281, 281, None, 1], "Int64"),
        }
    ).set_index(["lat", "lon"])
    data = plain()
    result = call(data, frame, observations={"error": {"ship": 1, "sonde": 0.5}})
    assert list(result.status) == ["used", "used", "outside_grid", "missing_value", "unmapped_type"]
    means = [data.ps.sel(lat=47, lon=6).mean(), data.t.sel(lat=41, lon=-5, lev=500).mean()]
    np.testing.assert_allclose(result.prior_mean[:2], means, rtol=1e-14)
    assert {"ship", "sonde"} <= {each["type"] for each in result.types}


def test_one_observation_gives_the_kalman_mean():
    members = xr.DataArray(noise(8, 12), dims=("cell", "run"), name="h")
    frame = pd.DataFrame({"cell": [3], "value": [2.0], "error": [0.5], "variable": ["h"]})
    options = {"localization": {"taper": "none"}, "grid": {"x": "cell"}}
    result = hpcda.analyse(members, frame, member_dimension="run", method="letkf", **options)
    covariance, mean = np.cov(members.values)[3], members.values.mean(axis=1)
    expected = mean + covariance / (covariance[3] + 0.25) * (2 - mean[3])
    np.testing.assert_allclose(result.ensemble.mean("run"), expected, atol=1e-8)


def test_settings_defaults_and_loops():
    data = plain().assign(orography=plain().ps[0].drop_attrs(), seed=("member", np.arange(6)))
    first = call(data, ensemble={"variables": ["t"], "bounds": {"t": [279, 281]}})
    assert first.ensemble.ps.identical(data.ps) and first.ensemble.t.max() == 281
    assert any("left its bounds" in each for each in first.warnings)
    plainly = call(data)
    assert plainly.ensemble[["seed", "orography"]].identical(data[["seed", "orography"]])
    again = call(data, previous=plainly)
    assert again.cycle == 1 and not again.ensemble.equals(plainly.ensemble)
    by_name = hpcda.analyse(ensemble=data, observations=table(), method="pi", cycle=1, **SETTINGS)
    assert by_name.ensemble.identical(again.ensemble)


@pytest.mark.parametrize(
    ("frame", "more", "message"),
    [
        (table(variable="tt"), {}, "<table> observes 'tt'.*Did you mean 't'"),
        (table().drop(columns="variable"), {}, "no column `variable`"),
        (table().drop(columns="lat"), {}, "<table>: has no column for the latitude"),
        (table()[:0], {}, "no observations"),
        (table(lat=0), {}, "none of the 30 observations can be used"),
        (table().to_dict(), {}, "must be a pandas.DataFrame"),
        (table(), {"member_dimension": "membre"}, "Did you mean 'member'"),
        (table(), {"ensemble": {"variables": ["q"]}}, "^<dataset>: has no variable 'q'"),
        (table(), {"ensemble": {"files": "a.nc"}}, "ensemble.files has no effect"),
        (table(), {"out": np.zeros(3)}, "out cannot go with a Dataset"),
        (table(), {"cycling": {"cycles": 3}}, r"\[cycling\] has no effect"),
    ],
)
def test_bad_arguments(frame, more, message):
    with pytest.raises(hpcda.InputError, match=message):
        call(plain(), frame, **more)
