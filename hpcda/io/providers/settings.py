"""One ``[[observations]]`` table: which files, and what they observe."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from hpcda.errors import InputError
from hpcda.io.patterns import matches, nothing_matches
from hpcda.observations.table import Correlation
from hpcda.schema import SettingError, fold, setting

#: What a column can be to hpcda.
ROLES: tuple[str, ...] = ("value", "error", "y", "x", "level", "time", "type", "flag")
ROLES += ("variable", "quantity", "station", "elevation", "direction", "mean_sea_level")
_SYNONYMS = {"latitude": "y", "lat": "y", "longitude": "x", "lon": "x", "speed": "value"}


@dataclass(frozen=True, kw_only=True)
class SourceSettings:
    """``[[observations]]``"""

    file: tuple[Path, ...] = setting(
        "The observation files, as a path, a pattern or a list. Their format is recognised from "
        "their content. This key is required, unless a twin experiment gives `network`.",
        (),
    )
    variable: str | None = setting("The ensemble variable that is observed.", None)
    quantity: str | None = setting(
        'What was measured, as a CF standard name such as "air_temperature". Give it in place of '
        "`variable`, and it is derived from what the model stores. Default: what the file says "
        "for each row.",
        None,
    )
    types: dict[str, str] = setting(
        "For a file with several types of observation, the variable or the quantity that each "
        'type observes, as { "*_TEMPERATURE" = "air_temperature" }. Other types are left out.',
        {},
    )
    insist: bool = setting(
        "Compare the rows with what `variable`, `quantity` or `types` names, even if the file "
        "says that they measure something else. A variable is then compared as it is stored.",
        False,
    )
    error: float | dict[str, float] | None = setting(
        "The standard deviation of an observation's error, where the file gives none. Give one "
        "number, or a table by type. It is in `units` if that is set; otherwise it is in the "
        "variable's units, or in the file's for a quantity.",
        None,
        above=0,
    )
    error_is_variance: bool | None = setting(
        "Whether the file's errors are variances. Default: they are if their name, their "
        "description or their squared units say so.",
        None,
    )
    error_factor: float = setting(
        "A factor on each row's error, whether that comes from the file or from `error`.",
        1.0,
        above=0,
    )
    representation_error: float | dict[str, float] | None = setting(
        "The standard deviation of what the model cannot resolve, whose variance is added to that "
        "of each row's own error. A number or one for each type, in the same units as `error`.",
        None,
        above=0,
    )
    error_floor: float | dict[str, float] | None = setting(
        "The least error of a row, after `error_factor` and `representation_error`. A number or "
        "one for each type, in the same units as `error`.",
        None,
        above=0,
    )
    error_length_scale: float | None = setting(
        "The length scale L over which errors of one type correlate, as exp(-d / L) at a distance "
        "d within one subdomain. It is in km on the sphere, and otherwise in the grid's units. "
        "Default: errors at different stations are independent.",
        None,
        above=0,
    )
    error_vertical_scale: float | None = setting(
        "The vertical scale L over which errors of one type correlate, as exp(-d / L) for levels "
        "d apart. It is in the units of localization.vertical_radius. Default: errors on "
        "different levels are independent.",
        None,
        above=0,
    )
    error_nugget: float = setting(
        "The share of the variance of correlated errors that is independent from row to row.",
        0.0,
        at_least=0,
        at_most=1,
    )
    bias: Literal["station", "type"] | None = setting(
        "Estimate a constant offset of the values, for each station or for each type, and correct "
        "for it. A station is known by the `station` column, or else by its position.",
        None,
    )
    bias_levels: tuple[float, ...] | None = setting(
        "Levels, as the file gives them, at each of which `bias` has an offset of its own. A row "
        "takes that of the nearest.",
        None,
    )
    columns: dict[str, str] = setting(
        "The file's names for value, error, longitude, latitude, x, y, level, time, type, flag, "
        "variable, quantity, station, elevation, speed, direction and mean_sea_level, where they "
        'differ. "" leaves a column unread.',
        {},
    )
    column_names: tuple[str, ...] = setting(
        "A name for each column of a text table that has no row of names.", ()
    )
    sheet: str | None = setting(
        "The name of the sheet to read, if an Excel workbook has several.", None
    )
    units: str | None = setting("The units of values and errors, in place of the file's.", None)
    scale: float = setting(
        "A factor on the file's values and errors, applied before their units are converted.", 1.0
    )
    offset: float = setting(
        "A number that is added to the file's values, after `scale` and before their units are "
        "converted.",
        0.0,
    )
    position: tuple[float, ...] | None = setting(
        "One [latitude, longitude] for all the rows, in place of any that the files give.", None
    )
    level: float | Literal["top", "bottom"] | None = setting(
        "One level for all the rows, in place of the file's. `top` and `bottom` are the model's "
        "first and last that are not masked at each row's place.",
        None,
    )
    level_range: tuple[float, ...] | None = setting(
        "The lowest and highest level to accept, as the file gives them. It also picks the rows "
        "of profiles that suit a variable without levels.",
        None,
    )
    level_units: str | None = setting("The units of levels, in place of the file's.", None)
    level_kind: (
        Literal["pressure", "height", "height_above_ground", "depth", "model_level"] | None
    ) = setting(
        "What the levels measure, where their name and units do not show it. A height counts from "
        "the sea, and model levels count from 1.",
        None,
    )
    time_format: str | None = setting(
        'How times are written, as "%d/%m/%Y %H:%M" or "hours since 2020-01-01".', None
    )
    decimal: Literal[".", ","] | None = setting(
        "The decimal mark of a text table, where 1,234 or 1.234 leaves it in doubt.", None
    )
    missing_values: tuple[float, ...] = setting(
        "Numbers that mean missing and that the file does not declare, such as -999.99.", ()
    )
    valid_range: tuple[float, ...] | None = setting(
        "The lowest and highest value to accept, in the same units as `error`.", None
    )
    accepted_flags: tuple[int | str, ...] | None = setting(
        "The provider's flags to accept; text may hold ? and *. Default: the format's own rule.",
        None,
    )
    other_flags: dict[str, tuple[int | str, ...]] = setting(
        "Further columns of flags, each with those to accept, as { obs_flag = [1] }. The format's "
        "own flag still counts.",
        {},
    )
    rejected_bits: dict[str, tuple[int, ...]] = setting(
        "Columns of flags by bit, each with the bits that reject a row, as { l2p_flags = [1, 2] }. "
        "Bit 0 has the value 1.",
        {},
    )
    withheld: bool | float = setting(
        "Keep observations out of the analysis and use them only to score it. Give true for all "
        "of them, or the fraction of their stations. A station is known by the `station` column, "
        "or else by its position.",
        False,
        at_least=0,
        at_most=1,
    )
    withheld_fold: int = setting(
        "Which set of stations is withheld, if `withheld` is a fraction. With 0.2, the folds 0 to "
        "4 withhold each station once.",
        0,
        at_least=0,
        at_most=10**6,
    )
    withheld_hours: tuple[int, ...] = setting(
        "The hours of each day, in UTC, whose rows are withheld and only score the analysis, as "
        "[3, 9, 15, 21].",
        (),
        at_least=0,
        at_most=23,
    )
    predicted: bool | str = setting(
        "Take the members' values from the file and do not interpolate: true, or a pattern "
        'for their columns such as "member_*".',
        False,
    )

    def __post_init__(self) -> None:
        if not self.file and self.needs_file:
            raise SettingError("file", "is missing or is empty. Name at least one file.")
        named = [key for key in ("variable", "quantity", "types") if getattr(self, key)]
        if len(named) > 1:
            problem = f"cannot go with `{named[1]}`. Keep one. Each says what is observed."
            raise SettingError(named[0], problem)
        for key, errors in self.errors.items():
            if isinstance(errors, dict) and (self.variable or self.quantity):
                raise SettingError(key, "is given by type, but `types` is not. Give a number.")
            for name, error in errors.items() if isinstance(errors, dict) else ():
                if not 0 < error < float("inf"):
                    raise SettingError(f"{key}.{name}", f"must be above 0, not {error}.")
        if not self.scale:
            raise SettingError("scale", "cannot be 0. Remove it, or give the factor.")
        for name, bits in self.rejected_bits.items():
            if not all(0 <= bit < 64 for bit in bits):
                problem = f"must list bits from 0 to 63, not {list(bits)}. The value 8 is bit 3."
                raise SettingError(f"rejected_bits.{name}", problem)
        if self.position and (self.roles.get("y") or self.roles.get("x")):
            raise SettingError("position", "cannot go with coordinates in `columns`. Keep one.")
        for key in ("valid_range", "level_range"):
            bounds = getattr(self, key)
            if bounds is not None and (len(bounds) != 2 or bounds[0] >= bounds[1]):
                raise SettingError(key, f"must be [lowest, highest], not {list(bounds)}.")
        if self.position is not None and (len(self.position) != 2 or abs(self.position[0]) > 90):
            problem = f"must be [latitude, longitude] in degrees, not {list(self.position)}."
            raise SettingError("position", problem)
        if isinstance(self.level, str) and (self.predicted or self.level_units):
            other = "predicted" if self.predicted else "level_units"
            raise SettingError("level", f"cannot be {self.level} beside `{other}`. Give a number.")
        if self.units and self.predicted:
            raise SettingError("units", "has no effect: `predicted` values share the file's units.")
        if isinstance(self.level, str) and self.level_kind:
            raise SettingError("level_kind", f"has no effect with level = {self.level}. Remove it.")
        if self.level is not None and self.roles.get("level") and not self.level_range:
            raise SettingError("level", "cannot go with columns.level. Keep one.")
        if self.error_nugget and not self.correlation:
            raise SettingError("error_nugget", "needs error_length_scale or error_vertical_scale.")
        if self.withheld_fold and not 0 < self.withheld < 1:
            raise SettingError("withheld_fold", "needs a fraction in `withheld`, such as 0.2.")
        if len(self.roles) < len(self.columns):
            raise SettingError("columns", "names one coordinate twice. Keep one.")

    @property
    def needs_file(self) -> bool:
        return True

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables or quantities that the settings say these files observe."""
        one = self.variable or self.quantity
        return (one,) if one else tuple(dict.fromkeys(self.types.values()))

    @property
    def withholds(self) -> bool:
        """Whether some rows may be kept for verification."""
        return bool(self.withheld or self.withheld_hours)

    @property
    def errors(self) -> dict[str, float | dict[str, float]]:
        """The settings that give standard deviations, as far as they are set."""
        keys = ("error", "representation_error", "error_floor")
        return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}

    @property
    def flag_columns(self) -> list[str]:
        """The columns that ``other_flags`` and ``rejected_bits`` test."""
        return list({**self.other_flags, **self.rejected_bits})

    @property
    def correlation(self) -> Correlation | None:
        """How the errors correlate, if they do."""
        scales = self.error_length_scale or 0.0, self.error_vertical_scale or 0.0
        return Correlation(*scales, self.error_nugget) if any(scales) else None

    @property
    def roles(self) -> dict[str, str]:
        """``columns`` with one spelling for each key. The grid's own names stay as they are."""
        return {_SYNONYMS.get(fold(key), fold(key)): name for key, name in self.columns.items()}

    def paths(self) -> list[Path]:
        """The files, with each pattern's matches in natural order."""
        found: list[Path] = []
        for path in self.file:
            if not (named := matches(path)):
                raise InputError(f"No observation file {nothing_matches(path)}")
            found += named
        if len(set(found)) < len(found):
            twice = next(path for path in found if found.count(path) > 1)
            raise InputError(f"{twice} is listed twice in one [[observations]] table. Keep one.")
        return found


def input_files(sources: Sequence[SourceSettings]) -> list[Path]:
    """Every file that the sources read."""
    return [path for source in sources for path in source.paths()]
