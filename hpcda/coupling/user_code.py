"""Call a user's code, and turn what goes wrong there into one message."""

import copy
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError, RunError

_PACKAGE = str(Path(__file__).parents[1])


def describe_failure(error: BaseException) -> str:
    """The exception, and the deepest line that it passed in the first file of the user's."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((_PACKAGE, "<")) and "importlib" not in frame.filename
    ]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    where = f", at {own[-1].filename}, line {own[-1].lineno}" if own else ""
    return f"{type(error).__name__}: {error}{where}"


def call(what: str, function: Callable[..., Any], *arguments: Any, **options: Any) -> Floats:
    """The array of real numbers that ``function`` returns. ``what`` names it in messages."""
    try:
        result = function(*arguments, **options)
    except (Exception, SystemExit) as error:
        raise RunError(f"{what} failed ({describe_failure(error)}).") from error
    if not isinstance(result, np.ndarray) or result.dtype.kind not in "fiub":
        given = result.dtype if isinstance(result, np.ndarray) else type(result).__name__
        raise InputError(f"{what} must return a NumPy array of real numbers, not {given}.")
    # The kernels need a plain array of their own kind: aligned, writable and in C order.
    filled = np.ma.filled(result.astype(np.float64, copy=False), np.nan)
    return np.require(np.asarray(filled), requirements=["ALIGNED", "WRITEABLE", "C_CONTIGUOUS"])


def pointwise(what: str, function: Callable[..., Any], *samples: Floats, **more: Floats) -> Floats:
    """A user's observation operator on ``samples``, each (observations, members)."""
    shape = np.broadcast_shapes(*(each.shape for each in (*samples, *more.values())))
    if not shape[0]:
        return np.empty(shape)
    result = call(what, function, *samples, **more)
    if result.shape != shape:
        raise InputError(
            f"{what} returned the shape {result.shape}. It must return one value for each "
            f"observation and member, {shape}."
        )
    return result


def duplicate(own: Any) -> Any:
    """A deep copy; or the object itself if it has none, as when it holds a file or a library."""
    try:
        return copy.deepcopy(own)
    except Exception:
        return own
