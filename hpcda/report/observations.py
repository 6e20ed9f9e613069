"""The section on observations.nc: what became of the observations, and the fit to them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcda.arrays import Array, Floats
from hpcda.report import drawing, maps
from hpcda.report.content import Block, Heading, Plot, Table
from hpcda.report.departures import Departures, Fit, Kind, layer_edges
from hpcda.report.drawing import ANALYSIS, COLOURS, PRIOR, label, panels
from hpcda.report.folder import mean, rms
from hpcda.report.stations import stations

_TYPES, _DOTS = 6, 15_000
#: Departures past this share one colour, so that a few cannot bleach the map.
_FAR = 4.0
_STAGES = (
    ("prior_mean", "observed − prior", PRIOR),
    ("analysis_mean", "observed − analysis", ANALYSIS),
)


def observations(departures: Departures) -> Iterator[Block]:
    yield Heading("Observations")
    kinds = departures.kinds
    fates = [name for name in departures.statuses if any(name in k.statuses for k in kinds)]
    yield Table(
        "What became of each observation.",
        ["type", "variable", "read", *fates],
        [
            [k.name, k.variable, sum(k.statuses.values()), *(k.statuses.get(f, 0) for f in fates)]
            for k in kinds
        ],
    )
    yield from _places(departures)
    if departures.commonest(1):
        yield Heading("Fit to the observations")
        yield _fits(kinds)
        yield _histograms(departures)
        yield from _profiles(departures)
        yield from stations(departures)


def _fits(kinds: list[Kind]) -> Table:
    def cells(fit: Fit) -> list[float]:
        prior, analysis = math.sqrt(fit.prior_square), math.sqrt(fit.analysis_square)
        return [fit.count, fit.prior_bias, prior, fit.analysis_bias, analysis, math.sqrt(fit.error)]

    rows: list[list[Any]] = []
    for kind in kinds:
        if fit := kind.fit:
            implied = math.sqrt(fit.product) if fit.product > 0 else None
            rows.append([kind.name, kind.units, *cells(fit), implied, fit.signal])
        if fit := kind.withheld:
            rows.append([f"{kind.name}, withheld", kind.units, *cells(fit), None, None])
    header = ["type", "units", "count", "O−P mean", "O−P RMS", "O−A mean", "O−A RMS"]
    return Table(
        "O−P is observed minus prior, and O−A observed minus analysis. The implied error is "
        "√mean((O−P)(O−A)), Desroziers' estimate of the observation error. DFS, the degrees of "
        "freedom for signal, is the sum of (analysis spread / error)² at the observations: the "
        "number of independent facts that the analysis took from them.",
        [*header, "stated error", "implied error", "DFS"],
        rows,
    )


def _places(departures: Departures) -> Iterator[Block]:
    sample, spherical = departures.sample, departures.spherical
    y, x = (sample[name] for name in (("latitude", "longitude") if spherical else ("y", "x")))
    placed = np.isfinite(x + y) & ((np.abs(y) <= 90) | (not spherical))
    if not placed.any() or not (np.ptp(y[placed]) and np.ptp(x[placed])):
        return
    if spherical:
        x = maps.wrapped(x, maps.western_edge(x[placed]))
    figure, (left, right) = panels(
        2, 2, 1.2 + 3.7 * maps.proportions(y[placed], x[placed], spherical)
    )
    present, counts = np.unique(sample["status"][placed], return_counts=True)
    area = float(np.clip(12_000 / len(np.unique((x + 1j * y)[_some(placed)])), 1.5, 24))
    for status in present[np.argsort(-counts)]:
        # In proportion to the true counts, or a few rejections would cover a large run's map.
        total = sum(kind.statuses.get(departures.statuses[status], 0) for kind in departures.kinds)
        most = max(_DOTS * total // departures.total, 300)
        rows = _some(placed & (sample["status"] == status))[:most]
        look = {"color": ANALYSIS, "linewidths": 0, "s": area}
        if status:
            place = int(np.searchsorted(present[present > 0], status))
            look = {"color": COLOURS[1 + place % 7], "linewidths": 0.8, "s": max(area, 8)}
            look["marker"] = "x+1"[place // 7 % 3]
        left.scatter(x[rows], y[rows], label=departures.statuses[status], **look)
    left.set_title("Status")
    with np.errstate(all="ignore"):
        expected = np.hypot(sample["error"], np.nan_to_num(sample["prior_spread"]))
        scaled = (sample["value"] - sample["prior_mean"]) / expected
    rows = _some(placed & (sample["status"] == 0) & np.isfinite(scaled))
    look, extend = maps.colours([scaled[rows]], "signed", within=_FAR)
    dots = right.scatter(x[rows], y[rows], area, scaled[rows], linewidths=0, **look)
    maps.colour_bar(right, dots, "in √(spread² + error²)", extend)
    right.set(title="Observed − prior", facecolor="#dcdcdc")
    if not (rows.size and np.ptp(x[rows]) and np.ptp(y[rows])):
        right.set(xlim=left.get_xlim(), ylim=left.get_ylim())
    maps.frame(left, "y", "x", spherical)
    credit = maps.frame(right, "y", "x", spherical)
    drawing.legend(figure)
    for handle in figure.legends[0].legend_handles:
        handle.set_sizes([30])  # type: ignore[union-attr]
    some = " A sample is drawn." * (departures.total > _DOTS)
    yield Plot(
        "observation map",
        figure,
        "All types and levels together. On the right, wide patches of one colour are errors of "
        f"the prior, and a lone strong dot is a doubtful observation.{some}{credit}",
    )


def _histograms(departures: Departures) -> Plot:
    kinds = departures.commonest(_TYPES)
    figure, grid = panels(len(kinds), 3 if len(kinds) != 4 else 2, 3)
    for axes, kind in zip(grid, kinds, strict=True):
        rows = departures.assimilated(kind)
        stages = _stages(rows)
        both = [rows["value"] - rows[column] for column, _, _ in stages]
        known = np.concatenate([each[np.isfinite(each)] for each in both])
        reach = float(np.percentile(np.abs(known), 99.7)) if known.size else 0.0
        bins = 2 * int(np.clip(math.sqrt(len(both[0])), 4, 25)) + 1
        edges = np.linspace(-1.05, 1.05, bins + 1) * (reach or 1)
        for values, (_, name, colour) in zip(both, stages, strict=True):
            counts, _ = np.histogram(np.clip(values[np.isfinite(values)], *edges[[0, -1]]), edges)
            axes.stairs(100 * counts / max(counts.sum(), 1), edges, color=colour, label=name)
        axes.axvline(0, color=drawing.GREY, linewidth=0.8)
        axes.set(title=label(kind.name, length=30), xlabel=label("departure", kind.units))
        axes.set_ylabel("observations (%)")
    drawing.legend(figure)
    caption = "Departures of the assimilated observations; the end bins also hold what lies beyond."
    return Plot("departures", figure, caption + _which(departures))


def _profiles(departures: Departures) -> Iterator[Block]:
    layered = []
    for kind in departures.commonest(len(departures.kinds)):
        rows = departures.assimilated(kind)
        rows = {name: column[np.isfinite(rows["level"])] for name, column in rows.items()}
        if len(layers := _layers(rows["level"])) > 1:
            layered.append((kind, rows, layers))
        if len(layered) == _TYPES:
            break
    if not layered:
        return
    figure, grid = panels(len(layered), 3 if len(layered) != 4 else 2, 3.6)
    for axes, (kind, rows, layers) in zip(grid, layered, strict=True):
        levels = [mean(rows["level"][layer]) for layer in layers]
        for column, name, colour in _stages(rows):
            apart = rows["value"] - rows[column]
            for measure, word, line in ((rms, "RMS", ".-"), (mean, "mean", ".--")):
                values = [measure(apart[layer]) for layer in layers]
                axes.plot(values, levels, line, color=colour, label=f"{name}, {word}")
        axes.axvline(0, color=drawing.GREY, linewidth=0.8)
        axes.set(title=label(kind.name, length=30), xlabel=label("departure", kind.units))
        axes.set_ylabel(label("level", departures.level_units))
        axes.yaxis.set_inverted(departures.level_down)
    drawing.legend(figure)
    caption = "The fit by level; many levels are gathered into layers of equal count."
    yield Plot("fit by level", figure, caption + _which(departures))


def _layers(levels: Floats) -> list[Array]:
    """The rows of each level if there are few levels, and otherwise of each layer."""
    layer = np.searchsorted(layer_edges(levels), levels, side="right")
    return [np.flatnonzero(layer == number) for number in np.unique(layer)]


def _stages(rows: dict[str, Array]) -> tuple[tuple[str, str, str], ...]:
    """Some runs keep the forecast of the observations, but not the analysis."""
    return _STAGES[: 1 + bool(np.isfinite(rows["analysis_mean"]).any())]


def _some(chosen: Array) -> Array:
    rows = np.flatnonzero(chosen)
    return np.random.default_rng(0).permutation(rows)[:_DOTS]


def _which(departures: Departures) -> str:
    many = f" The {_TYPES} commonest types are drawn." * bool(departures.commonest(99)[_TYPES:])
    return many + " From a random sample." * (not departures.is_whole)
