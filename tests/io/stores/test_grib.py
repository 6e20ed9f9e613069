"""GRIB members, held to cfgrib and to the analysis of the same numbers in netCDF."""

import cfgrib
import eccodes
import numpy as np
import pytest
import xarray as xr

from hpcda.errors import InputError
from hpcda.io.stores.formats import open_store
from hpcda.io.stores.grib.messages import locate
from tests.support.commands import hpcda
from tests.support.fields import Case, noise, run
from tests.support.grib import REGULAR, message

CORNER = {"Nx": 5, "Ny": 4, "DxInMetres": 12e4, "DyInMetres": 12e4, "jScansPositively": 1}
CORNER |= {"latitudeOfFirstGridPointInDegrees": 47.0, "longitudeOfFirstGridPointInDegrees": 10.0}
LAMBERT = {"gridType": "lambert", **CORNER, "LoVInDegrees": 5.0, "Latin1InDegrees": 45.0}
LAMBERT |= {"Latin2InDegrees": 55.0, "LaDInDegrees": 45.0}
POLAR = {"gridType": "polar_stereographic", **CORNER, "orientationOfTheGridInDegrees": 5.0}
SEEN = {"lat": [48.2, 49.1], "lon": [11.5, 13.2], "value": [281.0, 279.5]}


def read(path, **options):
    return xr.load_dataset(path, engine="cfgrib", indexpath="", **options)


def members(folder, size=20, holes=(), **options):
    """A file for each of four members, with z before t and after it."""
    for number in range(4):
        t = 280 + noise(size, seed=number)
        t[list(holes)] = np.nan
        z = [message(t * 9, **{**options, "shortName": n}) for n in ("z", "gh")]
        content = [b"HEADING\r\r\n", z[0], message(t, **options), b"\0" * 7, z[1], b"END"]
        (folder / f"m{number}.grib").write_bytes(b"".join(content))
    return "m*.grib"


def same_as_netcdf(world, folder, pattern, seen=SEEN):
    """Analyse the files, and cfgrib's reading of them as netCDF. The members must agree."""
    paths, case = sorted(folder.glob(pattern)), Case(world, folder)
    before = sorted(folder.iterdir())
    prior = xr.concat(
        [read(path).t.drop_vars("number", errors="ignore") for path in paths], "member"
    )
    grib, netcdf = case(pattern, seen), case(prior.to_dataset().drop_encoding(), seen)
    assert grib.status == [0] * len(seen["lat"]) and abs(grib.analysis.t_increment).max() > 0.1
    np.testing.assert_array_equal(grib.analysis.t_mean, netcdf.analysis.t_mean)
    for path, expected in zip(paths, netcdf.member().t, strict=True):
        written = read(grib.folder / "members" / path.name)
        np.testing.assert_allclose(written.t, expected, rtol=0, atol=4e-5)
    assert sorted(folder.glob("*grib*")) == [path for path in before if "grib" in path.name]
    assert sorted(p.name for p in (grib.folder / "members").iterdir()) == [p.name for p in paths]
    return grib


CASES = {
    "GRIB 1": {"edition": 1, "bitsPerValue": 6},
    "GRIB 1 with a bitmap": {"edition": 1, "holes": [0, 19]},
    "GRIB 1, second order": {"edition": 1, "packing": "grid_second_order"},
    "decimal scaling": {"decimalScaleFactor": 1, "bitsPerValue": 8},
    "JPEG with a bitmap": {"packing": "grid_jpeg", "holes": [0]},
    "CCSDS": {"packing": "grid_ccsds"},
    "complex": {"packing": "grid_complex_spatial_differencing", "holes": [0]},
    "IEEE": {"packing": "grid_ieee"},
    "alternating rows": {"grid": REGULAR | {"alternativeRowScanning": 1}},
    "Lambert": {"grid": LAMBERT},
    "polar": {"grid": POLAR, "edition": 1},
    "Gaussian": {"grid": {}, "sample": "regular_gg_pl_grib2", "size": 8192},
    "reduced": {"grid": {}, "sample": "reduced_gg_pl_32_grib2", "size": 6114},
}


