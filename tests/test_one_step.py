"""`analyse`, `run` and the Python API take the same step, with the same bits and statistics."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hpcda
from tests.support.cycles import Cycles, at
from tests.support.fields import Case, noise

PRIOR = noise(8, 2, 6)  # x, level, member
#: Two levels in each of two columns, with the upper one's value the smaller in one of them.
X, LEVEL = np.array([2.0, 2, 5, 5, 5.2]), np.array([0, 1, 0, 1, 1])
VALUE = np.array([0.9, -0.4, -0.7, 0.3, 0.5])


@pytest.mark.parametrize("method", ["pi", "mixture", "enkf", "letkf"])
@pytest.mark.parametrize("quality", [{}, {"thinning": 0}, {"superobservations": 0}], ids=str)
def test_the_api_gives_the_commands_bits_and_statistics(world, tmp_path, method, quality):
    settings = {"localization": {"radius": 4}, "subdomains": {"size": [4]}, "quality": quality}
    dataset = xr.Dataset(
        {"t": (("x", "lev", "member"), PRIOR)},
        {"x": np.arange(8.0), "lev": ("lev", [0.0, 1], {"axis": "Z"})},
    )
    table = {"x": X, "level": LEVEL, "value": VALUE}
    command = Case(world, tmp_path)(dataset, table, analysis={"method": method}, **settings)
    observations = hpcda.Observations(value=VALUE, error=0.5, x=X, row=LEVEL)
    api = hpcda.analyse(PRIOR, observations, method=method, **settings)

    assert np.array_equal(api.ensemble, command.member().t)
    assert api.used.sum() == command.summary["observations"]["used"] == 5 - bool(quality)
    assert np.array_equal(api.analysis_mean, command.observations.analysis_mean)
    assert api.types[0]["fit"] == command.summary["types"][0]["fit"]


def test_a_run_reports_what_a_single_analysis_does(world, tmp_path, caplog):
    cycles = Cycles(world, tmp_path)
    table = {"time": at(6, 6, 6), "x": [1, 4, 9], "value": [9.0, 2.0, 5.5]}
    limits = {"bounds": {"u": [4, 7]}}
    cycling = {"end": "2024-02-28T06:00", "keep_observations": True}
    summary = cycles(table, model={"rate": 0.0}, cycling=cycling, ensemble=limits)
    said, rows = caplog.messages, cycles.read("observations/20240228T060000.nc")
    caplog.clear()

    settings = {"localization": {"taper": "none"}, "ensemble": limits}
    prior = cycles.prior.drop_vars("time")
    (tmp_path / "single").mkdir()
    single = Case(world, tmp_path / "single")(
        prior, {"x": table["x"], "value": table["value"]}, "u", **settings
    )
    assert summary["types"] == single.summary["types"]
    assert summary["cells"] == single.summary["cells"] and summary["cells"]["clipped"]["u"]
    assert said == caplog.messages and "left its bounds" in said[0]
    assert np.array_equal(rows.analysis_mean, single.observations.analysis_mean)
    assert summary["residual_rms"] == summary["types"][0]["fit"]["analysis_rms"]


def test_earlier_observations_of_a_window_take_the_increment_at_its_end(world, tmp_path):
    """The model adds 1 each hour, so the increment is the same at every time."""
    cycles = Cycles(world, tmp_path)
    cycling = {"end": "2024-02-28T06:00", "keep_observations": True}
    cycles({"time": at(2), "x": [3], "value": [9.0]}, cycling=cycling, analysis={"method": "denkf"})
    prior = cycles.prior.u.values[:, 3] + 2
    gain = prior.var(ddof=1) / (prior.var(ddof=1) + 0.25)
    found = cycles.read("observations/20240228T060000.nc").analysis_mean.item()
    assert found == pytest.approx(prior.mean() + gain * (9 - prior.mean()), abs=1e-12)


def test_a_runs_table_by_type_covers_all_windows_and_survives_a_resume(world, tmp_path):
    cycles = Cycles(world, tmp_path)
    table = {"time": at(6, 12, 18, 24), "x": 3, "value": [11.0, 18, 22, 30]}
    cycles.configure(table, cycling={"keep_observations": True}, checkpoint={"every": 1})
    whole = cycles.run()
    files = sorted((cycles.out / "observations").glob("*.nc"))
    misses = [(rows.value - rows.analysis_mean).item() for rows in map(xr.load_dataset, files)]
    assert whole["types"][0]["fit"]["analysis_rms"] == pytest.approx(
        np.std([*misses, *-np.array(misses)])
    )
    cycles.run('cycling.end="2024-02-28T12:00"')
    assert cycles.run(resume=True)["types"] == whole["types"]


def test_an_analysis_that_the_first_release_pickled_opens_and_goes_on():
    old = pickle.loads((Path(__file__).parent / "api/pickles/analysis-1.pickle").read_bytes())
    observations = hpcda.Observations(value=[3.0, -3.0], error=0.5, x=[1, 4])
    settings = {"method": "pi", "localization": {"radius": 3}, "inflation": {"adaptive": True}}
    new = hpcda.analyse(noise(6, 5), observations, seed=7, **settings)
    assert old.used.all() and old.types == () and old.analysis_mean is None
    np.testing.assert_allclose(old.ensemble, new.ensemble, rtol=0, atol=1e-8)
    first, second = (
        hpcda.analyse(new.ensemble, observations, previous=each, **settings) for each in (old, new)
    )
    assert first.cycle == 1
    np.testing.assert_allclose(first.ensemble, second.ensemble, rtol=0, atol=1e-8)
