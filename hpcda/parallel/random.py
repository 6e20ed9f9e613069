"""Random numbers that depend on what they are for, never on who draws them or when."""

import zlib

from hpcda._kernels import philox
from hpcda.arrays import Floats, Ints


class Random:
    """Philox4x32-10, keyed by seed and purpose, counted by cycle, member and global index."""

    def __init__(self, seed: int, purpose: str) -> None:
        self._key = (seed, zlib.crc32(purpose.encode()))

    def normal(self, cycle: int, indices: Ints, members: int) -> Floats:
        """Standard normal draws, (len(indices), members)."""
        return philox.normal(*self._key, cycle, indices, members, False)

    def centred(self, cycle: int, indices: Ints, members: int) -> Floats:
        """The same draws, less their mean over the members."""
        return philox.normal(*self._key, cycle, indices, members, True)

    def uniform(self, cycle: int, indices: Ints) -> Floats:
        """One draw from (0, 1) for each index."""
        return philox.uniform(*self._key, cycle, indices)
