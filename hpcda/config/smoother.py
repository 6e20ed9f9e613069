"""Turn the chosen filter into a smoother."""

import dataclasses

from hpcda.analysis.smoother import FluxSmoother, LagSmoother, SmootherSettings, around
from hpcda.config.document import Config
from hpcda.config.method import FILTERS, Choice
from hpcda.models.protocol import Model
from hpcda.schema import SettingError

#: These take the slab for the state at the window's end, or break up members between windows.
_NOT_FOR_FLUXES = (
    *(("inflation", key) for key in ("additive", "adaptive")),
    *(("inflation", f"estimate_{error}_error") for error in ("model", "observation")),
    ("analysis", "rotate"),
)


def with_smoother(config: Config, choice: Choice) -> Choice:
    """Take ``[smoother]``."""
    if config.has("flux"):
        raise SettingError("[smoother]", "has no effect with [flux]. Use flux.lag instead.")
    if not choice.is_filter:
        raise SettingError("[smoother]", f"cannot go with method {choice.name!r}. {FILTERS}")
    sections = {**choice.sections, "smoother": config.section("smoother", SmootherSettings)}
    return dataclasses.replace(choice, cls=around(LagSmoother, choice.cls), sections=sections)


def for_fluxes(choice: Choice, model: Model, lag: int, **sections: object) -> Choice:
    """The method that estimates fluxes, which finds ``sections`` in its setup."""
    cls = choice.cls
    if cls.fits_fluxes and model.offers("adjoint"):
        if lag > 1:
            raise SettingError("flux.lag", f"must be 1 with method {choice.name!r}.")
    elif choice.is_filter:
        cls = around(FluxSmoother, cls)
        for section, key in _NOT_FOR_FLUXES:
            if getattr(choice.sections[section], key, False):
                raise SettingError(f"{section}.{key}", "cannot go with [flux]. Remove it.")
    else:
        problem = f"is {choice.name!r}, which cannot estimate these fluxes. {FILTERS}"
        raise SettingError("analysis.method", problem)
    return dataclasses.replace(choice, cls=cls, sections={**choice.sections, **sections})
