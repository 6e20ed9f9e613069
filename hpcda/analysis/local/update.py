"""The R-localized analysis that the ensemble filters share."""

import math
from collections.abc import Sequence
from typing import Literal

from hpcda._kernels import dispatch, local
from hpcda.analysis.local.neighbours import Extents, Neighbourhood
from hpcda.analysis.local.quadrature import letkf_rule, pi_rule
from hpcda.analysis.local.sites import Sites, one_site, sites_of
from hpcda.analysis.localization import LocalizationSettings
from hpcda.arrays import Floats
from hpcda.errors import RunError
from hpcda.grids.slab import Layout, Slab
from hpcda.observations.block import Network

Transform = Literal["letkf", "enkf", "pi"]

_CODES = {"letkf": 0, "enkf": 1, "pi": 2}


class LocalAnalysis:
    """Plans the exchanges and tiles, and calls the kernel on each slab. All of it is collective."""

    def __init__(
        self,
        transform: Transform,
        members: int,
        layouts: Sequence[Layout],
        localization: LocalizationSettings,
        disjoint: bool,
        mixes: bool = False,
    ) -> None:
        self._layout = layouts[0]
        self._vertical = localization.vertical_radius is not None
        localization.require_levels(layouts)
        self._chord = self._layout.grid.metric.chord(localization.reach)
        self._extents = None if disjoint else Extents(layouts)
        self._global = math.isinf(localization.reach) and not (disjoint or mixes or self._vertical)
        self._sites: dict[tuple[Layout, int], Sites] = {}
        self._neighbourhood: Neighbourhood | None = None
        self._kernel = local.Analyser(
            _CODES[transform],
            members,
            mixes,
            pi_rule(44) if transform == "pi" else letkf_rule(),
            pi_rule(28),
            localization.across,
            localization.upward,
            self._chord,
            disjoint,
            0 if self._global else _krylov_rows(transform, members),
            dispatch.chosen(),
        )

    def neighbourhood(self, network: Network) -> Neighbourhood:
        """The plan for ``network``, kept for as long as the same object is passed."""
        if self._neighbourhood is None or self._neighbourhood.own is not network:
            self._neighbourhood = Neighbourhood(network, self._layout, self._extents, self._chord)
        return self._neighbourhood

    def update(
        self,
        slabs: Sequence[Slab],
        network: Network,
        rows: Floats,
        inflation: float = 1.0,
        everywhere: bool = True,
        mixings: Sequence[local.Mixing] | None = None,
    ) -> dict[str, int]:
        """Analyse the slabs in place, from this rank's ``local.observation_rows``.

        ``rows`` must already carry the ``inflation``; the state gets it here.
        """
        neighbourhood = self.neighbourhood(network)
        rows = neighbourhood.share(rows)
        counts = {"pi_fallbacks": 0, "local_analyses": 0, "local_observations": 0}
        for number, slab in enumerate(slabs):
            ny, nx, depth, members = slab.values.shape
            shape = (1, ny * nx * depth) if self._global else (ny * nx, depth)
            try:
                found = self._kernel.update(
                    slab.values.reshape(*shape, members),
                    *self._sites_of(slab.layout, depth),
                    neighbourhood.index,
                    rows,
                    inflation,
                    everywhere,
                    mixings[number] if mixings else None,
                )
            except (FloatingPointError, local.SingularErrors) as error:
                raise RunError(f"the analysis broke down: {error or 'R is singular'}.") from None
            slab.layout.decomposition.world.meter.flops += self._kernel.flops
            for name, count in zip(counts, found, strict=True):
                counts[name] += count * (ny * nx if self._global else 1)
        return counts

    def sums(self, layouts: Sequence[Layout], network: Network, terms: Floats) -> list[Floats]:
        """Σ taper · ``terms`` (p, k) at each site of each layout: (columns, levels, k)."""
        neighbourhood = self.neighbourhood(network)
        terms, found = neighbourhood.share(terms), []
        for layout in layouts:
            tiles, position, subdomain, _, _, levels = self.levels_of(layout)
            sums = local.tapered_sums(
                self._kernel, tiles, position, subdomain, levels, neighbourhood.index, terms
            )
            if self._global:
                sums[1:] = sums[:1]
            found.append(sums)
        return found

    def levels_of(self, layout: Layout) -> Sites:
        """The sites of :meth:`sums`: one level, unless vertical localization parts the rows."""
        levels = layout.levels if self._vertical else None
        return self._sites_of(layout, 1 if levels is None else levels.shape[1])

    def _sites_of(self, layout: Layout, rows: int) -> Sites:
        if (layout, rows) not in self._sites:
            sites = (
                one_site(layout, rows) if self._global else sites_of(layout, rows, self._vertical)
            )
            self._sites[layout, rows] = sites
        return self._sites[layout, rows]


def _krylov_rows(transform: Transform, members: int) -> int:
    """The most values of one site for which a Krylov solve each beats forming the matrix."""
    ratio = {"letkf": 200, "enkf": 400, "pi": 400}[transform]
    return max(2, members**2 // ratio)
