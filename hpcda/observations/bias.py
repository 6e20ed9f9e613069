"""Estimate an offset of the observed values, for each station or type, and perhaps by level.

The rows of a group observe y = h(x) + b + ε, and b is known so far with the variance P. The state
is analysed from y − b, with errors that share that uncertainty: R + P 11ᵀ. Then, with w = 1ᵀR⁻¹1
and r the weighted mean of y − b − h(xᵃ) in each analysed member,

    b ← b + K mean(r),      P ← (1 − K) P + K² var(r),      K = P w / (1 + P w).

For one analysis this is the Kalman filter of the state and the offsets together. Their covariance
with each other is not carried to the next (Dee, 2005).
"""

import hashlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpcda._kernels.rows import moments
from hpcda.arrays import Array, Floats, Ints
from hpcda.observations.block import Network
from hpcda.observations.covariance import Errors
from hpcda.observations.offset_errors import OffsetErrors
from hpcda.observations.table import OFFSET_GROUP, Catalogue, Correlation, Status, Table
from hpcda.parallel.groups import GroupSums
from hpcda.parallel.world import World

#: The estimates' name among the notes of a run or a method.
NOTE = "observation bias"
#: Their columns. The first two are numbers that name a group, and sort the rows.
TYPE, STATION, BIAS, VARIANCE, FIRST_VARIANCE = range(5)


class BiasModel(NamedTuple):
    """What one ``[[observations]]`` table says of its offsets."""

    by_station: bool
    by_level: bool
    error: float  #: their size before anything is known; 0 for that of the rows' own errors
    drift: float  #: their change in a cycle, as a share of that size

    def divides(self, correlation: Correlation) -> bool:
        """Whether errors that correlate in this way join rows with different offsets."""
        return bool(
            (self.by_station and correlation.length) or (self.by_level and correlation.height)
        )


