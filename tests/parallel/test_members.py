import numpy as np
import pytest

from hpcda.parallel import members
from hpcda.parallel.decomposition import Decomposition, Tiling
from tests.support.commands import on_ranks

WHOLE = np.arange(5 * 7 * 3 * 6.0).reshape(5, 7, 3, 6)


def there_and_back(world, subdomain):
    decomposition = Decomposition(world, Tiling((5, 7), subdomain))
    box, sizes, post = WHOLE[decomposition.box.slices], [0], world.post
    back, found = np.zeros_like(box), {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(members, "PIECE", 20)
        patch.setattr(members, "_TURN", 1)
        patch.setattr(
            world, "post", lambda s, r: sizes.extend(a.size for a in s.values()) or post(s, r)
        )
        for turn in [*members.turns(world, 6, 105), range(1, 6)]:
            whole = members.to_members(decomposition, box, turn)
            found |= dict(zip(members.own_members(world, turn), whole, strict=True))
            members.to_boxes(decomposition, -whole, turn, back)
    assert np.array_equal(back, -box) and max(sizes) <= 20
    assert all(np.array_equal(values, WHOLE[..., member]) for member, values in found.items())
    return sorted(found)


@pytest.mark.parametrize("subdomain", [(2, 3), (5, 4)])
def test_members_go_whole_to_their_ranks_and_back_in_bounded_pieces(subdomain):
    assert on_ranks(4, there_and_back, subdomain) == [[0, 4], [1, 5], [2], [3]]
