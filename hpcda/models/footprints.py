"""Transport given as its Jacobian: how much each cell's flux adds to each observation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.errors import log
from hpcda.grids.cells import Cells
from hpcda.grids.slab import Slab
from hpcda.io.maps import Map, MapSettings
from hpcda.models.atmosphere import Atmosphere, AtmosphereSettings
from hpcda.schema import setting


@dataclass(frozen=True, kw_only=True)
class FootprintSettings(AtmosphereSettings):
    """``[model]`` with ``name = "footprints"``"""

    footprints: tuple[MapSettings, ...] = setting(
        "A field of time, latitude and longitude for each [[observations]] table, in their order. "
        "An observation takes the record nearest in time, within dt / 2."
    )
    background: float = setting("The mole fraction of air that no flux has touched.", at_least=0)


class Footprints(Atmosphere):
    """A model that holds a constant background, to which :meth:`footprint` adds the fluxes."""

    Settings = FootprintSettings

    def __init__(self, settings: FootprintSettings) -> None:
        super().__init__(settings)
        self.background, self.maps = settings.background, [Map(f) for f in settings.footprints]
        self.inputs = [each.path for each in self.maps]
        per_mole = ("(mol/mol)/(mol m-2 s-1)", self.parts / self.molar_mass)
        self._factors = [each.factor(per_mole) for each in self.maps]
        self._map_cells = [Cells.around(each.grid) for each in self.maps]
        for each in self.maps:
            if each.times is None:
                raise each.error("has no dates, by which to pair it with observations. Add them.")

    @property
    def gain(self) -> float:
        return 0.0

    def require(self, first: int, last: int) -> None:
        for each, own in zip(self.maps, self._map_cells, strict=True):
            share = self.cells.integrals(own, np.ones(own.grid.shape)).sum() / own.areas.sum()
            if not share:
                raise each.error("lies outside model.region. Check its coordinates.")
            if share < 0.99:
                log.warning(
                    "model.region holds %.0f%% of the grid of %s; fluxes outside it count as zero.",
                    *(100 * share, each.path),
                )

    def advance(self, slabs: Sequence[Slab], first: int, steps: int) -> None:
        pass

    def records(self, table: int, times: Floats) -> Ints:
        """Return the footprint record within half a step of each time, or -1 if there is none."""
        dated = self.maps[table].times
        assert dated is not None
        nearest = np.searchsorted((dated[:-1] + dated[1:]) / 2, times)
        return np.where(np.abs(dated[nearest] - times) <= self.dt / 2, nearest, -1)

    def footprint(self, table: int, record: int) -> Floats:
        """Return what a flux of 1 kg m⁻² s⁻¹ in each cell (ny, nx) adds to one observation.

        The result is in the model's units, and is NaN if the whole record is missing.
        """
        values, own = self.maps[table].read(record), self._map_cells[table]
        if np.isnan(values).all():
            return np.full(self.grid.shape, np.nan)
        # A footprint is a cell's total, so its cells are shared out by area.
        return self._factors[table] * self.cells.integrals(own, np.nan_to_num(values) / own.areas)
