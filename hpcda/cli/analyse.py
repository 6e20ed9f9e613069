"""Analyse any model's ensemble files once."""

import argparse

from hpcda.cli.common import Job, add_options, headline
from hpcda.commands.analyse import SingleAnalysis
from hpcda.observations.statistics import format_types
from hpcda.parallel.world import World

add_arguments = add_options


def execute_on(world: World, arguments: argparse.Namespace) -> None:
    job = Job(world, arguments, "analyse")
    analysis = SingleAnalysis(world, job.config)
    summary = job.produce(analysis, analysis.run)
    job.close_with(summary, headline(summary), format_types(summary["types"]))
