"""Cycle forecast and analysis: a twin experiment, or real observations."""

import argparse

from hpcda.cli.common import Job, add_options, headline
from hpcda.cli.progress import Progress
from hpcda.experiment.run import Run
from hpcda.parallel.world import World

add_arguments = add_options


def execute_on(world: World, arguments: argparse.Namespace) -> None:
    job = Job(world, arguments, "run")
    run = Run(world, job.config)
    with Progress("cycle", job.speaks) as progress:
        summary = job.produce(run.inputs, lambda results: run.run(results, progress))
    lines = [headline(summary)]
    if "resumed_from" in summary:
        lines.insert(0, f"Resumed from the checkpoint of cycle {summary['resumed_from']:,}.")
    for stage in ("forecast", "analysis", "smoother", "flux"):
        figures = {"error": summary.get(f"rmse_{stage}"), "spread": summary.get(f"spread_{stage}")}
        known = [f"{name} {value:.4g}" for name, value in figures.items() if value is not None]
        if known:
            lines.append(f"  {stage:9}{', '.join(known)}")
    job.close_with(summary, *lines)
