"""Parallel ensemble data assimilation. Only the names in ``__all__`` are public."""

import importlib
from typing import TYPE_CHECKING, Any

from hpcda.errors import InputError, RunError
from hpcda.version import VERSION as __version__

if TYPE_CHECKING:
    from hpcda.analysis.sensitivity import observation_sensitivity, rank_sites
    from hpcda.api.analyse import Analysis, analyse
    from hpcda.api.contract import check_model
    from hpcda.api.grid import Grid
    from hpcda.api.observations import Observations
    from hpcda.models.user import Where

#: Imported on first use, since the command line must set the BLAS threads before NumPy loads.
_HOMES = {
    "Analysis": "api.analyse",
    "Grid": "api.grid",
    "Observations": "api.observations",
    "Where": "models.user",
    "analyse": "api.analyse",
    "check_model": "api.contract",
    "observation_sensitivity": "analysis.sensitivity",
    "rank_sites": "analysis.sensitivity",
}

__all__ = [
    "Analysis",
    "Grid",
    "InputError",
    "Observations",
    "RunError",
    "Where",
    "__version__",
    "analyse",
    "check_model",
    "observation_sensitivity",
    "rank_sites",
]

if not TYPE_CHECKING:  # a type checker would take every misspelt name for a good one

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'hpcda' has no attribute {name!r}")
        return getattr(importlib.import_module(f"hpcda.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
