"""Constant offsets of a site's or a satellite's values, which are estimated with the fluxes."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.experiment.stream import ObservationStream
from hpcda.flux.prior import standardized
from hpcda.grids.slab import Layout
from hpcda.io.output import write_table
from hpcda.models.sourced import Sourced
from hpcda.observations.sampler import ObservationOperator, Sampler
from hpcda.observations.table import Table
from hpcda.parallel.random import Random
from hpcda.schema import SettingError

#: The key in ``Table.extra`` of each row's offset, counted from 0; −1 for none.
_OFFSET = "offset"
_MOST = 5000


class Offset(NamedTuple):
    table: int
    name: str
    #: Of its prior, whose mean is zero.
    error: float
    #: The global columns in which it is observed.
    columns: Ints
    #: Its row of the first slab.
    row: int


class Offsets:
    """An offset is kept in each cell where it is observed, and takes that cell's local analysis.

    Offsets that meet in no cell share a row of the slab. They are found before the slab is made,
    and among the rows of all dates, so that a run can be lengthened. Every method is collective.
    """

    def __init__(self, stream: ObservationStream, model: Sourced) -> None:
        table, tables, catalogue = stream.table, stream.sources.tables, stream.sources.catalogue
        self._world, self._model, numbers = stream.world, model, stream.table_numbers()
        if any(each.bias_levels for each in tables):
            problem = "does not serve an inversion. Give each inlet height its own `station`."
            raise SettingError("observations.bias_levels", problem)
        by = np.array([each.bias or "" for each in tables])[numbers]
        rows = np.flatnonzero(table.live() & (by != ""))
        labels = np.where(by == "station", table.extra.get("station", np.nan), table.kind)
        own = np.column_stack([numbers, labels, table.place.column, table.error])[rows]
        keys, which = np.unique(self._all(own[:, :2]), axis=0), np.full(len(table), -1)
        if len(keys) > _MOST:
            raise SettingError(
                "observations.bias",
                f"gives {len(keys):,} offsets, past the limit of {_MOST:,}. Name the stations in a "
                'column `station`, or choose "type".',
            )
        self.all: list[Offset] = []
        places, first = np.unique(self._all(own[:, :3]), axis=0), model.carried
        taken: list[set[int]] = []
        for number, key in enumerate(keys):
            mine, source = (own[:, :2] == key).all(axis=1), int(key[0])
            which[rows[mine]] = number
            columns = places[(places[:, :2] == key).all(axis=1), 2].astype(np.int64)
            if (row := _free_row(taken, columns)) == len(taken):
                taken.append(set())
            taken[row] |= set(columns.tolist())
            by_station = tables[source].bias == "station"
            name = catalogue.stations[key[1]] if by_station else catalogue.kinds[int(key[1])].name
            largest = float(self._world.reduce(own[mine, 3].max(initial=0), "max"))
            size = tables[source].bias_error or largest
            self.all.append(Offset(source, name, size, columns, first + row))
        model.carry(len(taken))
        #: Differs if the offsets lie elsewhere in the slab.
        self._mark = np.array([[e.row, len(e.columns), e.columns.sum()] for e in self.all], float)
        if self.all:
            table.extra[_OFFSET] = which

    def require_same(self, notes: dict[str, Floats]) -> None:
        """Refuse to go on from a checkpoint whose offsets were others."""
        if self.all and not np.array_equal(notes.setdefault("offsets", self._mark), self._mark):
            raise SettingError(
                "observations.bias",
                "now gives offsets at other places than in the checkpoint. Start the run anew.",
            )

    def places(self, layout: Layout) -> Iterator[tuple[Offset, Ints]]:
        """Each offset, with its columns among those of this rank's box."""
        decomposition = layout.decomposition
        for each in self.all:
            yield each, decomposition.local(each.columns[decomposition.holds(each.columns)])

    def draw(self, layout: Layout, values: Floats, random: Random, centred: bool = True) -> None:
        """Put draws from the prior in the first slab's values."""
        flat, members = values.reshape(-1, *values.shape[2:]), values.shape[3]
        draws = random.normal(0, np.arange(len(self.all)), members)
        draws = standardized(draws) if centred else draws
        for (offset, columns), own in zip(self.places(layout), draws, strict=True):
            flat[columns, offset.row] = offset.error * own

    def add_to(self, operator: ObservationOperator, table: Table, layout: Layout) -> None:
        """Make an operator add the offsets of its observations."""
        if not self.all:
            return
        which, count = table.extra[_OFFSET][operator.index], len(operator.index)
        row, rows = np.array([each.row for each in self.all])[which], self._model.rows
        entries, weights = (
            table.place.column[operator.index] * rows + row,
            np.where(which < 0, 0.0, 1.0),
        )
        sampler = Sampler(layout.decomposition, rows, entries[:, None], weights[:, None])
        inner = operator.transform or np.asarray

        def transform(samples: Floats) -> Floats:
            own = len(samples) - count
            return inner(samples[:own]) + samples[own:]

        operator.samplers, operator.transform = [*operator.samplers, sampler], transform

    def write(self, path: Path, layout: Layout, values: Floats) -> None:
        """Write each offset's estimate, as a mean over its cells."""
        flat = values.reshape(-1, *values.shape[2:])
        sums = self._world.sum(*(flat[columns, each.row] for each, columns in self.places(layout)))
        rows = [
            {"table": each.table, "name": each.name, "prior_spread": float(f"{each.error:.6g}")}
            | estimate(members / len(each.columns))
            for each, members in zip(self.all, sums.reshape(len(self.all), -1), strict=True)
        ]
        self._world.on_root(lambda: write_table(path, rows))

    def _all(self, rows: Floats) -> Floats:
        return np.vstack(self._world.collect(np.unique(rows, axis=0)))


def estimate(members: Floats) -> dict[str, float]:
    """The columns of a table that give the members' mean and spread."""
    figures = {"posterior": members.mean(), "posterior_spread": members.std(ddof=1)}
    return {name: float(f"{value:.6g}") for name, value in figures.items()}


def _free_row(taken: list[set[int]], columns: Ints) -> int:
    free = (row for row, used in enumerate(taken) if used.isdisjoint(columns.tolist()))
    return next(free, len(taken))
