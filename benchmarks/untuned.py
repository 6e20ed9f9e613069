"""Score the automatic settings and the iterated update on Lorenz-96, against tuned filters.

The rivals are tuned on seeds 1 to 4. Every quoted figure is a mean over seeds 101 to 110.
"""

import argparse
import itertools
import logging
import math
from typing import Any

import numpy as np
from common import example, row

from hpcda.arrays import Floats
from hpcda.commands.run import choose_experiment
from hpcda.errors import RunError, log
from hpcda.experiment.cycling import Cycling
from hpcda.parallel.launch import start
from hpcda.parallel.world import World

TUNING, FRESH = range(1, 5), range(101, 111)
KALMAN = ({"method": "letkf", "rotate": True}, {"method": "enkf"})
#: What is observed, its error, the steps between observations, and the rivals' fixed factors.
OBSERVED = {
    "absolute": ("absolute", 1.0, 6, (1.14, 1.2, 1.27)),
    "rain": ("untuned:rain", 0.5, 4, (1.1, 1.16, 1.23)),
    "linear": ("identity", 1.0, 1, (1.06, 1.09, 1.12)),
}


def rain(x: Floats) -> Floats:
    """Nothing below a threshold, which a third of the values pass."""
    return np.maximum(x - 4, 0)


def errors(world: World, name: str, changes: dict[str, Any], seeds: range) -> Floats:
    """The analysis error for each seed; infinite if the run blows up."""
    found = []
    for seed in seeds:
        experiment = choose_experiment(world, example(name, changes | {"seed": seed}))
        experiment.start()
        cycling = Cycling(experiment)
        try:
            cycling.run()
            found.append(cycling.scores.summary()["rmse_analysis"])
        except RunError:
            found.append(math.inf)
    return np.array(found)


def quote(world: World, label: str, name: str, changes: dict[str, Any]) -> None:
    found = errors(world, name, changes, FRESH)
    span = f"{found.min():.3f} to {found.max():.3f}"
    row(world, [label, f"{found.mean():.3f}", f"{np.median(found):.3f}", span])


def iterations(world: World) -> None:
    for passes in (8, 16):
        quote(world, f"{passes} passes", "lorenz96-iterated", {"analysis.iterations": passes})
    once = {"analysis.iterations": None, "inflation.multiplicative": 1.3}
    quote(world, "1 pass", "lorenz96-iterated", once | {"localization": {"radius": 12}})


def mixture(world: World, case: str) -> None:
    operator, error, every, factors = OBSERVED[case]
    twin = {
        "twin.observation_operator": operator,
        "twin.observation_error": error,
        "twin.observe_every": every,
        "twin.steps": 430 * every,
        "twin.discard": 30 * every,
    }
    quote(world, f"{case}: mixture", "lorenz96-absolute", twin)
    radius = {"localization": {"radius": "auto"}}
    quote(world, f"{case}: mixture, automatic radius", "lorenz96-absolute", twin | radius)
    inflations = [{"adaptive": True}, *({"multiplicative": factor} for factor in factors)]
    for analysis in KALMAN:
        candidates = [
            {"analysis": analysis, "inflation": inflation, "localization.length_scale": scale}
            for inflation, scale in itertools.product(inflations, (2.5, 3.5, 5.0))
        ]
        best = min(
            candidates, key=lambda c: errors(world, "lorenz96-absolute", twin | c, TUNING).mean()
        )
        quote(world, f"{case}: {list(best.values())}", "lorenz96-absolute", twin | best)


def radius(world: World) -> None:
    name = "lorenz96-standard/letkf"
    for members in (7, 20):
        common = {"ensemble.size": members, "inflation": {"adaptive": True}, "twin.steps": 1000}
        candidates = [common | {"localization": {"radius": r}} for r in (10, 14, 20, 28, 40)]
        best = min(candidates, key=lambda c: errors(world, name, c, TUNING).mean())
        for each in (common | {"localization": {"radius": "auto"}}, best):
            quote(world, f"{members} members, {each['localization']}", name, each)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["iterations", "radius", *OBSERVED])
    case, world = parser.parse_args().case, start()
    log.setLevel(logging.ERROR)
    row(world, ["Run", "Mean error", "Median", "Range of the seeds"], head=True)
    if case in OBSERVED:
        mixture(world, case)
    else:
        {"iterations": iterations, "radius": radius}[case](world)
