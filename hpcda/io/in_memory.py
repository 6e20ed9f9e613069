"""Let an object in memory stand in for a file, under a name that settings and messages use."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_HELD: ContextVar[dict[Path, Any]] = ContextVar("held")


@contextmanager
def holding(objects: Mapping[Path, Any]) -> Iterator[None]:
    """Within the block, and in this thread alone, each path names its object."""
    token = _HELD.set(dict(objects))
    try:
        yield
    finally:
        _HELD.reset(token)


def hold(path: Path, content: Any) -> None:
    """Add an object, until the present :func:`holding` block ends."""
    _HELD.get()[path] = content


def held(path: Path) -> Any:
    """The object that a path names, or None if it names a file."""
    return _HELD.get({}).get(path)
