"""The section on each type's fit before and after every analysis of a run, and level by level."""

from collections.abc import Iterator

import numpy as np

from hpcda.arrays import Floats
from hpcda.report import drawing
from hpcda.report.content import Block, Heading, Plot
from hpcda.report.cycling import smoothing, time_axis
from hpcda.report.departures import Departures, Kind, layer_edges
from hpcda.report.drawing import ANALYSIS, GREY, PRIOR, label, panels, series
from hpcda.report.folder import History
from hpcda.report.maps import colour_bar, colours

_TYPES, _LAYERED = 12, 6
_STAGES = {"prior": ("observed − forecast", PRIOR), "analysis": ("observed − analysis", ANALYSIS)}
#: The panels of a type: a title, a kind of colours, and which of the means by layer they show.
_LAYERS = (("RMS, forecast", "size"), ("RMS, analysis", "size"), ("Mean, forecast", "signed"))


def fit_over_time(history: History, departures: Departures | None) -> Iterator[Block]:
    plots = [*_by_type(history, "type"), *_by_type(history, "type_withheld")]
    if departures and len(departures.windows) == len(history["cycle"]) > 1:
        plots += _by_level(history, departures)
    if plots:
        yield Heading("The fit over time")
        yield from plots


def commonest(history: History, group: str) -> list[int]:
    """The types that have the most rows in a group of series, in their own order."""
    totals = np.nansum(history.get(f"{group}_count", np.zeros((0, 0))), axis=1)
    return sorted(n for n in np.argsort(-totals, kind="stable")[:_TYPES].tolist() if totals[n])


def _by_type(history: History, group: str) -> Iterator[Plot]:
    if not (shown := commonest(history, group)):
        return
    figure, grid = panels(len(shown), 2 if len(shown) == 4 else 3, 2.9)
    for axes, number in zip(grid, shown, strict=True):
        for stage, (name, colour) in _STAGES.items():
            for measure, word, line in (("rms", "RMS", "-"), ("bias", "mean", "--")):
                values = history[f"{group}_{stage}_{measure}"][number]
                if np.isfinite(values).any():
                    look = {"color": colour, "linestyle": line}
                    series(axes, history["cycle"], values, f"{name}, {word}", **look)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set_title(label(history.names["type"][number], length=32))
        axes.set_ylabel(label("departure", history.units["type"][number]))
        time_axis(axes, history)
    drawing.legend(figure)
    name, caption = "fit over time", "The fit to the assimilated observations of each type."
    if group != "type":
        name = "withheld fit over time"
        caption = "The fit to the withheld observations, which no analysis has seen."
    caption += f" At most {_TYPES} types are drawn." * (len(shown) == _TYPES)
    yield Plot(name, figure, caption + smoothing(history))


def _by_level(history: History, departures: Departures) -> Iterator[Plot]:
    kinds: list[Kind] = []
    edges = {}
    for kind in departures.commonest(len(departures.kinds)):
        levels = departures.assimilated(kind)["level"]
        if len(own := layer_edges(levels[np.isfinite(levels)])) > 1 and len(kinds) < _LAYERED:
            kinds.append(kind)
            edges[kind.number] = own
    if not kinds:
        return
    stretch, sums = drawing.stretch(len(history["cycle"])), departures.by_layer(edges)
    starts = np.arange(0, len(history["cycle"]), stretch)
    times = np.append(starts, len(history["cycle"])) + 0.5
    figure, grid = panels(3 * len(kinds), 3, 2.7)
    for row, kind in enumerate(kinds):
        count, level, bias, before, known, after = np.add.reduceat(sums[kind.number], starts, 2)
        fields = [np.sqrt(_over(before, count)), np.sqrt(_over(after, known)), _over(bias, count)]
        levels = _over(level.sum(axis=1), count.sum(axis=1))
        for place, ((title, shade), values) in enumerate(zip(_LAYERS, fields, strict=True)):
            axes = grid[3 * row + place]
            look, extend = colours(fields[:2] if shade == "size" else [values], shade)
            mesh = axes.pcolormesh(times, np.arange(len(levels) + 1) - 0.5, values, **look)
            if place:
                colour_bar(axes, mesh, label(kind.units), extend)
            ticks = range(0, len(levels), -(-len(levels) // 8))
            axes.set_yticks(ticks, [f"{float(f'{levels[n]:.3g}'):g}" * (not place) for n in ticks])
            axes.yaxis.set_inverted(departures.level_down)
            axes.set(title=f"{label(kind.name, length=32) * (not place)}\n{title}")
            axes.set_facecolor("#c8c8c8")
            time_axis(axes, history)
        grid[3 * row].set_ylabel(label("level", departures.level_units))
    yield Plot(
        "fit by level over time",
        figure,
        "Observed minus forecast, and minus analysis, for the assimilated observations. Many "
        "levels are gathered into layers of equal count. Grey has no observation.",
    )


def _over(sums: Floats, counts: Floats) -> Floats:
    return np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)
