"""The section on each type's impact on the next forecast."""

from collections.abc import Iterator

import numpy as np

from hpcda.report.content import Block, Heading, Plot, Table
from hpcda.report.drawing import ANALYSIS, PRIOR, label, panels
from hpcda.report.folder import History, mean

_TYPES = 30


def impact(history: History) -> Iterator[Block]:
    if not history.known("type_impact"):
        return
    scored = history.scored & np.isfinite(history["type_impact"]).any(axis=0)
    values, counts = (history[name][:, scored] for name in ("type_impact", "type_count"))
    totals, each = mean(values, axis=1), mean(counts, axis=1)
    order = [n for n in np.argsort(totals, kind="stable") if each[n] > 0]
    if not order:
        return
    yield Heading("Impact on the next forecast")
    names, shown = history.names["type"], sorted(order, key=lambda n: -abs(totals[n]))[:_TYPES]
    shown = [n for n in order if n in shown]
    figure, grid = panels(2, 2, 1.5 + 0.3 * len(shown))
    titles = {"Of each type": totals[shown], "Of one observation": totals[shown] / each[shown]}
    for axes, (title, widths) in zip(grid, titles.items(), strict=True):
        axes.barh(range(len(shown)), widths, color=[ANALYSIS if w < 0 else PRIOR for w in widths])
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set(title=title, xlabel="change in (forecast error / observation error)²", yticks=[])
        axes.locator_params(axis="x", nbins=4)
        axes.invert_yaxis()
    grid[0].set_yticks(range(len(shown)), [label(names[n], length=32) for n in shown])
    yield Plot(
        "impact",
        figure,
        "What assimilating each type did to the next forecast, as the ensemble estimates it at "
        "the next window's observations. A negative value is a benefit.",
    )
    yield Table(
        f"Means over {scored.sum():,} analyses.",
        ["type", "observations", "impact", "analyses that it helped"],
        [[names[n], each[n], totals[n], int((values[n] < 0).sum())] for n in order],
    )
