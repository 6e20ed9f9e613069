"""Regional totals and their uncertainty: by window, by month and over the run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.flux.problem import Problem
from hpcda.flux.settings import ALL
from hpcda.io.output import write_table
from hpcda.io.results.fluxes import total_rows
from hpcda.io.results.folder import Results


class Totals:
    """Takes the totals of each stage as (windows, regions, categories, 1 + k), in Tg a year.

    The last axis holds the mean and then k deviations, whose squares add up to the variance. Both
    are linear in the flux, so any sum of totals has a spread that includes their correlations.
    """

    def __init__(self, problem: Problem, stages: Mapping[str, Floats]) -> None:
        assert problem.regions
        self._stages, self._regions = stages, problem.regions.names
        self._categories = [ALL, *(each.name for each in problem.inventories)]
        windows = range(len(stages["prior"]))
        self._spans = np.array([problem.inventories[0].span(window) for window in windows])
        #: The middle of each window.
        self.times = self._spans.mean(axis=1).tolist()

    def by_window(self) -> dict[str, Floats]:
        """Each stage's mean and spread (windows, regions), of all categories together."""
        return _figures({stage: each.sum(axis=2) for stage, each in self._stages.items()})

    def write(self, results: Results, first: int) -> dict[str, dict[str, float]]:
        """Write totals.csv and monthly.csv, from the window ``first`` on.

        Returns each region's figures over the run, for the summary.
        """
        start, end = self._spans[first, 0], self._spans[-1, 1]
        figures = self._mean(start, end)
        write_table(results.path("totals.csv"), self._rows(figures))
        ends = np.array([start, end - 1], np.int64).astype("datetime64[s]").astype("datetime64[M]")
        months = np.arange(ends[0], ends[1] + 2)
        edges = months.astype("datetime64[s]").astype(float).clip(start, end)
        rows = [
            {"month": str(month), "days": round(float(closes - opens) / 86400, 3), **row}
            for month, opens, closes in zip(months, edges, edges[1:], strict=False)
            for row in self._rows(self._mean(opens, closes))
        ]
        write_table(results.path("monthly.csv"), rows)
        return {
            region: {name: float(each[number, 0]) for name, each in figures.items()}
            for number, region in enumerate(self._regions)
        }

    def _rows(self, figures: Mapping[str, Floats]) -> list[dict[str, Any]]:
        return total_rows(self._regions, self._categories, figures)

    def _mean(self, start: float, end: float) -> dict[str, Floats]:
        """The figures (regions, 1 + categories) of a period, in which windows count by time."""
        shares = np.diff(self._spans.clip(start, end))[:, 0] / (end - start)
        means = {}
        for stage, each in self._stages.items():
            mean = np.asarray(sum(shares[n] * each[n] for n in np.flatnonzero(shares)))
            means[stage] = np.hstack([mean.sum(axis=1, keepdims=True), mean])
        figures = _figures(means)
        spreads = figures["prior_spread"], figures["posterior_spread"]
        return figures | {"uncertainty_reduction": reduction(*spreads)}


def of_members(members: Floats) -> Floats:
    """The mean and the deviations that stand for the members along the last axis."""
    mean, count = members.mean(axis=-1, keepdims=True), max(members.shape[-1] - 1, 1)
    return np.concatenate([mean, (members - mean) / np.sqrt(count)], axis=-1)


def reduction(prior: Floats, posterior: Floats) -> Floats:
    """1 − posterior / prior spread; NaN where the prior has none."""
    return 1 - posterior / np.where(prior > 0, prior, np.nan)


def _figures(stages: Mapping[str, Floats]) -> dict[str, Floats]:
    figures = {}
    for stage, values in stages.items():
        figures[stage] = values[..., 0]
        if stage != "truth":
            figures[f"{stage}_spread"] = np.sqrt(np.square(values[..., 1:]).sum(axis=-1))
    return figures
