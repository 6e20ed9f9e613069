"""What the commands that take a configuration share: options, the output folder, the summary."""

import argparse
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from hpcda.commands.choose import require_command
from hpcda.commands.costs import costs
from hpcda.commands.outputs import outputs_of
from hpcda.config.document import Config
from hpcda.errors import log
from hpcda.experiment.changes import fingerprints, protect_finished
from hpcda.io.results.folder import Results
from hpcda.parallel.world import World

#: Commands for which --resume can only repeat the whole of the work.
WITHOUT_CHECKPOINTS = ("analyse", "perturb")


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the TOML file of settings")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="SECTION.KEY=VALUE",
        help="change a setting, or remove it with an empty value; repeatable",
    )
    parser.add_argument(
        "--output", type=Path, metavar="DIR", help="default: CONFIG's stem, in the working folder"
    )
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--overwrite", action="store_true", help="replace earlier results")
    either.add_argument(
        "--resume", action="store_true", help="go on from the last checkpoint, if there is one"
    )
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


class Job(logging.Handler):
    """One command on one configuration. As a log handler, it keeps warnings for the summary."""

    def __init__(self, world: World, arguments: argparse.Namespace, command: str) -> None:
        super().__init__(logging.WARNING)
        self.world, self.arguments, self.command = world, arguments, command
        self.speaks = world.is_root and not arguments.quiet
        self.folder: Path = arguments.output or Path(arguments.config.stem)
        self._warnings: list[str] = []
        log.addHandler(self)
        self.config = Config.load(world, arguments.config, arguments.set)
        if command in ("analyse", "run"):
            require_command(self.config, command)

    def emit(self, record: logging.LogRecord) -> None:
        if len(self._warnings) < 100:
            self._warnings.append(record.getMessage())

    def results(self, inputs: Iterable[Path], outputs: Iterable[str], overwrite: bool) -> Results:
        """The output folder, not yet opened."""
        config, resume = self.config, self.arguments.resume
        return Results(
            self.world,
            self.folder,
            [config.path, *inputs],
            overwrite,
            resume,
            outputs,
            config.resolved_text(),
        )

    def produce(self, subject: Any, work: Callable[[Results], dict[str, Any]]) -> dict[str, Any]:
        """Refuse unread settings, let ``work`` fill the output folder, and publish it.

        ``subject`` is the command's own object, which knows its inputs.
        """
        world, arguments, config = self.world, self.arguments, self.config
        config.finish(self.command)
        inputs, outputs = subject.inputs, outputs_of(self.command, subject)
        with self.results(inputs, outputs, arguments.overwrite) as results:
            summary: dict[str, Any] = {"command": self.command}
            if self.command in WITHOUT_CHECKPOINTS:
                summary["inputs"] = fingerprints(world, inputs, quick=True)
            if arguments.resume and self.command != "run":  # a run makes its own, finer check
                protect_finished(config, results, summary.get("inputs"))
            summary |= work(results)
            summary.setdefault("pi_fallbacks", 0)
            summary |= {"warnings": self._warnings, **costs(world)}
            results.publish(summary, config.resolved_text())
        return summary

    def close_with(self, summary: dict[str, Any], *lines: str) -> None:
        """Print ``lines``, and where the results are."""
        if self.speaks:
            ranks, seconds = summary["ranks"], summary["seconds"]["total"]
            last = f"Results are in {self.folder} ({seconds:.1f} s on {plural(ranks, 'rank')})."
            print(*lines, last, sep="\n")


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def headline(summary: dict[str, Any]) -> str:
    """The method, the ensemble and the observations, in one line."""
    counts, radius = summary["observations"], summary.get("localization_radius")
    return (
        f"{summary['method']}: {plural(summary['members'], 'member')}, "
        f"{plural(summary['subdomains'], 'subdomain')}, "
        f"{counts['used']:,} of {plural(counts['read'], 'observation')} used."
    ) + (f" It chose a radius of {float(f'{radius:.3g}'):g}." if radius else "")
