"""The mixture's jumps at the borders of subdomains on the 2-D tracer, with and without blending."""

import argparse

import numpy as np
from common import example, row

from hpcda.commands.run import choose_experiment
from hpcda.experiment.cycling import Cycling
from hpcda.parallel.launch import start

SIZE = 16


def squares(values: np.ndarray) -> np.ndarray:
    """The anomalies' mean square difference between neighbours: across borders, and inside.

    The ensemble mean is taken out, since its own gradients would hide the jumps.
    """
    values, totals = values - values.mean(axis=-1, keepdims=True), np.zeros(2)
    for axis in (0, 1):
        steps = np.square(values - np.roll(values, 1, axis)).swapaxes(0, axis)
        border = np.arange(len(steps)) % SIZE == 0
        totals += steps[border].mean(), steps[~border].mean()
    return totals


def measure(world, changes: dict) -> tuple[float, float]:
    """The largest ratio of any analysis, and the analysis error."""
    experiment = choose_experiment(
        world, example("tracer", {"inflation.multiplicative": 1.02, **changes})
    )
    experiment.start()
    cycling, found = Cycling(experiment), []
    cycling.run([lambda _: found.append(squares(experiment.slabs[0].values))])
    ratio = max(np.sqrt(across / inside) for across, inside in found)
    return ratio, cycling.scores.summary()["rmse_analysis"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    seeds, world = range(1, parser.parse_args().seeds + 1), start().alone()
    row(world, ["Method", "`seam_width`", "Across / inside", "Analysis error"], head=True)
    for method, width in (
        ("pi", None),
        ("mixture", 0),
        ("mixture", 2),
        ("mixture", 4),
        ("mixture", 8),
    ):
        changes = {"analysis.method": method, "analysis.seam_width": width}
        ratios, errors = np.transpose([measure(world, changes | {"seed": s}) for s in seeds])
        shown = "" if width is None else width
        row(world, [method, shown, f"{ratios.max():.2f}", f"{errors.mean():.4f}"])
