"""Incremental 4D-Var, with the model as a strong or a weak constraint."""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from hpcda.analysis.protocol import Outcome, Setup
from hpcda.analysis.requirements import require_operators
from hpcda.analysis.single import collapse, means
from hpcda.analysis.window import Window, propagate
from hpcda.arrays import Floats
from hpcda.grids.slab import Slab
from hpcda.models.protocol import Model
from hpcda.observations.block import Observed
from hpcda.schema import SettingError
from hpcda.variational.cost import Cost, Dynamics
from hpcda.variational.covariance import Blend, Gaussian, Root, Separate
from hpcda.variational.settings import FourDSettings, OptionalBackground, WeakSettings
from hpcda.variational.static import ThreeDVar


class FluxErrors(NamedTuple):
    """What 4D-Var must know to estimate fluxes, from ``[flux]`` and ``[twin]``."""

    window: int
    error: float
    drift: float
    drift_correlation: float | None
    initial_error: float


class FourDVar(ThreeDVar):
    """Fits the state at the window's start to all its observations, and runs that to the end."""

    name = "4dvar"
    sections: ClassVar[Mapping[str, type]] = {
        **ThreeDVar.sections,
        "analysis": FourDSettings,
        "background": OptionalBackground,
    }
    needs_model = linearises = True
    fits_fluxes = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._model, self.window = (
            linear_model(setup, self.name),
            setup.settings(FourDSettings).window,
        )
        self._flux_roots: tuple[Root, Root] | None = None
        given = setup.settings(OptionalBackground).given
        if flux := setup.optional(FluxErrors):
            if self.window not in (None, flux.window):
                raise SettingError("analysis.window", "differs from flux.window. Remove it.")
            self.window = flux.window
            self._flux_roots = None if given else _flux_roots(setup, self._model)
        elif not given:
            problem = "is missing. This method needs [background] with error and length_scale."
            raise SettingError("background.error", problem)

    def forecast(self, slabs: Sequence[Slab], window: Window) -> Floats:
        collapse(slabs)
        self._start, self._end = means(slabs), window.first + window.steps
        return propagate(self._model, slabs, window)

    def assimilate(self, slabs: Sequence[Slab], observed: Observed, window: Window) -> Outcome:
        with self.world.meter.phase["analysis"]:
            require_operators(self.world, observed, self.name)
            dynamics = Dynamics(self._model, window.first, window.steps, self.forcing(slabs))
            cost = Cost(self._start, self.covariance(slabs, window.cycle), observed, dynamics)
            solution = self.minimise(cost)
            for slab, end in zip(slabs, cost.path[-1], strict=True):
                np.copyto(slab.values, end.values, where=np.isfinite(end.values))
            return self.outcome(cost, solution, window.cycle)

    def covariance(self, slabs: Sequence[Slab], cycle: int) -> Root:
        if self._flux_roots:
            return self._flux_roots[min(cycle, 1)]
        return super().covariance(slabs, cycle)

    def forcing(self, slabs: Sequence[Slab]) -> Root | None:
        """√Q."""
        return None


class WeakFourDVar(FourDVar):
    """Also fits an error of the model in each step, independent between steps."""

    name = "4dvar-weak"
    sections: ClassVar[Mapping[str, type]] = {**FourDVar.sections, "analysis": WeakSettings}
    fits_fluxes = False
    _forcing: Root | None = None

    def forcing(self, slabs: Sequence[Slab]) -> Root:
        settings = self.setup.settings(WeakSettings)
        error, scale = settings.model_error, settings.model_error_length_scale
        self._forcing = self._forcing or Separate(
            [Gaussian(slab.layout, np.full(slab.values.shape[2], error), scale) for slab in slabs]
        )
        return self._forcing


def linear_model(setup: Setup, method: str) -> Model:
    """The model, if it has tangent-linear and adjoint steps."""
    model = setup.model
    if model is None or not (model.offers("tangent") and model.offers("adjoint")):
        raise SettingError(
            "analysis.method",
            f"is {method!r}, which needs the model's tangent-linear and adjoint steps, and this "
            "model lacks them. Choose 4denvar, which needs neither.",
        )
    return model


def _flux_roots(setup: Setup, model: Model) -> tuple[Root, Root]:
    """B for the concentration and the fluxes: in the first window, and in the later ones.

    Observations have by then averaged the first errors down, here by √window, and the flux has
    drifted for one window.
    """
    flux, layout = setup.settings(FluxErrors), setup.layouts[0]
    is_flux, root_steps = np.arange(model.rows) > 0, math.sqrt(flux.window)
    errors = np.where(is_flux, flux.error, flux.initial_error)
    drift = Gaussian(layout, is_flux * flux.drift * root_steps, flux.drift_correlation)
    left = Gaussian(layout, errors / root_steps, None)
    return Gaussian(layout, errors, None), Blend((1, left), (1, drift))
