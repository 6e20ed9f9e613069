"""Name the extra that a user must install when an optional library is missing."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpcda.errors import InputError


@contextmanager
def needs(extra: str, path: Path) -> Iterator[None]:
    """Put the imports that reading ``path`` needs inside this block."""
    try:
        yield
    except (ImportError, RuntimeError) as error:  # eccodes raises the second without its C library
        raise InputError(
            f"{path}: reading this format needs a library that is not installed ({error}). "
            f'Install it with pip install "hpcda[{extra}]".'
        ) from None
