"""The settings of a search, and the values that each parameter may take."""

import math
from dataclasses import dataclass
from typing import Any

from hpcda import schema
from hpcda.config.document import Config
from hpcda.errors import suggest
from hpcda.schema import SettingError, fold, setting

_EXAMPLE = '"inflation.multiplicative" = [1.0, 1.3]'
#: The most seeds, or candidates in a generation. Every rank holds the result of each run.
_MOST = 100_000


@dataclass(frozen=True, kw_only=True)
class TuneSettings:
    """``[tune]``"""

    parameters: dict[str, Any] = setting(
        'The range of each setting to tune, by dotted key: [low, high], or [low, high, "log"].', {}
    )
    seeds: int = setting(
        "How many seeds the fitness is averaged over, from `seed` upward.",
        3,
        at_least=1,
        at_most=_MOST,
    )
    finalists: int | None = setting(
        "How many of the best candidates are run again, on twice as many further seeds, to pick "
        "the winner. With 1, the best is taken as it is. Default: a tenth of those tried, up to "
        "10.",
        None,
        at_least=1,
    )
    fresh_seeds: int = setting(
        "How many further seeds the winner is scored on.", 5, at_least=1, at_most=_MOST
    )
    score: str | None = setting(
        "The summary's figure to minimise; by default rmse_flux, rmse_analysis_geometric, "
        "rmse_analysis or rmse_withheld, whichever the run has first.",
        None,
    )
    divergence: float = setting(
        "Stop a run whose innovations were this many times their expected size for 50 cycles.",
        3.0,
        above=1,
        is_limit=True,
    )


@dataclass(frozen=True, kw_only=True)
class SweepSettings(TuneSettings):
    """``[tune]`` with ``search = "grid"``"""

    points: int = setting(
        "How many evenly spaced values of each parameter are tried, including the ends of its "
        "range.",
        11,
        at_least=2,
    )


@dataclass(frozen=True, kw_only=True)
class GeneticSettings(TuneSettings):
    """``[tune]`` with ``search = "genetic"``, the default"""

    points: int = setting("How many evenly spaced values each parameter can take.", 101, at_least=2)
    population: int = setting(
        "The number of candidates in a generation.", 100, at_least=2, at_most=_MOST
    )
    generations: int = setting(
        "The largest number of generations, including the first.", 50, at_least=1
    )
    generation_gap: float = setting(
        "The share of a generation that offspring replace; the best stay.", 0.9, above=0, at_most=1
    )
    crossover: float = setting("The chance that two parents cross.", 0.8, at_least=0, at_most=1)
    mutation: float = setting("The chance that a child mutates.", 0.3, at_least=0, at_most=1)
    patience: int = setting(
        "Stop after this many generations without a better candidate.",
        10,
        at_least=1,
        is_limit=True,
    )


SEARCHES: dict[str, type[GeneticSettings] | type[SweepSettings]] = {
    "genetic": GeneticSettings,
    "grid": SweepSettings,
}


@dataclass(frozen=True)
class Parameter:
    """A setting that takes one of ``points`` values, so that near repeats are not run twice."""

    key: str
    low: float
    high: float
    logarithmic: bool
    points: int
    whole: bool = False

    def at(self, place: float) -> float:
        """The value nearest to ``place``, which runs from 0 at the low end to 1 at the high."""
        share = min(int(place * self.points), self.points - 1) / (self.points - 1)
        if self.logarithmic:
            value = self.low * (self.high / self.low) ** share
        else:
            value = self.low + (self.high - self.low) * share
        # Digits far below the spacing would only make the value harder to read.
        scale = min(self.high - self.low, value if self.logarithmic else math.inf) / self.points
        value = min(max(round(value, 2 - math.floor(math.log10(scale))), self.low), self.high)
        return round(value) if self.whole else float(value)

    def values(self) -> list[float]:
        return list(dict.fromkeys(self.at((n + 0.5) / self.points) for n in range(self.points)))


def take_settings(config: Config) -> tuple[str, GeneticSettings | SweepSettings]:
    """The kind of search, and the rest of ``[tune]``."""
    table = config.raw("tune")
    search = config.choice("tune", "search", SEARCHES) if "search" in table else "genetic"
    for key in table:
        if key in schema.keys(GeneticSettings) and key not in schema.keys(SEARCHES[search]):
            raise SettingError(f"tune.{key}", "has no effect in a grid sweep. Remove it.")
    cls: Any = SEARCHES[search]
    return search, config.section("tune", cls, {"search": search})


def parameters_of(settings: GeneticSettings | SweepSettings) -> list[Parameter]:
    # A dotted key without quotes, as --set gives it, makes nested tables.
    ranges = {fold(key): span for key, span in schema.flatten(settings.parameters).items()}
    if not ranges:
        problem = f"is missing. Add the table [tune.parameters], with lines such as {_EXAMPLE}."
        raise SettingError("tune.parameters", problem)
    return [_parameter(key, ranges[key], settings.points) for key in sorted(ranges)]


def _parameter(key: str, given: Any, points: int) -> Parameter:
    name = f'tune.parameters."{key}"'
    if "." not in key or key.startswith("tune."):
        raise SettingError(name, f"cannot be tuned. Name a key of another section: {_EXAMPLE}.")
    if not isinstance(given, list) or len(given) not in (2, 3):
        raise SettingError(name, f'must be [low, high] or [low, high, "log"], not {given!r}.')
    low, high = (schema.convert(float, end, name) for end in given[:2])
    logarithmic = len(given) == 3
    if logarithmic and not schema.match(given[2], ["log"]):
        problem = f"has {given[2]!r} after its two ends. {suggest(str(given[2]), ['log'])}"
        raise SettingError(name, problem)
    if not (low < high and math.isfinite(high - low)):
        raise SettingError(name, f"needs finite ends with the lower first, not {given[:2]}.")
    if logarithmic and low <= 0:
        raise SettingError(name, "is logarithmic, so it must start above zero.")
    return Parameter(key, low, high, logarithmic, points)