@pytest.mark.parametrize("name", CASES)
def test_grids_and_packings(world, tmp_path, name):
    out = same_as_netcdf(world, tmp_path, members(tmp_path, **CASES[name]))
    old, new = ((p / "m0.grib").read_bytes() for p in (tmp_path, out.folder / "members"))
    start = old.index(b"7777GRIB") + 4
    rest = old[old.index(b"7777\0\0\0\0\0\0\0GRIB") :]
    assert new.startswith(old[:start]) and new.endswith(rest) and new != old


def test_points_that_follow_each_other_by_columns(tmp_path):
    field = np.arange(20.0).reshape(4, 5)
    for grid in (REGULAR, LAMBERT):
        (tmp_path / "rows").write_bytes(message(field, grid=grid))
        (tmp_path / "columns").write_bytes(message(field.T, grid=grid, jPointsAreConsecutive=1))
        with open_store(tmp_path / "columns") as store:
            for name in ("t", "latitude", "longitude"):
                expected = read(tmp_path / "rows")[name]
                np.testing.assert_array_equal(store.variable(name).whole(), expected)


def test_a_tiny_increment_survives_coarse_packing(world, tmp_path):
    out = Case(world, tmp_path)(members(tmp_path, bitsPerValue=3), SEEN, source={"error": 6.0})
    old, new = (
        np.mean([read(f / f"m{n}.grib", values_dtype=np.dtype(float)).t for n in range(4)], axis=0)
        for f in (tmp_path, out.folder / "members")
    )
    assert 1e-3 < abs(new - old).max() < 2e-2
    np.testing.assert_allclose(new - old, out.analysis.t_increment, atol=2e-5)


def sections(content):
    found, at = {}, 16
    while content[at : at + 4] != b"7777":
        length = int.from_bytes(content[at : at + 4])
        found[content[at + 4]], at = content[at : at + length], at + length
    return found


def test_a_message_of_several_fields_that_share_a_bitmap(world, tmp_path):
    for number in range(4):
        values = np.where(np.arange(20) == 0, np.nan, 280 + noise(20, seed=number))
        z, t, u = (message(values + i, shortName=n) for i, n in enumerate("ztu"))
        later = [sections(each) for each in (t, u)]
        body = z[16:-4] + b"".join(s[4] + s[5] + b"\0\0\0\6\6\xfe" + s[7] for s in later)
        whole = z[:8] + (len(body) + 20).to_bytes(8) + body + b"7777"
        (tmp_path / f"m{number}.grib").write_bytes(whole)
    written = same_as_netcdf(world, tmp_path, "m*.grib").folder / "members/m3.grib"
    new, last = written.read_bytes(), later[1]
    assert new.count(b"GRIB") == 1 and new[16:].startswith(z[16:-4])
    assert new.endswith(last[4] + last[5] + b"\0\0\0\6\6\xfe" + last[7] + b"7777")


@pytest.mark.parametrize("surface", ["sp", "lnsp"])
def test_hybrid_levels_have_their_pressures(world, tmp_path, surface):
    pv = {"typeOfLevel": "hybrid", "PVPresent": 1, "pv": [0.0, 2e4, 1e4, 0, 0, 0.1, 0.6, 1.0]}
    pressures, fields = [1e4 + 0.05 * 9e4, 1.5e4 + 0.35 * 9e4, 5e3 + 0.8 * 9e4], []
    for n in range(3):
        fields += [
            message(np.full(20, 220.0 + 30 * k + n), number=n, **pv, level=k + 1) for k in range(3)
        ]
        if surface == "sp":
            keys = {"typeOfLevel": "surface", "level": 0, "shortName": "sp"}
            fields.append(message(np.full(20, 9e4), number=n, **keys))
        else:
            fields.append(
                message(np.full(20, np.log(9e4)), number=n, **pv, level=1, shortName="lnsp")
            )
    (tmp_path / "a.grib").write_bytes(b"".join(fields))
    seen = {"lat": 48, "lon": 12, "level": [(pressures[1] * pressures[2]) ** 0.5], "value": 260}
    out = Case(world, tmp_path)("a.grib", seen, ensemble={"member_dimension": "number"})
    assert out.prior == pytest.approx([266], abs=1e-3)


