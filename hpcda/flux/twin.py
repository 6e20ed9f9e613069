"""Twin inversions, whose observations are samples of a run with known fluxes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.protocol import Method
from hpcda.analysis.window import Window
from hpcda.arrays import Floats, Ints
from hpcda.assimilate import Result
from hpcda.config.document import Config
from hpcda.experiment.twin import Twin
from hpcda.flux import problem as problems
from hpcda.flux import truth as truths
from hpcda.flux.offsets import Offset
from hpcda.flux.prior import centred
from hpcda.flux.settings import (
    FluxSettings,
    InversionSettings,
    SourceTwinSettings,
    StationTwinSettings,
)
from hpcda.flux.smoother import for_fluxes
from hpcda.grids.cells import Cells
from hpcda.grids.slab import Slab
from hpcda.io.results.folder import Results
from hpcda.models.atmosphere import Atmosphere
from hpcda.models.footprints import Footprints
from hpcda.observations.table import Kind
from hpcda.parallel.random import Random
from hpcda.parallel.world import World
from hpcda.schema import SettingError
from hpcda.variational.fourdvar import FluxErrors

_GOLDEN = (np.sqrt(5) - 1) / 2


class TwinCase:
    """An ordinary twin experiment, whose model has sources and whose truth has known fluxes."""

    live: tuple[str, ...] = ()
    offsets: Sequence[Offset] = ()
    _truth: truths.GrowingSource | truths.ScaledInventories | truths.DrawnFromPrior

    def __init__(self, world: World, config: Config, on_sphere: bool) -> None:
        twin = Twin(world, config, StationTwinSettings if on_sphere else SourceTwinSettings)
        self.twin, settings, errors = twin, twin.settings, None
        if isinstance(twin.model, Footprints):
            raise SettingError(
                "[twin]", "needs [[observations]] with footprints, to say when they see."
            )
        if isinstance(settings, SourceTwinSettings):
            flux = config.section("flux", FluxSettings)
            self.problem = problems.on_plane(flux, twin.model)
            self._truth = truths.GrowingSource(settings.source, flux.window)
            walk = flux.drift, flux.drift_correlation
            errors = FluxErrors(flux.window, flux.error, *walk, settings.initial_error)
            if config.has("background"):
                config.note_idle("flux.drift", "on the analysis, whose errors [background] gives")
        else:
            assert isinstance(settings, StationTwinSettings) and isinstance(twin.model, Atmosphere)
            own = config.section("flux", InversionSettings)
            self.problem = problems.on_sphere(own, twin.model, settings.steps // own.window)
            self._truth = truths.on_sphere(settings.source, self.problem, twin.seed)
            if settings.stations:
                twin.stations = spread_evenly(twin.model.cells, settings.stations)
        twin.model, twin.force = self.problem.model, self._force
        self.choice = twin.choice = for_fluxes(twin.choice, self.problem, errors)
        self.members, self.discard, self.inputs = twin.members, twin.discard, twin.inputs
        self.fields, self.notes = twin.fields, twin.notes
        self.initial = settings.initial_error, settings.initial_correlation
        self.cycles = settings.steps // self.problem.settings.window

    @property
    def kinds(self) -> Sequence[Kind]:
        return self.twin.kinds

    def plan(self) -> tuple[list[Slab], Method]:
        self.twin.start(resuming=True)  # makes only the shapes
        return self.twin.slabs, self.twin.method

    def check(self) -> tuple[dict[str, Any], Window]:
        last = min(self.problem.settings.lag, self.cycles) - 1
        return self.twin.check(), self.twin.unobserved(last)

    def start(self, slabs: Sequence[Slab]) -> None:
        values = slabs[0].values
        twin, flux, settings = self.twin, self.problem.settings, self.twin.settings
        truth, scale = Slab(twin.layout, self.fields["truth", 0]), settings.initial_correlation
        twin.spin_up(truth)
        self.fields["truth", 0] = truth.values
        errors = centred(twin.layout, Random(twin.seed, "members"), 0, self.members, scale)
        errors += self._draw("first guess", scale)
        values[:, :, 0] = truth.values[:, :, 0] + settings.initial_error * errors
        if isinstance(flux, FluxSettings) and flux.prior == "perturbed":
            error = flux.error * self._draw("flux guess")[..., None]
            values[:, :, 1:] += self._truth.unknowns(twin.layout, 0) + error

    def window(self, cycle: int) -> Window:
        return self.twin.window(cycle)

    def truth(self) -> list[Floats]:
        return [self.fields["truth", 0][:, :, 0].flatten()]

    def true_flux(self, window: int) -> Floats:
        return self._truth.flux(self.twin.layout, window)

    def keep(self, window: int, unknowns: Floats) -> None:
        pass

    def analysed(self, window: Window, result: Result, folder: Path | None) -> dict[str, float]:
        return {}

    def write(self, results: Results) -> dict[str, Any]:
        return self.twin.write(results)

    def _force(self, truth: Slab, step: int) -> None:
        truth.values[:, :, 1:] = self._truth.unknowns(truth.layout, step)

    def _draw(self, purpose: str, length: float | None = None) -> Floats:
        """One field of unit variance, (ny, nx, 1)."""
        return truths.field(self.twin.layout, Random(self.twin.seed, purpose), 0, length)


def spread_evenly(cells: Cells, count: int) -> Ints:
    """The columns that hold the points of a Fibonacci lattice, each once."""
    share, heights = np.arange(count) + 0.5, np.sin(np.radians(cells.latitudes))
    rows = np.searchsorted(heights, heights[0] + share / count * np.ptp(heights)) - 1
    nx = cells.grid.shape[1]
    return np.unique(rows * nx + (share * _GOLDEN % 1 * nx).astype(np.int64))
