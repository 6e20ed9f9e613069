"""List every field in an ensemble's files with its meaning, whether or not it is analysed."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from hpcda.conventions.protocol import Recipe
from hpcda.errors import InputError, suggest
from hpcda.io.attributes import text
from hpcda.io.axes import role
from hpcda.io.meanings.interpreted import interpreted
from hpcda.io.stores import times
from hpcda.io.stores.ensemble import Ensemble
from hpcda.io.stores.header import Header
from hpcda.io.stores.hyperslabs import LEVEL
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from hpcda.observations.quantities import air, sea
from hpcda.observations.quantities.planner import Stored
from hpcda.observations.quantities.table import standard

#: A field at one depth above this many metres counts as lying at the surface.
_SHALLOW = 20.0


def take_inventory(
    ensemble: Ensemble, others: Iterable[Path], settings: EnsembleSettings, grid: GridSettings
) -> tuple[dict[str, Stored], list[Recipe], dict[str, Path | None]]:
    """The fields of the first member, the convention's recipes, and a file that holds each field.

    ``others`` are that member's files that hold no analysed variable. A field of
    ``grid.file`` has None for its file.
    """
    first = ensemble.fields[0]
    stored: dict[str, Stored] = {}
    recipes: dict[Recipe, None] = {}
    homes: dict[str, Path | None] = {}
    names, dimensions, across = set[str](), set[str](), 0
    for path in [*(files[0] for files in ensemble.by_files()), *others]:
        with ensemble.opener(path) as opened:
            store = interpreted(opened, settings)
            header = Header(store, settings, grid)
            if not names:
                across = len(_extents(header, header.variables[first.name]))
                across -= first.view.shape[LEVEL] > 1
            names.update(header.variables)
            dimensions.update(store.dimensions)
            recipes |= dict.fromkeys(store.recipes)
            for name, variable in header.variables.items():
                hidden = getattr(variable, "recipe", None) or getattr(variable, "is_coordinate", 0)
                if name in stored or hidden or name not in store.variables:
                    continue
                try:
                    levels, dimension = _levels(header, variable, across)
                except InputError:  # an empty dimension, or one that the selection does not fit
                    continue
                if levels >= 0 or name in settings.variables:
                    meaning = store.meaning(name)
                    whole = levels == store.dimensions.get(dimension or "")
                    layers = whole and meaning.quantity == air.THICKNESS
                    summed = standard(meaning.quantity) in sea.ADDITIVE
                    stored[name], homes[name] = (
                        Stored(
                            name,
                            meaning,
                            text(variable, "units") or None,
                            max(levels, 0),
                            name in settings.variables,
                            categories=levels > 1 and (summed or dimension in settings.sum_over),
                            weights=settings.weights.get(name),
                            top=grid.top_pressure if layers else None,
                        ),
                        None if name in getattr(store, "added", ()) else path,
                    )
    _check_names(ensemble.files[0], settings, names, dimensions)
    order = [*settings.variables, *stored]
    return {name: stored[name] for name in order if name in stored}, list(recipes), homes


def _extents(header: Header, variable: Any) -> list[str]:
    """The dimensions along which a variable extends in space."""
    return [
        name
        for name in variable.dimensions
        if name != header.settings.member_dimension
        and len(header.selected(name)) > 1
        and not times.is_time(header, variable, name)
    ]


def _levels(header: Header, variable: Any, across: int) -> tuple[int, str | None]:
    """A variable's number of levels and their dimension; 0 at the surface, and -1 for no field.

    ``across`` is the number of the grid's horizontal dimensions.
    """
    extents = _extents(header, variable)
    if len(extents) > across:
        known = [name for name in extents if name in header.settings.sum_over]
        known += [name for name in extents if header.dimension_role(name) == "level"]
        dimension = [*known, *sorted(extents, key=lambda name: name == "tile")][0]
        return len(header.selected(dimension)), dimension
    if len(extents) < across:
        return -1, None
    for name in [*variable.dimensions, *text(variable, "coordinates").split()]:
        level = header.variables.get(name)
        if level is None or _extents(header, level) or role(level) != "level":
            continue
        on_pressure = re.fullmatch(r"(?i)h?pa|mb|mbar|millibars?", text(level, "units"))
        if on_pressure or ("depth" in name.lower() and abs(header.values(level)).max() > _SHALLOW):
            return 1, None
    return 0, None


def _check_names(
    path: Path, settings: EnsembleSettings, variables: set[str], dimensions: set[str]
) -> None:
    wanted: list[tuple[str, Sequence[str], set[str], str]] = [
        *(
            (key, list(getattr(settings, key)), variables, "variable")
            for key in ("quantities", "units", "missing_values", "weights")
        ),
        ("weights", list(settings.weights.values()), variables, "variable"),
        ("sum_over", settings.sum_over, dimensions, "dimension"),
    ]
    for key, names, known, what in wanted:
        for name in names:
            if name not in known:
                raise InputError(
                    f"{path}: ensemble.{key} names {name!r}, which is no {what}. "
                    + suggest(name, sorted(known))
                )
