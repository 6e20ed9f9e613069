"""A twin inversion on the sphere: the truth is the inventories, times a factor in each region."""

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.config.document import Config
from hpcda.flux.settings import InversionSettings, StationTwinSettings
from hpcda.flux.sphere import SphereInversion
from hpcda.flux.twin import FluxTwin
from hpcda.grids.cells import Cells
from hpcda.models.footprints import Footprints
from hpcda.schema import SettingError

_GOLDEN = (np.sqrt(5) - 1) / 2


class StationTwin(SphereInversion, FluxTwin):
    settings_class = StationTwinSettings
    settings: StationTwinSettings

    def take_fluxes(self, config: Config) -> None:
        if isinstance(self.model, Footprints):
            raise SettingError("[twin]", "cannot go with footprints, which need real observations.")
        self.flux, settings = config.section("flux", InversionSettings), self.settings
        self.take_inventories(self.model, settings.steps // self.flux.window)
        self._factors = self.regions.factors(settings.source.factors)

    def true_unknowns(self, step: int) -> Floats:
        factors = self._factors[self.layout.decomposition.box.slices][:, :, None]
        window = step // self.flux.window
        return np.stack([each.unknown(factors, window) for each in self.inventories], axis=2)

    def true_flux(self, window: int) -> Floats:
        return self.model.fluxes(self.true_unknowns(window * self.flux.window), window)

    def observed_columns(self) -> Ints:
        if not self.settings.stations:
            return super().observed_columns()
        columns = spread_evenly(self.air.cells, self.settings.stations)
        return columns[self.layout.decomposition.holds(columns)]


def spread_evenly(cells: Cells, count: int) -> Ints:
    """The columns that hold the points of a Fibonacci lattice, each once."""
    share, heights = np.arange(count) + 0.5, np.sin(np.radians(cells.latitudes))
    rows = np.searchsorted(heights, heights[0] + share / count * np.ptp(heights)) - 1
    nx = cells.grid.shape[1]
    return np.unique(rows * nx + (share * _GOLDEN % 1 * nx).astype(np.int64))
