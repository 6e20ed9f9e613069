"""The verdict and the sections on an inversion: fluxes.nc, and the regional totals."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.io.attributes import text
from hpcda.report import drawing
from hpcda.report.content import Block, Finding, Grade, Heading, Plot, Table, show
from hpcda.report.cycling import time_axis
from hpcda.report.drawing import ANALYSIS, PRIOR, TRUTH, label, panels, series
from hpcda.report.fields import Slices
from hpcda.report.folder import Folder, mean, numbers
from hpcda.report.judge_run import judge_spread
from hpcda.report.maps import Canvas, Panel

_CATEGORIES, _REGIONS = 6, 12
_STAGES = {"prior": PRIOR, "posterior": ANALYSIS}


def judge_fluxes(folder: Folder) -> Iterator[Finding]:
    error, spread = (folder.summary.get(f"{name}_flux") for name in ("rmse", "spread"))
    if error is not None and spread is not None:
        more, less = (f"{way} the fluxes' prior error or drift" for way in ("raise", "lower"))
        yield judge_spread("flux", spread, error, more, less)
    with folder.open("fluxes.nc") as dataset:
        slices = Slices(dataset, dataset["posterior_flux"], {})
        each = [_means(slices, n) for n in range(len(dataset.dimensions["category"]))]
    size = {
        name: np.sqrt(sum(mean(means[name]) for means in each)) for name in each[0] if "²" in name
    }
    if "prior_error²" in size:
        before, after = size["prior_error²"], size["posterior_error²"]
        grade = Grade.GOOD if after < before else Grade.NOTE
        yield Finding(
            Grade.CAUTION if after > 1.02 * before else grade,
            f"The inversion {'lowers' if after < before else 'does not lower'} the fluxes' RMS "
            f"error: {show(before)} in the prior, {show(after)} in the posterior.",
        )
    with np.errstate(all="ignore"):
        left = size["posterior_spread²"] / size["prior_spread²"]
    if left > 1.01:
        yield Finding(
            Grade.NOTE,
            f"The spread of the cells' fluxes grew by {left - 1:.0%}. Inflation does that, and so "
            "does a flux that is kept positive and has grown, since its spread grows with it.",
        )
    elif left > 0.99:
        yield Finding(
            Grade.NOTE,
            "The fluxes' spread fell by less than 1% overall: most of the map is still the prior.",
        )


def fluxes(folder: Folder) -> Iterator[Block]:
    yield Heading("Fluxes")
    with folder.open("fluxes.nc") as dataset:
        slices = Slices(dataset, dataset["posterior_flux"], {})
        canvas, units = Canvas(slices), text(dataset["posterior_flux"], "units")
        for number, name in enumerate(dataset["category_name"][:_CATEGORIES]):
            figure, notes = canvas.draw(_panels(_means(slices, number), units))
            figure.suptitle(label(name), fontweight="bold")
            yield Plot(
                f"flux {name}",
                figure,
                "Means over all windows. The uncertainty reduction is 1 − posterior spread / prior "
                f"spread, each the RMS over the windows.{notes}",
            )
        yield from _error(folder, units)
        if "region_name" in dataset.variables:
            yield Heading("Regional totals")
            yield from _totals(folder)
            yield _total_series(dataset)


def _means(slices: Slices, category: int) -> dict[str, Floats]:
    """Maps of means over the windows; a name with ² is a mean square."""
    sums: dict[str, Any] = {}
    windows = len(slices.dataset.dimensions["window"])
    for window in range(windows):
        at = {"window": window, "category": category}
        terms = {stage: slices.read(f"{stage}_flux", at) for stage in _STAGES}
        terms |= {f"{s}_spread²": slices.read(f"{s}_spread", at) ** 2 for s in _STAGES}
        if "true_flux" in slices.dataset.variables:
            terms["truth"] = slices.read("true_flux", at)
            terms |= {f"{s}_error²": (terms[s] - terms["truth"]) ** 2 for s in _STAGES}
        sums = {name: sums.get(name, 0.0) + values / windows for name, values in terms.items()}
    return sums


def _panels(means: dict[str, Floats], units: str) -> list[Panel]:
    prior, posterior = means["prior"], means["posterior"]
    # An inversion of emissions leaves a few cells just under zero; sinks go well under it.
    sinks = -np.nanmin([prior, posterior]) > 0.2 * np.nanmax([prior, posterior])
    kind: Any = "signed" if sinks else "size"
    with np.errstate(all="ignore"):
        reduction = 100 * (1 - np.sqrt(means["posterior_spread²"] / means["prior_spread²"]))
    shown = [
        Panel("Prior", prior, kind, units, "Flux"),
        Panel("Posterior", posterior, kind, units, "Flux"),
        Panel("Posterior − prior", posterior - prior, "signed", units, "Change"),
    ]
    if np.isfinite(reduction).any():
        grew = np.nanpercentile(numbers(reduction), 1) < -5
        kinds: Any = "signed" if grew else "share"
        shown.append(Panel("Uncertainty reduction", numbers(reduction), kinds, "%", within=100))
    if "truth" in means:
        shown.append(Panel("Truth − prior", means["truth"] - prior, "signed", units, "Change"))
        shown.append(Panel("Truth", means["truth"], kind, units, "Flux"))
    return shown


def _error(folder: Folder, units: str) -> Iterator[Block]:
    history = folder.history
    if history is None or not history.known("rmse_flux"):
        return
    figure, (axes,) = panels(1, height=3)
    for name, words, line in (("rmse_flux", "error", "-"), ("spread_flux", "spread", "--")):
        if history.known(name):
            series(axes, history["cycle"], history[name], words, color=ANALYSIS, linestyle=line)
    drawing.sizes(axes, [line.get_ydata() for line in axes.lines])
    axes.set_ylabel(label("RMS over the grid", units))
    time_axis(axes, history)
    drawing.legend(figure)
    yield Plot("flux error", figure, "The error and the spread of the fluxes in each cycle.")


def _totals(folder: Folder) -> Iterator[Block]:
    totals = folder.summary.get("totals") or {}
    keys = ["prior", "prior_spread", "posterior", "posterior_spread", "uncertainty_reduction"]
    keys += ["truth"] * any("truth" in region for region in totals.values())
    yield Table(
        "Tg a year, as means over the run; totals.csv also has each category.",
        ["region", *(key.replace("_", " ") for key in keys)],
        [[name, *(region.get(key) for key in keys)] for name, region in totals.items()],
    )


def _total_series(dataset: Any) -> Plot:
    names = dataset["region_name"][:_REGIONS]
    figure, grid = panels(len(names), 2 if len(names) <= 6 else 3, 2.7)
    for number, (axes, name) in enumerate(zip(grid, names, strict=True)):
        for shift, (stage, colour) in zip((-0.08, 0.08), _STAGES.items(), strict=True):
            total, spread = (
                numbers(dataset[f"{stage}_total{s}"][:, number]) for s in ("", "_spread")
            )
            windows = np.arange(1, len(total) + 1)
            if len(total) <= 12:
                axes.errorbar(windows + shift, total, spread, fmt="o-", color=colour, label=stage)
            else:
                axes.plot(windows, total, color=colour, label=stage)
                axes.fill_between(windows, total - spread, total + spread, color=colour, alpha=0.2)
        if "true_total" in dataset.variables:
            truth = numbers(dataset["true_total"][:, number])
            axes.plot(windows, truth, ".--", color=TRUTH, label="truth")
        axes.set(title=label(name), xlabel="window")
        axes.set_ylabel(label("total", text(dataset["posterior_total"], "units")))
        drawing.whole_numbers(axes.xaxis)
    drawing.legend(figure)
    more = f" The first {_REGIONS} regions are drawn." * (len(dataset["region_name"]) > _REGIONS)
    return Plot("regional totals", figure, f"Totals in each window, ± one spread.{more}")
