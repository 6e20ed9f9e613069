"""The regions that fluxes are totalled over."""

from collections.abc import Iterator, Mapping

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.errors import suggest
from hpcda.flux.settings import ALL, InversionSettings
from hpcda.grids.cells import Cells, box_cell
from hpcda.grids.slab import Layout
from hpcda.io.maps import Map
from hpcda.models.winds import YEAR
from hpcda.schema import SettingError

_MOST_REGIONS = 1000


class Regions:
    """A cell counts toward a region by the area that they share. The first is the whole domain."""

    def __init__(self, settings: InversionSettings, cells: Cells) -> None:
        self._cells = cells
        #: By name: the global columns that a region touches, and its area in each.
        self._areas: dict[str, tuple[Ints, Floats]] = {}
        for name, areas in _areas(settings, cells):
            if name in self._areas:
                raise SettingError("flux.regions", f"has the name {name!r} twice. Rename one.")
            if areas.any():
                self._areas[name] = np.flatnonzero(areas), areas[areas != 0]
            elif name in settings.regions:
                raise SettingError(f"flux.regions.{name}", "lies outside model.region. Remove it.")
        self.names = list(self._areas)

    def totals(self, layout: Layout, fluxes: Floats) -> Floats:
        """Tg/yr (regions, categories, n) from kg m⁻² s⁻¹ (ny, nx, categories, n). Collective."""
        decomposition, (ny, nx, categories, count) = layout.decomposition, fluxes.shape
        flat, terms = fluxes.reshape(ny * nx, categories * count), []
        for columns, areas in self._areas.values():
            mine = decomposition.holds(columns)
            terms.append(flat[decomposition.local(columns[mine])] * areas[mine, None])
        return decomposition.world.sum(*terms).reshape(-1, categories, count) * (YEAR / 1e9)

    def factors(self, by_region: Mapping[str, float]) -> Floats:
        """The field (ny, nx) that has those values in the regions, and 1 elsewhere."""
        field = np.ones(self._cells.grid.shape)
        for name, factor in by_region.items():
            if name not in self._areas:
                problem = f"is not among flux.regions. {suggest(name, self.names)}"
                raise SettingError(f"twin.source.factors.{name}", problem)
            columns, areas = self._areas[name]
            field.flat[columns] *= 1 + (factor - 1) * areas / self._cells.areas.flat[columns]
        return field


def _areas(settings: InversionSettings, cells: Cells) -> Iterator[tuple[str, Floats]]:
    yield ALL, cells.areas
    for name, box in settings.regions.items():
        yield name, cells.integrals(box_cell(*box), np.ones((1, 1)))
    if settings.region_map:
        field = Map(settings.region_map)
        values, own = field.read(), Cells.around(field.grid)
        numbers = np.unique(values[np.isfinite(values)])
        if field.records > 1 or len(numbers) > _MOST_REGIONS or (numbers % 1).any():
            raise field.error(f"must be one field of whole numbers, for {_MOST_REGIONS} regions.")
        names = {number: f"{number:.0f}" for number in numbers if number}
        if "flag_meanings" in field.attributes:
            flags = np.ravel(field.attributes.get("flag_values", ()))
            words = str(field.attributes["flag_meanings"]).split()
            if len(flags) != len(words):
                raise field.error("needs as many flag_values as flag_meanings. Correct them.")
            names = dict(zip(flags, words, strict=True))
        for number, name in names.items():
            yield name, cells.integrals(own, (values == number).astype(np.float64))
