"""The ``[ensemble]`` and ``[grid]`` tables of an analysis of files."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from hpcda.conventions.table import CONVENTIONS
from hpcda.errors import suggest
from hpcda.io.levels.settings import VerticalSettings
from hpcda.schema import SettingError, match, setting

_RANGE = re.compile(r"\s*(-?\d+)?\s*(?:(:)\s*(-?\d+)?\s*(?::\s*([1-9]\d*)\s*)?)?")


@dataclass(frozen=True, kw_only=True)
class EnsembleSettings:
    """``[ensemble]`` of files"""

    files: tuple[Path, ...] = setting(
        "The members' netCDF, GRIB or Zarr files, as a path, a pattern or a list. A pattern is "
        "taken in natural order, so member_2 comes before member_10."
    )
    variables: tuple[str, ...] = setting("The variables to analyse.")
    member_dimension: str | None = setting(
        "The dimension along which the members lie, where a file holds several.", None
    )
    select: dict[str, int | str | tuple[int, ...]] = setting(
        'The part of the files to use: an index or "start:stop" for each dimension, from 0. The '
        "members' dimension also takes a list of indices.",
        {},
    )
    bounds: dict[str, tuple[float, ...]] = setting(
        "The [lowest, highest] value of each variable, to which the analysed members are clipped. "
        "inf leaves a side open.",
        {},
    )
    missing_values: dict[str, tuple[float, ...]] = setting(
        "For each variable, the numbers that mask a cell if all members hold them there, such as "
        "{ temp = 0 } for land that is stored as zero.",
        {},
    )
    log_transform: tuple[str, ...] = setting(
        "Positive variables that are analysed as their logarithms.", ()
    )
    date: str | None = setting(
        'The date at which the members are valid, as "2024-01-31T06:00". It replaces their own '
        "dates, which may then differ. Default: the date that the files share.",
        None,
    )
    convention: str | None = setting(
        'The model whose way of storing things the files follow, such as "wrf", or "cf" for none. '
        "Default: recognised from the files.",
        None,
    )
    quantities: dict[str, str] = setting(
        'What variables hold, as CF standard names, such as { TT = "air_temperature" }. '
        "Default: by the convention, or else by their attributes.",
        {},
    )
    units: dict[str, str] = setting(
        "The units of each variable whose files give none or wrong ones. No value is changed.", {}
    )
    sum_over: tuple[str, ...] = setting(
        "The dimensions that count categories, such as thicknesses of ice. An observation without "
        "a level sees the sum over them. Default: those of the ice's area and volume.",
        (),
    )
    weights: dict[str, str] = setting(
        "For each variable, another variable that weighs its categories, or its columns that "
        "share a position. An observation then sees their weighted mean.",
        {},
    )
    sum_bounds: dict[str, tuple[float, ...]] = setting(
        "The [lowest, highest] sum of a variable's categories, which are scaled alike to keep the "
        "sum within it. Default: [0, 1] for the ice's area.",
        {},
    )

    def __post_init__(self) -> None:
        if self.convention is not None:
            if not (known := match(self.convention, CONVENTIONS)):
                advice = suggest(self.convention, CONVENTIONS)
                raise SettingError("convention", f"cannot be {self.convention!r}. {advice}")
            object.__setattr__(self, "convention", known)
        for key in ("files", "variables"):
            if not getattr(self, key):
                raise SettingError(key, "is empty. Give at least one.")
        if len(set(self.variables)) < len(self.variables):
            raise SettingError("variables", "names a variable twice. Keep one.")
        for key in ("bounds", "sum_bounds", "log_transform"):
            for name in getattr(self, key):
                if name not in self.variables:
                    advice = suggest(name, self.variables)
                    raise SettingError(key, f"names {name!r}, which is not analysed. {advice}")
        for key in ("bounds", "sum_bounds"):
            for name, pair in getattr(self, key).items():
                if len(pair) != 2 or pair[0] >= pair[1]:
                    raise SettingError(
                        f"{key}.{name}", "must be [lowest, highest], such as [0, 1] or [0, inf]."
                    )
        for name in self.select:
            self.selection(name)

    def selection(self, dimension: str) -> int | slice | tuple[int, ...]:
        """What ``select`` takes from a dimension."""
        choice = self.select.get(dimension, ":")
        if isinstance(choice, int):
            return choice
        if isinstance(choice, tuple):
            if dimension != self.member_dimension or not choice or min(choice) < 0:
                problem = "may be a list only for ensemble.member_dimension, of indices from 0."
                raise SettingError(f"select.{dimension}", f'{problem} Or write "start:stop".')
            return tuple(sorted(set(choice)))
        match = _RANGE.fullmatch(choice)
        if not match or not choice.strip():
            raise SettingError(
                f"select.{dimension}", f'must be an index or "start:stop", not {choice!r}.'
            )
        if not match[2]:
            return int(match[1])
        return slice(*(int(part) if part else None for part in match.group(1, 3, 4)))


@dataclass(frozen=True, kw_only=True)
class GridSettings(VerticalSettings):
    """``[grid]``"""

    file: tuple[Path, ...] = setting(
        "A file, or several, with the positions, masks, depths, terrain and angles that the "
        "members lack. `{tile}` stands for each tile's number.",
        (),
    )
    mask: str | dict[str, str] | None = setting(
        "A variable that is 0 on land, or a table of them by analysed variable. Land is left as "
        "it is.",
        None,
    )
    distances: Literal["km", "grid"] | None = setting(
        "On a rotated or projected grid without longitudes: whether to work on the globe, in km, "
        "or in the grid's own x and y. Default: on the globe if the observations give longitudes.",
        None,
    )
    periodic: tuple[str, ...] = setting(
        "The horizontal axes that close on themselves. A full circle of longitude needs no entry.",
        (),
    )
    longitude: tuple[str, ...] = setting(
        "The longitude variable, where it is not recognised; one for each staggered grid.", ()
    )
    latitude: tuple[str, ...] = setting(
        "The latitude variable, where it is not recognised; one for each staggered grid.", ()
    )
    x: tuple[str, ...] = setting(
        "The x variable or dimension of a plane grid; distances are then in its units.", ()
    )
    y: tuple[str, ...] = setting(
        "The y variable or dimension of a plane grid; distances are then in its units.", ()
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.longitude or self.latitude) and (self.x or self.y):
            raise SettingError(
                "x" if self.x else "y", "cannot be given with longitude or latitude. Keep one pair."
            )

    @property
    def masks(self) -> tuple[str, ...]:
        """The names of the masks."""
        if isinstance(self.mask, dict):
            return tuple(self.mask.values())
        return () if self.mask is None else (self.mask,)

    @property
    def named(self) -> set[str]:
        """The variables that are named here as positions or masks."""
        return {*self.longitude, *self.latitude, *self.x, *self.y, *self.masks}
