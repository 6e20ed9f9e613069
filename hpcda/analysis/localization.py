"""Settings that say which observations a point sees."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hpcda.analysis.protocol import Configured
from hpcda.arrays import Floats
from hpcda.grids.slab import Layout
from hpcda.parallel.decomposition import Tiling
from hpcda.schema import SettingError, setting

#: The Gaussian taper is cut at this many length scales, where Gaspari-Cohn would reach zero.
GAUSSIAN_CUT = 3.65

_SHAPES = {"none": 0, "boxcar": 0, "gaspari-cohn": 1, "gaussian": 2}


@dataclass(frozen=True, kw_only=True)
class LocalizationSettings:
    """``[localization]``"""

    taper: Literal["gaspari-cohn", "gaussian", "boxcar", "none"] = setting(
        "The shape of the weight that falls with distance and multiplies an observation's inverse "
        "error variance. `serial` puts it on the covariance instead. So do the hybrids and "
        "`4denvar`, which use a Gaussian and refuse `boxcar`.",
        "gaspari-cohn",
    )
    radius: float | Literal["auto"] | None = setting(
        "The distance at which the gaspari-cohn or boxcar taper reaches zero. It is in km "
        'on the sphere, and otherwise in the grid\'s units. With `"auto"`, an ensemble '
        "filter chooses it and reports it as `localization_radius`.",
        None,
        above=0,
        is_limit=True,
    )
    length_scale: float | None = setting(
        "The length scale L of the gaussian taper exp(-d² / 2L²), which is cut off at a distance "
        "d of 3.65 L. It is in km on the sphere, and otherwise in the grid's units.",
        None,
        above=0,
        is_limit=True,
    )
    vertical_radius: float | None = setting(
        "The vertical distance at which an observation's weight reaches zero, in the units of "
        "`vertical_coordinate`. The weight has the shape of `taper`, or gaspari-cohn if that is "
        "none. Default: no vertical localization.",
        None,
        above=0,
        is_limit=True,
    )
    vertical_coordinate: Literal["model", "log-pressure"] = setting(
        "What vertical distances are measured in: the coordinate of the first variable that has "
        "levels, in its units, or the logarithm of pressure, in scale heights.",
        "model",
    )

    def __post_init__(self) -> None:
        needed = {"gaussian": "length_scale", "none": None}.get(self.taper, "radius")
        for key in ("radius", "length_scale"):
            if key != needed and getattr(self, key) is not None:
                use = f"Use {needed} instead." if needed else "Remove it."
                raise SettingError(key, f"has no effect with the {self.taper!r} taper. {use}")
        if needed and getattr(self, needed) is None:
            raise SettingError(
                needed, f'is missing. The {self.taper!r} taper needs it; or set taper = "none".'
            )

    def require_levels(self, layouts: Sequence[Layout]) -> None:
        """Refuse vertical settings that have nothing to act on."""
        if self.in_log_pressure and not any(layout.in_log_pressure for layout in layouts):
            raise SettingError(
                "localization.vertical_coordinate",
                "is log-pressure, but the levels are not known to be pressures. Remove it.",
            )
        if self.vertical_radius and all(layout.levels is None for layout in layouts):
            raise SettingError(
                "localization.vertical_radius",
                "has no effect, because no variable has a vertical coordinate. Remove it.",
            )

    @property
    def in_log_pressure(self) -> bool:
        return self.vertical_coordinate == "log-pressure"

    @property
    def reach(self) -> float:
        """The horizontal distance past which an observation has no weight.

        An automatic radius sets no limit here: each analysis gives it to the observations.
        """
        if self.length_scale is not None:
            return GAUSSIAN_CUT * self.length_scale
        return math.inf if self.radius is None or self.radius == "auto" else self.radius

    @property
    def across(self) -> tuple[int, float]:
        """The horizontal taper as the kernels take it."""
        return _SHAPES[self.taper], self.reach

    @property
    def upward(self) -> tuple[int, float]:
        """The vertical taper as the kernels take it."""
        shape = "gaspari-cohn" if self.taper == "none" else self.taper
        return _SHAPES[shape], self.vertical_radius or math.inf


@dataclass(frozen=True, kw_only=True)
class LocalSettings(LocalizationSettings):
    """``[localization]`` of the methods that solve a small problem at each site."""

    max_observations: int | None = setting(
        "The most observations in one local analysis. It keeps those with the largest taper times "
        "predicted variance over error variance. Default: no limit.",
        None,
        at_least=1,
        at_most=10**9,
    )


@dataclass(frozen=True, kw_only=True)
class TileSettings:
    size: tuple[int, ...] = setting(
        "The number of grid points in a subdomain along each horizontal axis, as [y, x] or one "
        "number for both. The ranks share out whole subdomains.",
        (16,),
        at_least=1,
        is_limit=True,
    )

    def tile(self, shape: tuple[int, int]) -> Tiling:
        """The subdomains of a grid of ``shape``."""
        if not 1 <= len(self.size) <= 2:
            raise SettingError("subdomains.size", "takes one number, or two: [y, x].")
        if shape[0] == 1 and len(self.size) == 2 and self.size[0] != 1:
            raise SettingError(
                "subdomains.size", "has two numbers, but the grid has one axis. Give one."
            )
        return Tiling(shape, (self.size[0], self.size[-1]))


@dataclass(frozen=True, kw_only=True)
class SubdomainSettings(TileSettings):
    observations: Literal["overlapping", "disjoint"] = setting(
        "With `overlapping`, a point is corrected by every observation within the radius. With "
        "`disjoint`, it sees only those in its own subdomain, as in Klimova (2023).",
        "overlapping",
    )


def log_pressure(pressure: Floats) -> Floats:
    """The coordinate "log-pressure". A model's top may be at zero pressure."""
    return np.asarray(np.log(np.maximum(pressure, np.finfo(np.float32).tiny)))


def has_automatic_radius(configured: Configured) -> bool:
    """Whether the analysis is to choose the horizontal radius."""
    localization = configured.optional(LocalizationSettings)
    return localization is not None and localization.radius == "auto"


def is_disjoint(configured: Configured) -> bool:
    """Whether each subdomain sees its own observations only."""
    subdomains = configured.optional(SubdomainSettings)
    return subdomains is not None and subdomains.observations == "disjoint"
