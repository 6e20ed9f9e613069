"""``radius = "auto"``: its estimate against dense Kalman filters, and its choice against others."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcda
from hpcda.analysis.radius import left_out_error
from tests.settings.bases import FILES, TWIN
from tests.support.cases import cycled, example, scores
from tests.support.commands import on_ranks

AUTO = {"localization": {"radius": "auto"}}


def test_the_estimate_is_the_error_of_filters_without_each_member():
    rng, N = np.random.default_rng(0), 7
    members = rng.normal(size=(6, 6)) @ rng.normal(size=(6, N))
    error, taper, squares = rng.uniform(0.5, 2, 5), rng.uniform(0.1, 1, 5), []
    for i in range(N):
        others = np.delete(members, i, axis=1)
        P = np.cov(others) * (N - 2) / (N - 1)
        K = P[0, 1:] @ np.linalg.inv(P[1:, 1:] + np.diag(error**2 / taper))
        off = members[:, i] - others.mean(axis=1)
        squares.append((off[0] - K @ off[1:]) ** 2 + K**2 @ error**2)
    X = members - members.mean(axis=1, keepdims=True)
    found = left_out_error(X[0], X[1:] / error[:, None] / np.sqrt(N - 1), taper)
    assert found == pytest.approx(np.mean(squares), rel=1e-10)


def line(scale, members, n=900):
    """The truth, a prior of the correlation ``scale``, and observations at every third point."""
    rng = np.random.default_rng(members)
    filtered = np.exp(-np.square(np.pi * scale * np.fft.rfftfreq(n)))
    values = np.fft.irfft(filtered * np.fft.rfft(rng.normal(size=(members + 1, n))))
    values /= values.std()
    x = np.arange(0, n, 3)
    table = pd.DataFrame({"x": x, "value": values[0, x] + 0.5 * rng.normal(size=len(x))})
    prior = xr.Dataset({"a": (("member", "x"), values[1:])}, {"x": np.arange(n * 1.0)})
    return values[0], prior, table.assign(variable="a", error=0.5)


def analysed(prior, table, radius, **more):
    return hpcda.analyse(prior, table, method="letkf", localization={"radius": radius}, **more)


@pytest.mark.shows("localization.radius", where="letkf")
@pytest.mark.parametrize(("scale", "members"), [(2, 10), (2, 40), (12, 10), (12, 40)])
def test_it_is_near_the_best_fixed_radius_and_says_which(scale, members):
    truth, prior, table = line(scale, members)
    auto = analysed(prior, table, "auto")
    same = analysed(prior, table, auto.figures["localization_radius"])
    np.testing.assert_allclose(auto.ensemble.a, same.ensemble.a, atol=1e-9)
    fixed = [analysed(prior, table, scale * k) for k in (1, 2, 4, 8, 16)]
    errors = [np.sqrt(np.mean((r.ensemble.a.mean("member") - truth) ** 2)) for r in (auto, *fixed)]
    assert errors[0] < 1.05 * min(errors[1:]) < max(errors[1:])


def test_land_and_unobserved_regions_do_not_mislead_it():
    _, prior, table = line(4, 20)
    whole = analysed(prior, table, "auto").figures["localization_radius"]
    part = analysed(prior.where(prior.x < 600), table[table.x < 120], "auto")
    assert part.figures["localization_radius"] == pytest.approx(whole, rel=0.3)


def test_a_table_keeps_its_own_radius():
    own = FILES.but({"observations.radius": 300})
    key = "analysis.nc:t_mean"
    np.testing.assert_allclose(own.but(AUTO).run()[key], own.run()[key], atol=1e-10)


@pytest.mark.parametrize("method", ["letkf", "pi", "mixture", "denkf", "serial", "double-enkf"])
def test_every_filter_uses_what_it_reports(method):
    case = FILES.but({"analysis.method": method, "inflation.adaptive": True})
    auto = case.but(AUTO).run()
    fixed = case.but({"localization.radius": auto["localization_radius"]}).run()
    np.testing.assert_allclose(auto["analysis.nc:t_mean"], fixed["analysis.nc:t_mean"], atol=1e-9)


def followed(world):
    changes = {**AUTO, "subdomains": {"size": 5}, "twin.steps": 25, "twin.discard": 5}
    history = cycled(world, example("lorenz96", changes)).scores.history
    return list(history["localization_radius"]), list(history["rmse_analysis"])


def test_a_run_follows_the_radius_with_the_same_bits_on_any_ranks(world):
    radii, errors = followed(world)
    assert radii[-1] > 1.5 * radii[0]  # the first members are white noise
    assert on_ranks(3, followed) == [(radii, errors)] * 3


@pytest.mark.slow
def test_a_first_run_needs_no_tuning(world):
    """The example is tuned, to an error of 0.22."""
    changes = {**AUTO, "inflation": {"adaptive": True}, "ensemble.size": 10, "twin.steps": 1000}
    assert scores(world, "lorenz96-standard/letkf", changes)["rmse_analysis"] < 0.23


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"analysis.method": "enoi"}, "Only the ensemble filters"),
        ({"analysis.method": "4denvar"}, "Only the ensemble filters"),
        ({"analysis.stride": 2}, "needs a fixed radius"),
        ({"ensemble.size": 3}, "needs 4 members"),
    ],
)
def test_what_cannot_choose_is_refused(changes, words):
    result = TWIN.but(AUTO | changes).run()
    assert result.status == 2 and words in result.message
