"""Tune pi, mixture, enkf and letkf on four Lorenz-96 set-ups, and score them on fresh seeds."""

from common import figure, options, row, tune

from hpcda.parallel.launch import start

#: Members, steps between observations, what is observed and its error; then the factor's range,
#: and the scored cycles of a run.
SETUPS = {
    "absolute": (40, 6, "absolute", 1.0, [1.1, 1.8], 200),
    "paper": (20, 1, "identity", 1.0, [1.02, 1.22], 250),
    "every-6": (40, 6, "identity", 1.0, [1.1, 1.6], 100),
    "square": (40, 4, "square", 4.0, [1.1, 1.6], 100),
}
#: Each method's own settings and parameters.
METHODS = {
    "mixture": {
        "tune.parameters.analysis.gamma": [0.4, 1.0],
        "tune.parameters.analysis.weight_blend": [0.2, 1.0],
    },
    "letkf": {"analysis.rotate": True},
    "enkf": {},
    "pi": {},
}

if __name__ == "__main__":
    parser = options(__doc__, "contest")
    parser.add_argument(
        "--effort", type=int, default=1, help="multiplies the cycles, seeds and generations"
    )
    arguments, world = parser.parse_args(), start()
    row(world, ["Set-up", "Method", "Error", "Range of the seeds", "Candidates", "Best"], head=True)
    for setup, (members, every, operator, error, factors, cycles) in SETUPS.items():
        for method, own in METHODS.items():
            parameters = 2 + sum(key.startswith("tune.") for key in own)
            changes = {
                "analysis.method": method,
                "ensemble.size": members,
                "subdomains.observations": "overlapping",
                "twin.steps": (arguments.effort * cycles + 30) * every,
                "twin.discard": 30 * every,
                "twin.observe_every": every,
                "twin.observation_operator": operator,
                "twin.observation_error": error,
                "tune.parameters.inflation.multiplicative": factors,
                "tune.parameters.localization.length_scale": [1.5, 8.0, "log"],
                "tune.population": 4 * parameters,
                "tune.generations": 3 * arguments.effort,
                "tune.seeds": arguments.effort,
                "tune.points": 21,
                **own,
            }
            found = tune(world, "lorenz96", changes, arguments.output / f"{setup}-{method}")
            scores = [score or float("inf") for score in found["fresh"]["scores"]]
            best = ", ".join(f"{k.split('.')[1]} {v:.3g}" for k, v in found["best"].items())
            spread = f"{min(scores):.3f} to {max(scores):.3f}"
            median = figure(found["fresh"]["median"])
            row(world, [setup, method, median, spread, found["candidates"], best])
