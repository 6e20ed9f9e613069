"""The verdict is right about runs and analyses whose faults are known."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from hpcda.report import departures
from hpcda.report.build import judge
from hpcda.report.content import Grade
from hpcda.report.departures import Departures, Fit, Kind
from hpcda.report.folder import Folder
from hpcda.report.judge_fit import judge_observations
from tests.support import reports
from tests.support.fields import noise, write_table

LONG = {"twin.steps": 300, "twin.discard": 100}


def verdict(path):
    found = judge(Folder(path))
    return found.grade, " ".join(f.text for f in found.findings if f.grade == found.grade)


def without_truth(path):
    """Turn a twin's results into those of a run that knows only its observations."""
    history = xr.load_dataset(path / "history.nc")
    truthful = [name for name in history if name.startswith(("rmse", "crps", "rank"))]
    history.drop_vars(truthful).to_netcdf(path / "history.nc")
    return path


@pytest.mark.parametrize(
    ("inflation", "grade", "words", "blind"),
    [
        (1.2, Grade.GOOD, "spread matches the error", Grade.GOOD),
        (1.05, Grade.CAUTION, "raise the inflation", Grade.CAUTION),
        (2.5, Grade.CAUTION, "lower the inflation", Grade.CAUTION),
        (0.95, Grade.BAD, "diverged", Grade.BAD),
    ],
    ids=["good", "under-dispersed", "over-dispersed", "diverged"],
)
def test_a_run_with_and_without_its_truth(tmp_path, inflation, grade, words, blind):
    path = reports.twin(tmp_path, LONG | {"inflation.multiplicative": inflation}, "lorenz96")
    found, text = verdict(path)
    assert found == grade and words in text, text
    found, text = verdict(without_truth(path))
    assert found == blind and (grade == Grade.GOOD or words in text), text


def test_a_method_without_an_ensemble_is_not_blamed_for_its_spread(tmp_path):
    changes = {"analysis.method": "oi", "background.error": 0.6, "background.length_scale": 1}
    path = reports.twin(tmp_path, {"twin.steps": 100, "twin.discard": 40} | changes, "lorenz96")
    found = judge(Folder(path))
    assert found.grade == Grade.GOOD
    assert any("no spread to check" in finding.text for finding in found.findings)


@pytest.mark.parametrize("keep", [False, True], ids=["pooled", "by type"])
@pytest.mark.parametrize(
    ("fault", "grade", "words"),
    [
        ({}, Grade.GOOD, "times their expected size"),
        ({"offset": 0.02}, Grade.CAUTION, "above the"),
        ({"offset": 0.3}, Grade.BAD, "diverged"),
        ({"scatter": 1.5}, Grade.BAD, "raise the"),
        ({"scatter": 0.2}, Grade.CAUTION, "lower"),
    ],
    ids=["good", "slow drift", "fast drift", "noisier than stated", "quieter than stated"],
)
def test_a_run_on_real_observations(tmp_path, keep, fault, grade, words):
    found, text = verdict(reports.real_run(tmp_path, keep, windows=12, **fault))
    assert found == grade and words in text, text


def consistent(points=400, seed=0):
    """Members and a truth from one distribution, and observations of it with an error of 0.5."""
    draws = 280 + noise(21, points, seed=seed)
    prior = xr.Dataset({"t": (("member", "x"), draws[1:], {"units": "K"})})
    value = draws[0] + 0.5 * noise(points, seed=seed + 1000)
    return prior, {"x": np.arange(points), "value": value}


def analysed(folder, prior, table, **options):
    settings = {"localization": {"radius": 0.5}, "subdomains": {"size": [100]}} | options
    return reports.analysis(folder, prior, table, **settings)


@pytest.mark.parametrize(
    ("change", "error", "grade", "words"),
    [
        (lambda v: v, 0.5, Grade.GOOD, "no clear bias"),
        (lambda v: v + 0.8, 0.5, Grade.CAUTION, "K above the prior"),
        (lambda v: v - 273.15, 0.5, Grade.BAD, "check the units"),
        (lambda v: v * 100, 0.5, Grade.BAD, "check the units"),
        (lambda v: 280 + (v - 280) * 10, 0.5, Grade.BAD, "Check the units"),
        (lambda v: 280 + (v - 280) * 1.6, 0.5, Grade.CAUTION, "raise the"),
        (lambda v: v, 2.5, Grade.CAUTION, "overstated"),
    ],
    ids=["good", "biased", "celsius", "pascals", "scaled", "noisy", "error too large"],
)
def test_an_analysis_of_faulty_observations(tmp_path, change, error, grade, words):
    prior, table = consistent()
    table["value"] = change(table["value"])
    found, text = verdict(analysed(tmp_path, prior, table, source={"error": error}))
    assert found == grade and words in text, text


