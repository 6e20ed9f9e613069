"""Observation files as a supply of windows: each observation is used once, in its own."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.window import Batch
from hpcda.arrays import Bools, Floats, Ints
from hpcda.config.document import Config
from hpcda.errors import InputError, log
from hpcda.experiment.formulas import Formulas, FormulaSettings
from hpcda.grids.protocol import Grid
from hpcda.grids.slab import Slab
from hpcda.io.clock import Clock
from hpcda.io.patterns import matches
from hpcda.io.providers.load import load_observations
from hpcda.io.providers.settings import input_files
from hpcda.io.results.observations import write_observations
from hpcda.observations.assembly import screened
from hpcda.observations.block import Network, Observed, arrange
from hpcda.observations.operators import Quantity, localization_levels
from hpcda.observations.placement import is_live, place
from hpcda.observations.quality import QualitySettings, note_idle_boxes
from hpcda.observations.sampler import ObservationOperator, places_of
from hpcda.observations.statistics import named
from hpcda.observations.table import Status, Target
from hpcda.parallel.world import World
from hpcda.schema import SettingError

_GAPS_SHOWN = 3


class ObservationStream:
    """Call :meth:`load`, :meth:`bind`, then :meth:`batch` and :meth:`screen` in each cycle.

    All files are read first, so that a bad one stops the run before it has cost anything. Every
    method is collective.
    """

    def __init__(
        self,
        world: World,
        config: Config,
        clock: Clock,
        targets: Mapping[str, Target],
        members: int,
    ) -> None:
        self.world, self.clock, self._members, self._seed = world, clock, members, config.seed
        self.quality = config.section("quality", QualitySettings)
        timed = {name: dataclasses.replace(each, timed=True) for name, each in targets.items()}
        self._formulas = Formulas(config, timed)
        self._targets = self._formulas.targets
        if not self._formulas.sources:
            raise InputError(f"{config.path}: has no [[observations]] table. Add one.")
        self.sources = [self._present(source) for source in self._formulas.sources]
        self.inputs = [*self._formulas.inputs, *world.on_root(lambda: input_files(self.sources))]
        #: What a checkpoint must hold: the rows of the windows so far, by status.
        self.notes: dict[str, Floats] = {"observation_status": np.zeros(len(Status))}

    def load(self, grids: Sequence[Grid], slabs: Mapping[str, int]) -> None:
        """Read and place all rows, and keep those in a window. ``slabs`` is by variable."""
        world, clock = self.world, self.clock
        table, self.catalogue = load_observations(
            world, self.sources, self._targets, self._members, self._seed
        )
        note_idle_boxes(world, table, self.quality)
        placed = place(table, self.catalogue, grids, self._formulas.extended(slabs))
        cycle, undated = clock.cycle(table.time), np.isnan(table.time)
        live = is_live(table)
        table.status[live & (cycle < 0)] = Status.OUTSIDE_WINDOW
        table.status[live & undated] = Status.MISSING_POSITION
        self._require_times(table.source, undated)
        self._outside = self._by_status(table.status[cycle < 0])
        self.placed = placed.select(np.flatnonzero(cycle >= 0))
        self._number_and_count(cycle[cycle >= 0])

    def bind(self, quantities: Mapping[str, Quantity], slabs: Sequence[Slab]) -> None:
        """Send the rows to their subdomains. Only the slabs' layouts and masks matter."""
        self._quantities, self._slabs = dict(quantities), slabs
        self._located = self._formulas.extended(quantities)
        self.placed = self.placed.routed(slabs[0].layout.decomposition)
        cycle = self.clock.cycle(self.placed.table.time)
        self._order = np.lexsort((self.placed.table.index, cycle))
        self._bounds = np.searchsorted(cycle[self._order], np.arange(self.clock.cycles + 1))

    def batch(self, cycle: int) -> Batch:
        """A window's rows before screening, each to be sampled at its nearest step."""
        self._window = self.placed.select(self._order[slice(*self._bounds[cycle : cycle + 2])])
        placed, table, layout = self._window, self._window.table, self._slabs[0].layout
        self._operators = self._sample(self.clock.nearest_step(cycle, table.time))
        rows = np.flatnonzero(is_live(table))
        subdomain = placed.subdomain(layout.decomposition.tiling)
        order, key = arrange(subdomain[rows], placed.column[rows], table.index[rows])
        self._rows = rows = rows[order]
        network = Network(
            subdomain=subdomain[rows],
            key=key,
            position=layout.grid.metric.embed(placed.y[rows], placed.x[rows]),
            level=localization_levels(table, self.catalogue, self._located)[rows],
            error=table.error[rows],
            error_scale=np.array(self._scales())[self._tables(table.kind[rows])],
            group=table.kind[rows],
        )
        in_batch = places_of(rows, len(table))
        operators = [operator.renumbered(in_batch) for operator in self._operators]
        steps = self.clock.steps
        return Batch(cycle * steps, steps, network, table.value[rows], operators)

    def screen(self, batch: Batch, predicted: Floats) -> tuple[Observed, int]:
        """The last batch after quality control, and how many rows of its window are here."""
        table = self._window.table
        along_table = np.full((len(table), predicted.shape[1]), np.nan)
        along_table[self._rows] = predicted
        table.status[is_live(table) & ~np.isfinite(along_table).all(axis=1)] = Status.MASKED
        self._block = screened(
            *(self._window, self.catalogue, self._located, self._slabs[0].layout),
            *(self._operators, along_table, self.quality, self._scales()),
        )
        self.notes["observation_status"] = self.notes["observation_status"] + self._by_status(
            table.status
        )
        return self._block.observed, len(table)

    def verify(self) -> dict[str, float]:
        """The RMS of withheld values less the forecast mean, in the window last screened."""
        if not any(source.withheld for source in self.sources):
            return {}
        table = self._block.table
        misses = (table.value - self._block.prior_mean)[table.status == Status.WITHHELD]
        return {"rmse_withheld": math.sqrt(self.world.mean(misses**2))}

    def write(self, path: Path) -> None:
        """The rows of the window last screened, with their status and the forecast of them."""
        block = self._block
        fields = {"prior_mean": block.prior_mean, "prior_spread": block.prior_spread}
        write_observations(self.world, path, block.table, self.catalogue, fields)

    def totals(self) -> dict[str, Any]:
        """The summary's counts, with the rows outside every window."""
        return named((self.notes["observation_status"].astype(np.int64) + self._outside).tolist())

    def check(self) -> dict[str, Any]:
        """The same counts before any cycle, so without the checks against a forecast."""
        return named((self._by_status(self.placed.table.status) + self._outside).tolist())

    def _present(self, source: FormulaSettings) -> FormulaSettings:
        """A table without the files that it lists in vain, unless that is all of them."""
        if source.predicted:
            problem = "cannot be used in a cycling run, whose forecasts no file can know."
            raise SettingError("observations.predicted", f"{problem} Remove it, or use `operator`.")
        absent = self.world.on_root(lambda: [p for p in source.file if not matches(p)])
        if absent and len(absent) < len(source.file):
            more = f", nor {len(absent) - 1} more of those listed" * (len(absent) > 1)
            log.warning(f"no observation file matches {absent[0]}{more}; the run goes on.")
            present = tuple(path for path in source.file if path not in absent)
            source = dataclasses.replace(source, file=present)
        return source

    def _sample(self, step: Ints) -> list[ObservationOperator]:
        """Probes that index the window's table, for every step at which any rank has rows."""
        table, operators = self._window.table, []
        live = is_live(table)
        due = self.world.reduce(np.bincount(step[live], minlength=self.clock.steps + 1), "sum")
        for when in np.flatnonzero(due).tolist():
            rows = np.flatnonzero(live & (step == when))
            part = self._window.select(rows)
            found = self._formulas.operators(part, self.catalogue, self._quantities, self._slabs)
            operators += [dataclasses.replace(p, index=rows[p.index], step=when) for p in found]
            table.status[rows], table.level[rows] = part.table.status, part.table.level
        return operators

    def _require_times(self, source: Ints, undated: Bools) -> None:
        files = self.catalogue.files
        counts = [np.bincount(rows, minlength=len(files)) for rows in (source, source[undated])]
        for file, (rows, lacking) in zip(files, self.world.reduce(counts, "sum").T, strict=True):
            if rows and lacking == rows:
                raise InputError(
                    f"{file}: no row has a time, so none can be given to a window. Add a column "
                    "`time`, or set columns.time and time_format."
                )

    def _number_and_count(self, cycle: Ints) -> None:
        """Number the rows of each window in input order, and report windows that have none."""
        world, table, cycles = self.world, self.placed.table, self.clock.cycles
        counts = np.bincount(cycle, minlength=cycles)
        before = sum(world.collect(counts)[: world.rank], np.zeros(cycles, np.int64))
        order = np.argsort(cycle, kind="stable")
        table.index[order] = (
            np.arange(len(cycle)) + (before + counts - counts.cumsum())[cycle[order]]
        )
        cells = self._tables(table.kind) * cycles + cycle
        by_table = world.reduce(np.bincount(cells, minlength=len(self.sources) * cycles), "sum")
        self._counts = by_table.reshape(-1, cycles).sum(axis=0)
        for number, each in enumerate(by_table.reshape(-1, cycles)):
            if not each.all():
                log.warning(
                    f"observations.{number} has nothing in {(each == 0).sum()} of "
                    f"{cycles} windows: {_gaps(self.clock, each)}."
                )

    def _tables(self, kinds: Ints) -> Ints:
        return np.array([kind.table for kind in self.catalogue.kinds], np.int64)[kinds]

    def _scales(self) -> list[float]:
        return [source.error_length_scale or 0.0 for source in self.sources]

    def _by_status(self, status: Ints) -> Ints:
        return self.world.reduce(np.bincount(status, minlength=len(Status)), "sum")


def _gaps(clock: Clock, counts: Ints) -> str:
    edges = np.flatnonzero(np.diff(counts == 0, prepend=False, append=False)).reshape(-1, 2)
    spans = [
        " to ".join(clock.date(clock.end(edge - 1)).isoformat() for edge in pair)
        for pair in edges[:_GAPS_SHOWN].tolist()
    ]
    return ", ".join(spans) + f" and {len(edges) - len(spans)} more" * (len(edges) > len(spans))
