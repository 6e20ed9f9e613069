"""Pair observations with their footprints, and average those of one footprint's sample."""

import math
from collections.abc import Sequence

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.errors import InputError, log
from hpcda.io.clock import Clock, show_date
from hpcda.io.footprints import Receptors
from hpcda.models.footprints import Footprints
from hpcda.observations.table import Status, Table
from hpcda.parallel.route import Route
from hpcda.parallel.world import World

#: The key in ``Table.extra`` of each row's footprint, counted through all entries; −1 for none.
FOOTPRINT = "footprint"
#: Rows that take a footprint of no known place must lie within so many km of each other.
_ONE_PLACE = 10.0
#: How many of the nearest receptors are tried for a row.
_CANDIDATES = 6


class Pairing:
    """A row takes the footprint whose sample holds its time, or else the nearest within dt / 2."""

    def __init__(self, world: World, air: Footprints, clock: Clock) -> None:
        self._world, self._air, self._clock, entries = world, air, clock, air.entries
        self._firsts = np.cumsum([0, *map(len, entries)])
        self._time, self._start, self._end, y, x = (
            np.concatenate([getattr(each, name) for each in entries])
            for name in ("time", "start", "end", "y", "x")
        )
        self._position = air.grid.metric.embed(y, x)

    def locate(self, footprint: int) -> tuple[Receptors, int]:
        """A footprint's entry, and its number there."""
        entry = int(np.searchsorted(self._firsts, footprint, side="right")) - 1
        return self._air.entries[entry], footprint - int(self._firsts[entry])

    def __call__(self, table: Table, tables: Ints, count: int) -> None:
        """Pair and average the rows, each of which is from one of ``count`` tables. Collective.

        An average replaces the first of its rows. The others lose their time, and so their window.
        """
        world, clock, found = self._world, self._clock, np.full(len(table), -1)
        live = table.live() & np.isfinite(table.time)
        position = self._air.grid.metric.embed(table.place.y, table.place.x)
        for number in range(count):
            own = self._firsts[number : number + 2] if count == len(self._air.entries) else None
            offered = np.arange(self._firsts[-1]) if own is None else np.arange(*own)
            mine = live & (tables == number)
            with world.together():
                found[mine] = self._nearest(offered, table.time[mine], position[mine])
            self._count_lost(number, offered, found[mine & (clock.cycle(table.time) >= 0)])
            self._note_shared(number, found[mine & (found >= 0)], position[mine & (found >= 0)])
        table.status[live & (found < 0)] = Status.OUTSIDE_WINDOW
        sampled = (found >= 0) & (self._end > self._start)[found]
        table.time[sampled] = self._time[found[sampled]]
        self._average(table, found, sampled & (clock.cycle(table.time) >= 0))
        table.extra[FOOTPRINT] = found

    def _nearest(self, offered: Ints, times: Floats, position: Floats) -> Ints:
        from scipy.spatial import KDTree

        best, reach = np.full((2, len(times)), np.inf), self._air.settings.receptor_distance
        placed, half = np.isfinite(self._position[offered, 0]), self._air.dt / 2
        for group, weight in ((offered[placed], 1 / reach), (offered[~placed], 0.0)):
            if not len(group) or not len(times):
                continue
            length = (self._end - self._start)[group]
            scale = np.where(length > 0, length / 2, half).max()
            points = np.nan_to_num(self._position[group]) * weight
            tree = KDTree(
                np.column_stack([points, (self._time[group] - self._clock.start) / scale])
            )
            asked = np.column_stack([position * weight, (times - self._clock.start) / scale])
            distance, near = tree.query(asked, _CANDIDATES, distance_upper_bound=1.5)
            known, near = np.isfinite(distance), np.minimum(near, len(group) - 1)
            start, end, time = self._start[group[near]], self._end[group[near]], times[:, None]
            known &= np.where(
                end > start, (start <= time) & (time < end), abs(time - start) <= half
            )
            known &= np.linalg.norm(points[near] - asked[:, None, :3], axis=2) <= 1
            distance = np.where(known, distance, np.inf)
            order = np.lexsort((near, distance))[:, :2]
            distance, near = (np.take_along_axis(a, order, axis=1) for a in (distance, group[near]))
            self._refuse_ties(near[np.isfinite(distance[:, 1])])
            better = distance[:, 0] < best[0]
            best[:, better] = distance[better, 0], near[better, 0]
        return np.where(np.isfinite(best[0]), best[1], -1).astype(np.int64)

    def _refuse_ties(self, pairs: Ints) -> None:
        """Two footprints of one time and place are those of two inlets, or of two models."""
        gaps = np.nan_to_num(np.diff(self._position[pairs], axis=1)[:, 0])
        same = (np.diff(self._time[pairs])[:, 0] == 0) & (np.linalg.norm(gaps, axis=1) < 1e-2)
        if same.any():
            pair = pairs[same][0].tolist()
            first, second = (entry.field(n).path for entry, n in map(self.locate, pair))
            raise InputError(
                f"{first} and {second} both have a footprint for {show_date(self._time[pair[0]])}, "
                "and no place tells them apart. Give each site's entry its `receptor`, or each "
                "inlet its own [[observations]] table and entry in model.footprints."
            )

    def _count_lost(self, number: int, offered: Ints, found: Ints) -> None:
        lost, count = self._world.reduce([(found < 0).sum(), len(found)], "sum")
        path = self.locate(int(offered[0]))[0].settings.file
        if lost and lost == count:
            raise InputError(
                f"{path}: has no time within model.dt / 2, at a place within "
                f"model.receptor_distance, of any row of observations.{number}. Check the dates, "
                "the positions and the order of model.footprints."
            )
        if lost:
            log.warning(f"{path} has no footprint for {lost} of {count} observations.")

    def _note_shared(self, number: int, found: Ints, position: Floats) -> None:
        """A footprint belongs to one receptor. Repeats near it, as on an aircraft, may share it."""
        if np.isfinite(self._position).all():
            return
        ends = np.full((len(self._time), 6), -np.inf)
        np.maximum.at(ends, found, np.hstack([position, -position]))
        ends = self._world.reduce(ends, "max")
        apart = np.where(np.isnan(self._position[:, 0]), (ends[:, :3] + ends[:, 3:]).max(axis=1), 0)
        if apart.max() > _ONE_PLACE:
            log.warning(
                f"rows of observations.{number} that lie {apart.max():.0f} km or more apart take "
                f"the same footprint in {self.locate(int(apart.argmax()))[0].settings.file}. Give "
                "each site its own entry in model.footprints, with its `receptor`."
            )

    def _average(self, table: Table, found: Ints, sampled: Bools) -> None:
        """The mean keeps the rows' typical error, since that is mostly the model's."""
        rows, world = np.flatnonzero(sampled), self._world
        withheld = table.status[rows] == Status.WITHHELD
        groups = (table.kind[rows] * len(self._time) + found[rows]) * 2 + withheld
        route = Route(world, found[rows] % world.size)
        groups, values, errors = map(route.send, (groups, table.value[rows], table.error[rows]))
        order = np.argsort(groups, kind="stable")
        means = np.full((len(groups), 2), np.nan)
        for group in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) * bool(len(order)):
            means[group[0]] = _mean(values[group]), math.sqrt(_mean(errors[group] ** 2))
        means = route.reply(means)
        kept = ~np.isnan(means[:, 0])
        table.value[rows[kept]], table.error[rows[kept]] = means[kept].T
        table.status[rows[~kept]] = np.where(withheld[~kept], Status.THINNED, Status.MERGED)
        table.time[rows[~kept]] = -np.inf


def _mean(values: Sequence[float] | Floats) -> float:
    return math.fsum(values) / len(values)
