"""Sensitivity and targeting against dense Kalman algebra, and in a twin."""

import numpy as np
import pytest

from hpcda import observation_sensitivity, rank_sites
from hpcda.commands.run import choose_experiment
from hpcda.errors import InputError
from hpcda.grids.slab import Slab
from tests.support.cases import cycled, example
from tests.support.dense import analyse, flat, operator
from tests.support.problems import Problem


def test_sensitivity_is_the_derivative_of_the_analysis(world):
    problem = Problem(count=20).build(world)
    observed, weights = problem.observed, np.linspace(-1, 2, 90)

    def quantity():
        analysis = analyse(problem, "serial", localization={"taper": "none"})[0]
        return weights @ flat(analysis).mean(axis=1)

    prior = weights @ flat(problem.prior)
    found = observation_sensitivity(prior, observed.predicted, observed.network.error)
    before = quantity()
    impact = found @ (observed.value - observed.predicted.mean(axis=1))
    assert before - prior.mean() == pytest.approx(impact)
    observed.value[7] += 1
    assert quantity() - before == pytest.approx(found[7])


def test_each_site_removes_the_most_of_the_variance_that_is_left(world):
    problem = Problem(smooth=2).build(world)
    x, h, error = flat(problem.prior), operator(problem), problem.observed.network.error
    ranking = rank_sites(x[:30], h @ x, error, 6)
    covariance, taken = np.cov(x), []
    for site, removed in zip(*ranking, strict=True):
        cross = covariance @ h.T
        total = np.diag(h @ cross) + error**2
        gains = np.square(cross[:30]).sum(axis=0) / total
        gains[taken] = 0
        assert site == gains.argmax() and removed == pytest.approx(gains.max())
        covariance -= np.outer(cross[:, site], cross[:, site]) / total[site]
        taken.append(site)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"quantity": np.ones(3)}, "has shape"),
        ({"error": 0}, "above zero"),
        ({"error": [1, 2]}, "or 5 of them"),
        ({"quantity": np.ma.masked_equal([1, 2, 3, 4], 2)}, "finite"),
        ({"count": 6}, "5 candidates"),
    ],
)
def test_bad_arguments(change, message):
    arguments = {"quantity": np.arange(4), "predicted": np.ones((5, 4)), "error": 1, "count": 1}
    with pytest.raises(InputError, match=message):
        rank_sites(**{**arguments, **change})


def test_a_twin_observes_the_sites_that_matter_to_its_region_at_the_lead_time(world):
    changes = {"targeting.lead": 3, "targeting.centre": [39], "targeting.radius": 2}
    experiment = choose_experiment(world, example("lorenz96-targeting", changes))
    experiment.start()
    batch, members = experiment.window(0).observations, experiment.slabs[0].entries
    later = Slab(experiment.layout, experiment.slabs[0].values.copy())
    experiment.model.advance([later], 1, 3)
    region = later.entries[[37, 38, 39, 0, 1]]
    expected = rank_sites(region, members, 1.0, experiment.targeting.sites)
    observed, read = batch.screen(members), len(batch)
    assert read == 40 and observed.network.position[:, 1].tolist() == sorted(expected.sites)
    share = expected.removed.sum() / region.var(axis=1, ddof=1).sum()
    assert experiment.analysed(0, None)["variance_removed"] == pytest.approx(share)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sites": 40}, "leaves no choice"),
        ({"choose": "random", "lead": 2}, "no effect with random"),
        ({"centre": [3]}, "radius is missing"),
        ({"centre": [0, 3], "radius": 1}, r"must be \[x\]"),
        ({"centre": [3.5], "radius": 0.1}, "no grid point"),
    ],
)
def test_bad_targeting_settings(world, changes, message):
    changes = {f"targeting.{key}": value for key, value in changes.items()}
    with pytest.raises(InputError, match=message):
        cycled(world, example("lorenz96-targeting", changes))
