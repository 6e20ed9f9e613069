"""3D-Var and 4D-Var on the 2-D tracer: the cost for each grid point as the grid grows."""

import argparse
import time

from common import example, row

from hpcda.commands.run import choose_experiment
from hpcda.experiment.cycling import Cycling
from hpcda.parallel.launch import start

#: Each method's sides of the square, and its window.
RUNS = {"3dvar": ((256, 512, 1024), 4), "4dvar": ((96, 192, 384), 12)}


def measure(world, method: str, side: int, steps: int) -> list[object]:
    """One cycle, with the covariance's set-up, in the example's wind and diffusion for a cell."""
    changes = {
        "analysis.method": method,
        "analysis.window": steps if method == "4dvar" else None,
        "model.shape": [side, side],
        "model.length": [side / 128] * 2,
        "twin.steps": steps,
    }
    experiment = choose_experiment(world, example("tracer-4dvar", changes))
    experiment.start()
    cycling, began = Cycling(experiment), time.perf_counter()
    cycling.run()
    seconds, summary = time.perf_counter() - began, cycling.scores.summary()
    iterations = round(summary["iterations"])
    each = 1e9 * seconds / (side**2 * iterations)
    sizes = f"{side**2:,}", f"{summary['observations']['used']:,}", iterations
    return [method, *sizes, f"{seconds:.2f}", f"{each:.0f}", f"{summary['rmse_analysis']:.3f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shrink", type=int, default=1, help="divide each side by this")
    shrink, world = parser.parse_args().shrink, start()
    names = ["Method", "Points", "Observations", "Iterations", "Seconds"]
    row(world, [*names, "ns for a point and iteration", "Analysis error"], head=True)
    for method, (sides, steps) in RUNS.items():
        for side in sides:
            row(world, measure(world, method, side // shrink, steps))
