"""The verdict and the section on a search for settings."""

import csv
import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.report import drawing
from hpcda.report.content import Block, Finding, Grade, Heading, Listing, Plot, Table, show
from hpcda.report.drawing import ANALYSIS, GREY, PRIOR, label, panels
from hpcda.report.folder import Folder, numbers


def write_convergence(folder: Path, path: Path) -> None:
    """Save the figure of the search whose two CSV files are in ``folder``."""
    with drawing.style():
        path.write_bytes(drawing.png(_convergence(folder, "score")))


def judge_search(folder: Folder) -> Iterator[Finding]:
    summary = folder.summary
    score, fitness, fresh = summary["score"], summary["fitness"], summary.get("fresh") or {}
    if fitness is None:
        yield Finding(Grade.BAD, "Every candidate diverged. Search other ranges.")
        return
    best = ", ".join(f"{key} = {show(value)}" for key, value in summary["best"].items())
    yield Finding(Grade.NOTE, f"The best settings are {best}, with {score} {show(fitness)}.")
    if count := len(fresh.get("seeds", ())):
        typical = fresh["mean"]
        if fresh["diverged"]:
            yield Finding(
                Grade.BAD if 2 * fresh["diverged"] >= count else Grade.CAUTION,
                f"The winner diverged on {fresh['diverged']} of {count} fresh seeds. Search with "
                "more seeds, or step back toward more inflation.",
            )
        elif typical > fitness + 0.15 * abs(fitness):
            yield Finding(
                Grade.CAUTION,
                f"On {count} fresh seeds the winner averages {show(typical)}, not "
                f"{show(fitness)}: the search fitted its own seeds. Use more seeds or longer runs.",
            )
        else:
            figures = f"mean {score} {show(typical)}, against {show(fitness)} in the search"
            yield Finding(Grade.GOOD, f"The winner holds up on {count} fresh seeds: {figures}.")
    if summary["search"] != "grid" and not summary["converged"]:
        yield Finding(
            Grade.NOTE, "The search ended at its last generation; more might find better settings."
        )
    for key, value in summary["best"].items():
        low, high = folder.settings.get(f"tune.parameters.{key}", (-math.inf, math.inf))[:2]
        if value in (low, high):
            yield Finding(
                Grade.NOTE,
                f"{key} is at an end of its range, {show(low)} to {show(high)}; the best value "
                "may lie outside it.",
            )


def search(folder: Folder) -> Iterator[Block]:
    summary = folder.summary
    yield Heading("The search")
    if folder.has("generations.csv") and folder.has("evaluations.csv"):
        yield Plot(
            "convergence",
            _convergence(folder.path, summary["score"]),
            f"Lower is better. Each dot is one of {summary['candidates']:,} candidates, at its "
            f"mean over the seeds; {summary['diverged']:,} of {summary['runs']:,} runs diverged.",
        )
    yield Table("The best settings.", ["setting", "value"], list(summary["best"].items()))
    if fresh := summary.get("fresh"):
        pairs = zip(fresh["seeds"], fresh["scores"], strict=True)
        yield Table(
            "Their score on seeds that the search did not see; a dash is a run that diverged.",
            ["seed", summary["score"]],
            [(str(seed), score) for seed, score in pairs],
        )
    if best := folder.read("best.toml"):
        yield Listing("best.toml", best)


def _rows(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def _convergence(folder: Path, score: str) -> Any:
    generations = _rows(folder / "generations.csv")
    columns = list(generations[0])
    keys = columns[columns.index("median") + 1 :]
    runs = defaultdict(list)
    winner: tuple[str, ...] = ()
    for row in _rows(folder / "evaluations.csv"):
        candidate = tuple(row[key] for key in keys)
        if row["stage"] == "search":
            runs[candidate].append(float(row["score"]))
        elif row["stage"] == "fresh":  # after a play-off, not always the search's lowest
            winner = candidate
    fitness = numbers([math.fsum(scores) / len(scores) for scores in runs.values()])
    failed, evolved = np.isnan(fitness), len(generations) > 1
    count = len(keys) + evolved
    figure, grid = panels(count, 2 if count in (2, 4) else 3, 3.2)
    if evolved:
        axes = grid.pop(0)
        for name, colour in (("median", GREY), ("best", ANALYSIS)):
            values = numbers([float(row[name]) for row in generations])
            axes.plot(np.arange(1, len(values) + 1), values, ".-", color=colour, label=name)
        axes.set(title="Convergence", xlabel="generation", ylabel=label(score))
        drawing.whole_numbers(axes.xaxis)
    for number, (axes, key) in enumerate(zip(grid, keys, strict=True)):
        values = np.array([candidate[number] for candidate in runs], np.float64)
        axes.plot(values, fitness, ".", color=ANALYSIS, alpha=0.5, label="candidate")
        if failed.any():
            top = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(values[failed], np.ones(failed.sum()), "x", c=PRIOR, label="diverged", **top)
        if not failed.all():
            best = list(runs).index(winner) if winner in runs else int(np.nanargmin(fitness))
            axes.plot(values[best], fitness[best], "k*", markersize=11, label="winner")
            low = np.nanmin(fitness)
            if low > 0 and np.nanmax(fitness) > 20 * low:
                drawing.sizes(axes, fitness)
        steps = np.diff(np.unique(values))
        if values.min() > 0 and values.max() > 20 * values.min() and steps[-1] > 10 * steps[0]:
            drawing.logarithmic(axes, "x", values)
        axes.set(xlabel=label(key), ylabel=label(score))
    drawing.legend(figure)
    return figure
