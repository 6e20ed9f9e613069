"""Checks of the arrays that a caller hands over."""

import hashlib
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError


def reals(name: str, given: Any) -> Floats:
    """``given`` in float64, with NaN where it is masked. It may be a view: never write to it."""
    try:
        array = np.asanyarray(given)
        if array.dtype.kind not in "fiu":
            raise TypeError(f"it holds {array.dtype}")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers ({error}).") from None
    return np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))


def digest(*items: Any) -> str:
    """A short text that ranks can compare in place of arrays and settings."""
    total = hashlib.blake2b(digest_size=12)
    for item in items:
        if isinstance(item, np.ndarray):
            total.update(repr(item.shape).encode())
            total.update(item.tobytes())
        else:
            total.update(repr(item).encode())
    return total.hexdigest()
