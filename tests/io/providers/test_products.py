"""Providers' layouts, read as their guides ask: Argo, GHRSST, altimetry, TROPOMI, ROMS, ICOS."""

import gsw
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from hpcda.errors import InputError
from tests.support import products
from tests.support.providers import analyse, atmosphere, ocean
from tests.support.sources import load, statuses, write_netcdf

USED, FLAGGED = "used", "provider_flag"


def test_argo_follows_each_profiles_mode_and_every_flag(world, tmp_path, caplog):
    path = products.argo(tmp_path / "float.nc")
    table = analyse(world, tmp_path, ocean(), path)
    assert table.value.tolist() == [10, 9, 8, 7.5, 6.5, 5, 4, 3]
    assert table.status.tolist() == [USED, FLAGGED, FLAGGED, USED, USED] + [FLAGGED] * 3
    assert table.error[[0, 3]].tolist() == [0.002, 0.004] and "representation_error" in caplog.text
    assert_allclose(table.level[[1, 4]], -gsw.z_from_p([500, 502], 30), atol=0.2)
    assert table.time[3] == 86400
    caplog.clear()
    table = analyse(world, tmp_path, ocean(), path, representation_error=0.3, accepted_flags=[1])
    assert (table.status == USED).sum() == 1 and "representation_error" not in caplog.text
    assert table.error[3] == pytest.approx(np.hypot(0.3, 0.004))


def test_argo_with_a_mode_for_each_parameter(world, tmp_path):
    names = np.tile(products.characters("TEMP", "PRES"), (3, 1, 1))
    modes = {
        "STATION_PARAMETERS": ("N_PROF N_PARAM STRING4", names),
        "PARAMETER_DATA_MODE": ("N_PROF N_PARAM", products.characters("RR", "RD", "RR")),
    }
    table = analyse(world, tmp_path, ocean(), products.argo(tmp_path / "float.nc", **modes))
    assert table.value[3] == 7 and table.level[3] == pytest.approx(11.9, abs=0.1)


@pytest.mark.parametrize("gridded", [False, True])
def test_ghrsst_is_corrected_dated_and_screened(world, tmp_path, gridded):
    path = products.ghrsst(tmp_path / "sst.nc", gridded)
    table = analyse(world, tmp_path, ocean(), path)
    assert table.status.tolist() == [USED, USED, FLAGGED, FLAGGED, USED]
    used = table[table.status == USED]
    assert_allclose(
        used[["value", "error", "prior_mean"]].T, [[14.7, 15.2, 15.2], [0.4] * 3, [15] * 3]
    )
    assert (used.time - 347155200).tolist() == [0, 60, 300]
    assert used.longitude.tolist() == [20, 21, 22] and used.latitude.tolist() == [10, 10, 11]
    table, _ = load(world, path, accepted_flags=[5], rejected_bits={"l2p_flags": [6]})
    assert statuses(table) == [USED] + [FLAGGED] * 4 and table.line.tolist() == [1, 2, 3, 5, 6]


def test_an_adjusted_l3_file_gives_its_adjusted_values_where_it_has_them(world, tmp_path):
    path = products.ghrsst(
        tmp_path / "sst.nc",
        gridded=True,
        adjusted_sea_surface_temperature=[288.0, np.nan, 280, np.nan, 273, 289],
        adjusted_standard_deviation_error=[0.5, 0.5, 0.5, np.nan, 0.5, np.nan],
    )
    table, _ = load(world, path)
    used = table.status == 0
    assert_allclose([table.value[used], table.error[used]], [[288, 288.35, 289], [0.5, 0.4, 0.4]])
    table, _ = load(world, path, columns={"value": "sea_surface_temperature"})
    assert_allclose([table.value[0], table.error[0]], [287.85, 0.4])


def test_columns_of_a_product_can_still_be_named(world, tmp_path):
    path = products.ghrsst(tmp_path / "sst.nc")
    columns = {"value": "sea_surface_temperature", "error": "", "flag": "l2p_flags", "lat": "lat"}
    table, _ = load(world, path, columns=columns, error=0.7, accepted_flags=[65])
    assert statuses(table) == [FLAGGED] * 4 + [USED] and set(table.error) == {0.7}
    table, _ = load(world, path, columns={"value": "sses_bias"}, error=1)
    assert len(table) == 6 and table.value[0] == 0.3


