"""Adaptive inflation and error estimates across separate analyses of files."""

import numpy as np
import pytest

from hpcda.commands.analyse import SingleAnalysis
from hpcda.config.document import Config
from hpcda.errors import InputError
from tests.support.cases import contents
from tests.support.commands import on_ranks
from tests.support.fields import Case, noise, plain, run, soundings

ADAPTIVE = {"adaptive": True, "estimate_observation_error": True}
LAYERED = {"radius": 300, "vertical_radius": 250}


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


def surprising():
    """Observations near the top level that are further from the prior than it expects."""
    return {**soundings(), "level": 200, "value": 280 + 3 * noise(30)}


@pytest.mark.shows("inflation.previous")
def test_a_second_analysis_goes_on_where_one_method_would(world, case):
    prior = plain().isel(lat=slice(None, None, -1))
    prior.t[:, 0, 0, 0] = np.nan
    first = case(prior, surprising(), inflation=ADAPTIVE, localization=LAYERED)
    offline = SingleAnalysis(world, Config.load(world, case.folder / "case.toml"))
    method = None
    for _ in range(2):
        state, observations = offline.load()
        observed = observations.screen(observations.predict(state.slabs))
        method = method or offline._method(state)
        outcome = method.analyse(state.slabs, observed, 0)
    previous = {**ADAPTIVE, "previous": "out0/inflation.nc"}
    second = case(prior, surprising(), inflation=previous, localization=LAYERED)
    assert {name: second.summary[name] for name in outcome.figures} == outcome.figures

    before, after = first.analysis.t_inflation, second.analysis.t_inflation
    assert 1.05 < before[0].mean() < after[0].mean() and (after[1:] == 1).all()
    assert np.array_equal(np.isnan(after), np.isnan(prior.t[0])) and after.units == "1"


def test_each_types_error_is_estimated(case):
    result = case(plain(), surprising(), inflation={"estimate_observation_error": True})
    seen = result.observations
    expected = np.sqrt(((seen.value - seen.prior_mean) * (seen.value - seen.analysis_mean)).mean())
    assert result.summary["types"][0]["error_estimate"] == pytest.approx(float(expected))
    assert result.summary["observation_error_ratio"] == pytest.approx(float(expected) / 0.5)


def test_estimates_that_do_not_fit_are_refused(case):
    case(plain(), surprising(), inflation={"adaptive": True})
    previous = {"adaptive": True, "previous": "out0/inflation.nc"}
    shifted = plain().assign_coords(lon=lambda d: d.lon.copy(data=d.lon + 0.5))
    for prior, changes, message in (
        (plain().isel(lon=slice(1, None)), {}, "has the shape"),
        (shifted, {}, "other coordinates"),
        (plain(), {"estimate_observation_error": True}, "did not estimate observation_error"),
        (plain(), {"previous": "out0/analysis.nc"}, "not the inflation.nc"),
        (plain(), {"previous": "absent.nc"}, "cannot be read"),
    ):
        with pytest.raises(InputError, match=message):
            case(prior, surprising(), inflation=previous | changes)


def test_one_file_is_enough_for_a_method_without_an_ensemble(world, case):
    plain().isel(member=0).to_netcdf(case.folder / "one.nc")
    config = case.configure(
        "one.nc",
        soundings(),
        analysis={"method": "oi"},
        background={"error": 1, "length_scale": 200},
    )
    summary = run(world, config, case.folder / "out", ["localization="])
    fit = summary["types"][0]["fit"]
    assert summary["members"] == 1 and fit["analysis_rms"] < fit["prior_rms"]


def twice(world, config, folder):
    run(world, config, folder / "first")
    run(world, config, folder / "second", [f"inflation.previous={folder}/first/inflation.nc"])


def test_same_bits_on_any_ranks(world, case):
    config = case.configure(plain(), surprising(), inflation=ADAPTIVE, localization=LAYERED)
    twice(world, config, case.folder / "1")
    on_ranks(3, twice, config, case.folder / "3")
    for name in ("analysis.nc", "inflation.nc"):
        assert contents(case.folder / "1/second" / name) == contents(
            case.folder / "3/second" / name
        )
