"""The sections on a run's scores over time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.report import drawing
from hpcda.report.content import Block, Heading, Plot, Table
from hpcda.report.dates import date_axis
from hpcda.report.drawing import ANALYSIS, GREY, PRIOR, THIRD, label, panels, series, sizes
from hpcda.report.folder import Folder, History, block_means, mean
from hpcda.report.maps import colour_bar, colours

_STAGES = {"forecast": PRIOR, "analysis": ANALYSIS, "smoother": THIRD}
_KINDS = {"rmse": ("error", "-"), "spread": ("spread", "--")}
_NOTHING = "There is no truth to give an error, and the method keeps no ensemble."
_VARIABLES = 12
#: The series that have a figure of their own, or that need none.
_SHOWN = (
    "rmse_",
    "spread_",
    "crps_",
    "innovation_",
    "chi_square",
    "observations_",
    "local_",
    "residual_",
)


def over_time(folder: Folder, history: History) -> Iterator[Block]:
    yield Heading("Error and spread" if history.known("rmse_analysis") else "Spread")
    if len(history.names.get("variable", ())) > 1:
        yield from _by_variable(folder, history)
    else:
        yield from _errors(folder, history)
    yield from _reliability(history, None if folder.mixes_units else folder.state_units)
    if history.known("chi_square"):
        yield Heading("Innovations")
        own = history.units.get("type") or [folder.state_units.replace("state", "observations'")]
        yield _innovations(history, None if folder.mixes_observations else own[0])
    more = [*_parameters(folder), *_other_series(history), *_subdomains(folder, history)]
    if more:
        yield Heading("The method's own figures")
        yield from more


def time_axis(axes: Any, history: History) -> None:
    """Label the cycles, and shade those that the scores leave out."""
    if skipped := int((~history.scored).sum()):
        axes.axvspan(0.5, skipped + 0.5, color="#ececec", linewidth=0, zorder=0, label="not scored")
    axes.set_xlim(0.5, len(history["cycle"]) + 0.5)
    if history.clock:
        date_axis(axes, *history.clock, most=max(4, 9 // axes.get_gridspec().ncols))
    else:
        axes.set_xlabel("cycle")
        drawing.whole_numbers(axes.xaxis)


def smoothing(history: History) -> str:
    stretch = drawing.stretch(len(history["cycle"]))
    return f" Each point is the mean of {stretch} cycles." * (stretch > 1)


def _lines(history: History, prefix: str = "") -> list[tuple[str, str]]:
    """The errors and spreads that a run has, each as a kind and a stage."""
    kinds = list(_KINDS)[: 1 + history.has_spread]
    return [(k, stage) for stage in _STAGES for k in kinds if history.known(f"{prefix}{k}_{stage}")]


def _draw(axes: Any, history: History, lines: dict[tuple[str, str], Floats], units: str) -> None:
    for (kind, stage), values in lines.items():
        name, line = _KINDS[kind]
        look = {"color": _STAGES[stage], "linestyle": line}
        series(axes, history["cycle"], values, f"{stage} {name}", **look)
    sizes(axes, [line.get_ydata() for line in axes.lines])
    axes.set_ylabel(label("RMS", units))
    time_axis(axes, history)


def _by_variable(folder: Folder, history: History) -> Iterator[Block]:
    if not (lines := _lines(history, "variable_")):
        yield _NOTHING
        return
    names, units = history.names["variable"], history.units["variable"]
    figure, grid = panels(min(len(names), _VARIABLES), 2 if len(names) == 4 else 3, 2.9)
    for number, axes in enumerate(grid):
        own = {line: history["variable_{}_{}".format(*line)][number] for line in lines}
        _draw(axes, history, own, units[number])
        axes.set_title(label(names[number], length=32))
    drawing.legend(figure)
    caption = "Over the grid points of all levels, not weighted by area."
    caption += " The forecast's spread is taken before inflation." * history.has_spread
    yield Plot("error and spread", figure, caption + smoothing(history))
    columns = {f"{kind}_{stage}": f"{stage} {_KINDS[kind][0]}" for kind, stage in lines}
    if history.known("variable_crps_forecast"):
        columns["crps_forecast"] = "forecast CRPS"
    yield Table(
        f"Means over the {int(history.scored.sum()):,} scored cycles.",
        ["variable", "units", *columns.values()],
        [
            [name, own["units"], *(own[key] for key in columns)]
            for name, own in folder.summary["variables"].items()
        ],
    )


def _errors(folder: Folder, history: History) -> Iterator[Block]:
    summary = folder.summary
    if not (lines := _lines(history)):
        yield _NOTHING
        return
    figure, (axes,) = panels(1, height=3.8)
    _draw(axes, history, {at: history["{}_{}".format(*at)] for at in lines}, folder.state_units)
    drawing.legend(figure)
    caption = "The forecast's spread is taken before inflation." * history.has_spread
    if folder.mixes_units:
        caption += " Variables of different units are pooled, so the largest numbers decide."
    if len({kind for kind, _ in lines}) == 2:
        caption = f"In a well-tuned filter the spread follows the error of the mean. {caption}"
    yield Plot("error and spread", figure, caption + smoothing(history))
    rows = []
    for stage in dict.fromkeys(stage for _, stage in lines):
        error = summary.get(f"rmse_{stage}")
        spread = summary.get(f"spread_{stage}") if history.has_spread else None
        ratio = spread / error if spread and error else None
        rows.append([stage, error, spread, ratio, summary.get(f"crps_{stage}")])
    caption = f"Means over the {int(history.scored.sum()):,} scored cycles."
    if history.known("spread_smoother"):
        caption += " The smoother's speak of states one lag earlier."
    yield Table(caption, ["", "error", "spread", "spread / error", "CRPS"], rows)


def _reliability(history: History, units: str | None) -> Iterator[Block]:
    """Without ``units`` the variables have several, so that their pooled CRPS means nothing."""
    if not (history.has_spread and "rank_histogram" in history):
        return
    figure, (left, *others) = panels(1 if units is None else 2)
    counts = history["rank_histogram"]
    left.stairs(counts / counts.mean(), np.arange(len(counts) + 1) - 0.5, fill=True, color=ANALYSIS)
    left.axhline(1, color="black", linewidth=0.8)
    left.set(title="Rank histogram", xlabel="members below the truth", ylabel="relative frequency")
    drawing.whole_numbers(left.xaxis)
    for right in others:
        series(right, history["cycle"], history["crps_forecast"], "CRPS", color=PRIOR)
        sizes(right, right.lines[0].get_ydata())
        right.set(title="Continuous ranked probability score", ylabel=label("CRPS", units or ""))
        time_axis(right, history)
    yield Plot(
        "rank histogram and crps",
        figure,
        "Of the forecast. A flat histogram is right: a U means too little spread, a dome "
        "too much, and a slope a bias. A lower CRPS is better.",
    )


def _innovations(history: History, units: str | None) -> Plot:
    """Without ``units`` the types have several, and only figures that have none are pooled."""
    figure, (*pooled, right, count) = panels(2 if units is None else 3, 3, 3.3)
    cycle, spread = history["cycle"], history.has_spread
    expected = "expected RMS" if spread else "observation error"
    for left in pooled:
        series(left, cycle, history["innovation_rms"], "RMS", color=PRIOR)
        series(left, cycle, history["innovation_expected"], expected, color="black", linestyle="--")
        series(left, cycle, history["innovation_mean"], "mean", color=THIRD)
        if history.known("rmse_withheld"):
            series(left, cycle, history["rmse_withheld"], "withheld RMS", color=drawing.COLOURS[3])
        left.axhline(0, color=GREY, linewidth=0.8)
        left.set(title="Observed minus forecast", ylabel=label(units))
    series(right, cycle, history["chi_square"], "", color=PRIOR)
    sizes(right, [*right.lines[0].get_ydata(), 1])
    right.axhline(1, color="black", linewidth=0.8)
    right.set(title="χ² per observation", ylabel=f"innovation² / {expected}²")
    series(count, cycle, history["observations_read"], "read", color=GREY, linewidth=3)
    series(count, cycle, history["observations_used"], "used", color=ANALYSIS)
    count.set(title="Observations", ylabel="number in a cycle")
    count.set_ylim(0, 1.1 * history["observations_read"].max())
    for axes in (*pooled, right, count):
        time_axis(axes, history)
    drawing.legend(figure)
    caption = "The expected RMS is √(spread² + error²), and χ² is near 1 when both are right."
    if not spread:
        caption = "With no spread to allow for, χ² exceeds 1 by the forecast's own error."
    return Plot("innovations", figure, caption + smoothing(history))


def _parameters(folder: Folder) -> Iterator[Block]:
    twin = "twin.steps" in folder.settings or "twin.truth" in folder.settings
    prefixes = ("model.", "twin.model.") if twin else ()
    truth = {
        k.removeprefix(p): v
        for p in prefixes
        for k, v in folder.settings.items()
        if k.startswith(p)
    }
    rows = [
        [
            *(name, folder.settings.get(f"model.estimate.{name}.guess"), last["mean"]),
            *(last["spread"], truth.get(name)),
        ]
        for name, last in folder.summary.get("parameters", {}).items()
    ]
    if rows:
        header = ["parameter", "first guess", "estimate", "spread", "truth"]
        yield Table("The model's parameters after the last analysis.", header, rows)


def _other_series(history: History) -> Iterator[Block]:
    names = [
        name
        for name, dimensions in history.dimensions.items()
        if dimensions == ("cycle",)
        and name not in ("cycle", "step", "time")
        and not name.startswith(_SHOWN)
        and np.nan_to_num(history[name]).any()
    ][:12]
    if not names:
        return
    figure, grid = panels(len(names), 3, 2.7)
    for axes, name in zip(grid, names, strict=True):
        series(axes, history["cycle"], history[name], name)
        axes.set_title(label(name.replace("_", " "), length=32))
        time_axis(axes, history)
    words = {name.replace("_", " "): history.titles[name] for name in names}
    meanings = "; ".join(f"{name}: {title}" for name, title in words.items() if name != title)
    yield Plot("method series", figure, f"{meanings or 'The series in history.nc'}.")


def _subdomains(folder: Folder, history: History) -> Iterator[Block]:
    for name, dimensions in history.dimensions.items():
        if dimensions != ("subdomain_y", "subdomain_x") or not history.known(name):
            continue
        values, words = history[name], name.replace("_", " ")
        members = folder.summary["members"] if name == "effective_sample_size" else None
        figure, (axes,) = panels(1, height=2.6 if len(values) == 1 else 4)
        if len(values) == 1:
            heights = block_means(values[0], 200)
            width = values.size / len(heights)
            axes.bar((np.arange(len(heights)) + 0.5) * width - 0.5, heights, 0.8 * width)
            axes.set(ylabel=words, ylim=(0, members))
        else:
            look, extend = colours([values], "value")
            image = axes.imshow(values, origin="lower", interpolation="nearest", **look)
            colour_bar(axes, image, words, extend)
            axes.set_ylabel("subdomain along y")
            drawing.whole_numbers(axes.yaxis)
        axes.set_xlabel("subdomain along x")
        drawing.whole_numbers(axes.xaxis)
        caption = f"The {history.titles[name]} in each subdomain; {mean(values):.3g} overall."
        if members:
            caption += f" It is {members} with equal weights, and 1 when one member takes all."
        yield Plot(words, figure, caption)