@pytest.mark.parametrize("grouped", [False, True])
def test_altimetry_is_edited_and_compared_with_the_anomaly(world, tmp_path, grouped):
    path = products.altimetry(tmp_path / "track.nc", grouped)
    table = analyse(world, tmp_path, ocean(), path, error=0.05)
    assert table.status.tolist() == [USED, FLAGGED, FLAGGED, USED]
    assert_allclose(table.prior_mean[[0, 3]], [0.1, 0.2])
    table, _ = load(world, path, variable="ring", error=1, accepted_flags=["good", "rain_flag"])
    assert statuses(table) == [USED, USED, FLAGGED, USED]
    with pytest.raises(InputError, match="states no errors"):
        analyse(world, tmp_path, ocean(), path)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("range_ocean_compression_qual", 0, 1),
        ("rad_sea_ice_flag", 0, 1),
        ("rad_rain_flag", 0, 1),
        ("surf_class_01", 0, 1),
        ("range_rms", 0.05, 0.3),
        ("model_dry_tropo_cor_measurement_altitude", -2.3, -1),
        ("iono_cor_alt_filtered", -0.1, 0.1),
        ("sea_state_bias_01_ku", -0.1, -0.6),
        ("sig0_ocean", 12, 35),
        ("swh", 2, 12),
    ],
)
def test_altimetry_is_edited_under_each_missions_names(world, tmp_path, name, good, bad):
    path = products.altimetry(tmp_path / "track.nc", True, **{name: ([good] * 3 + [bad],)})
    assert statuses(load(world, path, variable="ring", error=1)[0]) == [USED] + [FLAGGED] * 3


@pytest.mark.parametrize(
    ("name", "words", "status"),
    [
        ("rad_surf_type", "ocean land", FLAGGED),
        ("rad_surf_type", "open_ocean near_coast", USED),
        ("rain_flag", "no_rain rain high_rain_probability_from_altimeter", FLAGGED),
        ("rain_flag", "no_rain rain likely high_probability_of_no_rain_from_altimeter", USED),
    ],
)
def test_an_altimeters_flags_mean_what_its_file_says(world, tmp_path, name, words, status):
    flags = np.arange(len(words.split()), dtype="i1")
    variable = flags[[-1, 0, 0, 0]], {"flag_values": flags, "flag_meanings": words}
    path = products.altimetry(tmp_path / "track.nc", True, **{name: variable})
    assert statuses(load(world, path, variable="ring", error=1)[0])[0] == status


@pytest.mark.parametrize("named", [{}, {"variable": "ch4"}])
def test_tropomi_applies_its_kernel_from_the_top_down(world, tmp_path, named):
    prior = atmosphere()[["t"]].rename(t="ch4").isel(lev=[0, 1, 1, 2])
    prior = prior.assign_coords(lev=("lev", [10, 499.999, 500, 1050], {"units": "hPa"}))
    prior.ch4[:] = np.reshape([1000, 1000, 2000, 2000], (4, 1, 1)) + np.reshape(
        [-9, 0, 9], (3, 1, 1, 1)
    )
    prior.ch4.attrs = {"units": "ppb", "standard_name": "mole_fraction_of_methane_in_dry_air"}
    table = analyse(world, tmp_path, prior, products.tropomi(tmp_path / "s5p.nc"), **named)
    assert table.status.tolist() == [USED, FLAGGED, USED]
    assert_allclose(table[["value", "error"]].T, [[1850, 1860, 1870], [6] * 3])
    assert_allclose(table.prior_mean[[0, 2]], (2 * 1700 + 1.5 * 2000) / 3.5)
    assert (table.time - 1262390400).tolist() == [1, 1, 2.5]


@pytest.mark.parametrize(
    ("units", "first"),
    [("milliseconds since 1970-01-02", 86401), ("seconds since 1970-01-01", 1000), ("", np.nan)],
)
def test_tropomis_scan_times_are_in_their_own_units(world, tmp_path, caplog, units, first):
    table, _ = load(world, products.tropomi(tmp_path / "s5p.nc", units), variable="column")
    assert_array_equal(table.time[0], first)
    assert ("left unread" in caplog.text) == (not units)


