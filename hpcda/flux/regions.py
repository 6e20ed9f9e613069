"""The regions that fluxes are totalled over."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.errors import suggest
from hpcda.flux.inventory import Inventory
from hpcda.flux.settings import ALL, InversionSettings
from hpcda.grids.cells import Cells, box_cell
from hpcda.grids.slab import Layout
from hpcda.grids.subcells import Subcells
from hpcda.io.masks import read_masks
from hpcda.models.winds import YEAR
from hpcda.schema import SettingError


class Regions:
    """The named regions of an inversion, of which the first is the whole domain.

    Where a border crosses a cell, each side gets the part of the inventory that lies there, on the
    inventory's own grid. So a coastal city's flux is not shared with the sea. An amount that is
    added to a cell is shared by area.
    """

    def __init__(
        self, settings: InversionSettings, cells: Cells, inventories: Sequence[Inventory]
    ) -> None:
        self._cells, self._inventories = cells, inventories
        #: By name: the grid's pieces, those that the region touches, and its share of each.
        self._shares: dict[str, tuple[Subcells, Ints, Floats]] = {}
        cut = lru_cache(1)(lambda other: Subcells(cells, other))
        for name, own, shares in _masks(settings, cells):
            pieces, values = cut(own).spread(shares)
            if not len(pieces):
                if name in settings.regions:
                    problem = "lies outside model.region. Remove it."
                    raise SettingError(f"flux.regions.{name}", problem)
                continue
            if name in self._shares:
                raise SettingError("flux.regions", f"has the name {name!r} twice. Rename one.")
            self._shares[name] = cut(own), pieces, values
        self.names = list(self._shares)
        self._weights = lru_cache(min(settings.lag, 30) + 1)(self._weigh)

    def totals(self, layout: Layout, fluxes: Floats, window: int) -> Floats:
        """Tg/yr (regions, categories, n) from kg m⁻² s⁻¹ (ny, nx, categories, n). Collective."""
        decomposition, (ny, nx, categories, count) = layout.decomposition, fluxes.shape
        flat, terms = fluxes.reshape(ny * nx, categories, count), []
        for columns, weights, constants in self._weights(window):
            mine = decomposition.holds(columns)
            own = flat[decomposition.local(columns[mine])] * weights[mine] + constants[mine]
            terms.append(own.reshape(len(own), categories * count))
        return decomposition.world.sum(*terms).reshape(-1, categories, count) * (YEAR / 1e9)

    def factors(self, by_region: Mapping[str, float]) -> Floats:
        """The field (ny, nx) that has those values in the regions, and 1 elsewhere."""
        field = np.ones(self._cells.grid.shape)
        for name, factor in by_region.items():
            if name not in self._shares:
                problem = f"is not among flux.regions. {suggest(name, self.names)}"
                raise SettingError(f"twin.source.factors.{name}", problem)
            field *= 1 + (factor - 1) * self._areas(name).reshape(field.shape) / self._cells.areas
        return field

    def _areas(self, name: str) -> Floats:
        subcells, pieces, shares = self._shares[name]
        return subcells.gather(pieces, shares * subcells.pieces.areas.ravel()[pieces])

    def _weigh(self, window: int) -> list[tuple[Ints, Floats, Floats]]:
        """Each region's columns, and their weights and constants (columns, categories, 1)."""
        inventories, found = self._inventories, []
        amounts = lru_cache(1)(lambda cut: [i.amounts(cut, *i.span(window)) for i in inventories])
        for name, (subcells, pieces, shares) in self._shares.items():
            areas = self._areas(name)
            columns, pairs = np.flatnonzero(areas), []
            for inventory, amount in zip(inventories, amounts(subcells), strict=True):
                exact = subcells.gather(pieces, shares * amount[pieces])[columns]
                pairs.append(inventory.response(window, columns, exact, areas[columns]))
            weights, constants = np.array(pairs).transpose(1, 2, 0)[..., None]
            found.append((columns, weights, constants))
        return found


def _masks(settings: InversionSettings, cells: Cells) -> Iterator[tuple[str, Cells, Floats]]:
    yield ALL, cells, np.ones(cells.grid.shape)
    for name, box in settings.regions.items():
        yield name, box_cell(*box), np.ones((1, 1))
    if settings.region_map:
        yield from read_masks(settings.region_map, cells)
