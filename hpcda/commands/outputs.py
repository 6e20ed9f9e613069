"""The names that each command writes into its output folder.

They are declared here so that a clash with a file of the user's is refused before any work, and by
``hpcda check``. ``hpcda/io/results/folder.py`` says how to add one.
"""

from collections.abc import Callable
from typing import Any

from hpcda.io.stores.files import written_names


def outputs_of(command: str, subject: Any) -> list[str]:
    """What ``command`` may write besides its summary and settings.

    ``subject`` is the command's own object, as ``choose.prepare`` builds it.
    """
    return _OUTPUTS[command](subject)


def _analyse(analysis: Any) -> list[str]:
    return ["analysis.nc", "observations.nc", "inflation.nc", "bias.nc", *_members(analysis)]


def _run(run: Any) -> list[str]:
    experiment, config = run.experiment, run.config
    names = ["history.nc", "final.nc", "diagnostics.nc", *experiment.live]
    if config.has("flux"):
        names += [
            "fluxes.nc",
            "totals.csv",
            "monthly.csv",
            "offsets.csv",
            "inflow.csv",
            "posterior.nc",
            "concentration.nc",
        ]
        names += ["observations.nc"] if config.has("observations") else []
    elif config.has("observations"):
        names += ["bias.nc", *_members(experiment)]
    return names


def _perturb(perturb: Any) -> list[str]:
    return [f"members/{name}" for name in perturb.written]


def _tune(_: Any) -> list[str]:
    return ["best.toml", "generations.csv", "evaluations.csv", "convergence.png", "search"]


def _members(subject: Any) -> list[str]:
    """The names of the members' output files, in each subfolder that holds members."""
    names = written_names(subject.ensemble.files)
    return [f"{subfolder}/{name}" for subfolder in subject.output.subfolders() for name in names]


_OUTPUTS: dict[str, Callable[[Any], list[str]]] = {
    "analyse": _analyse,
    "run": _run,
    "perturb": _perturb,
    "tune": _tune,
}
