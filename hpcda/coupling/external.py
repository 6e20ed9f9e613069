"""A program that advances one member's netCDF restart file.

Each forecast starts from the member's last output with the analysed values put in, so variables
that are not analysed go on from where the model left them.
"""

import shutil
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.coupling.by_member import MemberModel, for_each
from hpcda.coupling.command import (
    PLACEHOLDERS,
    Command,
    Date,
    Task,
    placeholders,
    require_known,
    unescaped,
)
from hpcda.errors import InputError, RunError, log
from hpcda.grids.slab import Slab, values_of
from hpcda.io.clock import Clock, read_date
from hpcda.io.netcdf import opened
from hpcda.io.output import writing
from hpcda.io.stores.ensemble import Ensemble
from hpcda.io.stores.files import output_names
from hpcda.io.stores.members import write_members
from hpcda.io.stores.read import read_members
from hpcda.io.stores.restarts import moved
from hpcda.io.truncation import require_whole
from hpcda.parallel.decomposition import Decomposition
from hpcda.schema import SettingError, setting


@dataclass(frozen=True, kw_only=True)
class ExternalSettings:
    """``[model]`` with ``name = "external"``"""

    command: tuple[str, ...] = setting(
        "The program and its arguments, as a list; no shell reads them. It must read {input} and "
        "write {output}, and may use {member}, {start}, {end}, {seconds} and {steps}."
    )
    time_limit: float | None = setting(
        "The seconds after which one run of one member is ended. Default: no limit.",
        None,
        above=0,
        is_limit=True,
    )
    retries: int = setting("How often a member that fails is run again.", 0, at_least=0)
    launcher: tuple[str, ...] = setting(
        'The words that go before the command to start a parallel model, such as ["srun", '
        '"--overlap", "-n", "{tasks}"].',
        (),
    )
    tasks: int = setting(
        "The number of MPI tasks that one member needs. With 4 tasks on 16 ranks, four members "
        "run at a time.",
        1,
        at_least=1,
    )
    check_date: bool = setting(
        "Whether to check that the program's output, if it has a date, is dated at the forecast's "
        "end.",
        True,
    )

    def __post_init__(self) -> None:
        used = placeholders("command", self.command)
        placeholders("launcher", self.launcher)
        if len(self.command) == 1 and " " in self.command[0]:
            problem = 'must be a list of words, such as ["./model", "{input}", "{output}"].'
            raise SettingError("command", f"{problem} No shell splits it.")
        for name in ("input", "output"):
            if name not in used:
                problem = f"lacks {{{name}}}. The program must read {{input}} and write {{output}}"
                raise SettingError("command", f"{problem}; if it has fixed names, wrap it.")
        if self.tasks > 1 and not self.launcher:
            raise SettingError("tasks", "has no effect without `launcher`. Add one.")


