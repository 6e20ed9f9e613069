"""The deterministic ensemble Kalman filter (Sakov and Oke, 2008)."""

from hpcda._kernels import local
from hpcda._kernels.rows import moments
from hpcda.analysis.filters import LocalFilter
from hpcda.analysis.protocol import Outcome, Setup
from hpcda.arrays import Floats
from hpcda.observations.block import Observed

_SHARE = 0.5


class Denkf(LocalFilter):
    """The mean takes the whole gain and the anomalies half: xᵃ = x − ½ Yᵀk.

    That is the ``enkf`` transform with S = −Y/2.
    """

    transform = "enkf"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.local.kernel.promise_share(_SHARE)

    def rows(self, observed: Observed, cycle: int, factor: float) -> tuple[Floats, Outcome]:
        return damped_rows(observed, factor, _SHARE), Outcome()


def damped_rows(observed: Observed, factor: float, share: float) -> Floats:
    """Rows for the ``enkf`` transform that give the anomalies ``share`` of the gain."""
    predicted, error = observed.predicted, observed.network.error
    anomalies = predicted - moments(predicted)[0][:, None]
    noise = anomalies * ((share - 1) * factor / error)[:, None]
    return local.observation_rows(predicted, observed.value, error, noise, factor)
