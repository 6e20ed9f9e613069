"""Operators that read several variables: staggered, as whole profiles, analysed or not."""

import numpy as np
import pytest

from hpcda.commands.analyse import SingleAnalysis
from hpcda.config.document import Config
from hpcda.observations.operators.linear import LinearOperator
from hpcda.observations.operators.registry import Derived
from tests.support.commands import hpcda
from tests.support.fields import LON, MEMBERS, Case, noise, plain, stored

EDGES, SLOPE = np.arange(-5.5, 7), 1 + 0.1 * noise(MEMBERS, seed=3)
TABLE = {"lat": [44, 41], "lon": [0.0, 3], "value": [1003.0, 998]}


def staggered():
    """u rises linearly with longitude, on the cells' edges, at a rate of each member's own."""
    prior = plain()
    prior["u"] = (("member", "lat", "lon_u"), SLOPE[:, None, None] * EDGES * np.ones((9, 1)))
    return prior.assign_coords(lon_u=("lon_u", EDGES, LON))


def at_stations(field):
    """(observations, ..., members)"""
    places = zip(TABLE["lat"], TABLE["lon"], strict=True)
    return np.array([field.sel(lat=y, lon=x).values.T for y, x in places])


@pytest.mark.parametrize("variables", [["ps"], ["ps", "u"]], ids="+".join)
def test_a_function_reads_a_staggered_variable_whether_it_is_analysed_or_not(
    world, tmp_path, variables
):
    (tmp_path / "own.py").write_text("def total(ps, u):\n    return ps + 2 * u\n")
    prior, case = staggered(), Case(world, tmp_path)
    options = {"localization": {"taper": "none"}, "source": {"operator": "own:total"}}
    result = case(prior, TABLE, "ps", {"variables": variables}, **options)

    y = at_stations(prior.ps) + 2 * np.outer(TABLE["lon"], SLOPE)
    np.testing.assert_allclose(result.prior, y.mean(axis=1), rtol=1e-14)
    x = prior.ps.values.reshape(MEMBERS, -1).T
    covariance = np.cov(x, y)
    gain = covariance[:-2, -2:] @ np.linalg.inv(covariance[-2:, -2:] + 0.25 * np.eye(2))
    increment = gain @ (TABLE["value"] - y.mean(axis=1))
    np.testing.assert_allclose(result.analysis.ps_increment.values.ravel(), increment, atol=1e-9)
    assert np.array_equal(result.member().u, prior.u) == ("u" not in variables)

    hpcda("analyse", "case.toml", "--output", "three", ranks=3, cwd=tmp_path)
    on_three = stored(tmp_path / "three/members/prior.nc", "ps")
    assert np.array_equal(on_three, result.member().ps)


def test_an_operator_of_whole_profiles_and_its_adjoint(world, tmp_path):
    def build(sampling):
        return sampling.operator(
            lambda t, ps, u, lat: np.square(t - 280).sum(axis=0) * ps / 1000 + u * lat,
            t=sampling.profile("t"),
            ps=sampling.at_level("ps"),
            u=sampling.at_level("u"),
            lat=sampling.table.y[sampling.rows, None],
        )

    prior = staggered()
    config = Case(world, tmp_path).configure(prior, TABLE, "ps", {"variables": ["ps", "t", "u"]})
    analysis = SingleAnalysis(world, Config.load(world, config))
    analysis.sources.derived["ps"] = Derived("ps", build)
    state, observations = analysis.load()
    predicted = observations.predict(state.slabs)
    expected = np.square(at_stations(prior.t) - 280).sum(axis=1) * at_stations(prior.ps) / 1000
    expected += np.outer(np.multiply(TABLE["lon"], TABLE["lat"]), SLOPE)
    np.testing.assert_allclose(predicted, expected, rtol=1e-12)

    observed = observations.screen(predicted)
    linear = LinearOperator(observed.operators[0], observed.network)
    first = [values[..., 0][..., None].copy() for values in state.values]
    change = [noise(*values.shape, seed=4) for values in first]
    above, below, tangent = np.empty((3, 2))
    for out, step in ((above, 1e-4), (below, -1e-4), (tangent, 0)):
        linear.predict([x + step * dx for x, dx in zip(first, change, strict=True)], out)
    linear.tangent(change, tangent)
    np.testing.assert_allclose(tangent, (above - below) / 2e-4, rtol=1e-6)
    weights, gradients = np.array([0.7, -1.3]), [np.zeros_like(values) for values in first]
    linear.adjoint(weights, gradients)
    pulled = sum(np.vdot(g, dx) for g, dx in zip(gradients, change, strict=True))
    assert pulled == pytest.approx(weights @ tangent, rel=1e-12)
