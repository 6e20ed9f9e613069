"""Twin inversions, and the one of Klimova (2024): a growing source on a line or a plane."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.config.document import Config
from hpcda.experiment.twin import Twin
from hpcda.flux.inversion import Inversion
from hpcda.flux.method import for_fluxes
from hpcda.flux.observability import observability
from hpcda.flux.prior import Prior, centred
from hpcda.flux.settings import FluxSettings, SourceTwinSettings
from hpcda.grids.noise import noise
from hpcda.grids.slab import Slab
from hpcda.io.results.folder import Results
from hpcda.models.sourced import Source, Sourced
from hpcda.parallel.random import Random
from hpcda.parallel.world import World
from hpcda.schema import SettingError
from hpcda.variational.fourdvar import FluxErrors


class FluxTwin(Inversion, Twin):
    """The truth is a run of the same model, whose unknowns are set at every step."""

    def __init__(self, world: World, config: Config) -> None:
        super().__init__(world, config)
        self.take_fluxes(config)
        self.choice = for_fluxes(self.choice, self.model, self.flux, self.errors())
        self.require_room(config, self.settings.steps // self.flux.window)

    def take_fluxes(self, config: Config) -> None:
        """Take ``[flux]``, set the priors, and give the model its sources."""
        raise NotImplementedError

    def errors(self) -> FluxErrors | None:
        """What 4D-Var needs, where it can estimate these fluxes."""
        return None

    def true_unknowns(self, step: int) -> Floats:
        """(ny, nx, categories, 1) during a step, counted from the end of the spin-up."""
        raise NotImplementedError

    def check(self) -> dict[str, Any]:
        facts, window = super().check(), self.unobserved(min(self.flux.lag, self.cycles) - 1)
        return {**facts, **self.facts(), "observability": observability(self, window)}

    def start(self, resuming: bool = False) -> None:
        super().start(resuming=True)  # only the shapes: the spin-up needs the true flux
        if resuming:
            return
        truth, settings = Slab(self.layout, self.fields["truth", 0]), self.settings
        truth.values[:, :, 1:] = self.true_unknowns(0)
        self.model.advance([truth], -settings.spin_up, settings.spin_up)
        self._require_sound(truth, "in the spin-up")
        self.fields["truth", 0] = truth.values
        scale, values = settings.initial_correlation, self.slabs[0].values
        errors = centred(self.layout, Random(self.seed, "members"), 0, self.members, scale)
        errors += self.draw("first guess", scale)
        values[:, :, 0] = truth.values[:, :, 0] + settings.initial_error * errors
        values[:, :, 1:] = self.first_unknowns()

    def draw(self, purpose: str, length: float | None = None) -> Floats:
        """One field of unit variance, (ny, nx, 1)."""
        field = noise(self.layout, Random(self.seed, purpose), 0, 1, length)
        return field.reshape(*self.layout.decomposition.box.shape, 1)

    def window(self, cycle: int) -> Window:
        self.open_window(cycle)
        return super().window(cycle)

    def truth_visit(self, truth: Slab, first: int) -> Callable[[int], None]:
        add_noise = super().truth_visit(truth, first)

        def visit(step: int) -> None:
            if add_noise and step:
                add_noise(step)
            truth.values[:, :, 1:] = self.true_unknowns(first + min(step, self.flux.window - 1))

        visit(0)
        return visit

    def truth(self) -> list[Floats]:
        return [self.fields["truth", 0][:, :, 0].flatten()]

    def write(self, results: Results) -> dict[str, Any]:
        return {**super().write(results), **self.write_fluxes(results)}


class SourceTwin(FluxTwin):
    """The flux is added to the concentration as it stands, and walks at random."""

    settings_class = SourceTwinSettings
    settings: SourceTwinSettings
    flux: FluxSettings

    def take_fluxes(self, config: Config) -> None:
        if self.model.rows != 1:
            raise SettingError("[flux]", "needs a model with one value in each cell: a tracer.")
        self.flux = flux = config.section("flux", FluxSettings)
        self.model = Sourced(self.model, [Source()], flux.window)
        step = flux.drift * math.sqrt(flux.window)
        if config.has("background"):
            config.note_idle("flux.drift", "on the analysis, whose errors [background] gives")
        self.priors = [Prior(0.0, flux.error, None, 1.0, step, flux.drift_correlation)]

    def errors(self) -> FluxErrors:
        flux, initial = self.flux, self.settings.initial_error
        return FluxErrors(flux.window, flux.error, flux.drift, flux.drift_correlation, initial)

    def first_unknowns(self) -> Floats:
        members = super().first_unknowns()
        if self.flux.prior == "perturbed":
            members += self.true_unknowns(0) + self.flux.error * self.draw("flux guess")[..., None]
        return members

    def true_unknowns(self, step: int) -> Floats:
        source, (low, high) = self.settings.source, self.settings.source.interval
        y, x = (
            (count == 1) | (np.arange(count) / count >= low) & (np.arange(count) / count <= high)
            for count in self.layout.grid.shape
        )
        down, across = self.layout.decomposition.box.slices
        strength = source.strength * source.growth ** (step // (source.growth_every or 1))
        return np.where(np.outer(y[down], x[across]), strength, 0.0)[:, :, None, None]

    def true_flux(self, window: int) -> Floats:
        steps = range(window * self.flux.window, (window + 1) * self.flux.window)
        return np.concatenate([self.true_unknowns(step) for step in steps], axis=3)
