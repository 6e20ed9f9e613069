"""What some methods need of the observations. Each check is collective."""

import numpy as np

from hpcda.errors import InputError
from hpcda.observations.block import Observed
from hpcda.parallel.world import World


def require_independent_errors(observed: Observed, method: str) -> None:
    if observed.errors and observed.errors.correlated:
        raise InputError(
            f"observations.error_length_scale and error_vertical_scale have no effect with {method}"
            ", which takes the errors as independent. Remove them, or choose letkf."
        )


def require_operators(world: World, observed: Observed, method: str) -> None:
    """Every observation must have an operator, for a method that samples fields of its own."""
    covered = sum(int(np.count_nonzero(operator.index >= 0)) for operator in observed.operators)
    if missing := int(world.reduce(len(observed.network) - covered, "sum")):
        raise InputError(
            f"{method} applies the observation operator itself, and {missing} observations have "
            "none. Remove quality.superobservations, ensemble.log_transform and predictions "
            "that come with the observation file, or choose letkf."
        )
