"""Cycle forecast and analysis: a twin experiment, or real observations."""

import argparse
import math
from collections.abc import Mapping
from typing import Any

from hpcda.cli.common import Job, add_options, headline
from hpcda.cli.progress import Progress
from hpcda.commands.run import Run
from hpcda.observations.statistics import format_types
from hpcda.parallel.world import World

add_arguments = add_options


def execute_on(world: World, arguments: argparse.Namespace) -> None:
    job = Job(world, arguments, "run")
    run = Run(world, job.config)
    with Progress("cycle", job.speaks) as progress:
        summary = job.produce(run, lambda results: run.run(results, progress))
    lines = [headline(summary)]
    if "resumed_from" in summary:
        lines.insert(0, f"Resumed from the checkpoint of cycle {summary['resumed_from']:,}.")
    # One state's spread is only rounding, unless an exact inversion has given it.
    single = run.experiment.choice.is_single and "unknowns" not in summary
    variables = summary.get("variables", {})
    apart = len(variables) > 1  # their units may differ, so nothing is pooled
    for name, own in variables.items() if apart else ():
        words = {"rmse": "error"} | ({} if single else {"spread": "spread"})
        keys = {f"{s} {w}": f"{k}_{s}" for s in ("forecast", "analysis") for k, w in words.items()}
        lines += [f"{line} {own['units']}".rstrip() for line in _line(name, own, keys)]
    for stage in () if apart else ("forecast", "analysis", "smoother", "flux"):
        spread = {} if single else {"spread": f"spread_{stage}"}
        lines += _line(stage, summary, {"error": f"rmse_{stage}", **spread})
    if "rmse_analysis" not in summary:
        misfits = {"forecast": "innovation_rms", "analysis": "residual_rms"}
        if len({each["variable"] for each in summary.get("types", ()) if each["used"]}) < 2:
            lines += _line("misfit", summary, {**misfits, "withheld": "rmse_withheld"})
        lines += [] if single else _line("", summary, {"chi-square": "chi_square"})
    lines += _line("at lag", summary, {"error": "rmse_flux_at_lag", "spread": "spread_flux_at_lag"})
    freedom = {"degrees of freedom": "degrees_of_freedom", "for fluxes": "degrees_of_freedom_flux"}
    lines += _line("signal", summary, freedom)
    for name, estimate in summary.get("parameters", {}).items():
        lines += _line(name, estimate, {"mean": "mean", "spread": "spread"})
    if "rmse_analysis" not in summary and "types" in summary:
        lines.append(format_types(summary["types"]))
    impacts = [each for each in summary.get("impact", ()) if not math.isnan(each["impact"])]
    lines += [f"  impact   {each['impact']:+.3g} of {each['type']}" for each in impacts]
    job.close_with(summary, *lines)


def _line(title: str, figures: Mapping[str, Any], keys: Mapping[str, str]) -> list[str]:
    """Those of ``keys`` that are known, each after its word; no line if none is."""
    values = {word: figures.get(key, math.nan) for word, key in keys.items()}
    known = [f"{word} {value:.4g}" for word, value in values.items() if not math.isnan(value)]
    return [f"  {title:8} {', '.join(known)}"] if known else []
