"""The sparse matrix of a lattice's correlation equals its root times that root's transpose."""

import numpy as np
import pytest

from hpcda.grids import lattice
from hpcda.grids.metric import Metric
from tests.support.commands import on_ranks
from tests.support.fields import Case, plain, soundings

#: The metric, the length scale, and the range of y and x.
CASES = [
    (Metric(spherical=True), 300.0, (90, 180)),
    (Metric(periods=(0.0, 0.0)), 1.0, (40, 40)),
    (Metric(periods=(7.0, 200.0)), 1.0, (7, 200)),  # points meet on both sides of a short ring
    (Metric(periods=(3.0, 400.0)), 1.0, (3, 400)),
]


def correlated(world, case):
    """The correlation times some values, at this rank's share of the points."""
    metric, scale, extent = CASES[case]
    rng = np.random.default_rng(case)
    y, x = (rng.uniform(-end, end, 200) for end in extent)
    position, subdomain, values = metric.embed(y, x), (x > 0) + 2 * (y > 0), rng.random((200, 3))
    mine = np.flatnonzero(subdomain % 3 == world.rank if world.size > 1 else subdomain >= 0)
    own = lattice.Lattice(world, metric, scale, [lattice.Points(position[mine], subdomain[mine])])
    assert own.is_sparse()
    dense = lattice.correlation(metric, scale, position) @ values
    return mine, own.correlate([values[mine]])[0], dense[mine]


def every_case(world):
    return [correlated(world, case) for case in range(len(CASES))]


def test_pairs_give_the_dense_correlation_with_the_same_bits_on_any_ranks(world):
    alone = every_case(world)
    for _, found, expected in alone:
        np.testing.assert_allclose(found, expected, atol=1e-13)
    for share in on_ranks(4, every_case):  # the last rank has no points
        for (mine, found, _), (_, whole, _) in zip(share, alone, strict=True):
            assert np.array_equal(found, whole[mine])


@pytest.mark.parametrize("method", ["3dvar", "hybrid-3dvar", "4denvar"])
def test_the_sparse_matrix_changes_no_analysis(world, tmp_path, monkeypatch, method):
    case, background = Case(world, tmp_path), {"error": 0.7, "length_scale": 60}
    options = {
        "analysis": {"method": method, "tolerance": 1e-10},
        "background": None if method == "4denvar" else background,
        "localization": None if method == "3dvar" else {"radius": 200, "vertical_radius": 600},
    }
    built, usual = [], lattice.Pairs
    monkeypatch.setattr(lattice, "Pairs", lambda *given: built.append(1) or usual(*given))
    sparse = case(plain(), soundings(), **options)
    count = len(built)
    monkeypatch.setattr(lattice, "_NEIGHBOURS", np.inf)
    by_nodes = case(plain(), soundings(), **options)
    assert 0 < count == len(built)
    np.testing.assert_allclose(sparse.analysis.t_mean, by_nodes.analysis.t_mean, rtol=0, atol=1e-8)
    assert abs(sparse.summary["iterations"] - by_nodes.summary["iterations"]) <= 2
