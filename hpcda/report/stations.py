"""Series at the places that were observed most often."""

from collections.abc import Iterator
from pathlib import PurePath

import numpy as np

from hpcda.observations.table import ASSIMILATED
from hpcda.report import drawing
from hpcda.report.content import Block, Plot
from hpcda.report.dates import date_axis
from hpcda.report.departures import Departures
from hpcda.report.drawing import ANALYSIS, PRIOR, label, panels, series

_STATIONS, _FEWEST_TIMES, _DAY = 6, 4, 86_400


def stations(departures: Departures) -> Iterator[Block]:
    """A station is one type at one place, to a hundredth of a unit, and level."""
    sample = departures.sample
    y, x = ("latitude", "longitude") if departures.spherical else ("y", "x")
    rows = np.flatnonzero(np.isin(sample["status"], ASSIMILATED) & np.isfinite(sample["time"]))
    if not rows.size:
        return
    keys = np.stack([sample[name][rows] for name in ("type", y, x, "level")], axis=1)
    places, station, counts = np.unique(
        np.nan_to_num(keys).round(2), axis=0, return_inverse=True, return_counts=True
    )
    order, turn = np.argsort(-counts, kind="stable"), np.zeros(len(counts), np.int64)
    for kind in np.unique(places[:, 0]):  # the busiest of each type, before any type's second
        turn[places[order, 0] == kind] = np.arange((places[:, 0] == kind).sum())
    order = order[np.argsort(turn, kind="stable")][:50]
    busiest = [(n, rows[station.ravel() == n]) for n in order]
    chosen = [(n, own) for n, own in busiest if len(set(sample["time"][own])) >= _FEWEST_TIMES]
    if not (chosen := chosen[:_STATIONS]):
        return
    kinds = {kind.number: kind for kind in departures.kinds}
    start = sample["time"][rows].min() // _DAY * _DAY
    figure, grid = panels(len(chosen), 2, 2.9)
    for axes, (number, own) in zip(grid, chosen, strict=True):
        own = own[np.argsort(sample["time"][own], kind="stable")]
        days, (kind, north, east, height) = (sample["time"][own] - start) / _DAY, places[number]
        every = slice(None, None, -(-len(own) // 2000))
        axes.plot(days[every], sample["value"][own][every], "k.", markersize=3, label="observed")
        series(axes, days, sample["prior_mean"][own], "prior", color=PRIOR)
        if np.isfinite(sample["analysis_mean"][own]).any():
            series(axes, days, sample["analysis_mean"][own], "analysis", color=ANALYSIS)
        files = [departures.files[int(file)] for file in np.unique(sample["file"][own])]
        name = label(kinds[int(kind)].name if files[1:] else PurePath(files[0]).stem, length=40)
        level = f", level {height:g}" if np.isfinite(sample["level"][own[0]]) else ""
        axes.set_title(f"{name}\nat {y[:3]} {north:g}, {x[:3]} {east:g}{level}")
        date_axis(axes, start, _DAY, departures.calendar)
        axes.set_ylabel(label(kinds[int(kind)].variable or "value", kinds[int(kind)].units, 20))
    drawing.legend(figure)
    some = " From a random sample." * (not departures.is_whole)
    caption = f"{len(chosen)} of {len(places):,} places: each type's most often observed.{some}"
    yield Plot("stations", figure, caption)
