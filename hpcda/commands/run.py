"""``hpcda run``: choose the kind of experiment, cycle it, and write its results."""

from collections.abc import Callable
from typing import Any

from hpcda.config.document import Config
from hpcda.errors import InputError
from hpcda.experiment.checkpoints import Checkpoints, CheckpointSettings
from hpcda.experiment.cycling import Cycling
from hpcda.experiment.file_twin import FileTwin
from hpcda.experiment.protocol import Experiment
from hpcda.experiment.real import RealRun
from hpcda.experiment.targeting import TargetedTwin
from hpcda.experiment.twin import Twin
from hpcda.io.results.folder import Results
from hpcda.io.results.history import write_history
from hpcda.io.results.states import write_fields
from hpcda.parallel.world import World


def choose_experiment(world: World, config: Config) -> Experiment:
    """The kind of run that the configuration's sections describe."""
    if config.has("flux"):
        from hpcda import flux  # imported here, so that other runs start sooner

        return flux.choose(world, config)
    if config.has("targeting"):
        return TargetedTwin(world, config)
    if "truth" in config.raw("twin") or (config.has("twin") and config.has("cycling")):
        return FileTwin(world, config)
    if config.has("twin"):
        return Twin(world, config)
    if config.has("observations"):
        return RealRun(world, config)
    raise InputError(
        f"{config.path}: has neither [twin] nor [[observations]], so there is nothing to "
        "assimilate. Add one; `hpcda example` lists configurations to start from."
    )


class Run:
    """``hpcda run``. The constructor only reads and checks the settings."""

    def __init__(self, world: World, config: Config) -> None:
        self.world, self.config = world, config
        self.experiment = choose_experiment(world, config)
        self.inputs = self.experiment.inputs
        self._every = None
        if config.has("checkpoint"):
            self._every = config.section("checkpoint", CheckpointSettings).every

    def check(self) -> dict[str, Any]:
        return self.experiment.check()

    def run(self, results: Results, progress: Callable[[int, int], None]) -> dict[str, Any]:
        """Returns the summary. ``progress`` is given the cycles done and the total."""
        experiment, phase = self.experiment, self.world.meter.phase
        experiment.folder = results.folder
        with phase["read"]:
            checkpoints = Checkpoints(experiment, self.config, results, self._every)
            cycling = checkpoints.start(lambda old: choose_experiment(self.world, old))
        experiment.check_on_members(experiment.slabs)
        first = cycling.done
        results.claim(experiment.live, afresh=not first)
        with checkpoints.guard():
            cycling.run([lambda _: progress(cycling.done, experiment.cycles), checkpoints])
        with phase["write"]:
            self._write_history(results, cycling)
            own = experiment.write(results)
            if cycling.outcome.fields:
                write_fields(
                    results.path("diagnostics.nc"), experiment.slabs, cycling.outcome.fields
                )
        return {
            "method": experiment.choice.name,
            "subdomains": experiment.slabs[0].layout.decomposition.tiling.count,
            "members": experiment.members,
            **cycling.summary(),
            **own,
            "inputs": checkpoints.inputs,
            **({"resumed_from": first} if first else {}),
        }

    def _write_history(self, results: Results, cycling: Cycling) -> None:
        world, scores = self.world, cycling.scores
        decomposition = self.experiment.slabs[0].layout.decomposition
        by_subdomain = {
            name: decomposition.by_subdomain(sums / scores.scored).reshape(
                decomposition.tiling.counts
            )
            for name, sums in scores.by_subdomain.items()
        }
        ranks, discard = world.reduce(scores.ranks, "sum"), self.experiment.discard
        path, dated = results.path("history.nc"), self.experiment.dated_series()
        world.on_root(
            lambda: write_history(
                path, scores.history, scores.counted, discard, ranks, by_subdomain, *dated
            )
        )
