"""What an inversion estimates: the transport with its sources, and their priors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcda.flux.baseline import Inflow
from hpcda.flux.inventory import Inventory
from hpcda.flux.prior import Prior
from hpcda.flux.regions import Regions
from hpcda.flux.settings import FluxSettings, InversionSettings, WindowSettings
from hpcda.models.atmosphere import Atmosphere
from hpcda.models.footprints import Footprints
from hpcda.models.protocol import Model
from hpcda.models.sourced import Remembering, Source, Sourced
from hpcda.schema import SettingError


@dataclass(frozen=True)
class Problem:
    settings: WindowSettings
    model: Sourced
    #: One for each category of flux, and then one for each part of the inflow.
    priors: Sequence[Prior]
    #: Only a problem on the sphere has inventories, input files and regions.
    inventories: Sequence[Inventory] = ()
    inputs: Sequence[Path] = ()
    regions: Regions | None = None
    inflow: Inflow | None = None


def on_plane(flux: FluxSettings, transport: Model) -> Problem:
    """The problem of Klimova (2024): the flux is added to a tracer, and walks at random."""
    if transport.rows != 1:
        raise SettingError("[flux]", "needs a model with one value in each cell: a tracer.")
    prior = Prior(
        0.0, flux.error, None, 1.0, flux.drift * math.sqrt(flux.window), flux.drift_correlation
    )
    return Problem(flux, Sourced(transport, [Source()], flux.window), [prior])


def on_sphere(flux: InversionSettings, air: Model, windows: int) -> Problem:
    """A problem in physical units, whose inventories must serve so many windows."""
    assert isinstance(air, Atmosphere)  # as all models on the sphere are
    inventories = [Inventory(each, air, flux.window, flux.lag) for each in flux.inventory]
    regions = Regions(flux, air.cells, inventories)
    for inventory in inventories:
        inventory.require(max(windows, 1))
    priors = [each.prior for each in inventories]
    inputs = [each.file for each in (*flux.inventory, flux.region_map) if each]
    if not isinstance(air, Footprints):
        model = Sourced(air, inventories, flux.window, air.gain)
        return Problem(flux, model, priors, inventories, inputs, regions)
    inflow = Inflow(air, flux.window) if air.settings.inflow else None
    extra = inflow.priors if inflow else []
    model = Remembering(air, inventories, flux.window, _windows_met(air, flux), len(extra))
    return Problem(flux, model, priors + extra, inventories, inputs, regions, inflow)


def _windows_met(air: Footprints, flux: InversionSettings) -> int:
    """The most windows that one footprint reaches."""
    return 1 + math.ceil(max(each.reach() for each in air.entries) / (flux.window * air.dt))
