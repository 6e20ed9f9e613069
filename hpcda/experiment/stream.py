"""Observation files as a supply of windows: each observation is used once, in its own."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.window import Window
from hpcda.arrays import Bools, Floats, Ints
from hpcda.config.document import Config
from hpcda.errors import InputError, log
from hpcda.experiment.holdings import Holdings
from hpcda.experiment.sources import ObservationSettings, Sources
from hpcda.grids.protocol import Grid
from hpcda.grids.slab import Slab
from hpcda.io.clock import Clock
from hpcda.io.patterns import matches
from hpcda.io.providers.settings import input_files
from hpcda.io.results.observations import write_observations
from hpcda.observations.bias import Biases
from hpcda.observations.placement import send_to_owners
from hpcda.observations.sampler import ObservationOperator
from hpcda.observations.sets import TableSet
from hpcda.observations.statistics import Tally, named
from hpcda.observations.table import ASSIMILATED, Status, Table, Target
from hpcda.observations.withheld import reject_gross_errors
from hpcda.parallel.world import World
from hpcda.schema import SettingError
from hpcda.state.state import State

_GAPS_SHOWN = 3


class ObservationStream:
    """Call :meth:`load` and :meth:`bind`, then :meth:`window` and :meth:`close` in each cycle.

    All files are read first, so that a bad one stops the run before it has cost anything. Every
    method is collective.
    """

    #: What estimates the rows' offsets, if the run has set it.
    biases: Biases | None = None
    #: The observations of the last window.
    last: TableSet

    def __init__(
        self,
        world: World,
        config: Config,
        clock: Clock,
        targets: Mapping[str, Target],
        members: int,
        holdings: Holdings | None = None,
    ) -> None:
        self.world, self.clock, self._members = world, clock, members
        timed = {name: dataclasses.replace(each, timed=True) for name, each in targets.items()}
        self.sources = sources = Sources(world, config, timed, holdings)
        sources.tables = [self._present(table) for table in sources.tables]
        self.inputs = [*sources.code, *world.on_root(lambda: input_files(sources.tables))]
        #: What a checkpoint must hold: the rows of the windows so far, by status.
        self.notes: dict[str, Floats] = {"observation_status": np.zeros(len(Status))}

    def load(
        self,
        grids: Sequence[Grid],
        slabs: Mapping[str, int],
        prepare: Callable[[Table, Ints, int], None] | None = None,
    ) -> None:
        """Read and locate all rows, and keep those in a window. ``slabs`` is by variable.

        ``prepare`` may change the rows first. It also gets the number of each one's
        ``[[observations]]`` table, and the count of those.
        """
        self.table = table = self.sources.load(self._members, grids, slabs)
        if prepare:
            prepare(table, self.table_numbers(), len(self.sources.tables))
        cycle, undated, live = self.clock.cycle(table.time), np.isnan(table.time), table.live()
        table.status[live & (cycle < 0)] = Status.OUTSIDE_WINDOW
        table.status[live & undated] = Status.MISSING_POSITION
        self._require_times(table.source, undated)
        if self.sources.quality.outlier_threshold and any(t.withholds for t in self.sources.tables):
            reject_gross_errors(self.world, table, len(self.sources.catalogue.kinds))
        self._outside = self._by_status(table.status[cycle < 0])
        self.table = table.select(np.flatnonzero(cycle >= 0))
        self._number_and_count(cycle[cycle >= 0])

    def bind(self, state: State) -> None:
        """Send the rows to the owners of their subdomains."""
        self._state = state
        self.table = send_to_owners(self.table, state.decompositions[0])
        cycle = self.clock.cycle(self.table.time)
        self._order = np.lexsort((self.table.index, cycle))
        self._bounds = np.searchsorted(cycle[self._order], np.arange(self.clock.cycles + 1))

    def window(
        self,
        cycle: int,
        follow: Callable[[Sequence[Slab]], None] | None = None,
        extend: Callable[[ObservationOperator, Table], None] = lambda *_: None,
        state: State | None = None,
    ) -> Window:
        """A window whose rows are each to be sampled at their nearest step.

        With ``follow``, a step's operators are built only when the forecast has reached it, and
        after that function has been given the forecast's slabs. ``extend`` may add terms to each.
        The operators are of the members, unless another ``state`` is given.
        """
        table, state = self.table.select(self._rows(cycle)), state or self._state
        sources, step = self.sources, self.clock.nearest_step(cycle, table.time)
        counts = np.bincount(step[table.live()], minlength=self.clock.steps + 1)
        due = np.flatnonzero(self.world.reduce(counts, "sum")).tolist()
        operators: list[ObservationOperator] = []

        def build(when: int, slabs: Sequence[Slab]) -> list[ObservationOperator]:
            if follow:
                follow(slabs)
            rows = np.flatnonzero(step == when)
            found = sources.operators(table, state, rows) if when in due else []
            found = [dataclasses.replace(operator, step=when) for operator in found]
            for operator in found:
                extend(operator, table)
            operators.extend(found)
            return found

        layout = self._state.slabs[0].layout
        self.last = TableSet(table, sources.catalogue, operators, layout, sources.quality)
        self.last.tests_withheld, self.last.biases = False, self.biases
        window = Window(cycle, self.clock.steps, self.last)
        if follow:  # the last step gives the levels of the analysis
            window.pending = {when: partial(build, when) for when in (*due, self.clock.steps)}
        else:
            for when in due:
                build(when, state.slabs)
        return window

    def replace(self, cycle: int, values: Floats, status: Ints) -> None:
        """Give the rows of a window, in the order of :meth:`window`, other values and statuses."""
        rows = self._rows(cycle)
        self.table.value[rows], self.table.status[rows] = values, status

    def close(self, tally: Tally) -> dict[str, float]:
        """Count the last window's rows. Returns its RMS misfits, for the history."""
        so_far, counts = self.notes["observation_status"], tally.counts.sum(axis=0)
        counts[: len(so_far)] += so_far
        self.notes["observation_status"] = counts
        misfits = {"residual_rms": self._rms(ASSIMILATED, "analysis_mean")}
        if any(table.withholds for table in self.sources.tables):
            misfits["rmse_withheld"] = self._rms([Status.WITHHELD], "prior_mean")
        return misfits

    def write(self, path: Path) -> None:
        """Write the last window's rows, with their status and what the members predict."""
        last = self.last
        write_observations(self.world, path, last.table, last.catalogue, last.fit)

    def totals(self) -> dict[str, Any]:
        """The summary's counts, with the rows outside every window."""
        so_far, counts = self.notes["observation_status"], self._outside.copy()
        counts[: len(so_far)] += so_far.astype(np.int64)
        return named(counts.tolist())

    def check(self) -> dict[str, Any]:
        """The same counts before any cycle, so without the checks against a forecast."""
        return named((self._by_status(self.table.status) + self._outside).tolist())

    def table_numbers(self) -> Ints:
        """Which ``[[observations]]`` table each row comes from."""
        numbers = [kind.table for kind in self.sources.catalogue.kinds]
        return np.array(numbers, np.int64)[self.table.kind]

    def _rows(self, cycle: int) -> Ints:
        return self._order[slice(*self._bounds[cycle : cycle + 2])]

    def _rms(self, statuses: Sequence[Status], mean: str) -> float:
        last = self.last
        misses = (last.value - last.fit[mean])[np.isin(last.status, statuses)]
        return math.sqrt(self.world.mean(misses[~np.isnan(misses)] ** 2))

    def _present(self, source: ObservationSettings) -> ObservationSettings:
        """A table without the files that it lists in vain, unless that is all of them."""
        if source.predicted:
            problem = "cannot be used in a cycling run, whose forecasts no file can know."
            raise SettingError("observations.predicted", f"{problem} Remove it, or use `operator`.")
        if source.time_window:
            problem = "has no effect in a cycling run, where each row falls in its cycling.window."
            raise SettingError("observations.time_window", f"{problem} Remove it.")
        absent = self.world.on_root(lambda: [p for p in source.file if not matches(p)])
        if absent and len(absent) < len(source.file):
            more = f", nor {len(absent) - 1} more of those listed" * (len(absent) > 1)
            log.warning(f"no observation file matches {absent[0]}{more}; the run goes on.")
            present = tuple(path for path in source.file if path not in absent)
            source = dataclasses.replace(source, file=present)
        return source

    def _require_times(self, source: Ints, undated: Bools) -> None:
        files = self.sources.catalogue.files
        counts = [np.bincount(rows, minlength=len(files)) for rows in (source, source[undated])]
        for file, (rows, lacking) in zip(files, self.world.reduce(counts, "sum").T, strict=True):
            if rows and lacking == rows:
                raise InputError(
                    f"{file}: no row has a time, so none can be given to a window. Add a column "
                    "`time`, or set columns.time and time_format."
                )

    def _number_and_count(self, cycle: Ints) -> None:
        """Number the rows of each window in input order, and report windows that have none."""
        world, table, cycles = self.world, self.table, self.clock.cycles
        counts = np.bincount(cycle, minlength=cycles)
        before = sum(world.collect(counts)[: world.rank], np.zeros(cycles, np.int64))
        order = np.argsort(cycle, kind="stable")
        table.index[order] = (
            np.arange(len(cycle)) + (before + counts - counts.cumsum())[cycle[order]]
        )
        cells = self.table_numbers() * cycles + cycle
        by_table = world.reduce(
            np.bincount(cells, minlength=len(self.sources.tables) * cycles), "sum"
        )
        #: The rows of each window, over all ranks.
        self.counts = by_table.reshape(-1, cycles).sum(axis=0)
        for number, each in enumerate(by_table.reshape(-1, cycles)):
            if not each.all():
                log.warning(
                    f"observations.{number} has nothing in {(each == 0).sum()} of "
                    f"{cycles} windows: {_gaps(self.clock, each)}."
                )

    def _by_status(self, status: Ints) -> Ints:
        return self.world.reduce(np.bincount(status, minlength=len(Status)), "sum")


def _gaps(clock: Clock, counts: Ints) -> str:
    edges = np.flatnonzero(np.diff(counts == 0, prepend=False, append=False)).reshape(-1, 2)
    spans = [
        " to ".join(clock.date(clock.end(edge - 1)).isoformat() for edge in pair)
        for pair in edges[:_GAPS_SHOWN].tolist()
    ]
    return ", ".join(spans) + f" and {len(edges) - len(spans)} more" * (len(edges) > len(spans))
