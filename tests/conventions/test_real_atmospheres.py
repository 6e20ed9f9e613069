"""Real files of WRF, FV3 and GEOS-Chem, against reports that are computed from them here."""

import shutil

import metpy.calc as judge
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from metpy.units import units

from hpcda.observations.table import Status
from tests.support import cubes
from tests.support.fields import Case
from tests.support.models.atmosphere import DEPARTURES, GRAVITY
from tests.support.models.fv3 import checksum

METHANE = "mole_fraction_of_methane_in_dry_air"


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


def write_copies(folder, sources, name, step):
    """Members in which one variable is the files' own plus DEPARTURES times ``step``."""
    for number, departure in enumerate(DEPARTURES):
        (folder / f"m{number}").mkdir()
        for source in sources:
            path = shutil.copyfile(source, folder / f"m{number}" / source.name)
            with netCDF4.Dataset(path, "r+") as file:
                if name in file.variables:
                    file[name][...] = file[name][...] + departure * step


def observe(case, files, variables, places, expected, ensemble=(), **sections):
    """Analyse a table of several quantities. Gives the result, and each one's largest miss."""
    rows = pd.concat(
        pd.DataFrame({**places, "quantity": name, "value": values})
        for name, values in expected.items()
    )
    settings = {"variables": variables, **dict(ensemble)}
    sections.setdefault("source", {})["variable"] = None
    result = case(files, dict(rows.items()), ensemble=settings, **sections)
    assert set(result.status) == {Status.USED}
    return result, abs(rows.value - result.prior).groupby(rows.quantity).max().to_dict()


def floats(path):
    file = xr.load_dataset(path, decode_times=False)
    kept = {name: each for name, each in file.variables.items() if each.dtype.kind == "f"}
    return {name: each.values.astype(float).squeeze() for name, each in kept.items()}


def test_wrfout_gets_the_closed_form_increment(case, shared):
    source = shared / "data/grids/mercator_sample.nc"
    write_copies(case.folder, [source], "T", 1.0)
    file, at = floats(source), (2, 5, 20, 30)
    pressure = file["P"][at] + file["PB"][at]
    air = judge.temperature_from_potential_temperature(
        pressure * units.Pa, (file["T"][at] + 300 + np.array([0.0, 1])) * units.K
    ).m_as("K")
    place = {
        "lat": [file["XLAT"][2, 20, 30]],
        "lon": file["XLONG"][2, 20, 30],
        "pressure": pressure,
    }
    spread, options = air[1] - air[0], {"ensemble": {"select": {"Time": 2}}}
    expected = {"air_temperature": air[0] + 2 * spread}
    result, _ = observe(
        case, "m*/*.nc", ["T"], place, expected, source={"error": spread}, **options
    )
    written = [result.member(f"m{number}/{source.name}")["T"].values for number in range(4)]
    change = np.mean(written, axis=0) - file["T"]
    np.testing.assert_allclose(change[at], 1, atol=1e-3)
    np.testing.assert_allclose(change[[0, 1, 3]], 0, atol=1e-5)


@pytest.mark.slow
def test_met_em_gives_its_levels_and_its_surface(case, shared):
    source = shared / "data/models/met_em.d01.2005-08-28_12:00:00.nc"
    write_copies(case.folder, [source], "TT", 0.01)
    file = floats(source)
    j, i = np.random.default_rng(0).integers(1, 41, (2, 20))
    k = np.random.default_rng(0).integers(14, 22, 20)  # above the mountains
    places = {"lat": file["XLAT_M"][j, i], "lon": file["XLONG_M"][j, i]}
    u, v = (
        file["UU"][k, j, i] + file["UU"][k, j, i + 1],
        file["VV"][k, j, i] + file["VV"][k, j + 1, i],
    )
    cosine, sine, air = file["COSALPHA"][j, i], file["SINALPHA"][j, i], file["TT"][k, j, i]
    dew = judge.dewpoint_from_relative_humidity(air * units.K, file["RH"][k, j, i] * units.percent)
    expected = {
        "air_temperature": air,
        "dew_point_temperature": dew.m_as("K"),
        "geopotential_height": file["GHT"][k, j, i],
        "eastward_wind": (u * cosine - v * sine) / 2,
        "northward_wind": (v * cosine + u * sine) / 2,
    }
    aloft = places | {"pressure": file["PRES"][k, j, i]}
    misses = observe(case, "m*/*.nc", ["TT", "UU", "VV"], aloft, expected)[1]
    assert misses.pop("dew_point_temperature") < 0.1  # MetPy inverts another formula
    assert max(misses.values()) < 0.01, misses
    ground = places | {"elevation": file["HGT_M"][j, i] - 100}
    expected = {"air_temperature": file["TT"][0, j, i] + 0.65}
    assert observe(case, "m*/*.nc", ["TT"], ground, expected)[1]["air_temperature"] < 0.01


