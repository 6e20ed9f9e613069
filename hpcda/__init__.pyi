from hpcda.api.analyse import Analysis, analyse
from hpcda.api.contract import check_model
from hpcda.api.grid import Grid
from hpcda.api.observations import Observations
from hpcda.api.sensitivity import observation_sensitivity, rank_sites
from hpcda.coupling.user import Where
from hpcda.errors import InputError, RunError

__version__: str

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
