"""Predict observations from footprints: the baseline, plus Σ footprint × flux."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.errors import log
from hpcda.flux.problem import Problem
from hpcda.flux.receptors import FOOTPRINT, Pairing
from hpcda.grids.cells import Cells
from hpcda.grids.slab import Layout
from hpcda.grids.subcells import Subcells
from hpcda.io.footprints import Layer, ReadAhead, Receptors
from hpcda.io.inflow import exits
from hpcda.models.footprints import Footprints
from hpcda.models.sourced import Remembering
from hpcda.observations.sampler import ObservationOperator
from hpcda.observations.table import Table
from hpcda.parallel.route import Route

#: The footprints that are summed in one exchange.
_AT_ONCE = 64


class Row(NamedTuple):
    """One footprint as constant + Σ weights · flux[columns, rows] + Σ shares · inflow."""

    columns: Ints
    #: Of :meth:`Remembering.recent_fluxes`.
    rows: Ints
    weights: Floats
    #: The constant, which is NaN if the footprint is missing; the shares; and their raw sum.
    uniform: Floats


class Jacobian:
    """Each footprint is read by one rank, which sends the others the weights of their cells.

    A footprint multiplies the inventories on its own grid and at its own times. So a coarse grid
    or a long window limits what is estimated, but does not blur the prior's prediction.
    """

    def __init__(self, problem: Problem, pairing: Pairing, layout: Layout) -> None:
        model, air = problem.model, problem.model.transport
        assert isinstance(model, Remembering) and isinstance(air, Footprints)
        self._model, self._air, self._pairing, self._layout = model, air, pairing, layout
        self._inventories = problem.inventories
        self._inflow = range(len(problem.inventories), len(problem.priors))
        self._cut = lru_cache(8)(self._subcells)
        self._has_warned = False
        self._table: Table | None = None

    def add_to(self, operator: ObservationOperator, table: Table, window: int) -> None:
        """Make an operator of the baseline add what the footprints see. Collective."""
        if table is not self._table:  # a window's footprints are read together, in their order
            self._table, self._read = (
                table,
                self._of_all_ranks(table.extra[FOOTPRINT][table.live()]),
            )
            self._weights = self._share_out(self._read, window)
        mine = table.extra[FOOTPRINT][operator.index]
        if len(wanted := self._of_all_ranks(mine)):
            places, columns = np.searchsorted(wanted, mine), table.place.column[operator.index]
            operator.nonlocal_term = self._term(wanted, places, columns, window)

    def _of_all_ranks(self, footprints: Ints) -> Ints:
        return np.unique(np.concatenate(self._layout.decomposition.world.collect(footprints)))

    def _weights_of(self, wanted: Ints) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        """What :meth:`_share_out` would give for some of the footprints that have been read."""
        numbers, columns, rows, weights, uniform = self._weights
        places = np.searchsorted(self._read, wanted)
        starts, ends = (np.searchsorted(numbers, places, side) for side in ("left", "right"))
        own = np.concatenate([np.arange(*span) for span in zip(starts, ends, strict=True)])
        return (
            np.searchsorted(places, numbers[own]),
            columns[own],
            rows[own],
            weights[own],
            uniform[places],
        )

    def _term(
        self, wanted: Ints, places: Ints, columns: Ints, window: int
    ) -> Callable[[Sequence[Floats]], Floats]:
        """The function that gives this rank's rows, which take ``wanted[places]``."""
        from scipy.sparse import csr_array

        decomposition, model = self._layout.decomposition, self._model
        world, depth = decomposition.world, model.remembered * len(model.sources)
        numbers, columns_met, rows, weights, uniform = self._weights_of(wanted)
        # Each subdomain's sum has an order of its own, so the ranks change no bit.
        tiles = np.searchsorted(
            decomposition.subdomains, decomposition.tiling.subdomain(columns_met)
        )
        count, entries = (
            len(decomposition.subdomains),
            decomposition.local(columns_met) * depth + rows,
        )
        shape = (len(wanted) * count, decomposition.box.size * depth)
        matrix = csr_array((weights, (numbers * count + tiles, entries)), shape)
        matrix.sort_indices()
        own, uniform = decomposition.local(columns), uniform[places]

        def term(slabs: Sequence[Floats]) -> Floats:
            members = slabs[0].shape[3]
            fluxes = model.recent_fluxes(slabs[0], window).reshape(-1, members)
            sums = np.empty((len(wanted), members))
            for first in range(0, len(wanted), _AT_ONCE):
                last = min(first + _AT_ONCE, len(wanted))
                parts = (matrix[first * count : last * count] @ fluxes).reshape(
                    last - first, count, members
                )
                sums[first:last] = world.sum(*parts).reshape(-1, members)
            total, unknowns = sums[places] + uniform[:, :1], model.unknowns(slabs[0])
            for row, shares in zip(self._inflow, uniform.T[1:], strict=True):
                total += shares[:, None] * unknowns[:, :, row].reshape(-1, members)[own]
            return total

        return term

    def _share_out(self, wanted: Ints, window: int) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        """This rank's weights, each with its place in ``wanted``; and all the uniform parts."""
        decomposition = self._layout.decomposition
        world, uniform = decomposition.world, np.zeros((len(wanted), 2 + len(self._inflow)))
        parts, reader = [np.zeros((0, 4))], ReadAhead()
        with world.together():
            for number in np.array_split(np.arange(len(wanted)), world.size)[world.rank]:
                row = self._row(*self._pairing.locate(int(wanted[number])), window, reader)
                uniform[number] = row.uniform
                parts.append(np.column_stack(np.broadcast_arrays(number, *row[:3])))
        uniform, read = world.reduce(uniform, "sum"), np.vstack(parts)  # one rank has each term
        if self._inflow and (least := uniform[:, -1].min(initial=1)) < 0.5 and not self._has_warned:
            self._has_warned = True
            log.warning(
                f"only {least:.0%} of a footprint's particles are recorded as leaving the domain. "
                "The inflow is shared out as if they stood for all."
            )
        mine = Route(world, decomposition.owner(read[:, 1].astype(np.int64))).send(read)
        mine = mine[np.argsort(mine[:, 0], kind="stable")]
        numbers, columns, rows = mine[:, :3].T.astype(np.int64)
        return numbers, columns, rows, mine[:, 3], uniform[:, :-1]

    def _row(self, entry: Receptors, number: int, window: int, reader: ReadAhead) -> Row:
        air, count = self._air, len(self._inventories)
        own = entry.cells(int(entry.file[number]))
        subcells = self._cut(own.latitudes.tobytes(), own.longitudes.tobytes())
        areas, known = subcells.pieces.areas.ravel(), False
        # By window: what a uniform flux adds from each cell, and what each inventory adds.
        sums: dict[int, Floats] = {}
        for layer in entry.layers(number, reader):
            known = known or not np.isnan(layer.values).all()
            # A footprint is a cell's total, so its cells are shared out by area.
            pieces, density = subcells.spread(np.nan_to_num(layer.values) / own.areas)
            density *= air.parts / air.molar_mass
            for met, share, start, end in self._windows(layer, window):
                amounts = [areas, *(i.amounts(subcells, start, end) for i in self._inventories)]
                added = [subcells.gather(pieces, share * density * a[pieces]) for a in amounts]
                sums[met] = sums.get(met, 0.0) + np.array(added)
        parts, constant = [np.zeros((0, 3))], 0.0 if known else math.nan
        for met, (uniform, *exact) in sums.items():
            columns = np.flatnonzero(uniform)
            for category, inventory in enumerate(self._inventories):
                weights, rest = inventory.response(
                    met, columns, exact[category][columns], uniform[columns]
                )
                row, constant = (window - met) * count + category, constant + rest.sum()
                parts.append(np.column_stack(np.broadcast_arrays(columns, row, weights)))
        columns, rows, weights = np.vstack(parts).T
        inflow = self._exits(entry, number) if self._inflow else np.zeros(2)
        inflow[0] += constant
        return Row(columns.astype(np.int64), rows.astype(np.int64), weights, inflow)

    def _windows(self, layer: Layer, window: int) -> list[tuple[int, float, float, float]]:
        """The windows that a layer meets, each with its share and its times.

        The first window stands for all earlier times, and the observation's own for later ones.
        """
        first = self._inventories[0]
        oldest = max(window + 1 - self._model.remembered, 0)
        edges = np.array([-np.inf, *(first.span(n)[1] for n in range(oldest, window)), np.inf])
        if layer.start == layer.end:
            met = oldest + int(np.searchsorted(edges, layer.start)) - 1
            return [(met, 1.0, *first.span(met))]
        edges = edges.clip(layer.start, layer.end)
        shares = np.diff(edges) / (layer.end - layer.start)
        return [
            (oldest + int(n), shares[n], edges[n], edges[n + 1]) for n in np.flatnonzero(shares)
        ]

    def _exits(self, entry: Receptors, number: int) -> Floats:
        """The prior inflow less the background, each edge and layer's share, and their raw sum."""
        air = self._air
        curtains = exits(entry.field(number).path, int(entry.record[number]))
        heights, shares = air.settings.inflow.heights, []
        for curtain in curtains:
            layers = np.searchsorted(heights, curtain.heights, side="right")
            shares += [np.nansum(curtain.values[layers == n]) for n in range(len(heights) + 1)]
        if not (total := math.fsum(shares)):
            return np.array([math.nan, *shares, 1.0])
        prior = air.background
        if air.boundaries:
            prior = air.parts * air.boundaries.met(curtains, entry.time[number]) / total
        return np.array([prior - air.background, *(share / total for share in shares), total])

    def _subcells(self, latitudes: bytes, longitudes: bytes) -> Subcells:
        return Subcells(self._air.cells, Cells(np.frombuffer(latitudes), np.frombuffer(longitudes)))
