"""What an inversion estimates: the transport with its sources, and their priors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcda.flux.inventory import Inventory
from hpcda.flux.prior import Prior
from hpcda.flux.regions import Regions
from hpcda.flux.settings import FluxSettings, InversionSettings, WindowSettings
from hpcda.models.atmosphere import Atmosphere
from hpcda.models.protocol import Model
from hpcda.models.sourced import Source, Sourced
from hpcda.schema import SettingError


@dataclass(frozen=True)
class Problem:
    settings: WindowSettings
    model: Sourced
    #: One for each category of flux.
    priors: Sequence[Prior]
    #: Only a problem on the sphere has inventories, input files and regions.
    inventories: Sequence[Inventory] = ()
    inputs: Sequence[Path] = ()
    regions: Regions | None = None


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
    model, priors = Sourced(air, inventories, flux.window, air.gain), [i.prior for i in inventories]
    inputs = [each.file for each in (*flux.inventory, flux.region_map) if each]
    return Problem(flux, model, priors, inventories, inputs, regions)
