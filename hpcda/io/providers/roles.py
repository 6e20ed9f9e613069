"""Find each column's role: which one holds the value, which the latitude, and so on."""

import fnmatch
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from hpcda.errors import InputError, suggest
from hpcda.io.patterns import natural
from hpcda.io.providers.records import Request
from hpcda.io.providers.settings import ROLES
from hpcda.io.providers.time_columns import time_columns, unread_clock
from hpcda.schema import fold

T = TypeVar("T")

_USUAL_NAMES = {
    "value": ["value", "analysis_value"],
    "error": ["error", "value_unc", "analysis_uncertainty"],
    "time": [
        *("valid_time", "midpoint_time", "time", "datetime", "date_time", "observation_time"),
        *("timestamp", "datetime_utc", "time_utc", "date"),
    ],
    "type": ["type", "obs_type", "kind", "variable"],
    "flag": ["qcflag", "analysis_flag", "flag", "qc", "qc_flag", "quality_flag"],
    "variable": ["variable"],
    "quantity": ["quantity", "standard_name"],
    "station": ["station", "station_id", "station_name", "stationidentification"],
    "elevation": ["elevation", "elevation_m", "elev", "station_elevation", "stationelevation"],
    "mean_sea_level": ["mean_sea_level", "mdt", "mean_dynamic_topography"],
    "latitude": ["latitude", "lat", "sample_latitude"],
    "longitude": ["longitude", "lon", "long", "sample_longitude"],
    "pressure": ["pressure", "air_pressure", "plev"],
    "height": ["altitude", "height", "sample_altitude"],
    "height_above_ground": ["height_above_ground", "height_agl", "intake_height"],
    "model_level": ["model_level", "model_level_number"],
    "depth": ["depth", "depthbelowwatersurface"],
}
#: The flags of NOAA's files, which are applied by default.
NOAA_FLAGS = ("qcflag", "analysis_flag")
#: Errors that are the instrument's alone: those of NOAA's files, and of Argo's.
SENSOR_ERRORS = ("value_unc", "analysis_uncertainty", "temp_adjusted_error", "psal_adjusted_error")


@dataclass(frozen=True)
class Roles:
    """The column that plays each role, as an index into the file's list of names."""

    columns: dict[str, int]
    #: The time: one column, a date and a time of day, or year, month, day and so on.
    clock: tuple[int, ...]
    predicted: tuple[int, ...]
    #: Hour, minute and second, as far as they stand beside a column of dates.
    of_day: tuple[int, ...] = ()
    #: A column that may hold the time of day, if the clock turns out to have dates only.
    unread_clock: int | None = None
    #: Columns of levels or types that the settings do not use. They are read only for warnings.
    aside: dict[str, int] = field(default_factory=dict)
    #: The further flags that the settings test.
    other_flags: dict[str, int] = field(default_factory=dict)

    @property
    def used(self) -> list[int]:
        others = (*self.clock, *self.of_day, *self.predicted, *self.aside.values())
        return sorted({*self.columns.values(), *self.other_flags.values(), *others})


def key(name: str) -> str:
    """Reduce a column's name for matching: drop letter case, punctuation and bracketed units."""
    return re.sub(r"\W+", "_", split_units(name)[0].casefold()).strip("_")


def measures(name: str) -> str | None:
    """Tell from its name whether a column holds latitude, longitude, pressure, height or depth."""
    kinds = ("latitude", "longitude", "pressure", "height", "depth")
    word = key(name.rpartition("/")[2])
    other = "depth" if "depth" in word.split("_") else None
    return next((kind for kind in kinds if word in _USUAL_NAMES[kind]), other)


def split_units(name: str) -> tuple[str, str | None]:
    """Split a heading such as "value (K)" into its name and its units."""
    found = re.fullmatch(r"([^(\[（［]+)[(\[（［](.*)[)\]）］]", name.strip())
    return (found[1].strip(), found[2].strip()) if found else (name.strip(), None)


def noaa_flag_is_good(flag: str) -> bool:
    """NOAA's flags have three characters. Anything but a full stop in the first means rejected."""
    return not re.fullmatch(r"[^.](\..|.\.)", flag) or bool(re.fullmatch(r"\d\.\d", flag))


