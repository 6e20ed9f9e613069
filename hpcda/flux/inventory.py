"""A category of flux whose prior is an inventory file."""

import math
import re
from functools import lru_cache

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.errors import log
from hpcda.flux.prior import Prior
from hpcda.flux.settings import InventorySettings
from hpcda.grids.cells import Cells
from hpcda.grids.slab import Layout
from hpcda.grids.subcells import Subcells
from hpcda.io.clock import show_span
from hpcda.io.maps import Map
from hpcda.models.atmosphere import Atmosphere
from hpcda.models.sourced import Source

UNITS = "kg m-2 s-1"
#: A field this large is a fill value or has the wrong units: burning coal gives about 1.
_ABSURD = 1.0
#: How many regridded records are kept, since hourly ones are met again by each footprint.
_CACHED_RECORDS = 128
#: The element as which a gas's flux may be given, and its atoms in a molecule.
_ELEMENTS = {"co2": ("C", 1), "ch4": ("C", 1), "co": ("C", 1), "n2o": ("N", 2)}
_ATOMIC_MASSES = {"C": 12.011e-3, "N": 14.007e-3}  # kg mol⁻¹


class Inventory(Source):
    """With the inventory f in kg m⁻² s⁻¹ and the unknown c, the flux is

        scale      f (1 + c)    or, kept positive,    f exp(c)
        additive   f + c                              f + c, cut at zero

    A flux that is kept positive keeps the sign of its cell's inventory, so a sink stays a sink.
    Each record of the file holds for its own period; a single one always holds.
    """

    def __init__(self, settings: InventorySettings, air: Atmosphere, window: int, lag: int) -> None:
        self.settings, self.name = settings, settings.name or settings.variable
        self.linear = not settings.positive
        self._air, self._window, self._map = air, window, Map(settings)
        self._map.units, share, moles = _plain_units(self._map, air)
        self._factor = self._map.factor((UNITS, 1 / share), ("mol m-2 s-1", air.molar_mass / moles))
        self._cells = Cells.around(self._map.grid)
        self._record = lru_cache(lag + 2)(self._regrid)
        self._amount = lru_cache(_CACHED_RECORDS)(self._integrate)
        self._mean = lru_cache(lag + _CACHED_RECORDS)(self._average)

    @property
    def prior(self) -> Prior:
        settings, mean, error = self.settings, 0.0, self.settings.error
        if settings.unknown == "additive":
            error *= self._factor
        elif settings.positive:  # the factor still has mean one and the given error
            error = math.sqrt(math.log1p(error**2))
            mean = -(error**2) / 2
        days, length = self._window * self._air.dt / 86400, settings.correlation_length
        memory = math.exp(-days / settings.correlation_days) if settings.correlation_days else 0.0
        step, lognormal = error * math.sqrt(1 - memory**2), mean != 0
        return Prior(mean, error, length, memory, step, length, lognormal)

    def require(self, windows: int) -> None:
        """Refuse a file that does not serve so many windows, and warn where it has no values."""
        for record in self._shares(0, windows):
            self._read(record)
        known = np.isfinite(self._map.read()).astype(np.float64)
        cells = self._air.cells
        covered = cells.integrals(self._cells, known).sum() / cells.areas.sum()
        if not covered:
            raise self._map.error("has no value inside model.region. Check its coordinates.")
        if covered < 0.99:
            log.warning(
                "%s has values on %.0f%% of the domain; its flux is zero on the rest.",
                *(self._map.path, 100 * covered),
            )

    def bind(self, layout: Layout) -> None:
        self._box = layout.decomposition.box

    def flux(self, unknown: Floats, window: int) -> Floats:
        field, settings = self._field(window), self.settings
        if settings.unknown == "scale":
            return field * (np.exp(unknown) if settings.positive else 1 + unknown)
        if not settings.positive:
            return field + unknown
        # An empty cell may become a sink only in an inventory of nothing but sinks.
        sink = (field < 0) | (field == 0) & self._only_sinks(window)
        return np.where(sink, np.minimum(field + unknown, 0.0), np.maximum(field + unknown, 0.0))

    def unknown(self, factor: Floats, window: int) -> Floats:
        """What gives ``factor`` (ny, nx, 1) times the inventory."""
        if self.settings.unknown == "additive":
            return self._field(window) * (factor - 1)
        return np.log(factor) if self.settings.positive else factor - 1

    def span(self, window: int) -> tuple[float, float]:
        """When a window starts and ends."""
        return self._air.time(window * self._window), self._air.time((window + 1) * self._window)

    def amounts(self, subcells: Subcells, start: float, end: float) -> Floats:
        """The inventory's flux from each piece of the cells in kg s⁻¹, as a mean over some time.

        Its first record stands in for any time before the file begins.
        """
        shares = {0: 1.0}
        if (edges := self._map.periods) is not None:
            parts = np.diff(np.concatenate([[-np.inf], edges[1:-1], [np.inf]]).clip(start, end))
            shares = {int(n): parts[n] / (end - start) for n in np.flatnonzero(parts)}
        return np.asarray(sum(share * self._amount(subcells, n) for n, share in shares.items()))

    def response(
        self, window: int, columns: Ints, exact: Floats, uniform: Floats
    ) -> tuple[Floats, Floats]:
        """Express a linear measure of some cells' flux as weight × the window's flux + constant.

        The measure may resolve places and times within a cell and window, as a footprint or a
        border does. It gives ``exact`` for the inventory itself, and ``uniform`` for a flux of one
        everywhere. A factor scales the inventory's pattern, and an added amount is uniform.
        """
        mean = self._mean(window).ravel()[columns]
        if self.settings.unknown == "additive":
            return uniform, exact - uniform * mean
        return exact / np.where(mean != 0, mean, np.inf), np.where(mean != 0, 0.0, exact)

    def _only_sinks(self, window: int) -> bool:
        records = [self._record(record) for record in self._shares(window, window + 1)]
        return bool(np.min(records) < 0 and np.max(records) <= 0)

    def _shares(self, first: int, last: int) -> dict[int, float]:
        """Each record's share of the windows from ``first`` up to ``last``."""
        edges = self._map.periods
        if edges is None:
            return {0: 1.0}
        start, end = (self._air.time(n * self._window) for n in (first, last))
        if start < edges[0] or end > edges[-1]:
            raise self._map.error(
                f"covers {show_span(edges[0], edges[-1])}, but the run needs "
                f"{show_span(start, end)}. Change the dates, or hold one record with `select`."
            )
        for opens, closes in self._map.gaps:
            if start < closes and opens < end:
                raise self._map.error(
                    f"has no record from {show_span(opens, closes)}, by its time bounds. Change "
                    "the dates, or hold one record with `select`."
                )
        shares = np.diff(edges.clip(start, end)) / (end - start)
        return {int(record): shares[record] for record in np.flatnonzero(shares)}

    def _read(self, record: int) -> Floats:
        values = self._map.read(record)
        values = np.where(np.isnan(values), 0.0, self._factor * values)
        if (largest := np.abs(values).max()) > _ABSURD:
            raise self._map.error(
                f"reaches {largest:.3g} {UNITS}. Check its units and fill values."
            )
        return values

    def _regrid(self, record: int) -> Floats:
        return self._air.cells.integrals(self._cells, self._read(record)) / self._air.cells.areas

    def _integrate(self, subcells: Subcells, record: int) -> Floats:
        return subcells.pieces.integrals(self._cells, self._read(record)).ravel()

    def _field(self, window: int) -> Floats:
        return self._mean(window)[self._box.slices][:, :, None]

    def _average(self, window: int) -> Floats:
        parts = self._shares(window, window + 1).items()
        return np.asarray(sum(share * self._record(record) for record, share in parts))


def _plain_units(field: Map, air: Atmosphere) -> tuple[str, float, int]:
    """Units such as "gC m-2 a-1" as UDUNITS knows them.

    With them come the share of the gas's mass that they weigh, and the moles that they count in
    one of the gas.
    """
    species = air.settings.species
    units = re.sub(r"(?<=/)a\b|\ba(?=\^?-1)", "yr", field.units)  # to UDUNITS, a is an area
    gas, (element, atoms) = f"(?i:{re.escape(species)})", _ELEMENTS.get(species.lower(), ("", 0))
    names = [(gas, 1.0, 1)]
    if element:
        share = atoms * _ATOMIC_MASSES[element] / air.molar_mass
        names.insert(0, (f"(?:{gas}-)?{element}", share, atoms))
    for name, share, moles in names:
        named = rf"^(\w*?(?:g|mole?s?)|t)[ _]?\(?{name}\)?(?![A-Za-z0-9])"
        if re.search(named, units):
            return re.sub(named, r"\1", units), share, moles
    return units, 1.0, 1
