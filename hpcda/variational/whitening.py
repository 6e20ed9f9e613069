"""R^(−½), which puts a cost function's misfits in units of the observation errors."""

from hpcda.arrays import Floats
from hpcda.observations.block import Observed


class Whitening:
    """W with WᵀW = R⁻¹, on vectors along the observations. Collective."""

    def __init__(self, observed: Observed) -> None:
        self._error, self._errors = observed.network.error, observed.errors

    def __call__(self, values: Floats) -> Floats:
        return (
            self._errors.whiten(values[:, None])[:, 0] if self._errors else values
        ) / self._error

    def adjoint(self, values: Floats) -> Floats:
        values = values / self._error
        return self._errors.adjoint(values[:, None])[:, 0] if self._errors else values
