"""Refuse a method whose settings ask for more memory than the ranks have, before it takes any."""

import math
from collections.abc import Sequence

from hpcda.grids.slab import Layout
from hpcda.parallel import memory
from hpcda.schema import SettingError

#: The local analysis counts the entries of its matrices, members by members, in 32 bits.
MOST_MEMBERS = 15_440
#: The number of those matrices that each rank reserves. Only some solvers take more.
_MATRICES = 3
#: A smaller need, in bytes, is not worth asking the ranks for their memory.
_SMALL = 1 << 26


def require_matrices(key: str, members: int, layouts: Sequence[Layout]) -> None:
    """Raise unless the local analysis can take ``members``, which ``key`` sets. Collective."""
    if members > MOST_MEMBERS:
        problem = f"gives {members:,} members, and this method takes at most {MOST_MEMBERS:,}."
        raise SettingError(key, f"{problem} Use fewer.")
    ranks = layouts[0].decomposition.world.size
    _require(key, f"gives {members:,} members", 8 * _MATRICES * members**2 * ranks, layouts)


def require_states(key: str, value: int, states: int, rows: int, layouts: Sequence[Layout]) -> None:
    """Raise unless ``states`` of ``rows`` values a column fit, and a copy of them. Collective."""
    columns = math.prod(layouts[0].grid.shape)
    _require(key, f"is {value:,}", 2 * 8 * states * rows * columns, layouts)


def _require(key: str, said: str, need: int, layouts: Sequence[Layout]) -> None:
    if need > _SMALL and need > (room := memory.capacity(layouts[0].decomposition.world)):
        raise SettingError(
            key,
            f"{said}, which would need {need / 2**30:,.1f} GiB of memory, and the ranks have "
            f"{room / 2**30:,.1f} GiB. Lower it, or give each rank more memory.",
        )
