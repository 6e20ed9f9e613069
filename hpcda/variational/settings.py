"""The settings of the variational methods."""

from dataclasses import dataclass

from hpcda.analysis.background import BackgroundSettings
from hpcda.analysis.rotation import RotationSettings
from hpcda.schema import SettingError, setting


@dataclass(frozen=True, kw_only=True)
class SolverSettings:
    """``[analysis]`` of ``oi``."""

    iterations: int = setting(
        "The most conjugate-gradient iterations in one analysis.", 1000, at_least=1, is_limit=True
    )
    tolerance: float = setting(
        "The minimisation stops when the gradient has fallen to this share of its first size.",
        1e-6,
        at_least=1e-14,
        at_most=0.5,
    )


@dataclass(frozen=True, kw_only=True)
class ThreeDSettings(SolverSettings):
    """``[analysis]`` of ``3dvar``."""

    outer_loops: int = setting(
        "The most linearisations of the model and the observation operator.",
        30,
        at_least=1,
        is_limit=True,
    )


@dataclass(frozen=True, kw_only=True)
class WindowedSettings:
    window: int | None = setting(
        "The number of model steps in one assimilation window. Default: the interval between "
        "observations.",
        None,
        at_least=1,
    )


@dataclass(frozen=True, kw_only=True)
class FourDSettings(WindowedSettings, ThreeDSettings):
    """``[analysis]`` of ``4dvar``."""


@dataclass(frozen=True, kw_only=True)
class WeakSettings(FourDSettings):
    """``[analysis]`` of ``4dvar-weak``."""

    model_error: float = setting(
        "The standard deviation of the error that the model adds in each step.", above=0
    )
    model_error_length_scale: float | None = setting(
        "The length scale L of the model's error, which correlates as exp(-d² / 2L²) at a "
        "distance d. Default: no correlation.",
        None,
        above=0,
    )


@dataclass(frozen=True, kw_only=True)
class HybridSettings(RotationSettings, ThreeDSettings):
    """``[analysis]`` of ``hybrid-3dvar``."""

    ensemble_weight: float = setting(
        "The ensemble's share of the covariance; [background] has the rest.",
        0.5,
        at_least=0,
        at_most=1,
    )


@dataclass(frozen=True, kw_only=True)
class HybridFourDSettings(WindowedSettings, HybridSettings):
    """``[analysis]`` of ``hybrid-4dvar``."""


@dataclass(frozen=True, kw_only=True)
class EnVarSettings(WindowedSettings, RotationSettings, SolverSettings):
    """``[analysis]`` of ``4denvar``."""


@dataclass(frozen=True, kw_only=True)
class OptionalBackground(BackgroundSettings):
    """``[background]`` of ``4dvar``, which needs none beside ``[flux]``."""

    @property
    def given(self) -> bool:
        return any(value is not None for value in vars(self).values())

    def __post_init__(self) -> None:
        if self.given:
            super().__post_init__()


@dataclass(frozen=True, kw_only=True)
class UncertaintySettings:
    """``[uncertainty]``"""

    iterations: int | None = setting(
        "Estimate the analysis variance with this many Lanczos steps on the Hessian. The estimate "
        "is an upper bound, and is exact with one step for each observation.",
        None,
        at_least=1,
        at_most=5000,
    )
    vectors: int | None = setting(
        "How many of the patterns that the observations constrain best, the leading singular "
        "vectors, are written.",
        None,
        at_least=1,
    )

    def __post_init__(self) -> None:
        if (self.vectors or 0) > (self.iterations or 0):
            raise SettingError("vectors", "needs at least as many uncertainty.iterations.")


@dataclass(frozen=True, kw_only=True)
class SensitivitySettings:
    """``[sensitivity]``"""

    centre: tuple[float, ...] | None = setting(
        "Compute how each observation affects the forecast's mean around this place, given as [x] "
        "or [y, x].",
        None,
    )
    radius: float | None = setting(
        "The radius around sensitivity.centre within which the forecast is averaged.",
        None,
        at_least=0,
    )
    lead: int | None = setting(
        "The number of model steps from the analysis to the forecast whose sensitivity is "
        "computed. Default: 0.",
        None,
        at_least=0,
        at_most=10**6,
    )

    def __post_init__(self) -> None:
        if self.centre is not None and len(self.centre) not in (1, 2):
            raise SettingError("centre", "takes one number or two: [x] or [y, x].")
        for key in ("centre", "radius"):
            if getattr(self, key) is None and any(v is not None for v in vars(self).values()):
                raise SettingError(
                    key, "is missing. The forecast quantity needs centre and radius."
                )
