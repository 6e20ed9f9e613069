"""The sections that every page has: the decomposition, what each rank spent, and the settings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection

from hpcda.report import drawing
from hpcda.report.content import Block, Heading, Listing, Plot, Table
from hpcda.report.drawing import COLOURS, GREY, panels
from hpcda.report.folder import Folder

_PHASES = ("read", "forecast", "analysis", "write")
_LABELLED = 32


def costs(folder: Folder) -> Iterator[Block]:
    ranks = folder.summary.get("by_rank")
    if not ranks:
        return
    yield Heading("Time, memory and ranks")
    boxes = {n: rank["box"] for n, rank in enumerate(ranks) if rank.get("box")}
    boxes = {n: box for n, box in boxes.items() if box[1] > box[0] and box[3] > box[2]}
    figure, grid = panels(2 + bool(boxes), 3, 3.4)
    caption = "Communication, waiting included, is part of the phases. Other is mostly start-up."
    if boxes:
        _boxes(grid.pop(0), boxes, folder.settings.get("subdomains.size"))
        idle = f" Ranks without one: {len(ranks) - len(boxes)}." * (len(boxes) < len(ranks))
        caption = f"Each rank owns a box of whole subdomains.{idle} {caption}"
    _seconds(grid[0], ranks)
    _bars(grid[1], np.zeros(len(ranks)), [rank["peak_memory_mb"] for rank in ranks], color=GREY)
    grid[1].set(title="Peak memory", ylabel="MB")
    drawing.legend(figure)
    yield Plot("ranks", figure, caption)
    amounts = {f"{name} (s)": [r["seconds"][name] for r in ranks] for name in ranks[0]["seconds"]}
    amounts["peak memory (MB)"] = [rank["peak_memory_mb"] for rank in ranks]
    amounts["messages sent"] = [rank["messages"] for rank in ranks]
    amounts["data sent (MB)"] = [rank["bytes_sent"] / 2**20 for rank in ranks]
    yield Table(
        "Over the ranks; summary.json has each one.",
        ["", "least", "mean", "most", "on rank"],
        [
            [name, min(values), float(np.mean(values)), max(values), int(np.argmax(values))]
            for name, values in amounts.items()
            if any(values)
        ],
    )


def settings(folder: Folder) -> Iterator[Block]:
    if folder.settings:
        yield Heading("Settings")
        yield Listing("config.toml, with every default filled in", folder.read("config.toml"))


def _boxes(axes: Any, boxes: dict[int, list[int]], size: Any) -> None:
    corners = [[(x0, y0), (x1, y0), (x1, y1), (x0, y1)] for y0, y1, x0, x1 in boxes.values()]
    fills = [COLOURS[rank % 6] + "55" for rank in boxes]
    width = 1.2 if len(boxes) <= _LABELLED else 0.3
    axes.add_collection(PolyCollection(corners, facecolors=fills, edgecolors="k", linewidths=width))
    _, height, _, length = np.max(list(boxes.values()), axis=0)
    if size:
        for rule, extent, step in (
            (axes.axhline, height, size[0]),
            (axes.axvline, length, size[-1]),
        ):
            for edge in range(step, extent if extent <= 40 * step else 0, step):
                rule(edge, color=GREY, linewidth=0.4, zorder=0)
    for rank, (y0, y1, x0, x1) in boxes.items() if len(boxes) <= _LABELLED else ():
        axes.text((x0 + x1) / 2, (y0 + y1) / 2, str(rank), ha="center", va="center")
    axes.set(
        title="Decomposition", xlim=(0, length), ylim=(0, height), xlabel="grid points along x"
    )
    drawing.whole_numbers(axes.xaxis)
    if height > 1:
        axes.set_ylabel("grid points along y")
        drawing.whole_numbers(axes.yaxis)
    else:
        axes.set_yticks([])


def _seconds(axes: Any, ranks: list[dict[str, Any]]) -> None:
    def spent(phase: str) -> Any:
        return np.array([rank["seconds"].get(phase, 0.0) for rank in ranks])

    below = np.zeros(len(ranks))
    for phase, colour in zip(_PHASES, COLOURS[5:6] + COLOURS[1::-1] + COLOURS[2:3], strict=True):
        if spent(phase).any():
            _bars(axes, below, below + spent(phase), color=colour, label=phase)
            below = below + spent(phase)
    _bars(axes, below, np.maximum(spent("total"), below), color="#dddddd", label="other")
    if len(ranks) > 1:
        size = 5 if len(ranks) <= _LABELLED else 1.5
        axes.plot(spent("communication"), "kD", markersize=size, label="communication")
    axes.set(title="Time", ylabel="seconds")


def _bars(axes: Any, low: Any, high: Any, **look: Any) -> None:
    """One bar a rank; thousands of them are drawn as one shape."""
    if len(low) <= _LABELLED:
        axes.bar(np.arange(len(low)), np.subtract(high, low), 0.7, low, **look)
    else:
        axes.stairs(high, np.arange(len(low) + 1) - 0.5, baseline=low, fill=True, **look)
    axes.set(xlabel="rank", xlim=(-0.8, len(low) - 0.2))
    drawing.whole_numbers(axes.xaxis)
