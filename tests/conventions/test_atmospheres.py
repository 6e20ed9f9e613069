"""One atmosphere, stored as each model stores it, gives the same reports and the same analysis."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hpcda.observations.table import Status
from tests.support import cubes
from tests.support.commands import on_ranks
from tests.support.fields import LAT, LON, run
from tests.support.models import atmosphere, fv3, mpas
from tests.support.models.atmosphere import DEPARTURES, Air
from tests.support.models.examples import Example

MODELS = ["wrf", "mpas", "fv3", "cam"]
#: What interpolation on these coarse grids may leave, as a share of each report's error, where it
#: is more than 0.05. A layer's height is the mean of its interfaces', and so H (Δp / p)² / 8 too
#: high: up to 6 m here.
LEFT = {"geopotential_height": 0.4}
LEFT |= dict.fromkeys(["eastward_wind", "northward_wind", "wind_speed"], 0.12)


@pytest.fixture
def example(world, tmp_path):
    return lambda *arguments: Example(world, tmp_path, *arguments)


def reports(example, departures=DEPARTURES, count=12):
    places = example.model.places(count)
    tables = (atmosphere.soundings(departures, *places), atmosphere.stations(departures, *places))
    return pd.concat(tables, ignore_index=True)


def require_no_innovation(result, rows):
    assert set(result.status) == {Status.USED}
    misses = (abs(rows.value - result.prior) / rows.error).groupby(rows.quantity).max()
    assert {name: miss for name, miss in misses.items() if miss > LEFT.get(name, 0.05)} == {}


def require_reports(example, quantities=None, **ensemble):
    rows = reports(example)
    rows = rows[rows.quantity.str.contains(quantities or "")]
    require_no_innovation(result := example(rows, **ensemble), rows)
    return result


@pytest.mark.parametrize("name", MODELS)
def test_the_members_own_reports_give_no_innovation(example, name, caplog):
    own = example(name)
    result = require_reports(own)
    each = np.array([reports(own, [departure]).value for departure in DEPARTURES])
    of_mass = reports(own).quantity.str.contains("height|pressure").values
    spreads = result.observations.prior_spread[of_mass]
    np.testing.assert_allclose(spreads, each.std(axis=0, ddof=1)[of_mass], rtol=0.05)
    assert not caplog.text


@pytest.mark.parametrize("name", MODELS)
def test_the_written_members_have_the_closed_form_increment(example, name):
    """The members differ in one number, so the analysis is the atmosphere of another departure."""
    own = example(name)
    own.settings["localization"]["radius"] = 1e6
    rows = reports(own, count=2)
    one = rows[rows.quantity == "air_pressure_at_mean_sea_level"][:1]
    result = own(one.assign(value=one.value + 200, error=100))  # two spreads, with a gain of 1/2
    files = np.atleast_1d(own.settings["ensemble"]["files"])
    if name == "fv3":
        own.settings["grid"]["top_pressure"] = fv3.A[0]
    rows = reports(own, 1 + DEPARTURES / np.sqrt(2))
    written = [str(result.folder / "members" / pattern) for pattern in files]
    require_no_innovation(own(rows, files=written), rows)


def _analyse(world, config, folder):
    run(world, config, folder)


@pytest.mark.parametrize("name", ["mpas", pytest.param("fv3", marks=pytest.mark.slow)])
def test_restarts_have_the_same_bits_on_three_ranks(example, name):
    own = example(name)
    changes = {"variables": ["T", "ua", "va"]} if name == "fv3" else {}
    alone = own(**changes).folder / "members"
    on_ranks(3, _analyse, own.configure(**changes), own.folder / "three")
    for path in alone.rglob("*.nc"):
        other = own.folder / "three/members" / path.relative_to(alone)
        xr.testing.assert_identical(*(xr.load_dataset(each) for each in (path, other)))


def moist_theta(file, name="T"):
    return (file[name] + 300) * (1 + 461.6 / 287 * file.QVAPOR) - 300


@pytest.mark.parametrize("variables", [["T"], ["QVAPOR"], ["THM", "QVAPOR"]])
def test_wrf_keeps_its_two_temperatures_together(example, variables):
    own = example("wrf")
    before, after = own.before_and_after(own(variables=variables), "mem0/wrfinput_d01")
    assert abs(after.THM - before.THM).max() > 0.1
    np.testing.assert_allclose(after.THM, moist_theta(after), atol=1e-4)
    for name in set(before) - {"T", "THM", *variables}:
        assert before[name].identical(after[name])


def test_wrf_with_dry_theta_gives_thm_the_increment_of_t(example):
    own = example("wrf", lambda file: file.assign(THM=file["T"]).assign_attrs(USE_THETA_M=0))
    before, after = own.before_and_after(own(), "mem0/wrfinput_d01")
    assert abs(after.THM - before.THM).max() > 0.1
    np.testing.assert_allclose(after.THM, after["T"], atol=1e-4)


def as_wrfrst(file):
    names = ["U", "V", "THM", "PH", "MU"]
    earlier = {f"{name}_1": file[name].copy(data=file[name].values - 0.25) for name in names}
    return file.rename({name: f"{name}_2" for name in names}).drop_vars("T").assign(earlier)


def test_a_wrf_restart_is_observed_at_its_second_time_level_and_changed_at_both(example):
    own, names = example("wrf", as_wrfrst), ["U", "V", "THM", "PH", "MU"]
    variables = [*(f"{name}_2" for name in names), "QVAPOR"]
    require_reports(own, variables=variables)
    before, after = own.before_and_after(own(variables=variables), "mem0/wrfinput_d01")
    for name in names:
        assert abs(after[f"{name}_2"] - before[f"{name}_2"]).max() > 0.1
        np.testing.assert_allclose(after[f"{name}_2"] - after[f"{name}_1"], 0.25, atol=1e-3)


def test_wrf_without_its_angles_is_turned_by_its_positions(example):
    require_reports(example("wrf", lambda file: file.drop_vars(["SINALPHA", "COSALPHA"])), "wind")


def test_an_analysis_of_wrfs_pressure_needs_its_mass(example, caplog):
    example("wrf")(variables=["T", "PSFC"])
    assert "Add MU to ensemble.variables" in caplog.text


RESTART = "mem0/restart.2024-01-31_06.00.00.nc"


def test_mpas_restarts_from_the_analysis(example):
    own = example("mpas")
    own.settings["localization"]["radius"] = 1e6
    before, after = own.before_and_after(own(), RESTART)
    assert abs(after.theta - before.theta).max() > 1
    np.testing.assert_allclose(after.theta_m, after.theta * (1 + 461.6 / 287 * after.qv))
    np.testing.assert_allclose(after.rho_zz * after.zz, after.rho)
    departure = float((after.surface_pressure - before.surface_pressure).mean())
    departure /= float((mpas.member(1).surface_pressure - mpas.member(0).surface_pressure).mean())
    expected = mpas.member(DEPARTURES[0] + departure).u
    assert abs(after.u - expected).max() < 0.02 * abs(before.u - expected).max()


def test_mpas_needs_only_its_prognostic_variables_and_a_static_file(example, tmp_path):
    static = ["zgrid", "zz", "cellsOnEdge", "edgesOnCell", "nEdgesOnCell"]
    static += ["latCell", "lonCell", "latEdge", "lonEdge"]
    mpas.member(0)[static].to_netcdf(tmp_path / "static.nc")
    own = example("mpas", lambda file: file[["xtime", "theta", "rho", "qv", "u"]])
    own.settings["grid"] = {"file": "static.nc"}
    require_reports(own, "temperature|humidity|wind|height", variables=["theta", "qv", "rho", "u"])


def test_fv3_restarts_from_the_winds_at_its_centres_and_accepts_its_checksums(example):
    own = example("fv3")
    own.settings["localization"]["radius"] = 1e6
    name, written = "mem0/fv_core.res.tile{tile}.nc", []
    for variables in (["u", "v"], ["ua", "va"]):
        written.append(cubes.read_tiles(own(variables=variables).folder / "members" / name))
    before = cubes.read_tiles(own.folder / name)
    for wind in "uv":
        direct, carried = (each[wind] - before[wind] for each in written)
        assert abs(carried - direct).max() < 0.03 * abs(direct).max()
    for path in (own.folder / "out1/members/mem0").glob("fv_core.*"):
        for variable in xr.load_dataset(path).values():
            assert variable.checksum == fv3.checksum(variable.values)


def test_cam_on_spectral_element_columns_and_its_gases(example):
    lat, lon = cubes.degrees(cubes.centres(16).reshape(-1, 3))
    departures = iter(DEPARTURES)

    def as_columns(file):
        air = Air(next(departures), lat, lon)
        pressure = file.hyam.values[:, None] * 1e5 + file.hybm.values[:, None] * air.surface
        east, north = air.wind(pressure)
        methane = air.methane(pressure) * 16.043 / 28.966
        fields = {"T": air.temperature(pressure), "Q": air.humidity(pressure), "CH4": methane}
        units = {"T": "K", "Q": "kg/kg", "CH4": "kg/kg", "U": "m/s", "V": "m/s"}
        return file.drop_dims(["lat", "lon"]).assign(
            **{
                name: (("time", "lev", "ncol"), values[None], {"units": units[name]})
                for name, values in (fields | {"U": east, "V": north}).items()
            },
            PS=(("time", "ncol"), air.surface[None], {"units": "Pa"}),
            PHIS=("ncol", atmosphere.GRAVITY * air.terrain, {"units": "m2/s2"}),
            lat=("ncol", lat, LAT),
            lon=("ncol", lon, LON),
        )

    own = example("cam", as_columns)
    del own.settings["grid"]
    require_reports(own, variables=["PS", "T", "U", "V", "Q"])
    row = {"lat": [10], "lon": 20, "pressure": 6e4, "value": 1.78e-6, "error": 1e-8}
    result = own(row | {"quantity": "mole_fraction_of_methane_in_dry_air"}, variables=["CH4"])
    np.testing.assert_allclose(result.prior, 1.78e-6, rtol=2e-4)


def test_geos_chem_gives_its_own_columns_from_the_dry_layers(example):
    own = example("geos-chem")
    own.model.write_columns(own.folder / "xch4.nc", 0, *cubes.anywhere(20))
    result = own()
    np.testing.assert_allclose(result.prior, result.observations.value, rtol=0, atol=5e-11)
