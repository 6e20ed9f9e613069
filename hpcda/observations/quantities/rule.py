"""A rule: one quantity as a function of others."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from hpcda.arrays import Floats

#: What a rule may need besides quantities. These belong to the observation itself.
LATITUDE, LONGITUDE = "the latitude", "the longitude"
ELEVATION, LAPSE_RATE = "the station's elevation", "the lapse rate"
MEAN_SEA_LEVEL = "the observation's mean sea level"
#: These come from the model's vertical coordinate, in Pa and in m.
LEVEL_PRESSURE, LEVEL_DEPTH = "the levels' pressure", "the levels' depth"
#: The same as LEVEL_PRESSURE, but NaN where the vertical coordinate is no pressure.
ANY_PRESSURE = "the levels' pressure, if they have one"
_OF_LEVELS = (LEVEL_PRESSURE, ANY_PRESSURE, LEVEL_DEPTH)
GIVEN = (LATITUDE, LONGITUDE, ELEVATION, LAPSE_RATE, MEAN_SEA_LEVEL, *_OF_LEVELS)
#: Before a quantity: only as each member stores it, and never by a rule.
OWN = "the member's own "
#: Before a quantity: its value at the model's level nearest the ground or the sea's surface.
NEAREST = "near-surface "
#: Before a quantity: its integral over ln p, from the observation down to that nearest level.
BELOW = "integrated "
#: Before a quantity: its field at the surface, in a rule that holds on levels.
SURFACE = "the surface's "


@dataclass(frozen=True)
class Rule:
    """``gives = function(*needs)``, point by point, in the units of ``table.UNITS``.

    The first of ``needs`` is the one that is being converted. The others only help.
    """

    gives: str
    needs: tuple[str, ...]
    function: Callable[..., Floats]
    #: Where it holds, if not everywhere.
    only: Literal["surface", "levels"] | None = None
    #: Whether its inputs are interpolated to the observation first. Otherwise it is applied at the
    #: grid's points, and its result is interpolated.
    interpolates_first: bool = False
    #: What it takes for granted. Such a rule is a last resort, and its use earns a warning.
    assumes: str = ""


def same(values: Floats) -> Floats:
    """The identity, for a rule that changes only a quantity's name."""
    return values
