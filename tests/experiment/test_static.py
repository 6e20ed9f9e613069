"""enoi with a background apart from its static ensemble."""

import numpy as np
import pytest
import xarray as xr

from hpcda.commands.analyse import SingleAnalysis
from hpcda.errors import InputError
from tests.support import commands
from tests.support.cycles import Cycles, at, line, produce
from tests.support.fields import noise
from tests.support.runs import bits

X, VALUES = [2, 9, 4], np.array([16.0, 9.0, 12.0])
BACKGROUND, PAST = 5 + noise(12, seed=3), 40 + 9 * noise(7, 12, seed=4)


def dense(background, x, values):
    b = 0.5**2 * np.cov(PAST.T)
    gain = b[:, x] @ np.linalg.inv(b[np.ix_(x, x)] + 0.5**2 * np.eye(len(x)))
    return background + gain @ (values - background[x])


@pytest.fixture
def case(world, tmp_path):
    cycles = Cycles(world, tmp_path)
    line().isel(member=0).assign(u=("x", BACKGROUND)).to_netcdf(tmp_path / "background.nc")
    time = "time", 365.0 * np.arange(7), {"units": "days since 2001-02-28"}
    past = xr.Dataset({"u": (("time", "x"), PAST)}, {"x": line().x.values, "time": time})
    past.to_netcdf(tmp_path / "archive.nc")
    past.assign_coords(x=past.x + 1).to_netcdf(tmp_path / "moved.nc")
    past.where(past.u != PAST[3, 5]).to_netcdf(tmp_path / "holed.nc")
    for year in range(7):
        past.isel(time=[year]).to_netcdf(tmp_path / f"past{year}.nc")
    cycles.configure(
        {"time": at(6, 6, 12), "x": X, "value": VALUES},
        ensemble={"files": "background.nc"},
        analysis={"method": "enoi", "static": "past?.nc", "scale": 0.5},
        quality={"outlier_threshold": 5},
        cycling={"end": "2024-02-28T12"},
    )
    return cycles


def analysed(case, *changes):
    out = case.folder / "out"
    produce(case.world, SingleAnalysis, case.config, out, ("model=", "cycling=", *changes))
    return xr.load_dataset(out / "members/background.nc")


@pytest.mark.shows("analysis.static")
def test_the_analysis_is_the_dense_one_and_no_sound_row_is_an_outlier(case):
    found = analysed(case)
    np.testing.assert_allclose(found.u, dense(BACKGROUND, X, VALUES))
    np.testing.assert_array_equal(found.v, line().v[0])


@pytest.mark.shows("analysis.static_dimension")
def test_the_states_may_lie_along_the_time_of_one_file(case):
    found = analysed(case, "analysis.static=archive.nc", "analysis.static_dimension=time")
    np.testing.assert_allclose(found.u, dense(BACKGROUND, X, VALUES))


def test_a_run_cycles_one_state_to_the_same_bits_on_any_ranks_and_after_a_restart(case):
    case.run()
    expected = dense(dense(BACKGROUND + 6, X[:2], VALUES[:2]) + 6, X[2:], VALUES[2:])
    np.testing.assert_allclose(case.read("members/background.nc").u, expected)
    out = case.folder / "stopped"
    words = "run", case.config, "--output", out, "--set=checkpoint.every=1"
    commands.hpcda(*words, "--set=cycling.end=2024-02-28T06")
    commands.hpcda(*words, "--resume", ranks=2)
    assert bits(out) == bits(case.out)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["analysis.static=past1.nc"], "names one state"),
        (["analysis.static=archive.nc"], "names one state"),
        (["analysis.static=moved.nc", "analysis.static_dimension=time"], "needs their grid"),
        (["analysis.static=holed.nc", "analysis.static_dimension=time"], "missing at 1 cells"),
    ],
)
def test_a_static_ensemble_that_does_not_fit_is_refused(case, changes, message):
    with pytest.raises(InputError, match=message):
        analysed(case, *changes)