def test_a_track_of_rads_is_dated_in_modified_julian_days(world, tmp_path):
    anomaly = {"units": "m", "standard_name": "sea_surface_height_above_sea_level"}
    variables = {"lat": ("time", [1.0]), "lon": ("time", [2.0]), "sla": ("time", [0.1], anomaly)}
    variables["time_mjd"] = ("time", [40588.5], {"units": "days since 1858-11-17 00:00:00 UTC"})
    table, _ = load(world, write_netcdf(tmp_path / "rads.nc", variables), variable="ring", error=1)
    assert_array_equal([table.value, table.time], [[0.1], [1.5 * 86400]])


def test_another_tropomi_product_is_named(world, tmp_path):
    variables = {f"PRODUCT/{name}": ("n", [1.0]) for name in ("qa_value", "delta_time")}
    with pytest.raises(InputError, match="TROPOMI product other than methane"):
        load(world, write_netcdf(tmp_path / "no2.nc", variables))


def test_roms_gives_variances_and_depths_or_levels(world, tmp_path, caplog):
    prior = ocean().isel(depth=[2, 1, 0])
    prior.t.attrs["standard_name"] = "sea_water_potential_temperature"
    table = analyse(world, tmp_path, prior, products.roms(tmp_path / "obs.nc"))
    assert table.type.tolist() == ["zeta", "temp", "temp", "salt"] and set(table.status) == {USED}
    assert_allclose(table.error, [0.02, 0.5, 0.4, 0.1])
    assert_allclose(table.prior_mean, [0.5, 10, 15, 34.5])
    assert set(table.time) == {86400} and "fixed depths" in caplog.text


def test_settings_that_read_a_roms_file_as_flat_netcdf_keep_their_meaning(world, tmp_path):
    columns = {role: f"obs_{role}" for role in ("value", "error", "lon", "lat")}
    path, flag = products.roms(tmp_path / "obs.nc"), {"flag": "obs_type"}
    by_type = load(world, path, columns=columns | {"type": "obs_type"}, types={"6": "surface"})
    by_flag = load(world, path, columns=columns | flag, accepted_flags=[6])
    for table, _ in (by_type, by_flag):
        assert_allclose(table.error[table.status == 0], [0.5, 0.4])


def test_icos_is_placed_dated_and_screened(world, tmp_path):
    (path := tmp_path / "tower.CH4").write_text(products.ICOS)
    table, _ = load(world, path, variable="ch4", representation_error=4)
    assert statuses(table) == [USED, "missing_value", FLAGGED, USED]
    assert_array_equal([table.y[0], table.x[0], table.level[0]], [52.5, -2.5, 290])
    assert table.time[[0, 3]].tolist() == [1800, 12600] and table.error[[0, 3]].tolist() == [5, 4]
    prior = atmosphere()[["ps"]].rename(ps="c") * 1.9e-11
    prior.c.attrs = {"units": "1", "standard_name": "mole_fraction_of_methane_in_dry_air"}
    assert analyse(world, tmp_path, prior, path).value[0] == pytest.approx(1950.5e-9)


@pytest.mark.parametrize(
    ("names", "cells", "middle"),
    [
        ("SamplingStart;SamplingEnd", "1970-01-02T13:00:00Z;1970-01-02T14:00:00Z", 37.5),
        ("Year;Month;Day;Hour;Minute;IntegrationTime", "1970;01;02;00;00;14", 8 * 24),
    ],
)
def test_an_icos_sample_is_dated_by_its_middle(world, tmp_path, names, cells, middle):
    head = products.ICOS.partition("#Site")[0].replace("hourly", "integrated sampling")
    rows = f"#Site;SamplingHeight;{names};ch4;MeasUnc;Flag\nABC;90;{cells};950.500;1.250;O\n"
    (path := tmp_path / "flask.CH4").write_text(head + rows)
    table, _ = load(world, path, variable="ch4")
    assert_array_equal([table.time, table.value, table.error], [[3600 * middle], [950.5], [1.25]])