@pytest.mark.parametrize(("factor", "words"), [(0.4, "raise the inflation"), (3, "lower the infl")])
def test_following_the_advice_on_inflation_clears_the_verdict(tmp_path, factor, words):
    prior, table = consistent()
    centre = prior.mean("member")
    prior = (prior - centre) * factor + centre
    found, text = verdict(analysed(tmp_path, prior, table))
    assert found == Grade.CAUTION and words in text, text
    mended = analysed(tmp_path, prior, table, inflation={"multiplicative": 1 / factor})
    assert verdict(mended)[0] == Grade.GOOD


def test_chance_alone_raises_no_alarm_and_one_observation_no_praise(tmp_path):
    grades = [verdict(analysed(tmp_path, *consistent(12, seed)))[0] for seed in range(8)]
    assert grades == [Grade.GOOD] * 8
    prior, _ = consistent(12)
    assert verdict(analysed(tmp_path, prior, {"x": 0, "value": 280}))[0] == Grade.NOTE


def test_lost_and_withheld_observations(tmp_path):
    prior, table = consistent()
    write_table(tmp_path / "kept.csv", table)
    table["x"][150:] += 1000
    common = {"variable": "t", "error": 0.5}
    sources = [{"file": "obs.csv", **common}, {"file": "kept.csv", "withheld": True, **common}]
    found = judge(Folder(analysed(tmp_path, prior, table, observations=sources))).findings
    assert found[0].grade == Grade.CAUTION and "250 of 400" in found[0].text
    assert [f.grade for f in found if "400 withheld" in f.text] == [Grade.GOOD]


def test_the_sums_are_exact_however_the_file_is_cut_and_sampled(tmp_path, monkeypatch):
    prior, table = consistent()
    table["x"][:3] = -50
    folder = Folder(analysed(tmp_path, prior, table))
    monkeypatch.setattr(departures, "PIECE", 64)
    monkeypatch.setattr(departures, "SAMPLE", 100)
    read = Departures(folder, ["observations.nc"])
    fit, members = read.kinds[0].fit, prior.t.values[:, 3:]
    variance, apart = members.var(axis=0, ddof=1), table["value"][3:] - members.mean(axis=0)
    gain = variance / (variance + 0.25)
    assert fit.signal == pytest.approx(gain.sum())  # the trace of H K
    assert fit.prior_bias == pytest.approx(apart.mean())
    assert fit.product == pytest.approx(np.mean((1 - gain) * apart**2))
    assert read.kinds[0].statuses == {"used": 397, "outside grid": 3}
    assert len(read.sample["status"]) < 100 and (read.sample["status"] > 0).sum() == 3


def test_an_analysis_that_reached_nothing_has_not_worked(tmp_path):
    grade, text = verdict(reports.analysis(tmp_path, localization={"radius": 0.01}))
    assert grade == Grade.BAD and "No observation reached" in text


def test_minimisations_that_stop_short_are_a_fault(tmp_path):
    changes = {"twin.steps": 4, "twin.discard": 0, "twin.spin_up": 10, "analysis.iterations": 1}
    grade, text = verdict(reports.twin(tmp_path, changes, "lorenz96-standard/3dvar"))
    assert grade <= Grade.CAUTION and "stopped short in 4 of 4" in text


def test_a_kalman_filter_is_judged_by_its_own_covariance(tmp_path):
    found = judge(Folder(reports.twin(tmp_path, {"twin.spin_up": 0}, "tracer-kf")))
    assert any("covariance's spread" in finding.text for finding in found.findings)


@pytest.mark.parametrize(("excess", "grade"), [(1.5, Grade.GOOD), (4, Grade.CAUTION)])
def test_a_bias_that_an_inversion_explains_is_its_signal(excess, grade):
    names = [field.name for field in dataclasses.fields(Fit)]
    fit = dict.fromkeys(names, 1.0) | {"count": 50, "scaled_spread": 24, "analysis_bias": 0.1}
    fit |= {"prior_bias": 5 * excess, "scaled_bias": 5 * excess}
    kind = Kind(0, "tower", "ch4", "ppb", {"used": 50}, Fit(**fit), None)
    folder = SimpleNamespace(has=lambda name: name == "fluxes.nc")
    (finding,) = judge_observations(folder, SimpleNamespace(kinds=[kind]))
    assert finding.grade == grade and "the inversion leaves 0.1 ppb" in finding.text


def test_sites_that_were_not_targeted_are_no_outliers(tmp_path):
    path = reports.twin(tmp_path, {"twin.steps": 40, "twin.discard": 0}, "lorenz96-targeting")
    assert not any("outliers" in finding.text for finding in judge(Folder(path)).findings)


def test_the_windows_of_an_unfinished_extension_are_left_out(tmp_path):
    path = reports.real_run(tmp_path, True, windows=3)
    last = max((path / "observations").iterdir())
    last.with_name("29990101T000000.nc").write_bytes(last.read_bytes())
    files = Folder(path).each("observations.nc", "observations")
    assert len(files) == 3 and files[-1].endswith(last.name)
