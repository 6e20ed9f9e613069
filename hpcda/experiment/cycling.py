"""The one cycling loop: forecast, observe, check, inflate, analyse, score."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from hpcda.analysis.protocol import Outcome
from hpcda.analysis.window import Window, propagate
from hpcda.experiment.protocol import Experiment
from hpcda.experiment.scores import Scores
from hpcda.experiment.smoothed import score_smoother
from hpcda.grids.slab import Slab
from hpcda.observations.block import Observed


class Cycling:
    """Runs an experiment that has been started. Collective."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self.scores = Scores(
            experiment.world, experiment.scored(experiment.slabs), experiment.discard
        )
        #: What the last analysis reported.
        self.outcome = Outcome()

    @property
    def done(self) -> int:
        """The number of finished cycles, which is also the next one's number."""
        return self.scores.cycles

    def summary(self) -> dict[str, Any]:
        """The counts and scores of the cycles so far."""
        return {**self.scores.summary(), **self.experiment.final_scores()}

    def run(self, watchers: Iterable[Callable[["Cycling"], None]] = ()) -> None:
        """Cycle to the end. Watchers are called after each cycle, and may raise to stop."""
        watchers = list(watchers)
        while self.done < self.experiment.cycles:
            self.step()
            for watcher in watchers:
                watcher(self)

    def step(self) -> None:
        """One cycle."""
        experiment, scores, cycle = self.experiment, self.scores, self.done
        batch = experiment.batch(cycle)
        truth = experiment.truth()
        seen: list[tuple[Observed, int]] = []

        def forecast(slabs: Sequence[Slab]) -> Observed:
            predicted = propagate(experiment.model, slabs, batch)
            scores.forecast(batch.first + batch.steps, experiment.scored(slabs), truth)
            seen.append(experiment.screen(batch, predicted))
            return seen[0][0]

        window = Window(cycle, batch, forecast)
        self.outcome = experiment.method.assimilate(experiment.slabs, window)
        ((observed, read),) = seen
        scores.analysis(experiment.scored(experiment.slabs), truth, observed, read, self.outcome)
        if self.outcome.smoothed:
            scores.record(score_smoother(experiment, self.outcome, truth))
        scores.record(experiment.analysed(cycle, self.outcome))
