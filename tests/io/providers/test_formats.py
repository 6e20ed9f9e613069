"""DART, flat netCDF, IODA and satellite columns: files made here, and the providers' own."""

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpcda.errors import InputError
from hpcda.io import text
from tests.support.sources import dart_sequence, load, rows, statuses, write_netcdf

RECORDS = [
    (5, 250.5, 0, 270, -30, 85000, 2, "external_FO 3 1\n 1.0 2.0\n 3.0\n"),
    (5, -888888.0, 0, 10, 10, 85000, 2, ""),
    (5, 250.5, 4, 10, 10, 85000, 2, ""),
    (5, 250.5, 0, 10, 10, 1500, 3, ""),
    (9, 12.5, 0, 10, 10, 50000, 2, "gpsroref 1\n 0.0 0.0 GPSREF\n"),
]
PLACE = {"lon": ("n", [1.0, 2.0]), "lat": ("n", [3.0, 4.0])}


@pytest.mark.parametrize("block", [1 << 20, 200])
def test_dart(world, tmp_path, monkeypatch, block):
    monkeypatch.setattr(text, "BLOCK", block)
    (path := tmp_path / "seq").write_text(dart_sequence(RECORDS))
    table, _ = load(world, path, types={"*TEMPERATURE": "t"})
    assert rows(table)[0].tolist() == [-30, 270, 850, 90000, 250.5, 2, 0]  # variance 4
    rejected = ["missing_value", "provider_flag", "missing_position", "unmapped_type"]
    assert statuses(table)[1:] == rejected
    assert table.line[:2].tolist() == [11, 25]
    table, _ = load(world, path, types={"*": "t"}, predicted=True)
    assert table.extra["predicted"][0].tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="holds several types"):
        load(world, path, variable="t")


def test_absurd_counts_are_refused(world, tmp_path):
    (path := tmp_path / "seq").write_text(dart_sequence(RECORDS, claimed=10**12))
    with netCDF4.Dataset(huge := tmp_path / "huge.nc", "w") as dataset:
        dataset.createDimension("n", 10**12)
        for name in ("lon", "lat", "value", "error"):
            dataset.createVariable(name, "f4", ("n",), chunksizes=(1024,))
    for file in (path, huge):
        with pytest.raises(InputError, match="claims 1,000,000,000,000 observations"):
            load(world, file)


def test_station_series_are_flattened(world, tmp_path):
    packed = {"units": "degC", "scale_factor": 0.5, "_FillValue": -99}
    variables = {
        "site_x": ("n", [1.0, 2.0], {"units": "degrees_east"}),
        "lat": ("", 3.0),
        "time": ("time", [0, 1], {"units": "days since 1971-03-01", "calendar": "noleap"}),
        "temp": ("time n", np.array([[2, 4], [-99, 8]], np.int16), packed),
        "predicted": ("member n time", np.arange(12.0).reshape(3, 2, 2)),
    }
    path = write_netcdf(tmp_path / "a.nc", variables)
    settings = {"variable": "model", "columns": {"value": "temp"}, "error": 1}
    table, _ = load(world, path, **settings)
    assert_allclose(table.value, np.array([1, 2, np.nan, 4]) + 273.15)
    assert (table.x.tolist(), table.y.tolist()) == ([1, 2, 1, 2], [3] * 4)
    assert (table.time / 86400).tolist() == [420, 420, 421, 421]
    table, _ = load(world, path, predicted=True, **settings)
    assert table.extra["predicted"][1].tolist() == [2, 6, 10]


def test_obspack_files_differ_in_units_and_variables(world, tmp_path):
    flags = np.array([list("..P"), list("N..")], "S1")
    common = PLACE | {"altitude": ("", 1.5, {"units": "km"})}
    first = {"value": ("n", [1.8e-6, 1.9e-6], {"units": "mol mol-1"}), "qcflag": ("n c", flags)}
    second = {
        "value": ("n", [1700.0, 1750.0], {"units": "nanomol mol-1"}),
        "value_unc": ("n", [2.0, -9.0], {"_FillValue": -9.0}),
    }
    write_netcdf(tmp_path / "ch4_2.nc", common | first)
    write_netcdf(tmp_path / "ch4_10.nc", common | second, "NETCDF3_CLASSIC")
    table, catalogue = load(world, tmp_path / "ch4_*.nc", variable="ch4", error=5)
    assert_allclose(table.value, [1800, 1900, 1700, 1750])
    assert (table.error.tolist(), table.level.tolist()) == ([5, 5, 2, 5], [1500] * 4)
    assert statuses(table) == ["used", "provider_flag", "used", "used"]
    assert catalogue.where(1, 2).endswith("ch4_10.nc, record 2")


