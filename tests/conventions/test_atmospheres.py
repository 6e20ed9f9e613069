"""One atmosphere, stored as each model stores it, gives the same reports and the same analysis."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hpcda.errors import InputError
from hpcda.observations.table import Status
from tests.support import cubes
from tests.support.commands import on_ranks
from tests.support.fields import LAT, LON, run
from tests.support.models import atmosphere, fv3, geos_chem, mpas
from tests.support.models.atmosphere import DEPARTURES, Air, column, middles
from tests.support.models.examples import Example

MODELS = ["wrf", "mpas", "cam", pytest.param("fv3", marks=pytest.mark.slow)]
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


@pytest.mark.slow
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


def test_restarts_have_the_same_bits_on_three_ranks(example):
    own = example("mpas")
    alone = own().folder / "members"
    on_ranks(3, _analyse, own.configure(), own.folder / "three")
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


@pytest.mark.slow
def test_wrf_with_dry_theta_gives_thm_the_increment_of_t(example):
    own = example("wrf", lambda file: file.assign(THM=file["T"]).assign_attrs(USE_THETA_M=0))
    before, after = own.before_and_after(own(), "mem0/wrfinput_d01")
    assert abs(after.THM - before.THM).max() > 0.1
    np.testing.assert_allclose(after.THM, after["T"], atol=1e-4)


def as_wrfrst(file):
    names = ["U", "V", "THM", "PH", "MU"]
    earlier = {f"{name}_1": file[name].copy(data=file[name].values - 0.25) for name in names}
    return file.rename({name: f"{name}_2" for name in names}).drop_vars("T").assign(earlier)


@pytest.mark.slow
def test_a_wrf_restart_is_observed_at_its_second_time_level_and_changed_at_both(example):
    own, names = example("wrf", as_wrfrst), ["U", "V", "THM", "PH", "MU"]
    variables = [*(f"{name}_2" for name in names), "QVAPOR"]
    require_reports(own, variables=variables)
    before, after = own.before_and_after(own(variables=variables), "mem0/wrfinput_d01")
    for name in names:
        assert abs(after[f"{name}_2"] - before[f"{name}_2"]).max() > 0.1
        np.testing.assert_allclose(after[f"{name}_2"] - after[f"{name}_1"], 0.25, atol=1e-3)


@pytest.mark.slow
def test_wrf_without_its_angles_is_turned_by_its_positions(example):
    require_reports(example("wrf", lambda file: file.drop_vars(["SINALPHA", "COSALPHA"])), "wind")


@pytest.mark.slow
@pytest.mark.parametrize(("listed", "lacking"), [(["PSFC"], "MU"), (["P", "MU"], "PH")])
def test_an_analysis_of_wrfs_pressure_needs_its_mass_and_height(example, caplog, listed, lacking):
    example("wrf")(variables=["T", *listed])
    assert f"Add {lacking} to ensemble.variables" in caplog.text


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


@pytest.mark.slow
def test_mpas_needs_only_its_prognostic_variables_and_a_static_file(example, tmp_path):
    static = ["zgrid", "zz", "cellsOnEdge", "edgesOnCell", "nEdgesOnCell"]
    static += ["latCell", "lonCell", "latEdge", "lonEdge"]
    mpas.member(0)[static].to_netcdf(tmp_path / "static.nc")
    own = example("mpas", lambda file: file[["xtime", "theta", "rho", "qv", "u"]])
    own.settings["grid"] = {"file": "static.nc"}
    require_reports(own, "temperature|humidity|wind|height", variables=["theta", "qv", "rho", "u"])


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_geos_chem_places_an_aircraft_by_the_weather_in_another_file(example, tmp_path):
    own, file = example("geos-chem"), geos_chem.member(0)
    air, flat = Air(0, file.lat.values[:, None], file.lon.values), ("time", "lat", "lon")
    a, b = (column(each.values, air.lat) for each in (100 * file.hyai, file.hybi))
    interfaces = a + b * air.surface
    thickness = np.diff(air.height(interfaces), axis=0)[None]
    file.drop_vars(["Met_DELPDRY", "SpeciesRst_CH4"]).assign(
        Met_PSC2WET=(flat, air.surface[None] / 100, {"units": "hPa"}),
        Met_PHIS=(flat, air.terrain[None], {"units": "m"}),
        Met_BXHEIGHT=(file.Met_DELPDRY.dims, thickness, {"units": "m"}),
    ).to_netcdf(tmp_path / "StateMet.nc4")
    own.settings["grid"] = {"file": "StateMet.nc4"}
    there = Air(0, *cubes.anywhere(5))
    rows = {"lat": there.lat, "lon": there.lon, "altitude": there.height(6e4), "error": 1e-8}
    result = own(rows | {"value": 1.8e-6, "quantity": "mole_fraction_of_methane_in_dry_air"})
    np.testing.assert_allclose(result.prior, there.methane(6e4), rtol=0, atol=3e-10)


@pytest.mark.slow
def test_fv3s_stations_see_its_surface_files(example, tmp_path):
    own, cells = example("fv3"), ("tile", "yaxis_1", "xaxis_1")
    for number, departure in enumerate(DEPARTURES):
        air = Air(departure, *cubes.degrees(cubes.centres(fv3.CELLS)))
        (east, north), ground = air.wind(air.surface), air.surface
        kinds = {
            "sfc_data": {
                "t2m": air.temperature(ground),
                "q2m": air.humidity(ground),
                "slmsk": 0 * east,
            },
            "fv_srf_wnd.res": {"u_srf": east, "v_srf": north},
        }
        for kind, fields in kinds.items():
            dataset = xr.Dataset({name: (cells, values) for name, values in fields.items()})
            for tile in range(6):
                fv3.write(
                    tmp_path / f"mem{number}/{kind}.tile{tile + 1}.nc", dataset.isel(tile=tile)
                )
    there = Air(0, *cubes.anywhere(5))
    rows = pd.concat(
        pd.DataFrame({"lat": there.lat, "lon": there.lon, "elevation": there.terrain}).assign(
            quantity=name, value=there.reports(there.surface)[name], error=atmosphere.ALOFT[name]
        )
        for name in ("air_temperature", "dew_point_temperature", "eastward_wind")
    )
    files = [*own.settings["ensemble"]["files"], *(f"mem*/{k}.tile{{tile}}.nc" for k in kinds)]
    require_no_innovation(own(rows, files=files), rows)


@pytest.mark.slow
def test_fv3s_tracers_alone_need_delp_which_can_be_held_fixed(example, caplog):
    own = example("fv3")
    rows = reports(own)
    rows = rows[rows.quantity == "specific_humidity"]
    with pytest.raises(InputError):
        own(rows, variables=["sphum"])
    assert "Add delp to ensemble.variables" in caplog.text
    rows.assign(value=1.1 * rows.value).to_csv(own.folder / "q.csv", index=False)
    own.settings["observations"] = [{"file": "q.csv", "updates": ["sphum"]}]
    result = own(variables=["sphum", "delp"])
    np.testing.assert_allclose(result.prior, rows.value, rtol=0.01)
    assert xr.Dataset.identical(*own.before_and_after(result, "mem0/fv_core.res.tile1.nc"))


@pytest.mark.slow
def test_the_history_files_of_the_ufs(example):
    departures, (a, b) = iter(DEPARTURES), atmosphere.hybrid(24)

    def as_history(file):
        air = Air(next(departures), file.lat.values[:, None], file.lon.values)
        interfaces = column(a, air.lat) + column(b, air.lat) * air.surface
        pressure, cells = middles(interfaces), ("pfull", "grid_yt", "grid_xt")
        fields = {
            "tmp": (cells, air.temperature(pressure), {"units": "K"}),
            "spfh": (cells, air.humidity(pressure), {"units": "kg/kg"}),
            "ugrd": (cells, air.wind(pressure)[0], {"units": "m/sec"}),
            "vgrd": (cells, air.wind(pressure)[1], {"units": "m/sec"}),
            "dpres": (cells, np.diff(interfaces, axis=0), {"units": "pa"}),
            "pressfc": (cells[1:], air.surface, {"units": "pa"}),
            "hgtsfc": (cells[1:], air.terrain, {"units": "gpm"}),
        }
        reference = {"units": "mb", "long_name": "ref full pressure level"}
        axes = {
            "pfull": ("pfull", middles(a + 1e5 * b) / 100, reference),
            "grid_yt": ("grid_yt", file.lat.values, {"units": "degrees_N"}),
            "grid_xt": ("grid_xt", file.lon.values, {"units": "degrees_E"}),
        }
        return xr.Dataset(fields, axes, {"ak": a, "bk": b})

    own = example("cam", as_history)
    del own.settings["grid"]
    require_reports(own, variables=["tmp", "spfh", "ugrd", "vgrd", "dpres", "pressfc"])
