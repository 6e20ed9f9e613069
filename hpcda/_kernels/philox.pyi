from collections.abc import Sequence

from hpcda.arrays import Floats, Ints

def block(counter: Sequence[int], key: Sequence[int]) -> tuple[int, int, int, int]:
    """One raw output, for checks against the published test vectors."""

def uniform(seed: int, purpose: int, cycle: int, indices: Ints) -> Floats: ...
def normal(
    seed: int, purpose: int, cycle: int, indices: Ints, members: int, centred: bool
) -> Floats: ...
