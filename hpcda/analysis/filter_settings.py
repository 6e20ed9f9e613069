"""The ``[analysis]`` settings of the ensemble filters."""

from dataclasses import dataclass
from pathlib import Path

from hpcda.analysis.local.stride import StrideSettings
from hpcda.analysis.rotation import RotationSettings
from hpcda.schema import setting


@dataclass(frozen=True, kw_only=True)
class FilterSettings:
    """``[analysis]`` of every ensemble filter."""

    iterations: int | None = setting(
        "The most Gauss-Newton passes of an ensemble filter's update, for a nonlinear operator or "
        "model. In a run, each pass runs the model through the window again. Default: 1, but 5 "
        "with ensemble.log_transform and 10 for positive fluxes.",
        None,
        at_least=1,
        at_most=1000,
    )
    recentre: tuple[Path, ...] | None = setting(
        "The file of a control state, on the members' grid. The analysed members are shifted so "
        'that their mean becomes this state. In a run, write its date as "{end:%Y%m%d%H}".',
        None,
    )
    incremental: bool = setting(
        "In a run, go through each window a second time, and add an equal share of the analysis "
        "increment after every model step. This spares the model a shock, and doubles its cost.",
        False,
    )


@dataclass(frozen=True, kw_only=True)
class SquareRootSettings(RotationSettings, FilterSettings):
    """``[analysis]`` of ``serial``."""


@dataclass(frozen=True, kw_only=True)
class LetkfSettings(StrideSettings, SquareRootSettings):
    """``[analysis]`` of ``letkf``."""


@dataclass(frozen=True, kw_only=True)
class EnkfSettings(StrideSettings, FilterSettings):
    """``[analysis]`` of ``enkf``, ``denkf`` and ``double-enkf``."""


@dataclass(frozen=True, kw_only=True)
class PiSettings(FilterSettings):
    """What ``pi`` and ``mixture`` share."""

    exact_gain: bool = setting(
        "Move the mean, and the mixture's centres, by the Kalman gain. The paper's gain is less "
        "accurate where observations are dense or precise. The anomalies stay those of π.",
        False,
    )


@dataclass(frozen=True, kw_only=True)
class PlainPiSettings(StrideSettings, PiSettings):
    """``[analysis]`` of ``pi``."""
