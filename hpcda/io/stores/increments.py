"""Write the analysis minus the prior of each member, in the layout and format of its files.

The increments are taken between the stored members, so they hold whatever a convention has
changed along with the analysed variables, and adding them to the prior gives the analysis.
"""

from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Array
from hpcda.io.attributes import text
from hpcda.io.axes import role
from hpcda.io.coding import Coding
from hpcda.io.output import writing
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.files import output_names
from hpcda.io.stores.formats import format_of, open_store
from hpcda.io.stores.store import Key, Store, StoredVariable
from hpcda.io.stores.tiles import on_disk
from hpcda.parallel.world import World

#: Attributes that describe a variable's own numbers, and would be wrong for its increments.
_OF_VALUES = {
    *("scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value", "checksum"),
    *("valid_range", "valid_min", "valid_max", "actual_range", "least_significant_digit"),
    *("standard_name", "ancillary_variables", "flag_values", "flag_masks", "flag_meanings"),
}
#: Attributes that name the variables by which another is placed.
_LINKS = ("coordinates", "bounds", "grid_mapping", "cell_measures")
#: A smaller marker of missing values, such as 0 or -99, could be an increment.
_SMALLEST_MARKER = 1e6


def write_increments(
    world: World, ensemble: Ensemble, priors: Path | None, analyses: Path, folder: Path
) -> None:
    """Write under ``folder`` the members in ``analyses`` minus those in ``priors``. Collective.

    Without ``priors``, the ensemble's own files are the prior.
    """
    names, jobs = output_names(ensemble.files), []
    for files, fields in ensemble.by_files().items():
        for file in files:
            name = names[file]
            paths = (priors / name if priors else file, analyses / name, folder / name)
            tiles = zip(*(on_disk(path, like=file) for path in paths), strict=True)
            jobs += [(fields, before, after, target) for before, after, target in tiles]
    with world.together():
        for fields, before, after, target in jobs[world.rank :: world.size]:
            with open_store(before) as prior, open_store(after) as analysis, writing(target):
                increments, dropped = _changes(fields, prior, analysis)
                target.parent.mkdir(parents=True, exist_ok=True)
                format_of(after).write_like(after, target, increments, dropped)


def _changes(
    fields: list[Field], prior: Store, analysis: Store
) -> tuple[dict[str, StoredVariable], set[str]]:
    """The increments by name, and the names of the fields that have not changed."""
    analysed = {field.name: field for field in fields}
    grids = [set(field.horizontal.axes.dimensions) for field in fields]
    placing = {axis.name for f in fields for axis in (f.horizontal.axes.y, f.horizontal.axes.x)}
    for variable in prior.variables.values():
        placing.update(name for key in _LINKS for name in text(variable, key).split())
    increments: dict[str, StoredVariable] = {}
    unchanged = set()
    for name, variable in prior.numeric().items():
        if name in analysed:
            increments[name] = Increment(variable, analysis.variables[name], analysed[name].turn)
        elif (
            name in placing
            or name in prior.dimensions
            or role(variable) in ("longitude", "latitude")
        ):
            continue
        elif variable.ndim and variable.size and any(g & set(variable.dimensions) for g in grids):
            increment = Increment(variable, analysis.variables[name])
            if any(np.nan_to_num(increment[key]).any() for key in variable.keys()):  # noqa: SIM118
                increments[name] = increment
            elif any(grid <= set(variable.dimensions) for grid in grids) or variable.ndim > 2:
                unchanged.add(name)
    return increments, unchanged


class Increment(StoredVariable):
    """One variable minus another, unpacked, with NaN where either is missing."""

    def __init__(self, prior: StoredVariable, analysis: StoredVariable, turn: float = 0.0) -> None:
        self.path, self.name = prior.path, prior.name
        self.dimensions, self.shape = prior.dimensions, prior.shape
        self.dtype = np.result_type(prior.dtype.newbyteorder("="), np.float32)
        self._prior, self._analysis, self._turn = prior, analysis, turn
        self._codings = Coding.of(prior), Coding.of(analysis)
        self.attributes: dict[str, Any] = {
            key: value
            for key, value in prior.attributes.items()
            if key not in _OF_VALUES and not key.startswith("_Quantize")
        }
        title = text(prior, "long_name") or text(prior, "standard_name") or self.name
        self.attributes["long_name"] = f"{title}: analysis minus prior"
        given = [np.ravel(prior.attributes.get(key, ())) for key in ("_FillValue", "missing_value")]
        markers = [m for each in given for m in each if m.dtype.kind == "f"]
        marker = next((m for m in markers if _SMALLEST_MARKER <= abs(m) < 1e38), np.nan)
        self.attributes["_FillValue"] = self.dtype.type(marker)

    def block(self, writing: bool) -> tuple[int, ...]:
        return self._prior.block(writing)

    def __getitem__(self, key: Key) -> Array:
        prior, analysis = self._codings
        change = analysis.decode(self._analysis[key])
        change -= prior.decode(self._prior[key])
        if self._turn:
            change -= self._turn * np.rint(change / self._turn)
        return change.astype(self.dtype)

    def __setitem__(self, key: Key, values: Array) -> None:
        raise TypeError("An increment is for reading only.")
