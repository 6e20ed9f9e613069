"""The ``[analysis]`` settings of the ensemble filters."""

from dataclasses import dataclass

from hpcda.analysis.rotation import RotationSettings
from hpcda.schema import setting


@dataclass(frozen=True, kw_only=True)
class FilterSettings:
    """``[analysis]`` of every ensemble filter."""

    iterations: int | None = setting(
        "The most Gauss-Newton passes of an ensemble filter's update, for a nonlinear operator or "
        "model. In a run, each pass runs the model through the window again. Default: 1, or 10 "
        "for positive fluxes.",
        None,
        at_least=1,
        at_most=1000,
    )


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
