import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcda.analysis.local.balance import work
from hpcda.errors import InputError
from hpcda.parallel.decomposition import Decomposition, Tiling, _Bisection
from hpcda.parallel.gather import Halo, by_column
from hpcda.parallel.route import Route
from tests.support.commands import on_ranks

pairs = st.tuples(st.integers(1, 60), st.integers(1, 60))


def partition(tiling, ranks, cost):
    bisection = _Bisection(tiling, ranks, cost)
    return [bisection.of_rank(rank) for rank in range(ranks)]


@given(pairs, pairs, st.integers(1, 40), st.integers(0, 99))
def test_every_subdomain_has_one_owner(shape, size, ranks, seed):
    tiling = Tiling(shape, (size[0] // 4 + 1, size[1] // 4 + 1))
    owners = np.zeros(tiling.counts, int)
    boxes = partition(tiling, ranks, np.random.default_rng(seed).pareto(1, tiling.counts))
    for box in boxes:
        owners[box.slices] += 1
    assert len(boxes) == ranks and (owners == 1).all()
    assert tiling.cells().sum() == math.prod(shape)


@pytest.mark.parametrize("ranks", [2, 3, 7, 16])
def test_crowded_observations_are_shared_within_the_memory_bound(ranks):
    tiling, counts = Tiling((512, 512), (16, 16)), np.zeros((32, 32))
    counts[:10, :10] = 160
    cost = work(tiling, tiling.cells(), counts, (16, 16))
    boxes = partition(tiling, ranks, cost)
    assert max(tiling.cells()[box.slices].sum() for box in boxes) <= 2 * 512**2 / ranks
    if ranks == 2:
        assert max(cost[box.slices].sum() for box in boxes) < 0.56 * cost.sum()


def exchanges(world):
    whole = np.arange(7.0 * 9 * 2).reshape(7, 9, 2)
    decomposition = Decomposition(world, Tiling((7, 9), (4, 5)))
    box = decomposition.box
    for periodic in ((True, True), (False, True)):
        halo = Halo(decomposition, ((2, 11), (20, 1)), periodic)
        padded = halo.fetch(by_column(whole[box.slices].copy()), np.nan)
        padded = padded.reshape(*halo.index.shape, *whole.shape[2:])
        wide = np.pad(whole, ((0, 0), (20, 1), (0, 0)), "wrap")
        how = {"mode": "wrap"} if periodic[0] else {"constant_values": np.nan}
        wide = np.pad(wide, ((2, 11), (0, 0), (0, 0)), **how)
        if box.size:
            np.testing.assert_array_equal(padded, wide[box.y0 : box.y1 + 13, box.x0 : box.x1 + 21])
    targets = np.arange(10)[::-1] % world.size
    route = Route(world, targets)
    assert (route.send(targets) == world.rank).all()
    np.testing.assert_array_equal(route.reply(route.send(np.arange(10)) + 1), np.arange(1, 11))
    with pytest.raises(InputError, match="rank 1"), world.together():
        if world.rank:
            raise InputError(f"rank {world.rank}")
    return world.sum(np.exp(whole[box.slices]).reshape(-1, 2)).tolist()


@pytest.mark.parametrize("ranks", [2, 5])
def test_halos_routes_errors_and_sums(ranks):
    terms = np.exp(np.arange(126.0)).reshape(-1, 2)
    assert on_ranks(ranks, exchanges) == [[math.fsum(t) for t in terms.T]] * ranks
