"""Parallel ensemble data assimilation. Only the names in ``__all__`` are public."""

import importlib
from typing import Any

from hpcda.errors import InputError, RunError
from hpcda.version import VERSION as __version__

#: Imported on first use, since the command line must set the BLAS threads before NumPy loads.
#: Type checkers find them in __init__.pyi.
_HOMES = {
    "Analysis": "api.analyse",
    "Grid": "api.grid",
    "Observations": "api.observations",
    "Where": "coupling.user",
    "analyse": "api.analyse",
    "check_model": "api.contract",
    "observation_sensitivity": "api.sensitivity",
    "rank_sites": "api.sensitivity",
}

__all__ = ["InputError", "RunError", "__version__"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcda' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hpcda.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
