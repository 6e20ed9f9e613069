"""Every transpose against its operator, and the linear models against the models."""

import numpy as np
import pytest

from hpcda._kernels import spreading
from hpcda.coupling.adjoint_check import dot_product_error, gradient_error
from hpcda.grids.slab import Slab
from hpcda.models.lorenz96 import Lorenz96
from hpcda.models.sourced import Source, Sourced
from tests.models.test_models import CASES, build
from tests.support.commands import on_ranks
from tests.support.dense import operator
from tests.support.problems import Problem


def bound(world, case):
    """A model, and a random state of one member."""
    model, layout = build(world, *CASES["plane" if case == "sourced" else case])
    if case == "sourced":
        model = Sourced(model, [Source(), Source()], window=2, gain=0.7)
    whole = 3 * np.random.default_rng(0).standard_normal((*model.grid.shape, model.rows, 1))
    return model, Slab(layout, whole[layout.decomposition.box.slices].copy())


@pytest.mark.parametrize("case", [*CASES, "sourced"])
def test_the_models_pass_both_checks(world, case):
    model, state = bound(world, case)
    before = state.values.copy()
    assert model.offers("tangent") and model.offers("adjoint")
    assert dot_product_error(model, [state]) < 1e-12
    assert gradient_error(model, [state]) < 1e-6
    np.testing.assert_array_equal(state.values, before)


def test_the_checks_find_mistakes(world, monkeypatch):
    model, state = bound(world, "lorenz96")
    monkeypatch.setattr(Lorenz96, "adjoint", Lorenz96.tangent)
    assert dot_product_error(model, [state]) > 1e-4
    monkeypatch.undo()
    model.parameters["forcing"] = np.array([12.0])  # which the linear steps do not follow
    assert dot_product_error(model, [state]) < 1e-12 and gradient_error(model, [state]) > 1e-4


@pytest.mark.parametrize("case", ["lorenz63", "small ring"])
def test_retreating_undoes_advancing(world, case):
    model, state = bound(world, case)
    before = state.values.copy()
    model.advance([state], 0, 2)
    assert abs(state.values - before).max() > 0.1
    model.retreat([state], 2, 2)
    np.testing.assert_allclose(state.values, before, atol=2e-3)


def test_the_kernels_against_numpy():
    rng = np.random.default_rng(0)
    runs, cell = rng.integers(16, size=(3, 6)), rng.integers(3, size=9)
    outer, middle, inner = (rng.standard_normal((9, n)) for n in (2, 3, 4))
    matrix = np.zeros((9, 20))
    weights = np.einsum("ia,ib,ic->iabc", outer, middle, inner).reshape(9, 6, 4)
    np.add.at(matrix, (np.arange(9)[:, None, None], runs[cell, :, None] + np.arange(4)), weights)
    for width in (1, 3):
        nodes, values = rng.standard_normal((20, width)), rng.standard_normal((9, width))
        found = spreading.interpolate(nodes, runs, cell, outer, middle, inner)
        np.testing.assert_allclose(found, matrix @ nodes)
        np.testing.assert_allclose(spreading.multiply(matrix, nodes[None])[0], found)
        expected = nodes + matrix.T @ values
        spreading.spread(values, runs, cell, outer, middle, inner, nodes)
        np.testing.assert_allclose(nodes, expected)


def transposes(world):
    results = {}
    for case in [*CASES, "sourced"]:
        model, state = bound(world, case)
        for name in ("tangent", "adjoint"):
            change = Slab(state.layout, np.concatenate([state.values, 1 / state.values], axis=3))
            getattr(model, name)([state], [change], 0)
            results[case, name] = state.layout.decomposition.box.slices, change.values
    problem = Problem(rows=2, count=300).build(world)
    observed, values = problem.observed, np.zeros_like(problem.prior)
    observed.operators[0].samplers[0].adjoint(observed.network.key)(observed.predicted, values)
    results["sampler"] = problem.layout.decomposition.box.slices, values
    return results


def test_transposes_on_several_ranks(world):
    alone = transposes(world)
    problem = Problem(rows=2, count=300).build(world)
    expected = operator(problem).T @ problem.observed.predicted
    np.testing.assert_allclose(alone["sampler"][1].reshape(expected.shape), expected)
    for results in on_ranks(3, transposes):
        for key, (box, values) in results.items():
            np.testing.assert_array_equal(values, alone[key][1][box], err_msg=str(key))
