"""Observations that share a box: the groups behind thinning and superobservations."""

from collections.abc import Sequence

import numpy as np

from hpcda.arrays import PIECE, Array, Bools, Floats, Ints
from hpcda.grids.metric import EARTH_RADIUS_KM
from hpcda.observations.table import Catalogue, Status, Table


class Merged:
    """Weighted means of groups of rows: y = Σ wᵢ yᵢ with wᵢ = σ² / σᵢ² and σ⁻² = Σ σᵢ⁻².

    ``members`` lists table rows group by group, and ``first`` marks the one that leads each.
    """

    def __init__(self, table: Table, members: Ints, first: Bools) -> None:
        self._members, self._starts = members, np.flatnonzero(first)
        self._order = np.argsort(members[first])
        #: The leading rows, ascending. ``value`` and ``error`` run along them.
        self.rows: Ints = members[first][self._order]
        self.error: Floats = table.error[self.rows]
        self._weight = None
        if not first.all():
            group = np.cumsum(first) - 1
            # Relative to the leader's, so that a group of one keeps its bits.
            precision = np.square(table.error[members[first]][group] / table.error[members])
            total = np.add.reduceat(precision, self._starts)
            self._weight = precision / total[group]
            self.error = self.error / np.sqrt(total[self._order])
        self.value: Floats = self.average(table.value)

    def parts(self) -> tuple[Ints, Ints, Floats]:
        """Every table row that takes part, its group's place in ``rows``, and its weight there."""
        sizes = np.diff(self._starts, append=len(self._members))
        weight = np.ones(len(self._members)) if self._weight is None else self._weight
        return self._members, np.repeat(np.argsort(self._order), sizes), weight

    def average(self, values: Floats) -> Floats:
        """The groups' means of ``values`` (len(table), ...), such as the predicted values."""
        if self._weight is None:
            return values[self.rows]
        weight = self._weight.reshape(-1, *[1] * (values.ndim - 1))
        means = np.empty((len(self._starts), *values.shape[1:]))
        step = max(1, PIECE // 8 * len(self._starts) // (len(weight) * values[0].size))
        ends = np.append(self._starts, len(weight))
        for first in range(0, len(means), step):  # a few groups at a time stay in the cache
            own = ends[first : first + step + 1]
            terms = weight[own[0] : own[-1]] * values[self._members[own[0] : own[-1]]]
            means[first : first + step] = np.add.reduceat(terms, own[:-1] - own[0])
        return means[self._order]


def runs(keys: Sequence[Array], ties: Sequence[Array]) -> tuple[Ints, Bools]:
    """The order that groups equal ``keys`` and ranks by ``ties``; and where each group starts."""
    order = np.lexsort([*keys, *ties][::-1])
    first = np.arange(len(order)) == 0
    for key in keys:
        a, b = key[order[1:]], key[order[:-1]]
        first[1:] |= (a != b) & ~(np.isnan(a) & np.isnan(b))
    return order, first


def state_rows(table: Table, rows: Ints) -> list[Array]:
    """A key that keeps apart the observations that name different rows of the state, if any do."""
    return [table.extra["row"][rows]] if "row" in table.extra else []


def boxes(
    table: Table,
    catalogue: Catalogue,
    subdomain: Ints,
    column: Ints,
    width: float,
    height: float | None,
    seconds: float | None,
    apart: Ints | None = None,
) -> tuple[Ints, Bools]:
    """The used rows, grouped by type and box, and the leader of each group.

    The leader has the smallest error, and then lies nearest the box's centre. Boxes end at the
    edges of subdomains; on the sphere they are ``width`` kilometres on each side. Rows with
    different numbers in ``apart`` share none.
    """
    rows = np.flatnonzero(table.status == Status.USED)
    y, x, level, time = (a[rows] for a in (table.y, table.x, table.level, table.time))
    at_end = np.array([kind.at_end for kind in catalogue.kinds], bool)[table.kind[rows]]
    level = np.where(at_end, 0.0, level)
    keys: list[Array] = [subdomain[rows], table.kind[rows], *state_rows(table, rows)]
    keys += [] if apart is None else [apart[rows]]
    scaled = []
    if not width:
        keys.append(column[rows])
    elif any(target.spherical for target in catalogue.targets.values()):
        step = np.degrees(width / EARTH_RADIUS_KM)
        ring = np.cos(np.radians(np.clip((np.floor(y / step) + 0.5) * step, -90, 90)))
        scaled += [y / step, x % 360 / 360 * np.maximum(np.rint(360 * ring / step), 1)]
    else:
        scaled += [y / width, x / width]
    if height:
        scaled.append(level / height)
    else:
        keys.append(level)
    if seconds:
        scaled.append(time / seconds)
    keys += [np.floor(along) for along in scaled]
    offset = sum((np.nan_to_num(along % 1 - 0.5) ** 2 for along in scaled), np.zeros(len(rows)))
    ties = [table.error[rows], offset, y, x, level, time, table.value[rows], table.index[rows]]
    order, first = runs(keys, ties)
    return rows[order], first