class External(MemberModel):
    """Runs the program for each member. Its grid is that of the files given to :meth:`attach`."""

    Settings = ExternalSettings
    kind = "an external model"

    def __init__(self, settings: ExternalSettings) -> None:
        super().__init__(settings)
        words = (*settings.launcher, *settings.command)
        self.command = Command("model.command", words, settings.time_limit, settings.retries)
        named = dict.fromkeys(placeholders("command", words))
        self.estimable = tuple(name for name in named if name not in PLACEHOLDERS)
        self.inputs = self.command.files()
        #: Under it lie work/ and logs/.
        self.folder = Path()
        #: The subfolder for the restart files.
        self.work = "work"
        self._marked: dict[str, Path] = {}

    def attach(self, ensemble: Ensemble, clock: Clock, estimated: Collection[str]) -> None:
        """Check that the command can run on these files."""
        super().attach(ensemble, clock, estimated)
        self._names = [str(name) for name in output_names(ensemble.files).values()]
        if len(ensemble.files) != ensemble.members or len(ensemble.by_files()) > 1:
            raise SettingError(
                "ensemble.files",
                "must give one restart file for each member, for an external model. Split them.",
            )
        require_known("model.command", self.estimable, (*PLACEHOLDERS, *estimated))
        for key in ("launcher", "command"):
            for word in getattr(self.settings, key)[:1]:
                found = shutil.which(unescaped(word)) and word[0] != "."
                if not found and not placeholders(key, [word]):
                    problem = f"starts with {word!r}, which is no program that can be run."
                    raise SettingError(f"model.{key}", f"{problem} Check its path and its mode.")
        self._words(0, Path(), Path(), 0, 1, dict.fromkeys(estimated, 0.0))

    def restarts(self) -> Ensemble:
        """The files that the members' next forecast is to be made from."""
        paths = [self.files[name] for name in self._names] if self.files else self._ensemble.files
        return moved(self._ensemble, paths)

    def write(
        self, decompositions: Sequence[Decomposition], values: list[Floats], folder: Path
    ) -> None:
        write_members(self.restarts(), decompositions, values, folder)

    def advance(self, slabs: Sequence[Slab], first: int, steps: int) -> None:
        world, work = slabs[0].layout.decomposition.world, self.folder.absolute() / self.work
        inputs, outputs = work / "input", work / f"step-{first + steps}"
        world.on_root(lambda: self._clear(work))
        self.write([slab.layout.decomposition for slab in slabs], values_of(slabs), inputs)
        tasks = self.settings.tasks
        workers, (worker, idle) = max(1, world.size // tasks), divmod(world.rank, tasks)
        mine = [] if idle or worker >= workers else range(worker, len(self._names), workers)
        notes = for_each(world, mine, lambda m: self._forecast(m, inputs, outputs, first, steps))
        retried = [note for own in notes for note in own]
        for _, note in sorted(item for part in world.collect(retried) for item in part):
            log.warning(note)
        self.files.update({name: outputs / name for name in self._names})
        self._load(slabs)

    def mark(self) -> None:
        self._marked = dict(self.files)

    def rewind(self) -> None:
        self.files.clear()  # the experiment shares this dictionary
        self.files.update(self._marked)
        self._marked = {}

    def _clear(self, work: Path) -> None:
        """Remove all files but the last outputs, so that none can be taken for a new one."""
        needed = [*self.files.values(), *self._marked.values()]
        with writing(work):
            for old in [*work.glob("step-*"), *work.glob("input")]:
                if not any(path.is_relative_to(old) for path in needed):
                    shutil.rmtree(old)

    def _forecast(
        self, member: int, inputs: Path, outputs: Path, first: int, steps: int
    ) -> list[tuple[int, str]]:
        """Run one member until its output is sound; gives a warning for each failed attempt."""
        name, path = self._names[member], self._log(member)
        source, target, scratch = inputs / name, outputs / name, inputs.parent / path.stem
        words = self._words(member, source, target, first, steps, self._parameters_of(member))
        with opened(source) as dataset:
            expected = self._form(dataset), read_date(dataset, self._clock.calendar)
        title = f"the model of {self._called(member)} ({name}), {self._span(first, steps)},"
        inspect = partial(self._inspect, target, *expected, first, steps)
        task = Task(words, source, target, scratch, path, title, f"See {path}.", inspect)
        return [(member, warning) for warning in self.command.run(task)]

    def _inspect(
        self, path: Path, form: Any, date: float | None, first: int, steps: int, begun: float
    ) -> str | None:
        """What is wrong with a forecast. ``form`` and ``date`` are those of its input."""
        if not path.is_file():
            return f"wrote no {path}"
        if path.is_symlink():
            return "left a link in place of new output"
        if path.stat().st_mtime < begun:
            return "left old output, written before it was started"
        try:
            require_whole(path)
            with opened(path) as dataset:
                found, dated = self._form(dataset), read_date(dataset, self._clock.calendar)
        except InputError:
            return f"left {path} cut short, or not as netCDF"
        for name, wanted in form.items():
            if found[name] != wanted:
                return f"wrote {name} as {found[name] or 'nothing'}, where its input has {wanted}"
        if dated is None or not self.settings.check_date:
            return None
        # Members that were drawn from other dates keep their own.
        ends = (self._clock.time(first + steps), (date or 0) + steps * self._clock.step)
        if min(abs(dated - end) for end in ends) < steps * self._clock.step / 2:
            return None
        return (
            f"left old output, dated {self._clock.date(dated).isoformat()} (if it never dates its "
            "files, set model.check_date = false)"
        )

    def _load(self, slabs: Sequence[Slab]) -> None:
        """Read the outputs. What was masked stays so, and nothing else may be missing."""
        decompositions = [slab.layout.decomposition for slab in slabs]
        masks = [np.isnan(slab.values.sum(axis=3)) for slab in slabs]
        lost = np.zeros(len(self._names), np.int64)
        outputs = read_members(self.restarts(), decompositions)
        for slab, mask, values in zip(slabs, masks, outputs, strict=True):
            lost += (np.isnan(values) & ~mask[..., None]).sum(axis=(0, 1, 2))
            values[mask] = np.nan
            slab.values = values
        lost = decompositions[0].world.reduce(lost, "sum")
        for member in np.flatnonzero(lost).tolist():
            raise RunError(
                f"the model of {self._called(member)} ({self._names[member]}) left {lost[member]} "
                f"values missing or not finite in {self.files[self._names[member]]}. See "
                f"{self._log(member)}."
            )

    def _form(self, dataset: Any) -> dict[str, str | None]:
        variables = {f.name: dataset.variables.get(f.name) for f in self._ensemble.fields}
        return {
            name: None if v is None else str(dict(zip(v.dimensions, v.shape, strict=True)))
            for name, v in variables.items()
        }

    def _words(
        self, member: int, source: Path, target: Path, first: int, steps: int, values: Any
    ) -> list[str]:
        return self.command.fill(
            input=str(source),
            output=str(target),
            member=self.first + member,
            start=Date(self._date(first)),
            end=Date(self._date(first + steps)),
            seconds=round(steps * self._clock.step),
            steps=steps,
            tasks=self.settings.tasks,
            **values,
        )

    def _log(self, member: int) -> Path:
        return self.folder / "logs" / ("truth.log" if self.first else f"member_{member:03d}.log")
