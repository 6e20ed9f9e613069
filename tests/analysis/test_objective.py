"""cressman and polynomial against their formulas, and on files."""

import numpy as np
import pytest

from hpcda._kernels import local
from hpcda.errors import InputError
from tests.support.cases import cycled, example
from tests.support.dense import analyse, distances, flat, operator, split
from tests.support.fields import Case, plain, soundings, write_members
from tests.support.problems import Problem

ONE = {"lat": 44, "lon": 0, "level": 500, "value": 283}
METHODS = ["cressman", "polynomial"]


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


def closeness(problem, radius):
    """Cressman's weights, (columns, observations)."""
    d = distances(problem, problem.layout.positions, problem.observed.network.position)
    return np.maximum(radius**2 - d**2, 0) / (radius**2 + d**2)


@pytest.mark.parametrize(("spherical", "radius"), [(False, 3.0), (True, 6000.0)])
@pytest.mark.parametrize("background", [0, 0.5])
def test_successive_corrections(world, spherical, radius, background):
    problem = Problem(rows=2, spherical=spherical).build(world)
    (mean, x), h, observed = split(problem.prior), operator(problem), problem.observed
    same_row = np.tile(h.reshape(len(h), -1, 2).any(axis=1).T, (len(x) // 2, 1))
    for share in (1, 0.5):
        w = np.repeat(closeness(problem, share * radius), 2, axis=0) * same_row
        reached, precise = w.any(axis=1), w / observed.network.error**2
        trust = w[reached].sum(axis=1) / (w[reached].sum(axis=1) + background)
        left = observed.value - h @ mean
        mean[reached] += trust * (precise[reached] @ left) / precise[reached].sum(axis=1)
    settings = {"passes": [1, 0.5], "background_weight": background}
    found = analyse(problem, "cressman", analysis=settings, localization={"radius": radius})[0]
    np.testing.assert_allclose(flat(found), mean[:, None] + x, atol=1e-10)


def test_the_fit_is_least_squares_of_the_highest_degree_that_is_well_determined(world):
    problem, radius = Problem(count=45).build(world), 3.0
    network, (mean, _) = problem.observed.network, split(problem.prior)
    innovation = problem.observed.value - operator(problem) @ mean
    periods, degrees = np.array(problem.shape), []
    for column, w in enumerate(closeness(problem, radius) / network.error**2):
        gap = (network.position - problem.layout.positions[column])[:, :2]
        v, u = (gap - periods * np.rint(gap / periods)).T
        design = np.sqrt(w)[:, None] * np.stack([u**0, u, v, u * u, u * v, v * v], axis=1)
        for terms in (6, 3, 1):
            inverse = np.linalg.pinv(design[:, :terms])[0]
            if (
                np.count_nonzero(w) >= terms
                and w.sum() * inverse @ inverse <= local.LARGEST_LEVERAGE
            ):
                mean[column] += inverse @ (np.sqrt(w) * innovation)
                degrees.append(terms)
                break
    found = split(analyse(problem, "polynomial", localization={"radius": radius})[0])[0]
    assert {6, 3} <= set(degrees)
    np.testing.assert_allclose(found, mean, atol=1e-6)


@pytest.mark.parametrize(("degree", "exact"), [(1, False), (2, True)])
def test_a_quadratic_on_the_sphere_is_recovered(case, degree, exact):
    prior, table = plain(), soundings(400)
    prior["t"] = prior.t * 0 + 280

    def bowl(lat, lon):
        return 0.1 * (lat - 44) ** 2 + 0.05 * (lat - 44) * lon + 0.3 * lon

    table |= {"level": 500, "value": 280 + bowl(table["lat"], table["lon"])}
    result = case(prior, table, analysis={"method": "polynomial", "degree": degree})
    error = result.analysis.t_increment.sel(lev=500) - bowl(prior.lat, prior.lon)
    assert (abs(error[2:-2, 3:-3]).max() < 0.003) == exact


@pytest.mark.parametrize("method", METHODS)
def test_one_file_is_corrected_only_where_it_is_observed(case, method):
    prior = plain(1)
    prior.t[:, 1, 4, 6] = np.nan
    result = case(
        write_members(case.folder, prior),
        ONE,
        ensemble={"variables": ["t", "ps"]},
        analysis={"method": method},
        localization={"radius": 150},
    )
    expected = np.zeros((3, 9, 12))
    expected[1, 3:6, 4:7] = 283 - prior.t[0, 1, 4, 5].item()
    expected[1, 4, 6] = np.nan
    after = result.member("m1.nc")
    np.testing.assert_allclose(after.t - prior.t[0], expected, atol=1e-10)
    assert after.ps.equals(prior.ps[0])


def test_an_observation_between_levels_is_fitted_by_the_least_change(case):
    result = case(plain(), {**ONE, "level": 560}, analysis={"method": "cressman", "passes": [1]})
    lower = np.log(560 / 500) / np.log(800 / 500)
    shares = np.array([0, 1 - lower, lower])
    expected = (283 - result.prior[0]) * shares / (shares @ shares)
    np.testing.assert_allclose(result.analysis.t_increment[:, 4, 5], expected, atol=1e-10)
    assert result.observations.analysis_mean.item() == pytest.approx(283)


@pytest.mark.parametrize("method", METHODS)
def test_what_would_be_ignored_is_refused(world, case, method):
    analysis = {"method": method}
    with pytest.raises(InputError, match=r"error_length_scale and .* no effect"):
        case(plain(), soundings(), source={"error_length_scale": 50}, analysis=analysis)
    with pytest.raises(InputError, match="applies the observation operator itself"):
        case(plain(), soundings(), ensemble={"log_transform": ["t"]}, analysis=analysis)
    with pytest.raises(InputError, match="vertical_radius has no effect"):
        case(plain(), ONE, localization={"radius": 99, "vertical_radius": 9}, analysis=analysis)
    with pytest.raises(InputError, match="nonlinear"):
        changes = {"twin.observation_operator": "absolute"}
        cycled(world, example(f"lorenz96-standard/{method}", changes))


def test_a_run_with_many_members_cycles_their_mean(world):
    changes = {"twin.steps": 30, "twin.discard": 0}
    one, many = (
        cycled(world, example("lorenz96-standard/cressman", {**changes, "ensemble.size": size}))
        for size in (1, 5)
    )
    expected = np.repeat(one.experiment.slabs[0].values, 5, axis=-1)
    np.testing.assert_allclose(many.experiment.slabs[0].values, expected, atol=1e-10)