@pytest.mark.slow
def test_fv3_gives_its_own_heights_and_keeps_its_checksums(case, shared):
    sources = sorted((shared / "data/models").glob("fv_core.res*.nc"))
    write_copies(case.folder, sources, "T", 1.0)
    pattern, grid = "m*/fv_core.res.tile{tile}.nc", cubes.write_grid_spec(case.folder, 12)
    file = cubes.read_tiles(sources[0].with_name(pattern[3:])).isel(Time=0)
    assert file["T"].checksum == checksum(file["T"].values)  # this FMS sums over all tiles
    for own in case.folder.glob("m?"):
        stamp = checksum(cubes.read_tiles(own / pattern[3:])["T"].values)
        for path in own.glob("*tile*"):
            with netCDF4.Dataset(path, "r+") as each:
                each["T"].checksum = stamp
    tile, k, j, i = np.random.default_rng(0).integers((0, 25, 0, 0), (6, 60, 12, 12), (30, 4)).T
    lat, lon = cubes.degrees(cubes.centres(12)[tile, j, i])
    delp, dz = (file[name].values[tile, :, j, i] for name in ("delp", "DZ"))
    below, each = floats(sources[0])["ak"][0] + delp.cumsum(axis=1), np.arange(30)
    pressure, thickness = below[each, k] - delp[each, k] / 2, -dz[each, k]
    lower = (
        -np.array([dz[n, k[n] + 1 :].sum() for n in each]) + file.phis.values[tile, j, i] / GRAVITY
    )
    share = np.log(below[each, k] / pressure) / np.log(below[each, k] / below[each, k - 1])
    expected = {
        "air_temperature": file["T"].values[tile, k, j, i],
        "geopotential_height": lower + share * thickness,
    }
    places = {"lat": lat, "lon": lon}
    misses = observe(case, pattern, ["T"], places | {"pressure": pressure}, expected, grid=grid)[1]
    assert misses["air_temperature"] < 1e-6
    assert misses["geopotential_height"] < 45  # the file lacks vapour: 70 kg m-2 would add 44 m
    surface = {"surface_air_pressure": below[:, -1]}
    assert (
        observe(case, pattern, ["T"], places, surface, grid=grid)[1]["surface_air_pressure"] < 1e-3
    )

    one = {"lat": lat[:1], "lon": lon[0], "pressure": pressure[0]}
    warmer = {"air_temperature": expected["air_temperature"][0] + 2}
    options = {"grid": grid, "source": {"error": 1.0}, "localization": {"radius": 3000}}
    result, _ = observe(case, pattern, ["T", "u"], one, warmer, **options)
    np.testing.assert_allclose(result.observations.analysis_mean - result.prior, 1, atol=1e-6)
    written = cubes.read_tiles(result.folder / "members/m0" / pattern[3:])
    assert written["T"].checksum == checksum(written["T"].values)
    assert written.u.checksum == file.u.checksum


@pytest.mark.slow
def test_geos_chem_gives_samples_and_columns(case, shared, caplog):
    source = shared / "data/models/GEOSChem.Restart.20180401_0000z.nc4"
    name, files, grid = "SpeciesRst_CH4", "m*/*.nc4", {"surface_pressure": 98000}
    write_copies(case.folder, [source], name, 1e-8)
    file = floats(source)
    k, j, i = np.random.default_rng(0).integers(0, (40, 91, 144), (20, 3)).T
    places = {"lat": file["lat"][j], "lon": file["lon"][i]}
    aloft = places | {"pressure": 100 * file["hyam"][k] + 98000 * file["hybm"][k]}
    samples = {METHANE: file[name][k, j, i]}
    assert observe(case, files, [name], aloft, samples, grid=grid)[1][METHANE] < 1e-12

    assert "1000 hPa" not in caplog.text
    aloft["pressure"] = 100 * file["hyam"][k] + 1e5 * file["hybm"][k]
    assert observe(case, files, [name], aloft, samples)[1][METHANE] < 1e-12
    assert "as if the ground were at 1000 hPa" in caplog.text

    edges = file["hyai"] + 700 * file["hybi"]
    column = 1e9 * np.average(file[name][:, j[0], i[0]], weights=-np.diff(edges))
    ppb, layers = {"units": "ppb"}, ("n", "layer")
    xr.Dataset(
        {
            "latitude": ("n", places["lat"][:1]),
            "longitude": ("n", places["lon"][:1]),
            "xch4": ("n", [column + 20], ppb),
            "xch4_uncertainty": ("n", [10.0], ppb),
            "xch4_averaging_kernel": (layers, np.ones((1, 5))),
            "ch4_profile_apriori": (layers, np.full((1, 5), 1800.0), ppb),
            "pressure_weight": (layers, np.full((1, 5), 0.2)),
            "pressure_levels": (("n", "level"), [np.linspace(700, 0, 6)], {"units": "hPa"}),
        }
    ).to_netcdf(case.folder / "xch4.nc")
    table = {"file": "xch4.nc", "quantity": METHANE}
    for grid in (None, {"surface_pressure": 70000}):
        rows = case(files, None, name, observations=[table], grid=grid).observations
        np.testing.assert_allclose(1e9 * rows.prior_mean, column, atol=0.02)
        np.testing.assert_allclose(1e9 * rows.analysis_mean, column + 10, atol=0.02)
