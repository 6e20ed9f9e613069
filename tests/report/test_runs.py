"""Runs on real observations: dates, variables and types kept apart, and the fit over time."""

import numpy as np
import pytest
import xarray as xr

from hpcda.io.clock import parse_date
from hpcda.report import build, drawing
from hpcda.report.comparison import judge_comparison
from hpcda.report.dates import date_axis
from hpcda.report.departures import Departures
from hpcda.report.folder import Folder
from tests.support.cycles import MEMBERS, Cycles, at, line
from tests.support.fields import noise, write_table

LEVELS = [300.0, 500.0, 850.0]


def two_variables(world, folder, scale=1.0):
    """Temperatures on levels and a pressure, in a calendar without 29 February."""
    cycles, prior = Cycles(world, folder), line(calendar="noleap").drop_vars("u")
    prior["t"] = ("member", "lev", "x"), 250 + noise(MEMBERS, 3, 12), {"units": "K"}
    prior["v"] = (scale * prior.v).assign_attrs(units="Pa")
    cycles.members(prior.assign_coords(lev=("lev", LEVELS, {"units": "hPa"})))
    hours, x, level = (a.ravel() for a in np.meshgrid([6, 12, 18], range(0, 12, 2), LEVELS))
    value = 250 + hours + noise(len(x), seed=3)
    write_table(folder / "v.csv", {"time": at(6, 18), "x": [3, 4], "value": [5 * scale] * 2})
    (folder / "warm.py").write_text(
        "class Model:\n    def forecast(self, fields, start, end, member):\n"
        "        return fields | {'t': fields['t'] + (end - start).total_seconds() / 3600}\n"
    )
    cycles.configure(
        {"time": at(*hours), "x": x, "lev": level, "value": value},
        source={"variable": "t"},
        more=[{"file": "v.csv", "variable": "v", "error": scale}],
        model={"name": "warm:Model"},
        ensemble={"variables": ["t", "v"]},
        cycling={"keep_observations": True, "end": "2024-02-28T18", "step": None},
    )
    return cycles


@pytest.fixture
def cycles(world, tmp_path):
    return two_variables(world, tmp_path)


def test_the_history_is_dated_and_agrees_with_each_windows_files(cycles):
    summary = cycles.run()
    history = xr.load_dataset(cycles.out / "history.nc")
    assert [each.isoformat() for each in history.time.values] == at(6, 12, 18).tolist()
    assert history.variable_units.values.tolist() == ["K", "Pa"]
    assert history.type_units.values.tolist() == ["K", "Pa"]
    folder = Folder(cycles.out)
    departures = Departures(folder, folder.each("observations.nc", "observations"))
    sums = departures.by_layer({0: np.array(LEVELS)})[0]
    for cycle, hour in enumerate(("06", "12", "18")):
        fields, rows = (
            cycles.read(f"{d}/20240228T{hour}0000.nc") for d in ("fields", "observations")
        )
        spreads = [np.sqrt((fields[f"{name}_prior_spread"] ** 2).mean()) for name in "tv"]
        np.testing.assert_allclose(history.variable_spread_forecast[:, cycle], spreads)
        before, after = (
            (rows.value - rows[f"{s}_mean"])[rows.type == 0] for s in ("prior", "analysis")
        )
        np.testing.assert_allclose(history.type_prior_bias[0, cycle], before.mean())
        np.testing.assert_allclose(history.type_analysis_rms[0, cycle] ** 2, (after**2).mean())
        np.testing.assert_allclose(sums[3, :, cycle], (before**2).groupby("level").sum())
    assert history.type_count[1].values.tolist() == [1, 0, 1]
    mean = history.variable_spread_analysis[1].mean()
    assert summary["variables"]["v"]["spread_analysis"] == pytest.approx(float(mean))


def test_the_page_has_the_fit_over_time_and_maps_through_the_run(cycles):
    cycles.run()
    summary = cycles.out / "summary.json"
    summary.write_text(summary.read_text().replace("{", '{"command": "run",', 1))
    page, _ = build.write_report([cycles.out])
    figures = {path.stem for path in (cycles.out / "figures").iterdir()}
    assert {"fit-over-time", "fit-by-level-over-time", "run-t", "run-v"} <= figures
    assert "from 2024-02-28 00:00 to 2024-02-28 18:00" in page.read_text()


def test_the_ranking_of_runs_does_not_depend_on_the_units(world, tmp_path):
    headlines = []
    for scale in (1.0, 1000.0):
        (folder := tmp_path / str(scale)).mkdir()
        cycles = two_variables(world, folder, scale)
        cycles.run()
        cycles.run("inflation.multiplicative=2")
        folders = [Folder(folder / name) for name in ("out0", "out1")]
        headlines.append(judge_comparison(folders, list(map(build.judge, folders))).headline)
    assert headlines[0] == headlines[1] and "of 2 types" in headlines[0]


@pytest.mark.parametrize(
    ("calendar", "days", "labels"),
    [
        ("standard", 1, ["00:00\n28 Feb", "06:00", "12:00", "18:00", "00:00\n29 Feb"]),
        ("noleap", 3, ["28 Feb", "1 Mar", "2 Mar", "3 Mar"]),
        ("360_day", 3, ["28 Feb", "29 Feb", "30 Feb", "1 Mar"]),
        ("standard", 100, ["Mar\n2024", "Apr\n2024", "May\n2024", "Jun\n2024"]),
        ("noleap", 1200, ["Jan\n2025", "Jan\n2026", "Jan\n2027"]),
    ],
)
def test_dates_follow_the_calendar(calendar, days, labels):
    _, (axes,) = drawing.panels(1)
    axes.set_xlim(0, days)
    date_axis(axes, parse_date("2024-02-28", calendar), 86_400, calendar)
    assert [each.get_text() for each in axes.get_xticklabels()] == labels
