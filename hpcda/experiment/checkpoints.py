"""What a checkpoint holds, when one is written, and how a run goes on from it."""

import os
import signal
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcda._kernels import dispatch
from hpcda.arrays import Array, Floats
from hpcda.config.document import Config
from hpcda.coupling.command import Command, Interrupted
from hpcda.coupling.whole_state import WholeStateModel
from hpcda.errors import InputError, RunError, log
from hpcda.experiment import changes
from hpcda.experiment.cycling import Cycling
from hpcda.experiment.protocol import Experiment
from hpcda.grids.slab import Layout
from hpcda.io.results.checkpoints import Checkpoint, Store
from hpcda.io.results.folder import Results
from hpcda.io.results.standby import State, set_aside
from hpcda.parallel import launch, signals
from hpcda.schema import setting
from hpcda.version import VERSION

_Fields = dict[tuple[str, int], Floats]


@dataclass(frozen=True, kw_only=True)
class CheckpointSettings:
    """``[checkpoint]``

    SIGUSR1 and SIGTERM ask for a checkpoint with or without this table.
    """

    every: int = setting(
        "The number of cycles between checkpoints. The last cycle gets one too.",
        at_least=1,
        is_limit=True,
    )


class Stopped(RunError):
    """A signal has ended the run at a checkpoint."""

    exit_status = launch.RESUME_ME
    label = "stopped"


