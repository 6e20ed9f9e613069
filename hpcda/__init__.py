"""Parallel ensemble data assimilation. Only the names in ``__all__`` are public."""

from hpcda.errors import InputError
from hpcda.version import VERSION as __version__

__all__ = ["InputError", "__version__"]