def candidates(request: Request) -> dict[str, list[str]]:
    """List the column names that each role may have in this file, the preferred ones first."""
    source, targets = request.source, list(request.targets.values())
    sphere = targets[0].spherical
    own = {
        "y": [t.y_name for t in targets if t.y_name],
        "x": [t.x_name for t in targets if t.x_name],
        "level": [n for t in targets if t.level_name for n in (t.level_name, t.level_label) if n],
    }
    names = {role: list(_USUAL_NAMES[role]) for role in ("value", "error", "time")}
    names["value"] += [] if source.types else source.variables
    for role, geographic in (("y", "latitude"), ("x", "longitude")):
        if own[role]:
            # On a curvilinear grid, x and y are indices and must not be taken for degrees.
            plain = [name for name in own[role] if not (sphere and name in ("x", "y"))]
            usual = _USUAL_NAMES[geographic] if sphere else [role, *_USUAL_NAMES[geographic]]
            names[role] = plain + usual + own[role]
    kinds = request.level_kinds
    if source.level_range:
        kinds += ["depth", "pressure", "height"] * (source.level is not None or not kinds)
    if (kinds or own["level"]) and (source.level is None or source.level_range):
        names["level"] = [
            *own["level"],
            "level",
            *(n for k in kinds for n in _USUAL_NAMES.get(k, [])),
        ]
    if source.types or source.roles.get("type"):
        names["type"] = _USUAL_NAMES["type"]
    elif not source.variables:
        names["type"], names["variable"] = _USUAL_NAMES["type"][:-1], _USUAL_NAMES["variable"]
    further = {role for each in request.observables for role in each.reads}
    names |= {role: _USUAL_NAMES[role] for role in ("quantity", "station", *sorted(further))}
    asked = source.accepted_flags is not None
    names["flag"] = _USUAL_NAMES["flag"] if asked else list(NOAA_FLAGS)
    aliases = {fold(name): role for role, found in own.items() for name in found}
    for word, name in source.roles.items():
        role = word if word in ROLES else aliases.get(word, "")
        if not role:
            known = [*ROLES, "longitude", "latitude", *aliases]
            raise request.fail(f"columns.{word} is not a role. {suggest(word, known)}")
        if role == "variable" and role not in names:
            raise request.fail(
                "columns.variable has no effect, as the settings name one. Keep one."
            )
        on_axis = role in ("y", "x") or (role == "level" and name and source.variables)
        if role not in names and on_axis:
            raise request.fail(f"columns.{word} has no effect: the grid has no such axis.")
        names[role] = [name] if name else []
    if source.position:
        names["y"], names["x"] = [], []
    return names


