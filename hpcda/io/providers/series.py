"""Find the variables of a netCDF file that hold observations: flat, retrievals or IODA."""

import re
from dataclasses import dataclass, field
from typing import Any

from hpcda.errors import suggest
from hpcda.io.attributes import text
from hpcda.io.netcdf import is_numeric
from hpcda.io.providers.records import Question, Request
from hpcda.io.providers.roles import assign, fits, matching
from hpcda.io.providers.slices import every_variable
from hpcda.observations.quantities.table import standard as standard_name

_STANDARD = {
    "y": ("latitude", "projection_y_coordinate"),
    "x": ("longitude", "projection_x_coordinate"),
    "time": ("time",),
    "pressure": ("air_pressure", "sea_water_pressure"),
    "height": ("altitude", "height"),
    "depth": ("depth",),
}
_UNITS = {"y": r"degrees?_?n(orth)?", "x": r"degrees?_?e(ast)?"}
_KERNEL = "_averaging_kernel"
_IDENTITIES = ("timeseries_id", "trajectory_id", "profile_id")
#: The names in the products of ESA's greenhouse-gas CCI, Copernicus and NASA's OCO.
_RETRIEVAL = {
    "pressure": "pressure_levels",
    "weight": "pressure_weight*",
    "prior": "*profile_apriori",
}


@dataclass(frozen=True)
class Series:
    """One variable of values, and the paths of the variables that go with it."""

    roles: dict[str, str]
    clock: tuple[str, ...] = ()
    predicted: tuple[str, ...] = ()
    #: For a satellite column: its averaging kernel, pressure, weight and prior.
    retrieval: dict[str, str] = field(default_factory=dict)
    #: Set for IODA, where each variable is a type.
    name: str | None = None
    #: As in :class:`Roles`.
    of_day: tuple[str, ...] = ()
    unread_clock: str | None = None
    aside: dict[str, str] = field(default_factory=dict)
    other_flags: dict[str, str] = field(default_factory=dict)


def find_series(request: Request, dataset: Any) -> list[Series]:
    if "ObsValue" in dataset.groups and "MetaData" in dataset.groups:
        return _ioda(request, dataset)
    return [_flat(request, dataset)]


def _flat(request: Request, dataset: Any) -> Series:
    variables = every_variable(dataset)
    names = list(variables)
    if any(name.endswith("@ObsValue") for name in names):
        raise request.fail("is an IODA v1 file. Convert it with JEDI's ioda-upgrade-v1-to-v2.x.")
    hints: dict[str, list[str]] = {"level": []}
    kinds = request.level_kinds
    for role, standard in _STANDARD.items():
        found = [
            name
            for name, variable in variables.items()
            if text(variable, "standard_name") in standard
            or re.fullmatch(_UNITS.get(role, "(?!)"), text(variable, "units").lower())
        ]
        if len(found) == 1:
            hints.setdefault("level" if role in kinds else role, []).extend(found)
    products = [name.removesuffix(_KERNEL) for name in names if name.endswith(_KERNEL)]
    hints["value"] = products if len(products) == 1 else _of_quantity(request, variables)
    identities = {text(variable, "cf_role"): name for name, variable in variables.items()}
    hints["station"] = [identities[role] for role in _IDENTITIES if role in identities]
    value = assign(request, names, hints, ("level", "error", "flag")).columns["value"]
    stem = names[value]
    hints["error"] = [f"{stem}_uncertainty", f"{stem}_error"]
    hints["flag"] = [f"{stem}_quality_flag"]
    # A column that was renamed, such as a bias-corrected one, still needs its kernel.
    product = stem if stem in products else next((p for p in products if p in stem), None)
    if not product and not request.source.predicted and (kernel := _other_kernel(variables, stem)):
        raise request.fail(
            f"holds column retrievals, with {kernel}, in a layout that is not supported. {stem} "
            f"needs {stem}{_KERNEL}, pressure_levels, pressure_weight and a profile_apriori. "
            "Convert the file, or supply the members' values with `predicted`."
        )
    if product:
        hints["flag"].append(f"{product}_quality_flag")
    roles = assign(request, names, hints, ("level",) if product else ())
    columns = {role: names[at] for role, at in roles.columns.items()}
    retrieval = {}
    if product and not request.source.predicted:
        columns.pop("level", None)
        retrieval = {"kernel": product + _KERNEL}
        for part, pattern in _RETRIEVAL.items():
            found = [names[at] for at in matching(pattern, names)]
            found = [name for name in found if product[1:] in name] or found
            if len(found) != 1:
                raise request.fail(
                    f"has {product}{_KERNEL}, so it needs exactly one variable {pattern}. "
                    "Add or rename it, or supply the members' values with `predicted`."
                )
            retrieval[part] = found[0]
    clock, predicted, of_day = (
        tuple(names[at] for at in each) for each in (roles.clock, roles.predicted, roles.of_day)
    )
    aside = {role: names[at] for role, at in roles.aside.items()}
    unread = None if roles.unread_clock is None else names[roles.unread_clock]
    flags = {name: names[at] for name, at in roles.other_flags.items()}
    return Series(columns, clock, predicted, retrieval, None, of_day, unread, aside, flags)


