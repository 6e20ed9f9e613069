import numpy as np
import pytest
import xarray as xr

from hpcda.commands.analyse import SingleAnalysis
from hpcda.errors import InputError
from tests.support import commands
from tests.support.cases import scores
from tests.support.cycles import Cycles, at, line, produce
from tests.support.fields import noise

TABLE = {"time": at(2, 6), "x": [2, 9], "value": [6.0, 5.0]}
CONTROL = "analysis.recentre=control.nc"


def control(hours=0.0):
    state = line(hours).isel(member=0)
    return state.assign(u=state.u + noise(12, seed=7) + hours)


@pytest.fixture
def case(world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cycles = Cycles(world, tmp_path)
    cycles.configure(TABLE, model=None, cycling=None)
    control().to_netcdf("control.nc")
    return cycles


def analysed(case, *changes):
    out = case.folder / f"out{len(list(case.folder.iterdir()))}"
    produce(case.world, SingleAnalysis, case.config, out, changes)
    members = sorted(out.glob("members/*.nc"))
    return np.squeeze([xr.load_dataset(path).u for path in members]), out


@pytest.mark.shows("analysis.recentre")
@pytest.mark.parametrize("method", ["letkf", "mixture"])
def test_the_mean_becomes_the_control_and_the_anomalies_stay(case, method):
    plain, _ = analysed(case, f"analysis.method={method}")
    centred, out = analysed(case, f"analysis.method={method}", CONTROL)
    np.testing.assert_allclose(centred, plain - plain.mean(axis=0) + control().u.values)
    np.testing.assert_allclose(xr.load_dataset(out / "analysis.nc").u_mean, control().u)
    fitted = xr.load_dataset(out / "observations.nc").analysis_mean
    np.testing.assert_allclose(fitted, control().u[[2, 9]])


def test_members_in_one_file_with_land_and_a_logarithm(case):
    case.prior.u[:, 5] = np.nan
    case.prior.to_netcdf("all.nc")
    control().assign(u=control().u / 100).to_netcdf("control.nc")
    changes = "ensemble.files=all.nc", "ensemble.member_dimension=member"
    centred, _ = analysed(case, *changes, CONTROL, "ensemble.log_transform=['u']")
    wet = np.arange(12) != 5
    np.testing.assert_allclose(centred.mean(axis=0)[wet], control().u[wet] / 100)
    assert (centred[:, wet] > 0).all() and np.isnan(centred[:, 5]).all()


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (control().assign_coords(x=np.arange(12.0) + 1), "needs their grid"),
        (control().isel(x=slice(1, None)), "needs their grid"),
        (control().assign(u=control().u.assign_attrs(units="degC")), "u is in degC"),
        (control(6), "dated 2024-02-28T06:00"),
        (control().where(control().x != 3), "missing at 1 cells"),
        (control().drop_vars("u"), "control.nc"),
    ],
)
def test_a_control_that_does_not_fit_is_refused(case, state, message):
    state.to_netcdf("control.nc")
    with pytest.raises(InputError, match=message):
        analysed(case, CONTROL)


def test_a_run_takes_the_control_of_each_date_on_any_ranks(case):
    dated = {"recentre": "control_{end:%d%H}.nc"}
    case.configure(TABLE, analysis=dated, cycling={"end": "2024-02-28T12"})
    control(6).to_netcdf("control_2806.nc")
    with pytest.raises(InputError, match=r"analysis.recentre.*control_2812.nc"):
        case.run()
    with pytest.raises(InputError, match="a file for each analysis"):
        case.run(CONTROL)
    control(12).to_netcdf("control_2812.nc")
    case.run()
    for hours in (6, 12):
        mean = case.read(f"fields/20240228T{hours:02d}0000.nc").u_mean
        np.testing.assert_allclose(mean, control(hours).u)
    commands.hpcda("run", case.config, "--output", case.folder / "two", ranks=2)
    assert xr.load_dataset("two/final.nc").state.equals(
        xr.load_dataset(case.out / "final.nc").state
    )


def test_a_twin_has_no_files_to_centre_on(world):
    with pytest.raises(InputError, match="needs members in files"):
        scores(world, "lorenz96", {"analysis.recentre": "control.nc"})
