"""Published figures, a peer's result, and the files of real models."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from hpcda.errors import InputError
from hpcda.observations.table import Status
from tests.support.fields import Case, Output, noise, run, stored


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


def shared_case(world, cases, folder, name, method, seed=1):
    changes, folder = [f"analysis.method={method}", f"seed={seed}"], folder / str(seed)
    return Output(folder, run(world, cases / f"{name}.toml", folder, changes))


def test_winter_heights_with_letkf(world, shared, cases, tmp_path):
    result = shared_case(world, cases, tmp_path, "height500", "letkf").analysis
    truth = stored(shared / "data/grids/hgt_djf.nc", "z")[64]
    assert rms(result.z_prior_mean - truth) == pytest.approx(42.47, abs=0.005)
    assert rms(result.z_mean - truth) == pytest.approx(17.206, abs=5e-4)
    assert rms(result.z_spread) == pytest.approx(12.055, abs=5e-4)


def test_winter_heights_with_pi(world, shared, cases, tmp_path):
    """One seed's error has a standard deviation of 0.6 m, so the figure is a mean over several."""
    truth = stored(shared / "data/grids/hgt_djf.nc", "z")[64]
    results = (shared_case(world, cases, tmp_path, "height500", "pi", s) for s in range(1, 6))
    errors = [rms(result.analysis.z_mean - truth) for result in results]
    assert np.mean(errors) == pytest.approx(17.6, abs=0.5)


@pytest.mark.parametrize(
    ("method", "error", "margin"), [("letkf", 0.2907, 5e-5), ("pi", 0.294, 3e-3)]
)
def test_era5_temperatures(world, shared, cases, tmp_path, method, error, margin):
    result = shared_case(world, cases, tmp_path, "era5", method)
    before = stored(shared / "data/grids/era5_10members.nc", "t")
    assert rms(result.analysis.t_prior_mean - before[9, 0]) == pytest.approx(0.3512, abs=5e-5)
    assert rms(result.analysis.t_mean - before[9, 0]) == pytest.approx(error, abs=margin)
    after = result.member("era5_10members.nc").t.values
    assert np.array_equal(after[9], before[9]) and np.array_equal(after[:, 1:], before[:, 1:])


def test_the_verification_case_of_pdaf(world, shared, cases, tmp_path):
    result = shared_case(world, cases, tmp_path, "pdaf_letkf", "letkf")
    expected = stored(shared / "data/peers/pdaf_letkf_analysis.nc", "field")
    difference = np.abs(result.member("pdaf_prior.nc").field - expected)
    assert (difference <= 1e-8 * result.analysis.field_prior_spread).all()  # the kernels' promise


def perturbed_copies(source, folder, names, count=3):
    for member, factor in enumerate(1 - 1e-3 * np.arange(count)):
        (folder / f"m{member}.nc").write_bytes(source.read_bytes())
        with netCDF4.Dataset(folder / f"m{member}.nc", "r+") as dataset:
            for name in names:
                dataset[name][:] = dataset[name][:] * factor
    return "m*.nc"


@pytest.mark.parametrize(
    ("file", "name", "lat", "lon", "select"),
    [
        ("grids/era5_1995-07-14T12.nc", "u10", 40, 260, {}),
        ("grids/sst_ndjfm_anom.nc", "sst", 2.5, -172.5, {"time": 3}),
        ("grids/uwnd_mean.nc", "uwnd", 30, -2.5, {"time": -1}),
        ("fluxes/v6.0_CH4_2015_TOTALS.5.3x5.1.nc", "emi_ch4", 48, 10, {}),
        ("fluxes/ch4-anthro_EUROPE_2012.nc", "flux", 51.5, 359.9, {}),
    ],
)
def test_regular_files_match_xarray(case, shared, file, name, lat, lon, select):
    files = perturbed_copies(shared / "data" / file, case.folder, [name])
    members = [xr.load_dataset(case.folder / f"m{n}.nc", decode_times=False) for n in range(3)]
    mean = (sum(member[name].astype(float) for member in members) / 3).isel(select).squeeze()
    y, x = mean.dims
    east = (lon - float(mean[x].min())) % 360 + float(mean[x].min())
    expected = mean.assign_coords({d: mean[d].astype(float) for d in (y, x)})
    expected = expected.interp({y: lat, x: east}).item()
    table, error = {"lat": lat, "lon": lon, "value": expected * 1.001}, abs(expected) / 1000
    result = case(files, table, name, {"select": select}, {"error": error})
    assert result.prior[0] == pytest.approx(expected, rel=1e-9, abs=0)
    assert result.observations.analysis_mean[0] / expected > 1.0001


def test_winds_in_two_files(case, shared):
    files = [str(shared / f"data/grids/{name}_mean.nc") for name in ("uwnd", "vwnd")]
    settings = {"variables": ["uwnd", "vwnd"], "member_dimension": "time"}
    result = case(files, {"lat": 30, "lon": 140, "value": 40}, "uwnd", settings)
    assert result.analysis.vwnd_increment.sel(latitude=30, longitude=140) != 0
    assert result.analysis.vwnd_mean.dims == result.analysis.uwnd_mean.dims


def test_nemo(case, shared):
    first = xr.load_dataset(next((shared / "data/grids").glob("nemo*0101-*")), decode_times=False)
    point = first.isel(y=200, x=100)
    lat, lon = [point.nav_lat.item(), -30, 89.9, 20], [point.nav_lon.item(), 73.1, 0, 10]
    table = {"lat": lat, "lon": lon, "value": [27, 23, -1.7, 20]}
    result = case(str(shared / "data/grids/nemo*.nc"), table, "tos", subdomains={"size": [16]})
    assert result.status == [0, 0, 0, Status.MASKED]
    assert result.prior[0] == pytest.approx(result.analysis.tos_prior_mean[0, 200, 100])
    assert result.summary["cells"]["masked"] == {"tos": 53617}
    assert result.analysis.nav_lat.equals(first.nav_lat.drop_vars("time_centered", errors="ignore"))


@pytest.mark.parametrize("name", ["U", "V", "W"])
def test_wrf(case, shared, name):
    source, names = shared / "data/grids/mercator_sample.nc", [name, "T", "T2"]
    files = perturbed_copies(source, case.folder, names)
    pressure = (stored(source, "P").astype(float) + stored(source, "PB"))[1]
    k, j, i = 5, 20, 30
    level = (
        pressure[k, j, i] + pressure[k - (name == "W"), j - (name == "V"), i - (name == "U")]
    ) / 2
    suffix = f"_{name}" * (name in "UV")
    lat, lon = (float(stored(source, c + suffix)[1, j, i]) for c in ("XLAT", "XLONG"))
    expected = 0.999 * stored(source, name)[1, k, j, i]
    table = {"lat": lat, "lon": lon, "level": level, "value": expected + 0.1 * noise(1)}
    near = {"radius": 25, "vertical_radius": 100}
    result = case(
        files, table, name, {"variables": names, "select": {"Time": 1}}, localization=near
    )
    assert result.prior[0] == pytest.approx(expected, rel=1e-6)
    changed = np.argwhere(result.analysis[f"{name}_increment"].values)
    assert [k, j, i] in changed.tolist() and (np.abs(changed - (k, j, i)) <= (0, 2, 2)).all()


def test_a_moving_wrf_domain_is_refused(case, shared):
    source = str(shared / "data/grids/mercator_sample.nc")
    with pytest.raises(InputError, match=r"mercator_sample\.nc: XL\w+ changes along Time"):
        case(source, {"lat": 25, "lon": -88, "value": 300}, "T2", {"member_dimension": "Time"})
