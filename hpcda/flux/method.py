"""Make the chosen method estimate fluxes."""

from dataclasses import replace
from functools import partial

from hpcda.analysis.smoother import FluxSmoother
from hpcda.config.method import FILTERS, Choice
from hpcda.flux.settings import WindowSettings
from hpcda.models.protocol import Model
from hpcda.schema import SettingError
from hpcda.variational.fourdvar import FluxErrors

#: These take the slab for the state at the window's end, or break up members between windows.
_NOT_FOR_FLUXES = (
    *(("inflation", key) for key in ("additive", "adaptive")),
    *(("inflation", f"estimate_{error}_error") for error in ("model", "observation")),
    ("analysis", "rotate"),
)


def for_fluxes(
    choice: Choice, model: Model, flux: WindowSettings, errors: FluxErrors | None = None
) -> Choice:
    """The chosen filter as a flux smoother, or 4D-Var with the ``errors`` of the fluxes."""
    if choice.cls.fits_fluxes and errors and model.offers("adjoint"):
        if flux.lag > 1:
            raise SettingError("flux.lag", f"must be 1 with method {choice.name!r}.")
        return replace(choice, sections={**choice.sections, "flux": errors})
    if not choice.cls.is_filter:
        problem = f"is {choice.name!r}, which cannot estimate these fluxes. {FILTERS}"
        raise SettingError("analysis.method", problem)
    for section, key in _NOT_FOR_FLUXES:
        if getattr(choice.sections[section], key, False):
            raise SettingError(f"{section}.{key}", "cannot go with [flux]. Remove it.")
    return replace(choice, smoother=partial(FluxSmoother, lag=flux.lag, window=flux.window))