class Biases:
    """Call :meth:`open` before each analysis, and :meth:`learn` after it. Both are collective.

    ``models`` are by table. The estimates are in ``notes``, the same on every rank, and start
    from ``earlier``, whose groups have these ``names``.
    """

    def __init__(
        self,
        world: World,
        catalogue: Catalogue,
        models: Sequence[BiasModel | None],
        earlier: Floats,
        names: Mapping[complex, tuple[str, str]],
        notes: dict[str, Floats],
    ) -> None:
        self._world, self._catalogue, self._earlier, self._names = world, catalogue, earlier, names
        self._models = [models[kind.table] for kind in catalogue.kinds]
        self._types = type_numbers(catalogue, self._models)
        self.notes = notes

    @property
    def estimates(self) -> Floats:
        """A row for each group."""
        return self.notes.get(NOTE, self._earlier)

    def names(self) -> list[tuple[str, str]]:
        """The type and the station of each row of :attr:`estimates`."""
        kinds, stations = self._catalogue.kinds, self._catalogue.stations
        types = {number: kind.name for number, kind in zip(self._types, kinds, strict=True)}
        return [
            self._names.get(key) or (types.get(key.real, ""), stations.get(key.imag, ""))
            for key in _keys(self.estimates).tolist()
        ]

    def open(self, table: Table, subdomain: Ints) -> tuple[Floats, Floats]:
        """Take in a table's new groups. Returns each row's offset and its error; 0 for none."""
        station = np.nan_to_num(table.extra.get(OFFSET_GROUP, np.zeros(len(table))))
        keys, self._subdomain = self._types[table.kind] + 1j * station, subdomain
        used = np.flatnonzero((table.status == Status.USED) & (keys.real > 0))
        known = self._with_groups(keys[used])
        self._group = _find(_keys(known), keys)
        self._start(known, table, used[known[self._group[used], FIRST_VARIANCE] == 0])
        for number, model in zip(self._types, self._models, strict=True):
            if model:
                own = known[:, TYPE] == number
                variance, first = known[own, VARIANCE], known[own, FIRST_VARIANCE]
                known[own, VARIANCE] = np.minimum(variance + model.drift**2 * first, first)
        self.notes[NOTE] = known
        return self._along(BIAS), np.sqrt(self._along(VARIANCE))

    def apart(self) -> Ints:
        """For each row, a number that others must share to be averaged with it."""
        return self._group

    def errors(self, table: Table, network: Network, rows: Ints, others: Errors | None) -> Errors:
        """The errors of a network, which is the table's ``rows``, with those of the offsets."""
        across = [
            bool(model and kind.correlation and model.divides(kind.correlation))
            for kind, model in zip(self._catalogue.kinds, self._models, strict=True)
        ]
        group, variance = self._group[rows], self._along(VARIANCE)[rows]
        mixed = np.array(across, bool)[table.kind[rows]]
        self._errors = OffsetErrors(self._world, network, group, variance, others, mixed)
        self._rows = rows[group >= 0]
        return self._errors

    def learn(self, residuals: Floats) -> Floats:
        """Update the estimates from the network's y − b − h(xᵃ). Returns each row's new offset."""
        bias, variance = (self._along(column)[self._rows] for column in (BIAS, VARIANCE))
        precision, weighted = self._errors.projections(residuals)
        remaining = 1 / (1 + variance * precision)
        change, scatter = moments((remaining * variance)[:, None] * weighted)
        # The members of a filter scatter by chance too, and one state has no scatter.
        updated = np.minimum(remaining * variance + np.nan_to_num(scatter), variance)
        self._store(self.estimates, self._rows, {BIAS: bias + change, VARIANCE: updated})
        return self._along(BIAS)

    def _with_groups(self, keys: Array) -> Floats:
        """A copy of the estimates, with an empty row for each group that any rank brings."""
        known = self.estimates
        new = np.setdiff1d(keys, _keys(known))
        if self._world.reduce(len(new), "max"):
            new = np.unique(np.concatenate(self._world.collect(new)))
        known = np.vstack([known, np.column_stack([new.real, new.imag, np.zeros((len(new), 3))])])
        return known[np.argsort(_keys(known))]

    def _start(self, known: Floats, table: Table, rows: Ints) -> None:
        """Give the groups of these rows their first variance."""
        terms = np.column_stack([np.ones(len(rows)), table.error[rows] ** -2.0])
        sums = GroupSums(self._world, self._group[rows], self._subdomain[rows], table.error[rows])
        count, precision = sums(terms).T
        given = np.array([model.error if model else 0.0 for model in self._models])[
            table.kind[rows]
        ]
        first = np.where(given > 0, np.square(given), count / precision)
        self._store(known, rows, {VARIANCE: first, FIRST_VARIANCE: first})

    def _store(self, known: Floats, rows: Ints, columns: Mapping[int, Floats]) -> None:
        """Set, on every rank, the numbers of the groups that any rank has ``rows`` of."""
        for column, values in columns.items():
            found = np.full(len(known), -np.inf)
            found[self._group[rows]] = values
            found = self._world.reduce(found, "max")
            np.copyto(known[:, column], found, where=np.isfinite(found))

    def _along(self, column: int) -> Floats:
        return np.append(self.estimates[:, column], 0.0)[self._group]


def type_numbers(catalogue: Catalogue, models: Sequence[BiasModel | None]) -> Floats:
    """A number for each type that has offsets, and else 0. It is the same from day to day."""
    seen: list[str] = []
    numbers = np.zeros(len(models))
    for place, (kind, model) in enumerate(zip(catalogue.kinds, models, strict=True)):
        if model:
            seen.append(name := f"{kind.name} {kind.variable}")
            text = f"{name} {seen.count(name)}".encode(errors="replace")
            numbers[place] = 1 + int.from_bytes(hashlib.blake2b(text, digest_size=6).digest())
    return numbers


def _keys(estimates: Floats) -> Array:
    return estimates[:, TYPE] + 1j * estimates[:, STATION]


def _find(known: Array, keys: Array) -> Ints:
    """The place of each key among the sorted ``known``; -1 for one that is not there."""
    places = np.searchsorted(known, keys)
    return np.where(np.append(known, np.nan)[places] == keys, places, -1)