class Checkpoints:
    """Starts or resumes an experiment, and then watches its cycling loop. Collective."""

    def __init__(
        self, experiment: Experiment, config: Config, results: Results, every: int | None
    ) -> None:
        self._experiment, self._config, self._results = experiment, config, results
        self._world, self._every, self._store = experiment.world, every, Store(results)
        #: The checksum of each input file, as it was at the start.
        self.inputs = changes.fingerprints(self._world, experiment.inputs)
        #: When each file in a program's command was last changed, as of the start.
        self._command_files = self._world.on_root(lambda: _times(_command_files(config.resolved())))
        #: The last finished cycle, if no checkpoint holds it and a signal could end the next.
        self._standby: State | None = None
        self._finished = 0  # the last cycle that this start has finished

    def start(self, resolve: Callable[[Config], object]) -> Cycling:
        """The loop, at the cycle to go on from. ``resolve`` takes a configuration's sections."""
        experiment, config, results = self._experiment, self._config, self._results
        checkpoint = self._store.newest() if results.resume else None
        if checkpoint:
            record: changes.Record | None = changes.moved(checkpoint.facts, config, self.inputs)
        else:
            record = changes.finished(results) if results.resume else None
        if record is None:
            experiment.start()
            return Cycling(experiment)
        altered, new = self._changed_inputs(record)
        if found := changes.changed_settings(record, config, resolve) + altered:
            raise changes.refusal(results.folder, found)
        experiment.start(checkpoint is not None)
        self._require_no_shorter(record, new)
        if checkpoint is None:
            log.warning("%s has no checkpoint, so the run starts afresh.", results.folder)
            return Cycling(experiment)
        if new:
            log.warning(
                "%d input files are new, such as %s. What they hold for the first %d cycles is "
                "not used.",
                *(len(new), new[0], checkpoint.cycle),
            )
        return self._restore(checkpoint)

    def __call__(self, cycling: Cycling) -> None:
        """After a cycle: write a checkpoint if one is due, and stop if any rank had a signal."""
        stop, done = signals.received(), cycling.done
        if self._world.size > 1:
            stop = int(self._world.reduce(stop, "max"))
        last = done == self._experiment.cycles
        due = self._every is not None and done % self._every == 0
        program = _program(self._experiment)
        self._standby, self._finished = None, done
        if stop or due or (last and (self._every or self._store.last)):
            with self._world.meter.phase["write"]:
                self._write(self._state(cycling))
        elif program and not last:
            with self._world.meter.phase["write"]:
                folder = self._results.path(".standby")
                self._standby = set_aside(self._world, self._state(cycling), folder)
        if program:
            program.may_stop = True
        if stop and not last:
            raise self._stopped(stop)

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Around the loop: keep the last finished cycle if a signal ends an external model."""
        try:
            yield
        except Interrupted as error:
            stop = int(self._world.reduce(signals.received(), "max"))
            if self._standby:
                self._write(self._standby)
            if self._finished:
                raise self._stopped(stop, " and ended the model") from None
            if self._world.reduce(int("SLURM_JOB_ID" in os.environ), "max"):
                # Status 75 would requeue the job, only for the same to happen again.
                raise RunError(
                    f"{signal.Signals(stop).name} ended the model before this job had finished a "
                    "cycle. Submit it again, with a longer time limit if that was the cause."
                ) from error
            raise
        finally:
            self._standby = None

    def _stopped(self, stop: int, also: str = "") -> Stopped:
        return Stopped(
            f"{signal.Signals(stop).name} came{also}, and cycle {self._finished} of "
            f"{self._experiment.cycles} is kept in {self._store.last}. Run again with --resume to "
            "go on."
        )

    def _changed_inputs(self, record: changes.Record) -> tuple[list[str], list[str]]:
        """A phrase for each input that has changed or gone, and the paths of the new ones.

        The launcher may be replaced, and its files with it. A file in an unchanged command is
        never new: the program has made it, or an earlier release did not record it.
        """
        launcher = set(_command_files(record["settings"], ["launcher"])) - set(self.inputs)
        kept = {k: v for k, v in record.get("inputs", self.inputs).items() if k not in launcher}
        altered, new = changes.changed_inputs({**record, "inputs": kept}, self.inputs)
        return altered, [path for path in new if path not in self._command_files]

    def _forget_written_files(self) -> None:
        """A file in the command that changes during the run, such as a log, is not an input."""
        before = self._command_files
        now = self._world.on_root(lambda: _times(before)) if before else {}
        for path in before:
            if now.get(path) != before[path] and path in self.inputs:
                del self.inputs[path]
                log.warning("%s has changed during the run, so --resume will not check it.", path)

    def _require_no_shorter(self, record: changes.Record, new: list[str]) -> None:
        now = self._experiment.cycles
        before = record.get("cycles", now)
        if now < before:
            found = changes.changed_length(record, self._config)
            raise changes.refusal(
                self._results.folder, found or [f"it had {before} cycles and now has {now}"]
            )
        if now == before and new:
            raise changes.refusal(self._results.folder, [f"{path} is a new input" for path in new])

    def _state(self, cycling: Cycling) -> State:
        experiment, world, scores = self._experiment, self._world, cycling.scores
        distributed = {
            f"slab/{number}": (slab.layout.decomposition.box, slab.values)
            for number, slab in enumerate(experiment.slabs)
        }
        for owner, fields, layouts in self._fields(cycling):
            for (name, number), values in fields.items():
                distributed[f"{owner}/{number}/{name}"] = layouts[number].decomposition.box, values
        decomposition = experiment.slabs[0].layout.decomposition
        shared: dict[str, Any] = {"ranks": world.reduce(scores.ranks, "sum")}
        for name, sums in scores.by_subdomain.items():
            shared[f"by_subdomain/{name}"] = decomposition.by_subdomain(sums)
        if world.is_root:
            shared["counted"] = np.array(scores.counted, str)
            for owner, arrays in self._small(cycling).items():
                shared |= {f"{owner}/{name}": np.asarray(each) for name, each in arrays.items()}
        files = experiment.saved_files(self._results.path(".members"))
        return cycling.done, distributed, shared, files

    def _write(self, state: State) -> None:
        self._forget_written_files()
        facts = {
            **_build(),
            "settings": self._config.resolved(),
            "folder": os.path.realpath(self._config.folder),
            "inputs": self.inputs,
            "cycles": self._experiment.cycles,
        }
        self._store.write(*state, facts)

    def _restore(self, checkpoint: Checkpoint) -> Cycling:
        experiment, world = self._experiment, self._world
        for key, now in _build().items():
            if checkpoint.facts[key] != now:
                log.warning(
                    "%s was written with %s %s and goes on with %s, so the last bits may differ "
                    "from an unbroken run's.",
                    *(checkpoint.folder, key.replace("_", " "), checkpoint.facts[key], now),
                )
        with world.together():
            for number, slab in enumerate(experiment.slabs):
                values = checkpoint.read(
                    f"slab/{number}", slab.layout.decomposition.box, slab.values
                )
                if values.shape != slab.values.shape:
                    raise InputError(
                        f"{checkpoint.folder}: holds {values.shape[2:]} rows and members, but the "
                        f"model now has {slab.values.shape[2:]}. Add --overwrite to start afresh."
                    )
                slab.values = values
        cycling = Cycling(experiment)  # only now: its scores take the mask from the slabs
        with world.together():
            for owner, fields, layouts in self._fields(cycling):
                fields.clear()
                for stored in checkpoint.names:
                    if stored.startswith(f"{owner}/"):
                        _, place, name = stored.split("/", 2)
                        box = layouts[int(place)].decomposition.box
                        fields[name, int(place)] = checkpoint.read(stored, box)
        self._restore_small(cycling, checkpoint.shared())
        experiment.restore_files(checkpoint.files())
        self._store.adopt(checkpoint.folder)
        return cycling

    def _restore_small(self, cycling: Cycling, shared: dict[str, Array]) -> None:
        scores, small = cycling.scores, self._small(cycling)
        own = self._experiment.slabs[0].layout.decomposition.subdomains
        scores.counted = shared.pop("counted").tolist()
        scores.ranks[:] = shared.pop("ranks") * self._world.is_root
        for arrays in small.values():
            arrays.clear()
        for stored, values in shared.items():
            owner, name = stored.split("/", 1)
            if owner == "by_subdomain":
                scores.by_subdomain[name] = values[own]
            else:
                small[owner][name] = values.tolist() if owner == "history" else values

    def _fields(self, cycling: Cycling) -> Iterator[tuple[str, _Fields, Sequence[Layout]]]:
        experiment = self._experiment
        layouts = [slab.layout for slab in experiment.slabs]
        yield "experiment", experiment.fields, layouts
        yield "method", experiment.method.fields, experiment.method.setup.layouts
        yield "diagnostics", cycling.outcome.fields, layouts

    def _small(self, cycling: Cycling) -> dict[str, dict[str, Any]]:
        return {
            "experiment": self._experiment.notes,
            "method": self._experiment.method.notes,
            "history": cycling.scores.history,
        }


def _program(experiment: Experiment) -> Command | WholeStateModel | None:
    """What a signal may end within a cycle: a program, or a slow model that runs by members."""
    model = getattr(experiment.model, "transport", experiment.model)
    if isinstance(model, WholeStateModel):
        model.may_stop = False
        return model if model.is_slow(experiment.world) else None
    return getattr(model, "command", None)


def _command_files(
    settings: Mapping[str, Any], keys: Iterable[str] = ("launcher", "command", "arguments")
) -> list[str]:
    """The files that some keys of an external model name, in resolved ``settings``."""
    model = settings.get("model", {})
    if model.get("name") not in ("external", "external-transport"):
        return []
    words = [word for key in keys for word in model.get(key, ())]
    return [str(path) for path in Command("model.command", words).files()]


def _times(paths: Iterable[str]) -> dict[str, int]:
    return {path: os.stat(path).st_mtime_ns for path in paths if os.path.exists(path)}


def _build() -> dict[str, str]:
    return {"version": VERSION, "instruction_set": dispatch.NAMES[dispatch.chosen()]}
