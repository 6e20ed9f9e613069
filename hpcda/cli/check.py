"""Validate settings and inputs, and show the subdomains, the observations and the memory."""

import argparse
from collections.abc import Iterator, Mapping
from typing import Any

from hpcda.cli.common import WITHOUT_CHECKPOINTS, Job, add_options, plural
from hpcda.commands.choose import command_of, prepare
from hpcda.commands.outputs import outputs_of
from hpcda.experiment.changes import fingerprints, protect_finished, require_same_run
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
    job.config = subject.config
    note = _check_output(job, command, subject)
    facts = subject.check()
    if job.speaks:
        verdict = f"{arguments.config} is ready to run on {plural(world.size, 'rank')}."
        print(*_lines(facts, ""), *filter(None, [note]), verdict, sep="\n")


def _check_output(job: Job, command: str, subject: Any) -> str:
    """Refuse the output folder as the command would. Returns a note on it, or nothing.

    Earlier results in the default folder get only the note, since a configuration is often
    checked again after it has been run.
    """
    world, arguments = job.world, job.arguments
    overwrite = arguments.overwrite or arguments.output is None
    results = job.results(subject.inputs, outputs_of(command, subject), overwrite)
    world.on_root(results.inspect)
    if arguments.resume and command in WITHOUT_CHECKPOINTS:
        protect_finished(job.config, results, fingerprints(world, subject.inputs, quick=True))
    elif arguments.resume and command == "run":
        inputs = fingerprints(world, subject.inputs)
        require_same_run(job.config, results, inputs, lambda old: prepare(world, old, command))
    return "" if arguments.overwrite or arguments.resume else world.on_root(results.occupied)


def _lines(facts: Mapping[str, Any], indent: str) -> Iterator[str]:
    for key, value in facts.items():
        label = key if indent else key.replace("_mb", " (MB)").replace("_", " ")
        if isinstance(value, Mapping):
            if value:
                yield f"{indent}{label}:"
                yield from _lines(value, indent + "  ")
        else:
            yield f"{indent}{label}: {value}"
