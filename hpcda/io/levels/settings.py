"""The keys of ``[grid]`` that describe the vertical."""

from dataclasses import dataclass
from typing import Literal

from hpcda.schema import SettingError, setting

#: The value of ``grid.surface_pressure`` for files that give none.
REFERENCE = "reference"


@dataclass(frozen=True, kw_only=True)
class VerticalSettings:
    """A part of ``[grid]``."""

    vertical: tuple[str, ...] = setting(
        'The vertical coordinate: a variable, or several that are summed, such as ["PH", "PHB"].',
        (),
    )
    hybrid: tuple[str, ...] = setting(
        'The coefficients a and b of hybrid levels, such as ["ak", "bk"], at the levels or at the '
        "interfaces between them. Pressure is a + b × the surface pressure. If a is a fraction, a "
        "third name gives its reference pressure, which is otherwise 1000 hPa.",
        (),
    )
    surface_pressure: str | float | None = setting(
        "The variable that holds the surface pressure, or one value in Pa for everywhere. "
        '"reference" is 1000 hPa, except under a retrieved column, which brings its own.',
        None,
    )
    thickness: str | None = setting(
        "The variable that holds each layer's thickness, as a length or a pressure.", None
    )
    top_pressure: float | None = setting(
        "The pressure in Pa above layers whose thickness is a pressure. Default: that of the "
        "hybrid coefficients, or else 0.",
        None,
        at_least=0,
    )
    first_level: Literal["top", "bottom"] | None = setting(
        "Which end of a column the files store first, where they do not show it.", None
    )
    surface_levels: dict[str, float | Literal["top", "bottom", "none"]] = setting(
        "Where each named variable and its observations lie for vertical localization: at the "
        "`top` or the `bottom` level, at a number in the units of the vertical coordinate, or "
        "`none` for no vertical localization. Default for a variable without levels: the ground "
        "in the air, and the top in the sea.",
        {},
    )

    def __post_init__(self) -> None:
        if len(self.hybrid) not in (0, 2, 3):
            raise SettingError("hybrid", 'must name a and b, such as ["hyam", "hybm"].')
        if isinstance(self.surface_pressure, float | int) and self.surface_pressure < 2000:
            raise SettingError("surface_pressure", "is too low for a pressure in Pa.")

    @property
    def vertical_names(self) -> dict[str, tuple[str, ...]]:
        """By key, the variables that it names."""
        single = {"surface_pressure": self.surface_pressure, "thickness": self.thickness}
        named = {key: (name,) for key, name in single.items() if isinstance(name, str)}
        named = {key: names for key, names in named.items() if names != (REFERENCE,)}
        return {"vertical": self.vertical, "hybrid": self.hybrid, **named}
