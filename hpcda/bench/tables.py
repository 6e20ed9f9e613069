"""Benchmark results as Markdown tables and as a plot."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

Rows = Sequence[Mapping[str, Any]]

_HEADINGS = {
    "microseconds_per_column": "microseconds per site",
    "times_pdaf": "times PDAF (estimated)",
}


def markdown(rows: Rows) -> str:
    """The rows as a table whose columns line up in a terminal too."""
    cells = [[_HEADINGS.get(key, key.replace("_", " ")) for key in rows[0]]]
    cells += [[_cell(value) for value in row.values()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(map(str.ljust, line, widths)) for line in cells)
    return "\n".join(f"| {line} |" for line in lines)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"


def plot(results: Mapping[str, Rows], path: Path) -> None:
    """Speed beside PDAF's, the cost of files, and parallel efficiency."""
    from matplotlib.figure import Figure

    panels = [name for name in ("analyses", "files", "scaling") if name in results]
    figure = Figure(figsize=(5.5 * len(panels), 4), layout="constrained")
    for name, axes in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        {"analyses": _speed, "files": _files, "scaling": _efficiency}[name](axes, results[name])
        axes.legend(frameon=False)
    figure.savefig(path, dpi=130)


def _speed(axes: Any, rows: Rows) -> None:
    workloads, methods = (list(dict.fromkeys(r[k] for r in rows)) for k in ("workload", "method"))
    width = 0.8 / len(methods)
    for number, method in enumerate(methods):
        places = [i + (number + 0.5) * width - 0.4 for i in range(len(workloads))]
        heights = [row["times_pdaf"] for row in rows if row["method"] == method]
        axes.bar_label(axes.bar(places, heights, width, label=method), fmt="%.0f", fontsize=8)
    axes.set_xticks(range(len(workloads)), workloads)
    axes.set(title="Analysis on one core", ylabel="times PDAF's estimated speed")


def _files(axes: Any, rows: Rows) -> None:
    names, copies = ([row[key] for row in rows] for key in ("files", "copies_outside_analysis"))
    axes.bar_label(axes.bar(names, copies, label="outside the analysis"), fmt="%.1f", fontsize=8)
    axes.set(title="hpcda analyse on files", ylabel="times a plain read-and-write")


def _efficiency(axes: Any, rows: Rows) -> None:
    for pair in dict.fromkeys((row["series"], row["phase"]) for row in rows):
        line = [(r["ranks"], r["efficiency"]) for r in rows if (r["series"], r["phase"]) == pair]
        axes.plot(*zip(*line, strict=True), "o-", label=", ".join(pair))
    ranks = sorted({row["ranks"] for row in rows})
    axes.set_xscale("log", base=2)
    axes.set_xticks(ranks, map(str, ranks))
    axes.set(title="Scaling", xlabel="ranks", ylabel="parallel efficiency", ylim=(0, None))
