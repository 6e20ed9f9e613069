"""The ``[analysis]`` settings of the ensemble filters."""

from dataclasses import dataclass

from hpcda.analysis.rotation import RotationSettings
from hpcda.schema import setting


@dataclass(frozen=True, kw_only=True)
class FilterSettings:
    """``[analysis]`` of every ensemble filter."""


@dataclass(frozen=True, kw_only=True)
class SquareRootSettings(RotationSettings, FilterSettings):
    """``[analysis]`` of ``letkf`` and ``serial``."""


@dataclass(frozen=True, kw_only=True)
class PiSettings(FilterSettings):
    """``[analysis]`` of ``pi``."""

    exact_gain: bool = setting(
        "Move the mean, and the mixture's centres, by the Kalman gain. The paper's gain is less "
        "accurate where observations are dense or precise. The anomalies stay those of π.",
        False,
    )
