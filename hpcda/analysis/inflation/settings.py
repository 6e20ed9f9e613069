"""The settings of inflation."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from hpcda.analysis.by_variable import check_numbers
from hpcda.schema import SettingError, setting

_BOUNDS, _DRIFT = (1.0, 3.0), 0.002


@dataclass(frozen=True, kw_only=True)
class InflationSettings:
    """``[inflation]``

    ``kf`` and ``ekf`` take ``multiplicative`` only.
    """

    multiplicative: float = setting(
        "The factor on the forecast anomalies; the covariance grows by its square. With adaptive "
        "inflation, it is the factor's first value.",
        1.0,
        above=0,
    )
    additive: float | dict[str, float] = setting(
        "The standard deviation of centred noise that is added to the forecast members, in the "
        "state's units. Give one number, or a table such as { t = 0.3, q = 0.0003 }, which gives "
        "other variables no noise. With estimate_model_error, it is the first value.",
        0.0,
        at_least=0,
    )
    additive_length_scale: float | dict[str, float] | None = setting(
        "The horizontal length scale L of the additive noise, which correlates as exp(-d² / 2L²) "
        "at a distance d. It is in km on the sphere, and otherwise in the grid's units. Give one "
        "number or a table by variable. Default: white noise.",
        None,
        above=0,
    )
    relax_perturbations: float = setting(
        "Relaxation to the prior perturbations (RTPP): the share of the forecast anomalies that "
        "is mixed into the analysis anomalies.",
        0.0,
        at_least=0,
        at_most=1,
    )
    relax_spread: float = setting(
        "Relaxation to the prior spread (RTPS): the share of the spread lost in the analysis that "
        "is given back.",
        0.0,
        at_least=0,
    )
    where: Literal["everywhere", "observed"] = setting(
        "Where the factor and the noise act. With `observed`, points that no observation reaches "
        "are not inflated.",
        "everywhere",
    )
    adaptive: bool = setting(
        "Estimate the multiplicative factor at each point and cycle from the innovations.", False
    )
    adaptive_bounds: tuple[float, ...] | None = setting(
        f"The smallest and the largest adaptive factor; by default {list(_BOUNDS)}.", None, above=0
    )
    adaptive_drift: float | None = setting(
        f"The adaptive factor's expected relative change in a cycle; by default {_DRIFT}.",
        None,
        at_least=0,
        at_most=1,
    )
    estimate_model_error: bool = setting(
        "Estimate the size of each observed variable's additive noise from its innovations.", False
    )
    estimate_observation_error: bool = setting(
        "Report Desroziers' estimate of the observation error. The analysis does not use it.", False
    )
    previous: Path | None = setting(
        "In `hpcda analyse`, the inflation.nc of the previous analysis, from which the adaptive "
        "factors and the estimated errors go on.",
        None,
    )

    def __post_init__(self) -> None:
        check_numbers("additive", self.additive, zero=True)
        check_numbers("additive_length_scale", self.additive_length_scale, zero=False)
        for key, active, remedy in (
            ("additive_length_scale", self.adds, "additive"),
            ("adaptive_bounds", self.adaptive, "adaptive = true"),
            ("adaptive_drift", self.adaptive, "adaptive = true"),
            ("previous", self.estimates, "adaptive = true"),
        ):
            if getattr(self, key) is not None and not active:
                raise SettingError(key, f"has no effect without {remedy}. Set that, or remove it.")
        if self.adaptive and self.estimate_model_error:
            problem = "and adaptive would both explain the same innovations. Choose one."
            raise SettingError("estimate_model_error", problem)
        bounds = self.bounds
        if len(bounds) != 2 or bounds[0] >= bounds[1]:
            raise SettingError("adaptive_bounds", "takes two numbers: [smallest, largest].")
        if self.adaptive and not bounds[0] <= self.multiplicative <= bounds[1]:
            problem = f"is the first adaptive factor, so it must be within {list(bounds)}."
            raise SettingError("multiplicative", f"{problem} Change it, or adaptive_bounds.")

    def idle(self) -> Iterator[tuple[str, str]]:
        if self.where == "observed" and self.multiplicative == 1 and not self.adds | self.adaptive:
            yield "where", "while nothing is inflated"
        if self.relax_spread and self.relax_perturbations == 1:
            yield "relax_spread", "while relax_perturbations is 1"

    @property
    def bounds(self) -> tuple[float, ...]:
        return self.adaptive_bounds or _BOUNDS

    @property
    def drift(self) -> float:
        return _DRIFT if self.adaptive_drift is None else self.adaptive_drift

    @property
    def adds(self) -> bool:
        return bool(self.additive) or self.estimate_model_error

    @property
    def relaxes(self) -> bool:
        return bool(self.relax_perturbations or self.relax_spread)

    @property
    def estimates(self) -> bool:
        """Whether one analysis leaves something to the next."""
        return self.adaptive or self.estimate_model_error or self.estimate_observation_error

    @property
    def plain(self) -> bool:
        """Whether there is only a fixed factor, which an update applies in its own pass."""
        return not (self.adds or self.relaxes or self.estimates)
