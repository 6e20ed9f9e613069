"""The forked ranks of the tests behave as real ones do."""

import os
import signal

import pytest

from tests.support.commands import on_ranks


def describe(world):
    return world.rank, world.size, hash("text")


def fail(world, how):
    if world.rank == 0:
        if how == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        raise KeyError("lost")
    world.comm.Barrier()


@pytest.mark.skipif("PYTHONHASHSEED" in os.environ, reason="PYTHONHASHSEED fixes the hashes")
def test_ranks_share_a_world_but_not_their_hashes():
    first, second = on_ranks(2, describe)
    assert (first[:2], second[:2]) == ((0, 2), (1, 2)) and first[2] != second[2]


@pytest.mark.parametrize(("how", "words"), [("killed", None), ("raises", "KeyError: 'lost'")])
def test_a_failing_rank_ends_the_others(how, words):
    with pytest.raises(AssertionError, match=words):
        on_ranks(3, fail, how, timeout=40)
