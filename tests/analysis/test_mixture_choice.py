"""``gamma = "auto"``, against the Kalman filter, the NumPy mixture and Bayes' rule."""

import numpy as np
import pytest
from scipy import stats

import hpcda
from hpcda.analysis import mixture_choice, reference
from tests.settings.bases import TWIN
from tests.support.cases import cycled, example, scores
from tests.support.commands import on_ranks

AUTO = {"gamma": "auto", "exact_gain": True}
ABSOLUTE = "lorenz96-absolute"


@pytest.mark.parametrize("members", [10, 40, 100])
def test_gaussian_members_depart_by_about_one(members):
    draws = np.random.default_rng(0).normal(size=(20000, members))
    found = mixture_choice.departure(draws - draws.mean(axis=1, keepdims=True))
    assert found.mean() == pytest.approx(1, abs=0.1)


def test_skewed_and_two_peaked_members_depart_and_equal_ones_do_not():
    even = (np.arange(40) + 0.5) / 40
    rows = np.array([stats.expon.ppf(even), even > 0.5, np.ones(40)])
    skewed, two_peaks, equal = mixture_choice.departure(rows - rows.mean(axis=1, keepdims=True))
    assert min(skewed, two_peaks) > 2 * mixture_choice.FULL and equal == 0


def test_each_subdomain_gets_its_own_choice(world):
    """A few skewed observations, too many for the members, and none."""
    Y = np.random.default_rng(1).exponential(size=(62, 40))
    Y = (Y - Y.mean(axis=1, keepdims=True)) / np.sqrt(39)
    gamma, blend = mixture_choice.choose(world, Y, np.array([0, 2, 62, 62]))
    assert gamma.tolist() == [0.6, 1, 1] and blend.tolist() == [0.8, 0, 0]


@pytest.mark.parametrize(("step", "error"), [(1, 0.3), (9, 1.0)], ids=["dense", "sparse"])
def test_a_gaussian_prior_gets_the_kalman_mean(step, error):
    rng, x = np.random.default_rng(2), np.arange(200)
    members = np.exp(-np.square((x[:, None] - x) / 4)) @ rng.normal(size=(200, 41)) / 2.2
    truth, members = members[::step, 0], members[:, 1:]
    value = truth + error * rng.normal(size=len(truth))
    seen = hpcda.Observations(value=value, error=error, x=x[::step])
    kalman, mixture = (
        hpcda.analyse(members, seen, localization={"radius": 14}, **own).ensemble.mean(axis=1)
        for own in ({"method": "letkf"}, {"method": "mixture", "analysis": AUTO})
    )
    assert np.std(mixture - kalman) < 0.01 and np.median(abs(mixture - kalman)) < 1e-9


@pytest.mark.shows("analysis.gamma")
def test_a_prior_with_two_peaks_is_analysed_nearer_to_bayes():
    """Open water or ice, as at an uncertain edge. Bayes' rule is logistic, and Kalman's linear."""
    x = np.repeat([0.0, 1.0], 50)
    misses = []
    for value in stats.norm.ppf((np.arange(10) + 0.5) / 10, 1, 0.5):
        seen = hpcda.Observations(value=[value], error=0.5, x=[0])
        kalman, mixture = (
            hpcda.analyse(np.tile(x, (2, 1)), seen, localization={"radius": 4}, **own)
            for own in ({"method": "letkf"}, {"method": "mixture", "analysis": AUTO})
        )
        assert (mixture.figures["mean_gamma"], mixture.figures["mean_weight_blend"]) == (0.6, 0.8)
        Y, d = (reference.scale(np.array(h) - 0.5, 0.5, 1, 100) for h in ([x], [value]))
        alpha = reference.mixture_weights(Y, d, 0.6, 0.8)
        expected = reference.mixture(x[None], Y, d, 0 * Y, alpha, np.arange(100), 0.6, True)
        assert mixture.ensemble[0].mean() == pytest.approx(expected.mean(), abs=1e-9)
        bayes = np.average(x, weights=stats.norm.pdf(x, value, 0.5))
        misses.append([each.ensemble[0].mean() - bayes for each in (kalman, mixture)])
    kalman, mixture = np.linalg.norm(misses, axis=0)
    assert mixture < 0.7 * kalman


def test_a_blend_of_the_users_is_said_to_be_idle():
    auto = TWIN.but({"analysis": {"method": "mixture", **AUTO}})
    assert "weight_blend" not in auto.run().message
    assert "weight_blend has no effect" in auto.but({"analysis.weight_blend": 0.5}).run().message


def chosen(world):
    history = cycled(world, example(ABSOLUTE, {"twin.steps": 72, "twin.discard": 6})).scores.history
    return list(history["mean_gamma"]), list(history["rmse_analysis"])


def test_the_choice_has_the_same_bits_on_any_ranks(world):
    gammas, errors = chosen(world)
    assert len(set(gammas)) > 2
    assert on_ranks(3, chosen) == [(gammas, errors)] * 3


@pytest.mark.slow
def test_it_leads_the_kalman_filter_when_the_sign_is_not_observed(world):
    kalman = {"analysis": {"method": "enkf"}, "localization.length_scale": 3.5}
    runs = [{"seed": seed, "twin.steps": 1980} for seed in range(5)]
    ours, theirs = (
        np.median([scores(world, ABSOLUTE, own | run)["rmse_analysis"] for run in runs])
        for own in ({}, kalman)
    )
    assert ours < 0.92 * theirs
