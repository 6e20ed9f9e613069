"""Compare runs whose variables, or whose types of observation, differ in units."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcda.report import drawing
from hpcda.report.content import Block, Plot, Table
from hpcda.report.cycling import time_axis
from hpcda.report.drawing import COLOURS, label, panels, series
from hpcda.report.folder import Folder, distinct

#: For each pooled score, its series by variable or type.
_SERIES = {
    "rmse_analysis": "variable_rmse_analysis",
    "rmse_withheld": "type_withheld_prior_rms",
    "innovation_rms": "type_prior_rms",
}
_PANELS = 12


def is_mixed(folders: Sequence[Folder], score: str) -> bool:
    """Whether a pooled score adds different units in some run."""
    if score in ("rmse_withheld", "innovation_rms"):
        return any(folder.mixes_observations for folder in folders)
    of_state = score in ("rmse_analysis", "spread_analysis", "crps_forecast")
    return of_state and any(folder.mixes_units for folder in folders)


def ranking(folders: Sequence[Folder], score: str, title: str) -> str:
    """Rank by the geometric mean of the parts, which no choice of units can change."""
    if not (parts := _shared(folders, score)):
        return "These results share no score that would rank them."
    means = np.exp(np.log(list(parts.values())).mean(axis=0))
    best, second = np.argsort(means, kind="stable")[:2]
    wins = sum(each[best] < each[second] for each in parts.values())
    noun = "variables" if score == "rmse_analysis" else "types"
    if means[best] == means[second]:
        return f"{folders[best].label} and {folders[second].label} share the lowest {title}."
    return (
        f"The lowest {title} is in {folders[best].label}: on average "
        f"{1 - means[best] / means[second]:.1%} below that of {folders[second].label}, and lower "
        f"for {wins} of {len(parts)} {noun}."
    )


def side_by_side(folders: Sequence[Folder], score: str, title: str) -> Iterator[Block]:
    parts, key = _shared(folders, score), _SERIES[score]
    group = key.partition("_")[0]
    histories = [(f, f.history) for f in folders if f.history and key in f.history]
    if parts and histories:
        figure, grid = panels(min(len(parts), _PANELS), 2 if len(parts) == 4 else 3, 2.9)
        longest = max((history for _, history in histories), key=lambda h: len(h["cycle"]))
        for axes, name in zip(grid, parts, strict=False):
            for number, (folder, history) in enumerate(histories):
                place, cycles = history.names[group].index(name), history["cycle"]
                if history.clock and longest.clock:
                    start, window, _ = history.clock
                    cycles = (start + cycles * window - longest.clock[0]) / longest.clock[1]
                look = {"color": COLOURS[number % 8], "linestyle": "-" if number < 8 else "--"}
                series(axes, cycles, history[key][place], label(folder.label), **look)
                axes.set_ylabel(label("RMS", history.units[group][place]))
            drawing.sizes(axes, np.concatenate([line.get_ydata() for line in axes.lines]))
            axes.set_title(label(name, length=32))
            time_axis(axes, longest)
        drawing.legend(figure)
        yield Plot("comparison", figure, f"The {title} of each {group}, over time.")
    if parts:
        header = [group, *(folder.label for folder in folders)]
        yield Table(f"The {title} of each {group}.", header, [[n, *v] for n, v in parts.items()])


def _shared(folders: Sequence[Folder], score: str) -> dict[str, list[float]]:
    """Each run's score, for the variables or types that all of them have."""
    own = [_parts(folder, score) for folder in folders]
    return {n: [each[n] for each in own] for n in own[0] if all(each.get(n) for each in own)}


def _parts(folder: Folder, score: str) -> dict[str, float]:
    if score == "rmse_analysis":
        return {name: own.get(score) for name, own in folder.summary.get("variables", {}).items()}
    types, rows = folder.summary.get("types", ()), "withheld" if "withheld" in score else "fit"
    names = distinct(each["type"] for each in types)
    return {n: each.get(rows, {}).get("prior_rms") for n, each in zip(names, types, strict=True)}
