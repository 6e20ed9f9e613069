"""Cycling runs with an output folder, inside the test's own process."""

import os
import signal

from hpcda.commands.run import Run
from hpcda.io.results.folder import Results
from hpcda.parallel import signals
from tests.support.cases import contents
from tests.support.commands import summary

#: Changes that make the Lorenz-96 examples take a moment.
BRIEF = {"twin.steps": 12, "twin.discard": 2, "twin.spin_up": 20, "ensemble.size": 8}


def options(changes):
    return [f"--set={key}={value}" for key, value in changes.items()]


def run(world, config, folder, stop_at=None, **flags):
    """As `hpcda run`. The last rank gets SIGUSR1 in cycle ``stop_at``."""

    def progress(done, _):
        if done == stop_at and world.rank == world.size - 1:
            os.kill(os.getpid(), signal.SIGUSR1)

    job, restore = Run(world, config), signals.listen()
    try:
        with Results(world, folder, job.inputs, **flags) as results:
            found = job.run(results, progress)
            results.publish(found, config.resolved_text())
    finally:
        restore()
    return found


def bits(folder):
    """All of a run's results that the rank count and restarts must not change."""
    figures = summary(folder)
    return {
        **{path.name: contents(path) for path in sorted(folder.glob("*.nc"))},
        **{key: figures[key] for key in figures if key.startswith(("rmse", "spread", "observ"))},
    }


def checkpoints(folder):
    """The cycles that have a checkpoint."""
    return sorted(int(path.name[6:]) for path in folder.glob("checkpoints/cycle-*"))
