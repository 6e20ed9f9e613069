"""The cycling loop: forecast through a window, assimilate its observations, and score."""

from collections.abc import Callable, Iterable
from typing import Any

from hpcda.analysis.protocol import Outcome
from hpcda.assimilate import Assimilation, Result, named_cells
from hpcda.experiment.protocol import Experiment
from hpcda.experiment.scores import Scores
from hpcda.experiment.smoothed import score_smoother
from hpcda.observations import statistics
from hpcda.observations.table import Status


class Cycling:
    """Runs an experiment that has been started. Collective."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self.scores = Scores(
            experiment.world, experiment.scored(experiment.slabs), experiment.discard
        )
        self._assimilation = Assimilation(experiment.method, experiment.state)
        #: What the last analysis reported.
        self.outcome = Outcome()

    @property
    def done(self) -> int:
        """The number of finished cycles, which is also the next one's number."""
        return self.scores.cycles

    def summary(self) -> dict[str, Any]:
        """The counts and scores of the cycles so far."""
        experiment, notes = self.experiment, self.experiment.notes
        summary = {**self.scores.summary(), **experiment.final_scores()}
        if "fit" in notes:
            tally = statistics.Tally(notes["status by type"], notes["fit"])
            summary["types"] = tally.by_type(
                experiment.kinds, experiment.choice.inflation.estimate_observation_error
            )
            summary["cells"] = named_cells(notes["cells"], experiment.state)
            statistics.warn_if_unmoved(summary["types"])
            if not self._assimilation.has_warned_of_fit:
                tally.warn_if_worse(experiment.kinds)
        return summary

    def run(self, watchers: Iterable[Callable[["Cycling"], None]] = ()) -> None:
        """Cycle to the end. Watchers are called after each cycle, and may raise to stop."""
        watchers = list(watchers)
        while self.done < self.experiment.cycles:
            self.step()
            for watcher in watchers:
                watcher(self)

    def step(self) -> None:
        """One cycle."""
        experiment, scores, slabs = self.experiment, self.scores, self.experiment.slabs
        window = experiment.window(self.done)
        truth = experiment.truth()

        predicted = self._assimilation.forecast(window)
        scores.forecast(window.first + window.steps, experiment.scored(slabs), truth)
        experiment.forecasted(window)

        result = self._assimilation.close_window(window, predicted, experiment.control(window))
        self.outcome, read = result.outcome, len(window.observations)
        if threshold := window.observations.outlier_threshold:
            scores.outliers(result.tally.counts[:, Status.OUTLIER].sum(), threshold)
        scores.analysis(experiment.scored(slabs), truth, result.observed, read, self.outcome)
        if self.outcome.smoothed:
            scores.record(score_smoother(experiment, self.outcome, truth))
        self._add_up(result)
        scores.record(experiment.analysed(window, result))
        self.outcome.seen = None  # it would take room through the next forecast

    def _add_up(self, result: Result) -> None:
        """Keep the run's totals in the experiment's notes, which checkpoints store."""
        notes, tally, cells = self.experiment.notes, result.tally, result.cells.copy()
        if "fit" in notes:
            tally = tally + statistics.Tally(notes["status by type"], notes["fit"])
            cells[2:] += notes["cells"][2:]  # the first two count the same masks in every cycle
        notes.update({"status by type": tally.counts, "fit": tally.sums, "cells": cells})
