"""Depth and pressure in the sea, by TEOS-10 (IOC, SCOR and IAPSO, 2010) for a standard ocean."""

from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError


def depth_at(decibars: Floats, latitude: Floats | float) -> Floats:
    """The depth in metres at a pressure that is zero at the surface."""
    return np.asarray(-teos10().z_from_p(np.maximum(decibars, 0), latitude))


def decibars_at(depth: Floats, latitude: Floats | float) -> Floats:
    """The reverse of :func:`depth_at`."""
    return np.asarray(teos10().p_from_z(-np.maximum(depth, 0), latitude))


def teos10(purpose: str = "Converting between decibars and metres") -> Any:
    """The gsw library, or an error that says what needs it and how to install it."""
    try:
        import gsw
    except ImportError:
        raise InputError(
            f"{purpose} needs gsw, which is not installed. Install it with "
            'pip install "hpcda[sea]".'
        ) from None
    return gsw
