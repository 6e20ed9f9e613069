"""Gauss-Newton passes, against the minimum of the cost function."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from hpcda.analysis.iteration import Iteration, by_differences
from hpcda.config.method import choose_method
from hpcda.grids.rectilinear import Axis, RectilinearGrid
from hpcda.grids.slab import Layout, Slab
from hpcda.observations.block import Observed, independent_network
from hpcda.parallel.decomposition import Decomposition, Tiling
from tests.support.commands import on_ranks
from tests.support.inversions import configured

PRIOR = 1 + 0.3 * np.random.default_rng(1).standard_normal((6, 12))
TRUTH, ERROR = np.linspace(0.6, 2.0, 6), 0.05


def analysed(world, power, passes, method="letkf", radius=None):
    """This rank's members after observing TRUTH ** power everywhere, and the passes made."""
    grid = RectilinearGrid(Axis(np.zeros(1)), Axis(np.arange(6.0)), spherical=False)
    layout = Layout(grid, Decomposition(world, Tiling((1, 6), (1, 2))))
    columns, taper = (
        layout.decomposition.columns,
        {"radius": radius} if radius else {"taper": "none"},
    )
    choice = choose_method(configured({"analysis": {"method": method}, "localization": taper}))
    slab = Slab(layout, PRIOR[columns].reshape(1, -1, 1, 12))
    network = independent_network(layout, columns, ERROR)[1]
    observed = Observed(network, TRUTH[columns] ** power, slab.entries**power)
    iteration = Iteration(passes, by_differences(lambda s: s[0].entries ** power, 1e-6), 1e-4)
    choice.build(12, [layout]).analyse([slab], observed, 0, iteration=iteration if passes else None)
    return slab.entries, iteration.done


def test_the_passes_reach_the_minimum_and_its_curvature(world):
    mean, root = PRIOR.mean(axis=1), np.linalg.cholesky(np.cov(PRIOR))
    best = least_squares(
        lambda w: np.append(w, ((mean + root @ w) ** 3 - TRUTH**3) / ERROR), np.zeros(6)
    )
    members, passes = analysed(world, 3, 20)
    assert 2 < passes < 20
    np.testing.assert_allclose(members.mean(axis=1), mean + root @ best.x, atol=1e-5)
    covariance = root @ np.linalg.inv(best.jac.T @ best.jac) @ root.T
    np.testing.assert_allclose(np.cov(members), covariance, atol=1e-4 * covariance.max())
    assert abs(analysed(world, 3, 1)[0].mean(axis=1) - TRUTH).max() > 0.5


@pytest.mark.parametrize("method", ["letkf", "pi", "enkf"])
@pytest.mark.parametrize(("power", "passes"), [(3, 1), (1, 5)])
def test_one_pass_or_a_linear_operator_is_the_ordinary_update(world, method, power, passes):
    members, done = analysed(world, power, passes, method, 3)
    np.testing.assert_array_equal(members, analysed(world, power, 0, method, 3)[0])
    assert done == 1


def test_localized_passes_have_the_same_bits_on_any_ranks(world):
    members, passes = analysed(world, 3, 20, "letkf", 3)
    np.testing.assert_allclose(members.mean(axis=1), TRUTH, atol=0.05)
    parts = on_ranks(3, analysed, 3, 20, "letkf", 3)
    np.testing.assert_array_equal(np.vstack([part for part, _ in parts]), members)
    assert {done for _, done in parts} == {passes}
