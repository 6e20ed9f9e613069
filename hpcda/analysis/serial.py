"""The serial square-root filter (Whitaker and Hamill, 2002), localized by a Schur product.

Observation j, with predicted anomalies y and innovation d over σ√(N − 1), updates a value or a
later observation whose anomalies are x and whose taper is ρ:

    g = ρ x·y / (1 + y·y)      mean += g d      x −= g y / (1 + 1/√(1 + y·y))

The observations first update one another, which is sequential and done on rank 0. After that
each value needs only those in its reach.
"""

from collections.abc import Iterable, Mapping
from typing import ClassVar

import numpy as np

from hpcda._kernels import dispatch, local
from hpcda.analysis.filter_settings import SquareRootSettings
from hpcda.analysis.filters import EnsembleMethod
from hpcda.analysis.local.neighbours import Extents, Neighbourhood, index_of
from hpcda.analysis.localization import LocalizationSettings
from hpcda.analysis.on_root import RowsOnRoot
from hpcda.analysis.protocol import Outcome, Setup
from hpcda.errors import InputError
from hpcda.grids.held import as_parts
from hpcda.grids.slab import Slab
from hpcda.observations.block import Network, Observed

#: Observations × members that rank 0 may hold: 0.4 GB, twice over while they are sorted.
LARGEST_ENSEMBLE = 50_000_000


class Serial(EnsembleMethod):
    """One observation at a time, in the order of the subdomains."""

    sections: ClassVar[Mapping[str, type]] = {
        **EnsembleMethod.sections,
        "analysis": SquareRootSettings,
    }

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._layout, self._localization = setup.layouts[0], setup.settings(LocalizationSettings)
        self._localization.require_levels(setup.layouts)
        self._chord = self._layout.grid.metric.chord(self._localization.reach)
        self._extents = Extents(setup.layouts)
        self._network: Network | None = None

    def update(
        self, slabs: Iterable[Slab], observed: Observed, cycle: int, factor: float, everywhere: bool
    ) -> Outcome:
        network = observed.network
        if network is not self._network:
            self._plan(network)
        rows = local.observation_rows(
            observed.predicted, observed.value, network.error, None, factor
        )
        rows = self._on_root.gather(rows)
        self._among_observations.condition(rows)
        rows = self._neighbourhood.share(self._on_root.scatter(rows))
        for slab in as_parts(slabs):
            layout, (ny, nx, depth, members) = slab.layout, slab.values.shape
            levels = (
                np.nan
                if layout.levels is None
                else slab.own(layout.levels).astype(float, copy=False)
            )
            self._on_state.update(
                slab.values.reshape(ny * nx, depth, members),
                layout.positions[slab.columns],
                np.broadcast_to(levels, (ny * nx, depth)),
                rows,
                factor,
                everywhere,
                layout.row_classes,
            )
        return Outcome()

    def _plan(self, network: Network) -> None:
        world, members = self._layout.decomposition.world, self.setup.members
        count = int(world.reduce(len(network), "sum"))
        if count * members > LARGEST_ENSEMBLE:
            raise InputError(
                f"serial holds all observations on one rank: at most {LARGEST_ENSEMBLE // members} "
                f"with {members} members, and there are {count}. Thin them, or choose letkf."
            )
        self._network, self._on_root = network, RowsOnRoot(world, network.subdomain, network.key)
        whole = index_of(self._on_root.network(network), self._layout.grid.metric)
        self._neighbourhood = Neighbourhood(network, self._layout, self._extents, self._chord)
        tapers = self._localization.across, self._localization.upward
        self._among_observations, self._on_state = (
            local.Serial(index, members, *tapers, self._chord, dispatch.chosen())
            for index in (whole, self._neighbourhood.index)
        )
