"""The R-localized analysis that the ensemble filters share."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Literal

import numpy as np

from hpcda._kernels import dispatch, local
from hpcda.analysis.local.neighbours import Extents, Neighbourhood
from hpcda.analysis.local.quadrature import direct_rules, letkf_rule, pi_rule
from hpcda.analysis.local.sites import Sites, one_site, overlap, sites_of, tiles_of
from hpcda.analysis.local.stride import FURTHEST_NODE, Block, blocks_of
from hpcda.analysis.localization import LocalizationSettings
from hpcda.arrays import Floats, Ints
from hpcda.errors import RunError, log
from hpcda.grids.held import Part, as_parts
from hpcda.grids.slab import Layout, Slab
from hpcda.observations.block import Network

Transform = Literal["letkf", "enkf", "pi"]

_CODES = {"letkf": 0, "enkf": 1, "pi": 2}


class LocalAnalysis:
    """Plans the exchanges and tiles, and calls the kernel on each slab. All of it is collective.

    An observation's own ``radius`` and ``vertical_radius`` in the network replace those of
    ``localization``. They say where its tapers end, so for the Gaussian they are 3.65 length
    scales; with the taper "none" they give Gaspari-Cohn. An observation changes only the rows
    whose ``Layout.row_classes`` are in its bit mask ``updates``.

    Parameters
    ----------
    transform, members, layouts, localization
        The filter, the ensemble's size, and the layouts of the slabs that it will be given.
    disjoint
        Whether a subdomain sees only its own observations.
    mixes
        Whether this is the Gaussian mixture, whose :meth:`update` needs ``mixings``.
    exact_gain
        For π and the mixture: move the mean and the centres by the Kalman gain.
    max_observations
        The most observations of one local analysis. It keeps those of the largest taper times
        predicted variance over error variance, and of equal ones the first in the global order.
    stride
        Solve at every ``stride``-th column each way, and interpolate the weights. It cannot go with
        ``disjoint`` or ``mixes``.
    by_level
        Give :meth:`sums` a site for each level, though ``localization`` has no vertical radius.
        Set it if observations have their own; :meth:`update` finds that out by itself.
    """

    def __init__(
        self,
        transform: Transform,
        members: int,
        layouts: Sequence[Layout],
        localization: LocalizationSettings,
        disjoint: bool,
        mixes: bool = False,
        *,
        exact_gain: bool = False,
        max_observations: int | None = None,
        stride: int = 1,
        by_level: bool = False,
    ) -> None:
        localization.require_levels(layouts)
        self._layout, self._members = layouts[0], members
        self._by_level = by_level or localization.vertical_radius is not None
        self._chord = self._layout.grid.metric.chord(localization.reach)
        self._stride, self._radius = stride, localization.reach
        self._blocks: dict[tuple[Layout, int], tuple[Sites, list[Block]]] = {}
        margin = FURTHEST_NODE * localization.reach if stride > 1 else 0.0
        self._extents = None if disjoint else Extents(layouts, margin)
        classed = any(layout.row_classes is not None for layout in layouts)
        self._unlocalized = math.isinf(localization.reach) and not (disjoint or mixes or classed)
        self._has_levels = any(layout.levels is not None for layout in layouts)
        self._sites: dict[tuple[Layout, int, bool, bool], tuple[Sites, Floats | None]] = {}
        self._neighbourhood: Neighbourhood | None = None
        # Of the last network: whether rows are parted by level, and whether all is one site.
        self._vertical, self._global = self._by_level, False
        isa = dispatch.chosen()
        tapers = localization.across, localization.upward
        self._reach = local.Reach(*tapers, self._chord, disjoint, max_observations or 0, isa)
        self.kernel = local.Analyser(
            _CODES[transform],
            members,
            mixes,
            exact_gain,
            pi_rule(44) if transform == "pi" else letkf_rule(),
            pi_rule(28),
            direct_rules(transform, isa),
            self._reach,
            overlap(self._layout, localization.reach),
            isa,
        )

    def neighbourhood(self, network: Network) -> Neighbourhood:
        """The plan for ``network``, kept for as long as the same object is passed."""
        if self._neighbourhood is None or self._neighbourhood.own is not network:
            self._neighbourhood = Neighbourhood(network, self._layout, self._extents, self._chord)
            if not self._by_level and (self._unlocalized or self._has_levels):
                own = [int(np.isfinite(r).any()) for r in (network.radius, network.vertical_radius)]
                across, upward = self._layout.decomposition.world.reduce(own, "max")
                self._vertical = bool(upward) and self._has_levels
                self._global = self._unlocalized and not (across or self._vertical)
        return self._neighbourhood

    def update(
        self,
        slabs: Iterable[Slab],
        network: Network,
        rows: Floats,
        inflation: float = 1.0,
        everywhere: bool = True,
        mixings: Callable[[Part], local.Mixing] | None = None,
    ) -> dict[str, int]:
        """Analyse slabs or their parts in place, from this rank's ``local.observation_rows``.

        ``rows`` must already carry the ``inflation``; the state gets it here.
        """
        neighbourhood = self.neighbourhood(network)
        rows = neighbourhood.share(rows)
        counts = {"pi_fallbacks": 0, "local_analyses": 0, "local_observations": 0}
        for slab in as_parts(slabs):
            ny, nx, depth, members = slab.values.shape
            shape = (1, ny * nx * depth) if self._global else (ny * nx, depth)
            values = slab.values.reshape(*shape, members)
            sites = self._sites_of(slab.layout, depth, self._vertical, self._global)
            given = neighbourhood.index, rows, inflation, everywhere
            strides = self._stride > 1 and not self._global
            blocks = self._blocks_of(slab.layout, sites) if strides else []
            own = (block.within(slab.columns) for block in blocks)
            for block in (b for b in own if len(b.columns)) if strides else [None]:
                try:
                    if block:
                        found = local.update_from_nodes(self.kernel, values, block, *given)
                    else:
                        mixing = mixings(slab) if mixings else None
                        found = self.kernel.update(values, sites.of_part(slab), *given, mixing)
                except FloatingPointError as error:
                    raise RunError(f"the analysis broke down: {error}.") from None
                slab.layout.decomposition.world.meter.flops += self.kernel.flops
                for name, count in zip(counts, found, strict=True):
                    counts[name] += count * (ny * nx if self._global else 1)
        return counts

    def each_site(
        self, slabs: Sequence[Slab], network: Network, rows: Floats
    ) -> Iterator[tuple[Slab, int, Ints, Floats, Floats, Floats]]:
        """Yield the slab, the column and the rows of every site, with its Y, d and S.

        Y and S are (p, members) and d is (p,), tapered and scaled as in ``reference.scale``, in the
        global order. S is zero if ``rows`` has no perturbations, and p is 0 where nothing is in
        reach. The call is collective, and going through what it returns is not.
        """
        neighbourhood = self.neighbourhood(network)
        rows = neighbourhood.share(rows)
        plans = [self._sites_of(s.layout, s.values.shape[2], self._vertical, False) for s in slabs]
        return (
            (slab, *site)
            for slab, sites in zip(slabs, plans, strict=True)
            for site in self._problems(sites, neighbourhood.index, rows)
        )

    def at_places(
        self, network: Network, rows: Floats, columns: Ints, levels: Floats, classes: Ints
    ) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
        """As :meth:`each_site`, at levels and classes of rows in some of this rank's ``columns``.

        For each distinct place it yields where that stands in the arguments, which observations of
        the neighbourhood reach it, and their Y and d. Asking for the first place is collective.
        """
        neighbourhood, layout = self.neighbourhood(network), self._layout
        rows = neighbourhood.share(rows)
        distinct, where = np.unique(columns, return_inverse=True)
        positions = layout.grid.metric.embed(*layout.grid.coordinates(distinct))
        homes, order = layout.decomposition.tiling.subdomain(distinct), np.argsort(where)
        groups = np.split(order, np.cumsum(np.bincount(where))[:-1])
        for n, own in enumerate(groups if len(distinct) else ()):
            keys = np.column_stack([np.nan_to_num(levels[own], nan=np.inf), classes[own]])
            _, first, site = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            count, at = np.arange(len(first) + 1), own[first]
            place = tiles_of(1, 1), positions[n : n + 1], homes[n : n + 1]
            sites = Sites(*place, count[:-1], count, levels[None, at], classes[at])
            found = self._reach.of_tile(sites, 0, neighbourhood.index, rows)
            for number, (which, tapers) in enumerate(found):
                near, taper = which[tapers[:, 0] > 0], tapers[tapers[:, 0] > 0, :1]
                y, d, _ = local.split_rows(rows[near] * np.sqrt(taper), self._members)
                yield np.sort(own[site.ravel() == number]), near, y, d

    def _problems(
        self, sites: Sites, index: local.Index, rows: Floats
    ) -> Iterator[tuple[int, Ints, Floats, Floats, Floats]]:
        groups = np.split(sites.order, sites.bounds[1:-1])
        for tile, columns in enumerate(sites.tiles):
            found = self._reach.of_tile(sites, tile, index, rows)
            for group, (which, tapers) in zip(groups, found, strict=True):
                for column, taper in zip(columns.tolist(), tapers.T, strict=True):
                    if column >= 0:
                        near = which[taper > 0]
                        scaled = rows[near] * np.sqrt(taper[taper > 0, None])
                        yield column, group, *local.split_rows(scaled, self._members)

    def sums(self, layouts: Sequence[Layout], network: Network, terms: Floats) -> list[Floats]:
        """Σ taper · ``terms`` (p, k) at each site of each layout: (columns, sites of one, k).

        The sums hold every observation that may update the site, whatever ``max_observations``.
        """
        neighbourhood = self.neighbourhood(network)
        terms, found = neighbourhood.share(terms), []
        for layout in layouts:
            sites = one_site(layout, 1) if self._global else self.levels_of(layout)
            sums = self._reach.sums(sites, neighbourhood.index, terms)
            if self._global:
                sums[1:] = sums[:1]
            found.append(sums)
        return found

    def levels_of(self, layout: Layout) -> Sites:
        """The sites of :meth:`sums`: one for a column, unless levels or classes part its rows."""
        rows = 1
        if layout.row_classes is not None:
            rows = len(layout.row_classes)
        elif self._by_level and layout.levels is not None:
            rows = layout.levels.shape[1]
        return self._sites_of(layout, rows, self._by_level, False)

    def _blocks_of(self, layout: Layout, sites: Sites) -> list[Block]:
        key = layout, len(sites.order)
        if key not in self._blocks or self._blocks[key][0] is not sites:
            blocks = blocks_of(layout, sites, self._stride, self._radius, self._members)
            between = sum(int((block.shares[:, 0] < 1).sum()) for block in blocks)
            if not (self._blocks or layout.decomposition.world.reduce(between, "sum")):
                log.warning(
                    "analysis.stride saves nothing, since weights are interpolated only between "
                    "neighbouring columns within half the radius. Make it smaller, or remove it."
                )
            self._blocks[key] = sites, blocks
        return self._blocks[key][1]

    def _sites_of(self, layout: Layout, rows: int, vertical: bool, whole: bool) -> Sites:
        key = layout, rows, vertical, whole
        if key not in self._sites or (vertical and self._sites[key][1] is not layout.levels):
            sites = one_site(layout, rows) if whole else sites_of(layout, rows, vertical)
            self._sites[key] = sites, layout.levels if vertical else None
        return self._sites[key][0]