def test_a_level_on_a_surface_variable_points_to_surface_levels(world, tmp_path):
    with pytest.raises(InputError, match=r"has no levels.*grid\.surface_levels"):
        load(world, products.ghrsst(tmp_path / "sst.nc"), level="top")


def real(shared, pattern):
    (path,) = (shared / "data/providers").glob(pattern)
    return path


@pytest.mark.parametrize("name", ["TEMP", "PSAL"])
def test_a_real_float_agrees_with_xarray(shared, world, tmp_path, name):
    path = real(shared, "*_prof.nc")
    table = analyse(world, tmp_path, ocean(), path, representation_error=1)
    table = table[(table.type == name) & (table.status == USED)]
    own = xr.load_dataset(path)
    assert (own.DATA_MODE == b"D").all()
    flags = [own[f"{name}_ADJUSTED_QC"], own.PRES_ADJUSTED_QC, own.POSITION_QC, own.JULD_QC]
    good = own[f"{name}_ADJUSTED"].notnull() & (own.PRES_ADJUSTED >= 0)
    for each in flags:
        good &= each.astype("S1").isin([b"1", b"2", b"5", b"8"])
    expected = own[[f"{name}_ADJUSTED", "PRES_ADJUSTED", "LATITUDE", "JULD"]].to_dataframe()
    expected = expected[good.values.ravel()]
    assert len(table) == {"TEMP": 11758, "PSAL": 11690}[name]  # as argopy 1.5.0 counts them
    assert_array_equal(table.value, expected[f"{name}_ADJUSTED"])
    assert_allclose(table.level, -gsw.z_from_p(expected.PRES_ADJUSTED, expected.LATITUDE), atol=0.5)
    assert_allclose(table.time, expected.JULD.astype("M8[s]").astype(int), rtol=0, atol=1)


def test_a_real_swath_agrees_with_xarray(shared, world):
    table, _ = load(world, path := real(shared, "SS_AMSR2*"))
    own = xr.load_dataset(path, decode_timedelta=False).isel(time=0)
    good, used = (own.quality_level >= 4) & own.sea_surface_temperature.notnull(), table.status == 0
    assert len(table) == own.sea_surface_temperature.count() and used.sum() == good.sum() > 30000
    seconds = own.time.values.astype("M8[s]").astype(float) + own.sst_dtime.astype(float)
    expected = (own.sea_surface_temperature - own.sses_bias, own.sses_standard_deviation, seconds)
    for found, field in zip((table.value, table.error, table.time), expected, strict=True):
        assert_allclose(found[used], field.values[good], rtol=0, atol=1e-4)
    assert_array_equal(table.y[used], own.lat.values[good])


def test_a_real_track_agrees_with_xarray(shared, world, tmp_path):
    table = analyse(world, tmp_path, ocean(), path := real(shared, "JA1_*"), error=0.05)
    own = xr.load_dataset(path).drop_dims("meas_ind").to_dataframe().dropna(subset="ssha")
    assert_allclose(table[["value", "latitude"]], own[["ssha", "lat"]], atol=1e-9)
    used = (table.status == USED).values
    assert_allclose(table.prior_mean[used], 0.5 - own.mean_topography[used], atol=1e-9)
    bad = (own.rain_flag + own.ice_flag + own.alt_echo_type > 0) | (own.range_numval_ku < 10)
    assert bad.any() and not used[bad].any() and used.mean() > 0.95


def test_a_real_tower_agrees_with_pandas(shared, world):
    table, _ = load(world, path := real(shared, "ICOS_*"), variable="ch4", representation_error=9)
    own = pd.read_csv(path, sep=";", skiprows=44)
    good, used = own[(own.Flag == "O") & (own.ch4 > 0)], table.status == 0
    assert len(table) == len(own) and len(good) > 0
    assert_array_equal(table.value[used], good.ch4)
    starts = pd.to_datetime(good[["Year", "Month", "Day", "Hour"]]).astype("M8[s]").astype(int)
    assert_array_equal(table.time[used], starts + 1800)
    assert {*zip(table.y, table.x, table.level, strict=True)} == {(51.9975, -2.5399, 297)}