def test_names_that_two_variables_would_share(tmp_path):
    ones = np.ones(20)
    fields = [message(ones * p, level=p) for p in (300, 500, 850)]
    fields += [message(ones, level=p, shortName="q") for p in (500, 850)]
    fields += [message(ones * 7, typeOfLevel="surface", level=0)]
    fields += [message(ones, grid=LAMBERT, shortName="u", uvRelativeToGrid=1)]
    (tmp_path / "a").write_bytes(b"".join(fields))
    with open_store(tmp_path / "a") as store:
        assert store.variable("t").whole()[:, 0, 0].tolist() == [850, 500, 300]
        assert store.variable("t_surface").whole().max() == 7
        assert store.variable("q").dimensions == ("isobaricInhPa_q", "latitude", "longitude")
        assert store.variable("u").dimensions == ("y_u", "x_u")
        assert store.variable("u").attributes["standard_name"] == "x_wind"


def spectral():
    return eccodes.codes_get_message(eccodes.codes_grib_new_from_samples("sh_pl_grib2"))


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (lambda: message(np.ones(20)) * 2, "t comes twice.*fields 1 and 2"),
        (lambda: message(noise(20))[:-9], "cut short"),
        (lambda: message(noise(20))[:-1] + b"8", "at byte 0 is damaged"),
        (lambda: message(np.ones(20), grid=LAMBERT | {"jScansPositively": 0}), "lower left"),
        (spectral, "spherical harmonics.*sp2gp"),
    ],
)
def test_what_cannot_be_used_is_refused(world, tmp_path, content, said):
    for name in ("a.grib", "b.grib"):
        (tmp_path / name).write_bytes(content())
    with pytest.raises(InputError, match=said):
        Case(world, tmp_path)("*.grib", SEEN)


@pytest.mark.parametrize("edition", [1, 2])
def test_damaged_framing_gives_a_message_or_whole_fields(tmp_path, edition):
    content, path = message(noise(20), edition) * 2, tmp_path / "a"
    for at, byte in np.random.default_rng(0).integers(0, (len(content), 256), (400, 2)):
        path.write_bytes(content[:at] + bytes([byte] * (byte % 3)) + content[at + 1 :])
        with open(path, "rb") as file:
            try:
                fields = [location.read(file) for location in list(locate(path, file))]
            except InputError:
                continue
        assert fields and all(f.startswith(b"GRIB") and f.endswith(b"7777") for f in fields)


@pytest.mark.slow
def test_a_grib_1_message_longer_than_its_length_field(tmp_path):
    grid = {**REGULAR, "Ni": 2001, "Nj": 1501}
    grid |= {"iDirectionIncrementInDegrees": 0.002, "jDirectionIncrementInDegrees": 0.002}
    long = message(noise(2001 * 1501), 1, grid, bitsPerValue=24)
    (tmp_path / "a").write_bytes(long + message(np.ones(20), 1))
    with open(tmp_path / "a", "rb") as file:
        first, second = locate(tmp_path / "a", file)
    assert 2**23 < first.message.length <= second.message.start == len(long)


