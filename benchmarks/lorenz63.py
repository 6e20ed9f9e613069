"""Tune each inflation scheme on Lorenz-63, and set it beside Bai and Li (2011)."""

import math
import statistics

from common import example, figure, options, row, tune

from hpcda.commands.run import choose_experiment
from hpcda.experiment.cycling import Cycling
from hpcda.parallel.launch import start
from hpcda.tuning.trial import unheard

FRESH = 12
#: Each scheme's ranges, and the paper's best error and setting.
SCHEMES = {
    "Multiplicative": ({"multiplicative": [1.0, 1.3]}, "0.288 at 1.018"),
    "Additive": ({"additive": [0.05, 0.3]}, "0.295 at 0.018"),
    "Relaxation": ({"relax_perturbations": [0.2, 0.7]}, "0.247 at 0.1"),
    "Blend": ({"multiplicative": [1.02, 1.06], "additive": [0.01, 0.09]}, "0.279 at 1.019, 0.1"),
}


def untuned(world, changes: dict) -> list[float]:
    """The errors with the searches' fresh seeds. A run that diverges goes on."""
    own, alone = [], world.alone()
    for seed in range(10, 10 + FRESH)[world.rank :: world.size]:
        experiment = choose_experiment(alone, example("lorenz63", {**changes, "seed": seed}))
        experiment.start()
        cycling = Cycling(experiment)
        with unheard():
            cycling.run()
        own.append(cycling.scores.summary()["rmse_analysis"])
    return [error for share in world.collect(own) for error in share]


def cells(errors: list[float]) -> list[str]:
    kept = [error for error in errors if math.isfinite(error)]
    lost = f"; {len(errors) - len(kept)} diverged" if len(kept) < len(errors) else ""
    return [
        figure(statistics.median(errors)),
        f"{min(errors):.3f} to {max(kept, default=0):.3f}{lost}",
    ]


if __name__ == "__main__":
    arguments, world = options(__doc__, "lorenz63").parse_args(), start()
    row(world, ["Scheme", "Best setting", "Median error", "Range", "The paper"], head=True)
    for scheme, (ranges, paper) in SCHEMES.items():
        changes = {"inflation.multiplicative": None, "tune.fresh_seeds": FRESH}
        changes |= {f"tune.parameters.inflation.{key}": ends for key, ends in ranges.items()}
        if scheme != "Multiplicative":  # that one has the paper's genetic search
            changes |= {"tune.search": "grid", "tune.points": 6 if len(ranges) == 1 else 3}
        found = tune(world, "lorenz63", changes, arguments.output / scheme.lower())
        best = ", ".join(format(found["best"][f"inflation.{key}"], "g") for key in ranges)
        errors = [score or math.inf for score in found["fresh"]["scores"]]
        row(world, [scheme, best, *cells(errors), paper])
    none = {"inflation.multiplicative": None}
    row(world, ["None", "", *cells(untuned(world, none)), "about 1.9"])
    row(world, ["Adaptive", "", *cells(untuned(world, {**none, "inflation.adaptive": True})), ""])