def _of_quantity(request: Request, variables: dict[str, Any]) -> list[str]:
    """The one variable whose standard name is that of what the settings name, if there is one."""
    wanted = request.source.variable or request.source.quantity or ""
    answer = request.answers.get(Question(wanted))
    quantity = (answer and answer.quantity) or standard_name(wanted)
    found = [n for n, v in variables.items() if standard_name(text(v, "standard_name")) == quantity]
    return found if quantity and len(found) == 1 else []


def _other_kernel(variables: dict[str, Any], value: str) -> str | None:
    """An averaging kernel that has a profile for each of the values, and is no other product's."""
    own = variables[value].dimensions
    for name, variable in variables.items():
        is_kernel = "averaging_kernel" in name.lower() and variable.dimensions[:-1] == own
        if is_kernel and name.removesuffix(_KERNEL) not in variables:
            return name
    return None


def _ioda(request: Request, dataset: Any) -> list[Series]:
    """List a series for each observed variable of an IODA file, of version 2 or 3."""
    source, groups = request.source, dataset.groups
    observed = list(groups["ObsValue"].variables)
    if chosen := source.roles.get("value"):
        names = [name for name in observed if fits(name, chosen.removeprefix("ObsValue/"))]
        if not names:
            raise request.fail(f"has no variable ObsValue/{chosen}. {suggest(chosen, observed)}")
        observed = names
    elif source.variable in observed:
        observed = [source.variable]
    # Version 2 has a `time` without units beside its `datetime`.
    shared = {
        name: f"MetaData/{name}"
        for name, variable in groups["MetaData"].variables.items()
        if name != "time" or not is_numeric(variable) or " since " in text(variable, "units")
    }
    # Some converters store a sounding's pressure as one more observed variable.
    named = {*source.columns.values(), *source.flag_columns, "ObsValue/pressure"}
    shared |= {path: path for path in every_variable(dataset) if "/" in path and path in named}
    if (level := source.roles.get("level")) and len(observed) > 1:
        observed = [name for name in observed if f"ObsValue/{name}" != level]
    pattern = "hofx0_*" if source.predicted is True else source.predicted
    members = [list(groups)[at] for at in matching(pattern, list(groups))] if pattern else []
    result = []
    for name in observed:
        paths = dict(shared)
        paths |= {group: f"{group}/{name}" for group in groups if name in groups[group].variables}
        paths[chosen or "ObsValue"] = f"ObsValue/{name}"
        hints = {"value": ["ObsValue"], "error": ["ObsError"], "flag": ["PreQC"]}
        hints["level"] = ["ObsValue/pressure"] * ("pressure" in request.level_kinds)
        roles = assign(request, list(paths), hints, ("error", "type", "level"))
        at = list(paths.values())
        result.append(
            Series(
                {role: at[place] for role, place in roles.columns.items()},
                tuple(at[place] for place in roles.clock),
                tuple(paths[group] for group in members if group in paths),
                name=name,
                aside={role: at[place] for role, place in roles.aside.items()},
                other_flags={flag: at[place] for flag, place in roles.other_flags.items()},
            )
        )
    return result
