"""A twin experiment with any model: a run on real observations, whose values come from a truth."""

import dataclasses
import re
import shutil
import statistics
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.protocol import Outcome
from hpcda.analysis.window import Window
from hpcda.arrays import Floats, Ints
from hpcda.config.document import Config
from hpcda.coupling.by_member import MemberModel
from hpcda.coupling.external import External
from hpcda.errors import log
from hpcda.experiment.network import write_network
from hpcda.experiment.real import RealRun
from hpcda.experiment.truth import Truth, true_model
from hpcda.io.clock import parse_duration
from hpcda.observations.table import Kind, Status, Table
from hpcda.parallel.random import Random
from hpcda.parallel.world import World
from hpcda.schema import SettingError, setting

#: Among a checkpoint's files, the folder of the truth's.
_KEPT = ".truth/"


@dataclass(frozen=True, kw_only=True)
class FileTwinSettings:
    """``[twin]`` with ``[cycling]``"""

    truth: tuple[Path, ...] = setting(
        "The truth at the start: one more member's file, which is not among ensemble.files."
    )
    model: dict[str, Any] = setting(
        "The keys of [model] that differ for the truth. With another `name`, give all its keys.", {}
    )
    noise: float = setting(
        "The noise that is added to the true values, in units of each observation's stated error.",
        1.0,
        at_least=0,
    )
    discard_time: str | None = setting(
        'The time from the start, such as "2d", that the mean errors and spreads leave out.', None
    )


class FileTwin(RealRun):
    """The truth goes through each window first, and the members then assimilate what it shows."""

    def __init__(self, world: World, config: Config) -> None:
        self._twin = twin = config.section("twin", FileTwinSettings)
        super().__init__(world, config)
        model = true_model(config, twin.model, self.model)
        self._truth = Truth(
            world, config, self.choice, twin.truth, self.ensemble, self.clock, model
        )
        self.inputs += self._truth.inputs
        if isinstance(model, External):
            self.live = tuple(dict.fromkeys((*self.live, "logs", "work")))
        try:
            self.discard = (
                int(parse_duration(twin.discard_time) // self.clock.step)
                if twin.discard_time
                else 0
            )
        except ValueError as error:
            raise SettingError("twin.discard_time", str(error)) from None
        if self.discard >= self.cycles * self.clock.steps:
            raise SettingError("twin.discard_time", "leaves no cycle to score. Shorten it.")
        if twin.noise and any(table.correlation for table in self.stream.sources.tables):
            log.warning("the twin's noise is independent, though the stated errors correlate.")

    def start(self, resuming: bool = False) -> None:
        super().start(resuming)
        if isinstance(self._truth.model, External):
            self._truth.model.folder = self.folder or self._temporary_folder()
        self._keep_truth()

    def window(self, cycle: int) -> Window:
        for number, slab in enumerate(self._truth.state.slabs):
            slab.values = self.fields["truth", number]
        table, true = self._truth.observe(self.stream, cycle)
        self._keep_truth()
        table.status[table.live() & ~np.isfinite(true)] = Status.MASKED
        random = Random(self.seed, "twin observations")
        noise = self._twin.noise * random.normal(0, _keys(table, self.kinds), 1)[:, 0]
        self.stream.replace(cycle, true + noise * table.error, table.status)
        return super().window(cycle)

    def truth(self) -> list[Floats]:
        return [values.ravel() for values in self._truth.state.values]

    def final_scores(self) -> dict[str, float]:
        """Where the variables' units differ, a score for searches that those cannot sway."""
        own = self._breakdown.summary(self._scored).values()
        errors = [each["rmse_analysis"] for each in own if each["rmse_analysis"] > 0]
        if not errors or len({each["units"] for each in own}) < 2:
            return {}
        return {"rmse_analysis_geometric": statistics.geometric_mean(errors)}

    def saved_files(self, folder: Path) -> dict[str, Path]:
        files, model = super().saved_files(folder), self._truth.model
        own = model.saved(self.world, folder) if isinstance(model, MemberModel) else {}
        return files | {_KEPT + name: path for name, path in own.items()}

    def restore_files(self, files: Mapping[str, Path]) -> None:
        own = {n.removeprefix(_KEPT): path for n, path in files.items() if n.startswith(_KEPT)}
        super().restore_files({n: path for n, path in files.items() if not n.startswith(_KEPT)})
        if isinstance(self._truth.model, MemberModel):
            self._truth.model.files.update(own)

    def _keep_truth(self) -> None:
        for number, values in enumerate(self._truth.state.values):
            self.fields["truth", number] = values

    def _compare_first_window(self) -> dict[str, str]:
        return {}  # the files' values are not used

    def _write_fields(self, outcome: Outcome, path: Path) -> None:
        truth = {("truth", n): each[..., 0] for n, each in enumerate(self._truth.state.values)}
        super()._write_fields(dataclasses.replace(outcome, fields=outcome.fields | truth), path)

    def _load(self) -> None:
        """An invented network is written out as a table, so that it is read like any other."""
        world, sources, names = self.world, self.stream.sources, {}
        folder = self._temporary_folder() if any(t.network for t in sources.tables) else None
        for number, table in enumerate(sources.tables):
            if folder and table.network:
                # Its name becomes that of the type, and must not depend on the other tables.
                name = re.sub(r"[^\w.-]+", "_", table.variables[0])[:100]
                path, first = folder / str(number) / f"{name}_network.csv", self.ensemble.fields[0]
                where = self.ensemble.grids[first.slab].grid, sources.targets[first.name]
                write_network(world, path, table.network, *where, self.clock)
                sources.tables[number] = dataclasses.replace(table, file=(path,), network=None)
                names[str(path)] = f"observations.{number}.network"
        try:
            super()._load()
        finally:
            if folder and world.is_root:
                shutil.rmtree(folder, ignore_errors=True)
        files = tuple(names.get(name, name) for name in sources.catalogue.files)
        sources.catalogue = dataclasses.replace(sources.catalogue, files=files)
        self._truth.load(self.state, sources.auxiliary)


def _keys(table: Table, kinds: Sequence[Kind]) -> Ints:
    """A number for each row's noise, from what the row says and not from where it stands.

    So a report has the same noise whichever other reports a run has, and copies stay copies.
    """
    names = [zlib.crc32(f"{kind.name} {kind.variable}".encode()) for kind in kinds]
    keys = np.array(names, np.uint64)[table.kind]
    for column in (table.y, table.x, table.level, table.time, table.value, table.error):
        keys ^= (np.nan_to_num(column, nan=-np.pi) + 0.0).view(np.uint64)
        for _ in range(2):
            keys = (keys ^ (keys >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return (keys >> np.uint64(1)).astype(np.int64)