def assign(
    request: Request,
    names: Sequence[str],
    hints: Mapping[str, Sequence[str]] | None = None,
    optional: Sequence[str] = (),
) -> Roles:
    """Find each role among ``names``. ``hints`` are the format's own names, tried last."""
    source, wanted = request.source, candidates(request)
    # A heading such as #days is a count, and no date.
    keys = [f"n_{key(name)}" if name[:1] == "#" else key(name) for name in names]
    given = set(source.columns.values())
    columns: dict[str, int] = {}
    for role, options in wanted.items():
        explicit = not options or (len(options) == 1 and options[0] in given)
        options = options if explicit else [*options, *(hints or {}).get(role, ())]
        if role == "flag" and not explicit and "value" in columns:
            options = [*options, f"{split_units(names[columns['value']])[0]}_qc"]
        if role == "level" and not _grid_has_level(request):  # it may only number a profile's rows
            options = sorted(options, key="level".__eq__)
        found = next((at for name in options if (at := _find(name, names, keys))), [])
        if len(found) > 1 and role == "station" and not explicit:
            continue
        if len(found) > 1:
            raise request.fail(f"has {len(found)} columns named {names[found[0]]!r}. Rename one.")
        if found:
            columns[role] = found[0]
        elif explicit and options:
            raise request.fail(f"has no column {options[0]!r}. {suggest(options[0], names)}")
        elif role not in (*optional, "time") and _needed(request, role):
            fixed = {"level": role, "error": role, "y": "position", "x": "position"}.get(role)
            remedy = f" Or give all rows one `{fixed}`." if fixed else ""
            raise _missing_column_error(request, names, _label(request, role), remedy)
    if "flag" in source.roles and "flag" in columns and source.accepted_flags is None:
        raise request.fail("columns.flag needs `accepted_flags`, the flags that mean good.")
    clock, of_day = time_columns(columns.pop("time", None), keys, "time" in source.roles)
    if not clock and _needed(request, "time"):
        remedy = " A single analysis can do without, if ensemble.select takes one time."
        raise _missing_column_error(request, names, "time", remedy)
    read = {*clock, *columns.values()}
    unread = unread_clock(keys, read) if not of_day and len(clock) in (1, 3) else None
    levels = [*_USUAL_NAMES["depth"], "level", *_USUAL_NAMES["pressure"], *_USUAL_NAMES["height"]]
    aside = {
        role: at[0]
        for role, options in (("type", ["variable", *_USUAL_NAMES["type"]]), ("level", levels))
        for name in reversed(options)
        if role not in wanted and (at := _find(name, names, keys)) and at[0] not in read
    }
    predicted = _predicted(request, names, columns)
    flags = {name: find_column(request, name, names) for name in source.flag_columns}
    return Roles(columns, clock, predicted, of_day, unread, aside, flags)


def find_column(request: Request, name: str, names: Sequence[str]) -> int:
    """The place of a column that the settings name."""
    if not (found := _find(name, names, [key(each) for each in names])):
        raise request.fail(f"has no column {name!r}. {suggest(name, names)}")
    return found[0]


def _missing_column_error(
    request: Request, names: Sequence[str], label: str, remedy: str
) -> InputError:
    listed = ", ".join(name[:40] for name in names[:50])
    return request.fail(
        f"has no column for the {label} (it has: {listed}). "
        f'Name it with columns = {{ {label} = "..." }}.{remedy}'
    )


def _find(name: str, names: Sequence[str], keys: Sequence[str]) -> list[int]:
    exact = [i for i, other in enumerate(names) if other == name]
    folded = key(name)
    return exact or [i for i, other in enumerate(keys) if other == folded and other]


def _grid_has_level(request: Request) -> bool:
    return any(key(target.level_name or "") == "level" for target in request.targets.values())


def _needed(request: Request, role: str) -> bool:
    source = request.source
    if role == "level":
        return bool(source.level_range) or (request.needs_level and not source.predicted)
    if role == "error":
        return not source.errors
    if role == "flag":
        return source.accepted_flags is not None
    if role == "time":
        return source.time_format is not None or (request.timed and not source.predicted)
    if role in ("y", "x"):
        return source.position is None
    return role == "value" or (role == "type" and bool(source.types))


def _label(request: Request, role: str) -> str:
    sphere = any(target.spherical for target in request.targets.values())
    return {"y": "latitude", "x": "longitude"}.get(role, role) if sphere else role


def _predicted(request: Request, names: Sequence[str], columns: dict[str, int]) -> tuple[int, ...]:
    pattern = request.source.predicted
    if not pattern:
        return ()
    found = matching("predicted*" if pattern is True else pattern, names)
    return tuple(i for i in found if i not in columns.values())


def matching(pattern: str, names: Sequence[str]) -> list[int]:
    """Return the indices of the names that match a pattern, ordered so that 2 precedes 10."""
    found = [i for i, name in enumerate(names) if fits(name, pattern)]
    return sorted(found, key=lambda i: natural(names[i].casefold()))


def lookup(patterns: Mapping[str, T], name: str) -> T | None:
    """The value under a name, or else under the first pattern that fits it."""
    if name in patterns:
        return patterns[name]
    return next((value for pattern, value in patterns.items() if fits(name, pattern)), None)


def fits(name: str, pattern: str) -> bool:
    """Whether a name fits a pattern with * and ?, in any letter case."""
    name, pattern = name.casefold(), pattern.strip().casefold()
    return name == pattern or fnmatch.fnmatchcase(name, pattern)
