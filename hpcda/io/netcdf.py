"""Shared netCDF helpers: opening with clear errors, attributes, times and chunk caches."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cftime
import netCDF4
import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError

EPOCH = "seconds since 1970-01-01"


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn what the library raises for a damaged or absent file into an InputError."""
    try:
        yield
    except (OSError, RuntimeError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path}: cannot be read as netCDF ({cause}). Check that the file is there, is "
            "complete, and is not open in a program that writes it."
        ) from None


def open_raw(path: Path, mode: Any = "r") -> Any:
    """A dataset whose variables give and take their stored values: no masks, no unpacking."""
    dataset = netCDF4.Dataset(path, mode)
    dataset.set_auto_maskandscale(False)
    return dataset


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """:func:`open_raw` for the length of a block, inside :func:`reading`."""
    with reading(path), open_raw(path) as dataset:
        yield dataset


def attribute(variable: Any, name: str, default: Any = None) -> Any:
    """An attribute of a variable or a dataset."""
    return variable.getncattr(name) if name in variable.ncattrs() else default


def text(variable: Any, name: str) -> str:
    """An attribute as stripped text; empty if it is absent."""
    return str(attribute(variable, name, "")).strip()


def is_numeric(variable: Any) -> bool:
    """Whether a variable holds plain integers or floats."""
    return isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "iuf"


def epoch_seconds(values: Floats, units: str, calendar: str) -> Floats:
    """CF times as seconds since 1970-01-01 in their own calendar. Raises ValueError."""
    dates = cftime.num2date(values, units, calendar)
    return np.asarray(cftime.date2num(dates, EPOCH, calendar), np.float64)


def cache_chunks(variable: Any, extent: dict[str, int]) -> None:
    """Let a compressed variable cache the chunks that ``extent`` values by dimension can touch.

    Otherwise each piece that is read or written would inflate the same chunks again.
    """
    chunks = variable.chunking()
    if not isinstance(chunks, list) or not any(variable.filters().values()):
        return
    count = math.prod(
        math.ceil(extent.get(name, 1) / size)
        for name, size in zip(variable.dimensions, chunks, strict=True)
    )
    size = (count + 1) * math.prod(chunks) * variable.dtype.itemsize
    if size > variable.get_var_chunk_cache()[0]:
        variable.set_var_chunk_cache(size, 10 * count + 1009)
