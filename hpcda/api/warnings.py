"""The warnings of one call of the Python API."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from hpcda.errors import log


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """List what the block logs. A record that has a ``category`` is raised as a warning instead.

    That happens at the end, since a caller may turn warnings into errors, which must not come
    between two exchanges.
    """
    texts: list[str] = []
    raised: list[Warning] = []

    def keep(record: logging.LogRecord) -> bool:
        texts.append(record.getMessage())
        if category := getattr(record, "category", None):
            raised.append(category(texts[-1]))
        return not category

    log.addFilter(keep)
    try:
        yield texts
    finally:
        log.removeFilter(keep)
    for warning in raised:
        warnings.warn(warning, stacklevel=4)
