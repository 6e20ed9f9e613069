"""Validate settings and inputs, and show the subdomains, the observations and the memory."""

import argparse
from collections.abc import Iterator, Mapping
from typing import Any

from hpcda.cli.common import Job, add_options, plural
from hpcda.config.document import Config
from hpcda.experiment.offline import Offline
from hpcda.experiment.perturb import Perturb
from hpcda.experiment.run import Run
from hpcda.experiment.tuning.search import Search
from hpcda.parallel.world import World

add_arguments = add_options

_SUBJECTS: dict[str, Any] = {"analyse": Offline, "perturb": Perturb, "run": Run}


def execute_on(world: World, arguments: argparse.Namespace) -> None:
    job = Job(world, arguments, "check")
    facts = _facts(world, job.config)
    if job.speaks:
        verdict = f"{arguments.config} is ready to run on {plural(world.size, 'rank')}."
        print(*_lines(facts, ""), verdict, sep="\n")


def _facts(world: World, config: Config) -> dict[str, Any]:
    if config.has("tune"):
        return Search(world, config).check()
    cycles = any(map(config.has, ("model", "twin", "cycling")))
    command = "perturb" if config.has("perturb") else "run" if cycles else "analyse"
    subject = _SUBJECTS[command](world, config)
    config.finish(command)
    return subject.check()


def _lines(facts: Mapping[str, Any], indent: str) -> Iterator[str]:
    for key, value in facts.items():
        label = key if indent else key.replace("_mb", " (MB)").replace("_", " ")
        if isinstance(value, Mapping):
            if value:
                yield f"{indent}{label}:"
                yield from _lines(value, indent + "  ")
        else:
            yield f"{indent}{label}: {value}"
