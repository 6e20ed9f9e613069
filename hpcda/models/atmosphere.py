"""The base of the models for flux inversions on the sphere: their cells, dates and gas."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids.cells import Cells, box_cell
from hpcda.grids.slab import Layout
from hpcda.io.clock import parse_date
from hpcda.models.protocol import Model
from hpcda.observations.quantities.air import GRAVITY
from hpcda.parallel.random import Random
from hpcda.schema import SettingError, setting

#: In g mol⁻¹.
MOLAR_MASSES = {"ch4": 16.043, "co2": 44.009, "n2o": 44.013, "co": 28.010, "sf6": 146.06}
_PARTS = {"ppm": 1e6, "ppb": 1e9, "ppt": 1e12}
#: The molar mass of dry air, in kg mol⁻¹.
AIR = 28.9647 / 1000


@dataclass(frozen=True, kw_only=True)
class AtmosphereSettings:
    species: str = setting("The gas, which observation tables name as their `variable`.")
    molar_mass: float | None = setting(
        "The gas's molar mass in g/mol. It is already known for ch4, co2, n2o, co and sf6.",
        None,
        above=0,
    )
    units: Literal["ppm", "ppb", "ppt"] = setting(
        "The units of mole fractions and of their errors.", "ppb"
    )
    start: str = setting("The date and time of step 0, in UTC, as 2015-01-01T00:00:00.")
    dt: float = setting(
        "The time step in seconds. Each observation is compared with the nearest step.",
        above=0,
        at_most=1e8,
    )
    resolution: tuple[float, ...] = setting(
        "A cell's size in degrees: [latitude, longitude], or one number for both.", at_least=0.01
    )
    region: tuple[float, ...] = setting(
        "The edges of the domain, as [south, north, west, east] in degrees. Default: the globe.",
        (-90.0, 90.0, -180.0, 180.0),
    )

    def __post_init__(self) -> None:
        if self.molar_mass is None and self.species.lower() not in MOLAR_MASSES:
            raise SettingError("molar_mass", f"is missing, and {self.species!r} needs it (g/mol).")
        if len(self.resolution) not in (1, 2):
            raise SettingError("resolution", "takes one number, or two: [latitude, longitude].")
        check_box("region", self.region)


@dataclass(frozen=True, kw_only=True)
class LayerSettings(AtmosphereSettings):
    layer_pressure: float = setting(
        "The weight of the layer in hPa; 1000 mixes a flux through the whole column.",
        1000.0,
        above=0,
    )


def check_box(key: str, box: tuple[float, ...]) -> None:
    """Raise an error for the setting ``key`` unless ``box`` is [south, north, west, east]."""
    if len(box) != 4 or not -90 <= box[0] < box[1] <= 90 or not np.isfinite(box).all():
        raise SettingError(key, f"must be [south, north, west, east] in degrees, not {list(box)}.")


class Atmosphere(Model):
    """A model whose only variable is the mole fraction of a gas, on evenly spaced cells.

    A subclass implements ``advance``, and either sets :attr:`background` or implements
    ``initial_state``.
    """

    #: The mole fraction at the start.
    background = 0.0

    def __init__(self, settings: AtmosphereSettings) -> None:
        super().__init__(settings)
        whole, sizes = box_cell(*settings.region), settings.resolution
        self.cells = Cells(
            _cell_edges(whole.latitudes, sizes[0]), _cell_edges(whole.longitudes, sizes[-1])
        )
        self.grid, self.dt, self.start = self.cells.grid, settings.dt, _seconds(settings.start)
        #: In kg mol⁻¹.
        self.molar_mass = (settings.molar_mass or MOLAR_MASSES[settings.species.lower()]) / 1000

    @property
    def parts(self) -> float:
        """The factor from a mole fraction to the model's units, such as 1e9 for ppb."""
        return _PARTS[self.settings.units]

    @property
    def gain(self) -> float:
        """The mole fraction that 1 kg m⁻² s⁻¹ adds to the layer in a step, in its units."""
        air = 100 * self.settings.layer_pressure / GRAVITY / AIR  # mol m⁻²
        return self.parts * self.dt / self.molar_mass / air

    def time(self, step: float) -> float:
        """Return the time of a step, in seconds since 1970."""
        return self.start + step * self.dt

    def initial_state(self, layout: Layout, random: Random) -> Floats:
        return np.full((layout.decomposition.box.size, 1), self.background)


def _cell_edges(ends: Floats, size: float) -> Floats:
    span = ends[1] - ends[0]
    count = round(span / size)
    if count < 2 or abs(count * size - span) > 1e-6 * span:
        problem = f"must divide the region's {span:g} degrees into two or more cells."
        raise SettingError("model.resolution", f"is {size:g}, but {problem}")
    return np.linspace(ends[0], ends[1], count + 1)


def _seconds(start: str) -> float:
    try:
        return parse_date(start, "standard")
    except ValueError as error:
        raise SettingError("model.start", str(error)) from None
