"""The sweeps of Klimova (2023) on Lorenz-96: means of two seeds. Takes a few minutes."""

import tomllib
from pathlib import Path

import numpy as np

from hpcda.bench.tables import markdown
from hpcda.config.document import Config
from hpcda.examples import examples
from hpcda.experiment.cycling import Cycling
from hpcda.experiment.twin import Twin
from hpcda.parallel.launch import start

WORLD = start()
PI, MIXTURE = "lorenz96", "lorenz96-mixture"


def scores(name, changes):
    """Analysis error, forecast error and analysis spread."""
    runs = []
    for seed in (1, 2):
        config = Config(Path(name), tomllib.loads(examples()[name]), {**changes, "seed": seed})
        twin = Twin(WORLD, config)
        twin.start()
        cycling = Cycling(twin)
        cycling.run()
        summary = cycling.scores.summary()
        runs.append([summary[key] for key in ("rmse_analysis", "rmse_forecast", "spread_analysis")])
    return np.mean(runs, axis=0)


def contest(label, changes):
    pi, mixture = scores(PI, changes), scores(MIXTURE, changes)
    return {
        "case": label,
        "pi": " / ".join(f"{value:.3f}" for value in pi),
        "mixture": " / ".join(f"{value:.3f}" for value in mixture),
        "forecast_gain": f"{1 - mixture[1] / pi[1]:.1%}",
    }


if __name__ == "__main__":
    fifty = {"ensemble.size": 50}
    rows = [contest(f"{n} members", {"ensemble.size": n}) for n in (10, 20, 50, 100)]
    rows += [contest(f"every {n} steps", {**fifty, "twin.observe_every": n}) for n in (2, 4, 6)]
    print(markdown(rows), end="\n\n", flush=True)
    sweep = [{"analysis.weight_blend": w} for w in (0.0, 0.7)] + [{"inflation.multiplicative": 1}]
    rows = [{"mixture_with": c, "forecast_error": scores(MIXTURE, fifty | c)[1]} for c in sweep]
    print(markdown(rows))
