"""The settings of flux inversions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from hpcda.experiment.twin_settings import TwinSettings
from hpcda.io.maps import MapSettings
from hpcda.io.masks import MaskSettings
from hpcda.models.atmosphere import check_box
from hpcda.schema import SettingError, setting

#: The name of the whole domain among regions, and of the sum among categories.
ALL = "all"


@dataclass(frozen=True, kw_only=True)
class WindowSettings:
    """``[flux]``"""

    window: int = setting(
        "The number of model steps over which a flux is constant. Each window is one cycle.",
        at_least=1,
    )
    lag: int = setting("How many windows are estimated together.", 1, at_least=1, at_most=1000)


@dataclass(frozen=True, kw_only=True)
class FluxSettings(WindowSettings):
    """``[flux]`` on a line or a plane"""

    prior: Literal["perturbed", "zero"] = setting(
        "The first guess of the flux: the true flux plus an error, or zero.", "perturbed"
    )
    error: float = setting(
        "The standard deviation of the flux's first guess, and of the members around it.", above=0
    )
    drift: float = setting(
        "The standard deviation of the flux's random walk in one step. Noise of drift × √window "
        "is added between windows.",
        at_least=0,
    )
    drift_correlation: float | None = setting(
        "The length scale L of the flux's random walk, in cells. The walk correlates as exp(-d² / "
        "2L²) at a distance d. Default: no correlation.",
        None,
        above=0,
    )

    def __post_init__(self) -> None:
        if self.drift_correlation and not self.drift:
            raise SettingError("drift_correlation", "has no effect when drift is 0. Remove it.")


@dataclass(frozen=True, kw_only=True)
class TrueSourceSettings:
    """``[twin.source]`` on a line or a plane"""

    interval: tuple[float, ...] = setting(
        "Where the source lies along each axis, as fractions of the domain.", at_least=0, at_most=1
    )
    strength: float = setting(
        "The amount that the true source adds to the concentration of each of its cells in each "
        "step."
    )
    growth: float = setting(
        "The factor by which the true source grows after every growth_every steps.", 1.0, above=0
    )
    growth_every: int | None = setting(
        "The number of steps between changes of the true source, counted from the end of the "
        "spin-up.",
        None,
        at_least=1,
    )

    def __post_init__(self) -> None:
        if len(self.interval) != 2 or self.interval[0] > self.interval[1]:
            raise SettingError("interval", f"must be [from, to], not {list(self.interval)}.")
        if self.growth != 1 and not self.growth_every:
            raise SettingError("growth_every", "is missing, and growth needs it. Add it.")


@dataclass(frozen=True, kw_only=True)
class SourceTwinSettings(TwinSettings):
    """``[twin]`` with ``[flux]`` on a line or a plane"""

    source: TrueSourceSettings = setting("The true flux, as a table [twin.source].")

    def idle(self) -> Iterator[tuple[str, str]]:
        yield from super().idle()
        if self.source.growth_every and self.source.growth == 1:
            yield "source.growth_every", "while growth is 1"


@dataclass(frozen=True, kw_only=True)
class InventorySettings(MapSettings):
    """``[[flux.inventory]]``"""

    name: str | None = setting("The category's name in the results. Default: `variable`.", None)
    unknown: Literal["scale", "additive"] = setting(
        "What is estimated in each cell: a factor on the inventory, or an amount to add.", "scale"
    )
    positive: bool = setting(
        "Keep each cell's flux from changing sign, so that a source stays a source and a sink a "
        "sink: a factor is log-normal, and a sum is cut at zero.",
        False,
    )
    error: float = setting(
        "The standard deviation of the prior flux. It is a fraction if the unknown is a factor, "
        "and otherwise in the inventory's units.",
        above=0,
    )
    correlation_length: float | None = setting(
        "The length scale L of the prior flux's errors, in km. They correlate as exp(-d² / 2L²) "
        "at a distance d. Default: no correlation.",
        None,
        at_least=1,
        is_limit=True,
    )
    correlation_days: float | None = setting(
        "The time scale T of the prior flux's errors, in days. They correlate between windows as "
        "exp(-Δt / T). Default: the windows are independent.",
        None,
        above=0,
        is_limit=True,
    )


@dataclass(frozen=True, kw_only=True)
class InversionSettings(WindowSettings):
    """``[flux]`` on the sphere"""

    inventory: tuple[InventorySettings, ...] = setting(
        "The prior fluxes, as one [[flux.inventory]] table for each sector."
    )
    regions: dict[str, tuple[float, ...]] = setting(
        "Boxes to total the flux over, as name = [south, north, west, east] in degrees.", {}
    )
    region_map: MaskSettings | None = setting(
        'Further regions, such as countries, as { file = "countries.nc", variable = "country" }.',
        None,
    )

    def __post_init__(self) -> None:
        names = [each.name or each.variable for each in self.inventory]
        if not names:
            raise SettingError("inventory", "is empty. Add a [[flux.inventory]] table.")
        if len({*names, ALL}) <= len(names):
            raise SettingError("inventory", f"needs a different name in each table, not {ALL!r}.")
        for name, box in self.regions.items():
            check_box(f"regions.{name}", box)


@dataclass(frozen=True, kw_only=True)
class RealInversionSettings(InversionSettings):
    """``[flux]`` on real observations"""

    windows: int = setting("The length of the run, in windows.", at_least=1, at_most=10**6)
    initial_error: float = setting(
        "The standard deviation of the error in the first mole fractions, in model.units.",
        at_least=0,
    )
    initial_correlation: float | None = setting(
        "The length scale L of the error in the first mole fractions, in km. It correlates as "
        "exp(-d² / 2L²) at a distance d. Default: no correlation.",
        None,
        at_least=1,
    )

    def idle(self) -> Iterator[tuple[str, str]]:
        if self.initial_correlation and not self.initial_error:
            yield "initial_correlation", "while initial_error is 0"


@dataclass(frozen=True, kw_only=True)
class TrueFactorSettings:
    """``[twin.source]`` on the sphere"""

    factors: dict[str, float] = setting(
        "For each region, the true flux divided by that of the inventories.", {}
    )
    from_prior: bool = setting(
        "In place of `factors`, draw the truth from the prior, to test the uncertainties.", False
    )

    def __post_init__(self) -> None:
        if self.from_prior and self.factors:
            raise SettingError("factors", "cannot go with `from_prior`. Keep one.")
        for name, factor in self.factors.items():
            if not 0 < factor < float("inf"):
                raise SettingError(f"factors.{name}", f"must be above 0, not {factor}.")


@dataclass(frozen=True, kw_only=True)
class StationTwinSettings(TwinSettings):
    """``[twin]`` with ``[flux]`` on the sphere"""

    source: TrueFactorSettings = setting("The true flux, as a table [twin.source].")
    stations: int | None = setting(
        "In place of a regular network, observe the cells that hold this many points, which are "
        "spread evenly by area.",
        None,
        at_least=1,
        at_most=10**7,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stations and self.observe_stride > 1:
            raise SettingError("observe_stride", "has no effect with stations. Keep one.")


@dataclass(frozen=True, kw_only=True)
class SimulatedSettings:
    """``[twin]`` with ``[flux]`` and ``[[observations]]``"""

    source: TrueFactorSettings = setting(
        "The true flux, as a table [twin.source]. The files' values are replaced by what it gives "
        "at their places and times, plus their errors."
    )
