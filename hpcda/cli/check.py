"""Validate settings and inputs, and show the subdomains, the observations and the memory."""

import argparse
from collections.abc import Iterator, Mapping
from typing import Any

from hpcda.cli.common import Job, add_options, plural
from hpcda.commands.choose import command_of, prepare
from hpcda.parallel.world import World
from hpcda.tuning.search import Search

add_arguments = add_options


def execute_on(world: World, arguments: argparse.Namespace) -> None:
    job = Job(world, arguments, "check")
    command = command_of(job.config)
    subject = (
        Search(world, job.config) if command == "tune" else prepare(world, job.config, command)
    )
    subject.config.finish(command)
    facts = subject.check()
    if job.speaks:
        verdict = f"{arguments.config} is ready to run on {plural(world.size, 'rank')}."
        print(*_lines(facts, ""), verdict, sep="\n")


def _lines(facts: Mapping[str, Any], indent: str) -> Iterator[str]:
    for key, value in facts.items():
        label = key if indent else key.replace("_mb", " (MB)").replace("_", " ")
        if isinstance(value, Mapping):
            if value:
                yield f"{indent}{label}:"
                yield from _lines(value, indent + "  ")
        else:
            yield f"{indent}{label}: {value}"