def test_ioda_channels_flags_and_members(world, tmp_path):
    values = np.array([[250.0, 260.0], [251.0, 261.0]])
    variables = {
        "Channel": ("Channel", [7, 9]),
        "MetaData/longitude": PLACE["lon"],
        "MetaData/latitude": PLACE["lat"],
        "MetaData/datetime": ("n", ["1970-01-02T00:00:00Z"] * 2),
        "ObsValue/tb": ("n Channel", values),
        "ObsError/tb": ("n Channel", values / 100),
        "PreQC/tb": ("n Channel", [[0, 0], [0, 1]]),
    } | {f"hofx0_{i}/tb": ("n Channel", values + i) for i in (1, 2, 3)}
    path = write_netcdf(tmp_path / "a.nc", variables)
    table, _ = load(world, path, types={"tb_9": "t"}, predicted=True)
    assert statuses(table) == ["unmapped_type", "used", "unmapped_type", "provider_flag"]
    assert_array_equal(rows(table)[1], [3, 1, np.nan, 86400, 260, 2.6, 0])
    assert table.extra["predicted"][1].tolist() == [261, 262, 263]
    table, _ = load(world, path, types={"tb_9": "t"}, predicted=True, accepted_flags=[0, 1])
    assert statuses(table)[3] == "used"


def test_columns_on_layers(world, tmp_path):
    variables = PLACE | {
        "xco2": ("n", [400.0, 401.0], {"units": "ppm"}),
        "xco2_uncertainty": ("n", [1.0, 1.0]),
        "xco2_quality_flag": ("n", [0, 1]),
        "xco2_averaging_kernel": ("n layer", [[1.0, 0.5]] * 2),
        "co2_profile_apriori": ("n layer", [[390.0, 380.0]] * 2, {"units": "ppm"}),
        "pressure_weight": ("layer", [0.6, 0.4]),
        "pressure_levels": ("n edge", [[1000.0, 400.0, 0.0]] * 2, {"units": "hPa"}),
    }
    table, _ = load(world, write_netcdf(tmp_path / "a.nc", variables), variable="column")
    assert statuses(table) == ["used", "provider_flag"]
    assert table.extra["column_pressure"][0].tolist() == [70000, 20000]
    assert_allclose(table.extra["column_weight"][0], [0.6, 0.2])
    assert_allclose(table.extra["column_offset"][0], 0.4 * 0.5 * 380e-6)
    with pytest.raises(InputError, match="no pressure coordinate"):
        load(world, tmp_path / "a.nc", variable="ch4")


METAR = {"columns": {"value": "temp_c"}, "units": "degC", "error": 1}


@pytest.mark.parametrize(
    ("name", "settings", "count", "value", "error"),
    [
        ("metars.csv", METAR, 4834, 293.15, 1),
        ("obs_seq.final.ascii.medium", {"types": {"*": "t"}}, 1001, 230.16, 1),
        ("*ascii.small", {"types": {"*": "t"}, "predicted": True, "members": 80}, 10, 230.16, 1),
        ("obs_seq.1d.final", {"variable": "ring"}, 40, 2.376282, 1),
        ("*GSI.small", {"predicted": True, "members": 60}, 3, 100680, 11151.9074**0.5),
        ("*iodav2.nc", {"types": {"*salinity": "sea"}}, 45650, 33.77, 0.177616),
        ("ch4_bao*", {"variable": "ch4"}, 4190, 1969.01, 78.326),
        ("ch4_esp*", {"variable": "ch4", "error": 5}, 109, 1767.63, 5),
        ("ch4_aoa*", {"variable": "ch4", "error": 5}, 2746, 1846.4, 5),
        ("ch4_scsn06*", {"variable": "ch4"}, 10, 1713.21, 2.4),
        ("gosat*", {"variable": "column"}, 38, 1844.2019e-9, 8.105527e-9),
    ],
)
def test_providers_files(world, shared, name, settings, count, value, error):
    table, _ = load(world, shared / "data/observations" / name, **settings)
    assert (len(table), table.status[0]) == (count, 0)
    assert_allclose([table.value[0], table.error[0]], [value, error], rtol=1e-6)
    assert not np.isnan(table.time).any()


def test_both_ioda_versions_agree(world, shared):
    old, new = (
        load(world, shared / f"data/observations/*iodav{n}.nc", types={"*": "sea"})[0]
        for n in (2, 3)
    )
    assert_array_equal(rows(old), rows(new))
    assert statuses(new).count("missing_value") == 4242 + 37


@pytest.mark.parametrize(
    "clock",
    [
        {"date": ["1970-01-02"], "time": ["03:30"]},
        {"date": [19700102], "time": [330]},
        {"date": [19700102], "hour": [3], "minute": [30]},
    ],
    ids=["text", "digits", "hours"],
)
def test_dates_and_times_of_day_in_netcdf(world, tmp_path, clock):
    columns = {"lat": [1.0], "lon": [2.0], "value": [3.0], **clock}
    path = write_netcdf(tmp_path / "o.nc", {name: ("n", cells) for name, cells in columns.items()})
    assert load(world, path, error=1)[0].time.tolist() == [27.5 * 3600]


def test_a_range_of_levels_needs_levels(world, tmp_path):
    names = ("MetaData/latitude", "MetaData/longitude", "ObsValue/surface")
    path = write_netcdf(tmp_path / "o.nc", {name: ("Location", [1.0]) for name in names})
    with pytest.raises(InputError, match="no level for `level_range`"):
        load(world, path, error=1, level_range=[0, 5])
