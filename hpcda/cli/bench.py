"""Measure the kernels and the files on one core, and the scaling on 1, 2, 4, ... ranks."""

import argparse
import json
import platform
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hpcda._kernels import dispatch
from hpcda.bench import files, kernels, scaling, tables
from hpcda.errors import lacks_plots, log
from hpcda.io.output import writing
from hpcda.io.results.folder import Results
from hpcda.parallel import launch
from hpcda.parallel.world import World

_TITLES = {
    "analyses": "Analysis on one core; PDAF is not run, but estimated from the yardstick",
    "forecast": "Advection step on one core",
    "files": "hpcda analyse on files, beside a plain read-and-write of them",
    "scaling": "Scaling; counts are the busiest rank's, for one call",
    "projection": f"Projected, not measured: {scaling.LATENCY * 1e6:g} µs a message and "
    f"{scaling.BANDWIDTH / 1e9:g} GB/s a rank",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "part", nargs="?", choices=["kernels", "files", "scaling"], help="default: all"
    )
    parser.add_argument("--output", type=Path, default=Path("bench"), metavar="DIR")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    parser.add_argument("--quick", action="store_true", help="tiny grids, to try a job script")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def execute_on(world: World, arguments: argparse.Namespace) -> None:
    speaks, quick = world.is_root and not arguments.quiet, arguments.quick
    found: dict[str, list[dict[str, Any]]] = {}

    def gather(name: str, rows: Iterable[dict[str, Any]]) -> None:
        for row in rows:
            found.setdefault(name, []).append(row)
            if speaks:
                names = (value for value in row.values() if isinstance(value, str | int))
                print("measured", name, *names, file=sys.stderr, flush=True)

    with Results(world, arguments.output, overwrite=arguments.overwrite) as results:
        with world.together():
            try:
                if arguments.part in (None, "kernels") and world.is_root:
                    gather("analyses", kernels.analyses(world, quick))
                    gather("forecast", kernels.forecast(world, quick))
                if arguments.part in (None, "files") and world.is_root:
                    gather("files", files.measure(quick))
            finally:
                world.rest()
        if arguments.part in (None, "scaling"):
            gather("scaling", scaling.measure(world, quick))
            if world.is_root and world.size > 1:
                found["projection"] = list(scaling.project(found["scaling"]))
        text = world.on_root(lambda: _write(results, found, quick))
        results.publish(
            {"command": "bench", "ranks": world.size}, "# hpcda bench has no settings.\n"
        )
    if speaks:
        print(f"{text}\nResults are in {arguments.output}.")


def _write(results: Results, found: dict[str, list[dict[str, Any]]], quick: bool) -> str:
    machine = {
        "platform": platform.platform(),
        "instruction_set": dispatch.NAMES[dispatch.chosen()],
        "mpi": launch.library(),
    }
    text = "".join(f"## {_TITLES[name]}\n\n{tables.markdown(found[name])}\n\n" for name in found)
    with writing(results.folder / "bench.json"):
        record = {"format_version": 1, "quick": quick, "pdaf": "estimated", **machine, **found}
        results.path("bench.json").write_text(json.dumps(record, indent=2) + "\n")
        results.path("bench.md").write_text(text, encoding="utf-8")
        if problem := lacks_plots():
            log.warning("bench.png is left out: it %s", problem)
        else:
            tables.plot(found, results.path("bench.png"))
    return text.rstrip() + "\n"
