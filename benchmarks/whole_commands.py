"""Whole commands: start-up, and growth with the problem's size."""

import dataclasses
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from hpcda.bench.tables import markdown
from hpcda.bench.workloads import WORKLOADS
from hpcda.examples import examples

W1 = WORKLOADS["W1"]


def run(command, case, *changes, ranks=1, repeats=1):
    """The wall time and the summary of the quickest of some runs."""
    output, runs = case.parent / "output", []
    words = [sys.executable, "-m", "hpcda", command, case, "--output", output, "--overwrite"]
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run([*launcher, *words, "--quiet", *(f"--set={c}" for c in changes)], check=True)
        runs.append(
            (time.perf_counter() - start, json.loads((output / "summary.json").read_text()))
        )
    return min(runs, key=lambda pair: pair[0])


def start_up(folder):
    wall, summary = run("analyse", W1.write(folder), repeats=3)
    yield {
        "command": "analyse W1, less its analysis",
        "seconds": wall - summary["seconds"]["analysis"],
    }
    for name in ("lorenz96", "lorenz96-mixture"):
        (folder / "twin.toml").write_text(examples()[name])
        yield {"command": f"run {name}", "seconds": run("run", folder / "twin.toml", repeats=3)[0]}


def growth(folder):
    base = None
    for change, times, workload, changes in (
        ("W1", 1, W1, []),
        ("columns", (808 / 256) ** 2, dataclasses.replace(W1, side=808), []),
        ("observations", 16, dataclasses.replace(W1, spacing=1), []),
        ("subdomains", 1, W1, ["subdomains.size=1"]),
    ):
        seconds = run("analyse", workload.write(folder), *changes, repeats=2)[1]["seconds"]
        base = base or seconds["analysis"]
        factor = 256 if change == "subdomains" else times
        cost = seconds["analysis"] / base
        yield {"more": change, "times": float(factor), "cost": cost, "cost_of_each": cost / factor}


if __name__ == "__main__":
    for part in (start_up, growth):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            with tempfile.TemporaryDirectory() as scratch:
                print(markdown(list(part(Path(scratch)))), end="\n\n", flush=True)