@pytest.mark.parametrize(
    "name",
    [
        "models/era5-levels-members.grib",
        "models/regular_gg_ml_g2.grib",
        "rain2010/arw-fer-gep1.grib",
    ],
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_real_files_read_as_cfgrib_reads_them(shared, name):
    with open_store(shared / "data" / name) as store:
        for dataset in cfgrib.open_datasets(shared / "data" / name, {"indexpath": ""}):
            for key, expected in dataset.variables.items():
                values = expected.values
                if values.dtype.kind in "Mm":
                    values = values.astype(float) / (3.6e12 if key == "step" else 1e9)
                assert store.variable(key).dimensions == expected.dims
                np.testing.assert_array_equal(store.variable(key).whole(), values)


def test_a_lagged_ensemble_is_arranged_by_its_times_of_validity(shared):
    path = shared / "data/models/ncep-seasonal-monthly.grib"
    with open_store(path) as store, open(path, "rb") as file:
        t2m, dates = store.variable("t2m").whole(), store.variable("valid_time").whole()
        days = [str(day).replace("-", "") for day in dates.astype("M8[s]").astype("M8[D]")]
        assert t2m.shape == (124, 3, 7, 12) and days == ["20211001", "20211101", "20211201"]
        while handle := eccodes.codes_grib_new_from_file(file):
            number, day = (eccodes.codes_get(handle, key) for key in ("number", "validityDate"))
            expected = eccodes.codes_get_values(handle).astype("f4")
            np.testing.assert_array_equal(t2m[number, days.index(str(day))].ravel(), expected)
            eccodes.codes_release(handle)


def test_the_grib_original_of_era5_gives_the_netcdf_analysis(shared, cases, world, tmp_path):
    config, original = cases / "era5.toml", shared / "data/models/era5-levels-members.grib"
    run(world, config, tmp_path / "nc")
    hpcda(
        "analyse",
        config,
        "--set",
        f"ensemble.files={original}",
        "--output",
        tmp_path / "grib",
        ranks=3,
    )
    netcdf, grib = (xr.load_dataset(tmp_path / each / "analysis.nc") for each in ("nc", "grib"))
    for name in netcdf:
        np.testing.assert_array_equal(grib[name], netcdf[name])
    written = read(tmp_path / "grib/members" / original.name)
    expected = xr.load_dataset(tmp_path / "nc/members/era5_10members.nc")
    for name in "tz":
        np.testing.assert_array_equal(written[name], expected[name])


def test_rain_members_beat_the_prior_at_withheld_gauges(shared, world, tmp_path):
    folder = shared / "data/rain2010"
    gauges = folder / "precip24_2010010112.ascii"
    source = {"file": str(gauges), "error": 2.0, "withheld": 0.25}
    options = {"localization": {"radius": 100}, "subdomains": None}
    bounds = {"bounds": {"tp": [0, np.inf]}}
    out = Case(world, tmp_path)(str(folder / "*.grib"), None, "tp", bounds, source, **options)
    rows = out.observations
    expected = np.loadtxt(gauges, usecols=(3, 4, 10), unpack=True)
    np.testing.assert_array_equal([rows.latitude, rows.longitude, rows.value], expected)
    withheld = rows.status.flag_meanings.split().index("withheld")
    rows = rows.sel(observation=rows.status == rows.status.flag_values[withheld])
    prior, analysis = (
        ((rows.value - m) ** 2).mean() ** 0.5 for m in (rows.prior_mean, rows.analysis_mean)
    )
    assert rows.value.size > 200 and analysis < prior
    written = [
        read(p, filter_by_keys={"shortName": "tp"}).tp for p in (out.folder / "members").iterdir()
    ]
    np.testing.assert_allclose(np.mean(written, axis=0), out.analysis.tp_mean, atol=1e-4)
    assert np.min(written) == 0


@pytest.mark.parametrize(("select", "hour"), [({"step": 1}, 12), ({"time": 1}, 15)])
def test_forecasts_from_several_starts_are_dated_by_their_validity(world, tmp_path, select, hour):
    fields = [
        message(np.full(20, 270.0 + start + step + n), number=n, dataTime=100 * start, step=step)
        for n in (0, 1, 2)
        for start in (0, 12)
        for step in (0, 6)
    ]
    (tmp_path / "a.grib").write_bytes(b"".join(fields))
    seen = {"lat": 48, "lon": 12, "time": f"2024-01-01T{hour}:00", "value": 280}
    settings = {"member_dimension": "number", "select": select}
    assert Case(world, tmp_path)("a.grib", seen, ensemble=settings).prior == [271 + hour]
