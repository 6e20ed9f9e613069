"""Search for the settings that give the smallest error, and write them to best.toml."""

import argparse
import sys
from typing import Any

from hpcda.cli.common import Job, add_options, plural
from hpcda.cli.progress import Progress
from hpcda.errors import lacks_plots, log
from hpcda.io.output import writing
from hpcda.io.results.folder import Results
from hpcda.parallel.world import World
from hpcda.tuning.search import Search, Watcher, describe

add_arguments = add_options


class _Shown(Watcher):
    def runs(self) -> Progress:
        return Progress("run", True)

    def generation(self, row: dict[str, Any]) -> None:
        values = {key: value for key, value in row.items() if "." in key}
        print(
            f"generation {row['generation']}: best {row['best']:.4g} at {describe(values)}; "
            f"{plural(row['candidates'], 'candidate')} so far",
            file=sys.stderr,
            flush=True,
        )


def execute_on(world: World, arguments: argparse.Namespace) -> None:
    job = Job(world, arguments, "tune")
    search = Search(world, job.config)
    job.config = search.config

    def work(results: Results) -> dict[str, Any]:
        summary = search.run(results, _Shown() if job.speaks else Watcher())
        world.on_root(lambda: _plot(results))
        return summary

    summary = job.produce(search, work)
    fresh, score = summary["fresh"], summary["score"]
    ending = f", converged in generation {summary['generations']}" if summary["converged"] else ""
    finalists = summary["playoff"]["finalists"]
    played = f", after a play-off of {finalists}" if finalists else ""
    job.close_with(
        summary,
        f"{summary['method']}: {plural(summary['candidates'], 'candidate')}, "
        f"{plural(summary['runs'], 'run')} ({summary['diverged']:,} diverged){ending}.",
        f"  best     {describe(summary['best'])}{played}",
        f"  search   {score} {summary['fitness']:.4g}, "
        f"the mean of {plural(len(summary['seeds']), 'seed')}",
        f"  fresh    {score} {fresh['mean']:.4g}, "
        f"the mean of {plural(len(fresh['seeds']), 'other seed')}; median {fresh['median']:.4g}",
    )


def _plot(results: Results) -> None:
    if problem := lacks_plots():
        log.warning("convergence.png is left out: it %s", problem)
        return
    from hpcda.report.tuning import write_convergence

    with writing(path := results.path("convergence.png")):
        write_convergence(path.parent, path)
