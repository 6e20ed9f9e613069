"""Array types that the annotations use, and small helpers for arrays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

#: Values in one piece of an ensemble that is read, sent, checked or written at once.
PIECE = 1 << 19


def aligned_zeros(shape: tuple[int, ...]) -> Floats:
    """NumPy aligns to 16 bytes only, which makes each 64-byte load touch two cache lines."""
    size = math.prod(shape)
    block = np.zeros(size + 8)
    start = -block.ctypes.data % 64 // 8
    return block[start : start + size].reshape(shape)


def known_mean(values: Sequence[float] | Floats) -> float:
    """The mean of the values that are not NaN, whatever their order; NaN if there are none."""
    known = [value for value in values if not math.isnan(value)]
    return math.fsum(known) / len(known) if known else math.nan


def is_marker(values: Floats, markers: Sequence[float]) -> Bools:
    """Where a value is one of a user's ``markers``, which a file may hold in single precision."""
    with np.errstate(over="ignore"):
        return np.isin(values, [*markers, *np.array(markers, np.float32).tolist()])
