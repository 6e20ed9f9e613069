"""One run of one candidate with one seed, on one rank."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from hpcda.commands import choose
from hpcda.commands.run import Run
from hpcda.config.document import Config
from hpcda.errors import InputError, RunError, log, suggest
from hpcda.experiment.cycling import Cycling
from hpcda.parallel import signals
from hpcda.parallel.world import World
from hpcda.schema import SettingError
from hpcda.tuning.settings import TuneSettings

WITHHELD = "rmse_withheld"

_SCORES = ("rmse_flux", "rmse_analysis_geometric", "rmse_analysis", WITHHELD)
#: Divergence is judged on this many cycles, if they hold this many observations.
_RECENT, _FEWEST_OBSERVATIONS = 50, 50


class Trial(NamedTuple):
    score: float  #: infinite if the run diverged
    cycles: int  #: how far it came
    note: str  #: the score's name, or why the run was stopped


class Interrupted(Exception):
    """A signal has come, and the run is given up."""


def prepare(world: World, config: Config) -> Any:
    """Take the settings as ``run`` does, or as ``analyse`` does if there is no model."""
    return choose.prepare(world, config, choose.command_of(config, besides="tune"))


def run_trial(world: World, config: Config, settings: TuneSettings) -> Trial:
    """Run one candidate and score it. Bad settings raise; any other failure scores as bad."""
    cycling = None
    with unheard():
        try:
            subject = prepare(world, config)
            if isinstance(subject, Run):
                subject.experiment.start()
                cycling = Cycling(subject.experiment)
                cycling.run([partial(_watch, limit=settings.divergence)])
                figures = cycling.summary()
            else:
                figures = {WITHHELD: subject.withheld_error()}
        except InputError:
            raise
        except RunError as error:
            if signals.received():  # it may have ended an external model, which is no bad score
                raise Interrupted from None
            return Trial(math.inf, cycling.done if cycling else 0, str(error))
    name = _score_name(figures, settings.score)
    return Trial(figures[name], cycling.done if cycling else 1, name)


@contextmanager
def unheard() -> Iterator[None]:
    """Silence warnings: poor candidates are expected, and only rank 0's would be shown."""
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


def _watch(cycling: Cycling, limit: float) -> None:
    if signals.received():
        raise Interrupted
    if cycling.done % 10 == 0:
        ratio = cycling.scores.innovation_ratio(_RECENT, _FEWEST_OBSERVATIONS)
        if ratio > limit:
            raise RunError(
                f"by cycle {cycling.done} the innovations were {ratio:.1f} times their expected "
                "size."
            )


def _score_name(figures: Mapping[str, Any], wanted: str | None) -> str:
    known = [k for k, v in figures.items() if isinstance(v, float) and math.isfinite(v)]
    if wanted in known:
        return wanted
    if wanted:
        problem = f"is {wanted!r}, which this run does not give. {suggest(wanted, known)}"
        raise SettingError("tune.score", problem)
    for name in _SCORES:
        if name in known:
            return name
    raise SettingError(
        "observations.withheld",
        "leaves no usable observation to score against. Set it to a larger fraction, such as "
        "0.2, or to true in a table of its own.",
    )
