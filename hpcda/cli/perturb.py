"""Make a first ensemble from one model file."""

import argparse

from hpcda.cli.common import Job, add_options, plural
from hpcda.commands.perturb import Perturb
from hpcda.parallel.world import World

add_arguments = add_options


def execute_on(world: World, arguments: argparse.Namespace) -> None:
    job = Job(world, arguments, "perturb")
    perturb = Perturb(world, job.config)
    summary = job.produce(perturb, perturb.run)
    members, names = plural(summary["members"], "member"), ", ".join(summary["variables"])
    job.close_with(summary, f"{members} with noise in {names}: {job.folder}/members/member_*.nc")
