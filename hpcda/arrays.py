"""Array types that the annotations use, and arrays that start on a cache line."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def aligned_zeros(shape: tuple[int, ...]) -> Floats:
    """NumPy aligns to 16 bytes only, which makes each 64-byte load touch two cache lines."""
    size = math.prod(shape)
    block = np.zeros(size + 8)
    start = -block.ctypes.data % 64 // 8
    return block[start : start + size].reshape(shape)
