"""Describe an ensemble from its first file, on one rank; the ranks share the check of the rest."""

import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcda.errors import InputError, suggest
from hpcda.io.attributes import text
from hpcda.io.coding import UNBOUNDED, Coding
from hpcda.io.geometry.building import build
from hpcda.io.geometry.masks import find_mask
from hpcda.io.geometry.recognition import Axes, find_axes
from hpcda.io.levels.fields import require_effects, share_levels
from hpcda.io.levels.find import find_vertical
from hpcda.io.meanings.interpreted import interpreted
from hpcda.io.stores import times
from hpcda.io.stores.agreement import Signature
from hpcda.io.stores.dates import common_date
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.files import by_variables, expand
from hpcda.io.stores.header import Header
from hpcda.io.stores.horizontal import Horizontal
from hpcda.io.stores.hyperslabs import LEVEL, TIME, View
from hpcda.io.stores.opening import Opener
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from hpcda.parallel import memory
from hpcda.parallel.world import World


class _Found(NamedTuple):
    """A variable and the parts that its dimensions play."""

    header: Header
    files: tuple[Path, ...]
    variable: Any
    axes: Axes
    time: str | None
    level: str | None

    @property
    def columns(self) -> int:
        return math.prod(len(self.header.selected(name)) for name in self.axes.dimensions)

    @property
    def members(self) -> int:
        member = self.header.settings.member_dimension
        return len(self.files) * (len(self.header.selected(member)) if member else 1)


def describe(
    world: World,
    settings: EnsembleSettings,
    grid: GridSettings,
    single: bool = False,
    analysed: int | None = None,
) -> Ensemble:
    """The ensemble that the settings name, checked but not read. Collective.

    ``single`` lets one member alone pass. If only the first few variables are ``analysed``, the
    first grid is one of theirs, and only they must fit ``grid.mask``.
    """
    room = memory.capacity(world)
    # A variable that is only read may still be a coordinate, so headers know the analysed ones.
    names, settings = settings.variables, replace(settings, variables=settings.variables[:analysed])
    ensemble, signatures = world.on_root(lambda: _describe(settings, grid, room, single, names))
    others = [(signature, path) for signature in signatures for path in signature.files[1:]]
    count, dates = -(-len(others) // world.size), {}
    with world.together():  # in runs, so that the first bad file is named at any rank count
        for signature, path in others[world.rank * count :][:count]:
            dates[path] = signature.check(path, settings, grid)
    dates = {path: own for share in world.collect(dates) for path, own in share.items()}
    dated = [
        (each.field, np.concatenate([each.dates, *(dates[path] for path in each.files[1:])]))
        for each in signatures
    ]
    return replace(ensemble, date=common_date(dated, settings.date))


def _describe(
    settings: EnsembleSettings, grid: GridSettings, room: int, single: bool, every: tuple[str, ...]
) -> tuple[Ensemble, list[Signature]]:
    analysed = len(settings.variables)
    files, opener = expand(settings.files), Opener(settings, grid)
    with ExitStack() as stack:
        found, headers = {}, {}
        for names, paths in by_variables(files, every, opener).items():
            header = Header(stack.enter_context(opener(paths[0])), settings, grid)
            found.update({name: _roles(header, tuple(paths), name, single) for name in names})
            headers[tuple(paths)] = header
        _check_names(list(headers.values()))
        items = [found[name] for name in every]
        members = _count_members(items, settings, single)
        values = sum(
            math.prod(len(item.header.selected(name)) for name in item.variable.dimensions)
            * len(item.files)
            for item in items
        )
        memory.require_room(files[0], values // members, members, room, in_parts=True)
        grids, slabs = _grids(items, items[:analysed])
        fields: list[Field] = []
        for number, item in enumerate(items):
            slab, own = slabs[item.variable.name]
            row = max((field.rows.stop for field in fields if field.slab == slab), default=0)
            fields.append(_field(item, own, slab, row, number < analysed))
        fields = share_levels(fields)
        convention = interpreted(items[0].header.store, settings).convention.name
        ensemble = Ensemble(tuple(files), members, tuple(grids), tuple(fields), convention)
        _check_effects(ensemble, grid)
        groups = ensemble.by_files().items()
        return ensemble, [Signature.of(headers[paths], group, every) for paths, group in groups]


def _roles(header: Header, files: tuple[Path, ...], name: str, single: bool) -> _Found:
    variable, member = header.variable(name), header.settings.member_dimension
    if member and member not in variable.dimensions and name in header.settings.variables:
        raise header.error(
            f"{name} has no dimension {member!r}, which ensemble.member_dimension names. "
            f"{suggest(member, variable.dimensions)}"
        )
    if not member and len(files) == 1 and not single:
        raise header.error(
            "ensemble.files gives this file alone, and an ensemble needs two members or more. If "
            "it holds them all, set ensemble.member_dimension to the dimension that counts them "
            f"({name} has {', '.join(variable.dimensions) or 'none'})."
        )
    if len(set(variable.dimensions)) < variable.ndim:
        raise header.error(f"{name} has one dimension twice, so it is not a field on a grid.")
    free = [dimension for dimension in variable.dimensions if dimension != member]
    several = [dimension for dimension in free if len(header.selected(dimension)) > 1]
    named = {*header.grid.x, *header.grid.y}
    clocks = [d for d in free if d not in named and times.is_time(header, variable, d)]
    axes = find_axes(header, variable, [d for d in free if d not in clocks])
    left = [d for d in free if d not in clocks and d not in axes.dimensions]
    levels = [d for d in left if d in several]
    steps = [d for d in clocks if d in several]
    stray = [d for d in levels if header.dimension_role(d) == "member"]
    if stray and not member:
        raise header.error(
            f"{name} has several members along {stray[0]}. Set ensemble.member_dimension = "
            f'"{stray[0]}", or take one with ensemble.select.'
        )
    for surplus, what in ((levels, "vertical"), (steps, "time")):
        if len(surplus) > 1:
            raise header.error(
                f"{name} has the dimensions {' and '.join(surplus)}, and only one can be its "
                f"{what} axis. Take one index of the other, as in ensemble.select = "
                f"{{ {surplus[0]} = 0 }}."
            )
    levels += [d for d in left if header.dimension_role(d) == "level"]
    return _Found(header, files, variable, axes, next(iter(steps), None), next(iter(levels), None))


def _check_names(headers: list[Header]) -> None:
    """Every name in the settings must be in some file."""
    first = headers[0]
    used = [
        dimension
        for header in headers
        for name in first.settings.variables
        if name in header.variables
        for dimension in header.variables[name].dimensions
    ]
    variables = [name for header in headers for name in header.variables]
    used += first.store.convention.defaults().get("ensemble.select", ())
    wanted: list[tuple[str, Any, list[Any], str]] = [
        ("ensemble.select", first.settings.select, used, "dimension of the variables")
    ]
    for key in ("longitude", "latitude", "x", "y"):
        known = variables + used if key in ("x", "y") else variables
        wanted.append((f"grid.{key}", getattr(first.grid, key), known, "variable"))
    wanted.append(("grid.mask", first.grid.masks, variables, "variable"))
    if isinstance(first.grid.mask, dict):
        wanted.append(("grid.mask", first.grid.mask, variables, "variable"))
    for key, named in first.grid.vertical_names.items():
        wanted.append((f"grid.{key}", named, variables, "variable"))
    for key, names, known, what in wanted:
        for name in names:
            if name not in known:
                raise first.error(
                    f"{key} names {name!r}, which is no {what}. {suggest(name, known)}"
                )


def _count_members(items: list[_Found], settings: EnsembleSettings, single: bool) -> int:
    first = items[0]
    for item in items:
        if item.members != first.members:
            raise item.header.error(
                f"{item.variable.name} has {item.members} members, but {first.variable.name} has "
                f"{first.members}, from {first.header.path} on. Add the files that are missing."
            )
    if first.members < 2 and not single:
        raise first.header.error(
            f"there is one member along {settings.member_dimension}, and an ensemble needs two or "
            "more. Check ensemble.member_dimension and ensemble.select."
        )
    return first.members


def _grids(
    items: list[_Found], leading: list[_Found]
) -> tuple[list[Horizontal], dict[str, tuple[int, Horizontal]]]:
    """The distinct grids, the smallest first; and each variable's, with its number."""
    grids: list[Horizontal] = []
    built: dict[tuple[Path, Axes], tuple[int, Horizontal]] = {}
    for item in [
        min(leading, key=lambda item: item.columns),
        *sorted(items, key=lambda item: item.columns),
    ]:
        header = item.header
        if (header.path, item.axes) in built:
            continue
        new = build(header, item.axes, grids[0] if grids else None)
        if grids and not new.goes_with(grids[0]):
            raise header.error(
                f"{item.variable.name} is on the grid {new.summary()}, which is neither the "
                f"others' ({grids[0].summary()}) nor staggered against it. Analyse it in a run of "
                "its own."
            )
        slab = next((n for n, other in enumerate(grids) if new.coincides(other)), len(grids))
        built[header.path, item.axes] = slab, new
        if slab == len(grids):
            grids.append(new)
    return grids, {item.variable.name: built[item.header.path, item.axes] for item in items}


def _field(item: _Found, grid: Horizontal, slab: int, row: int, analysed: bool) -> Field:
    header, variable, settings = item.header, item.variable, item.header.settings
    vertical, levels = find_vertical(header, variable, item.level)
    seconds = times.read_times(header, variable, item.time) if item.time else None
    steps = header.span(item.time, None if seconds is None else np.argsort(seconds))
    member = settings.member_dimension if settings.member_dimension in variable.dimensions else None
    spans = (header.span(member), steps, levels, grid.y, grid.x)
    taken = {grid.y.faces, *(span.dimension for span in spans)}
    fixed = {name: header.selected(name)[0] for name in variable.dimensions if name not in taken}
    coding = Coding.of(variable)
    low, high = settings.bounds.get(variable.name, UNBOUNDED)
    view = View(variable.name, variable.dimensions, spans, fixed)
    meaning = interpreted(header.store, settings).meaning(variable.name)
    is_area = meaning.quantity == "sea_ice_area_fraction" and view.shape[LEVEL] > 1
    whole = (0.0, 100.0 if text(variable, "units") == "%" else 1.0) if is_area else UNBOUNDED
    least, most = settings.sum_bounds.get(variable.name, whole)
    return Field(
        name=variable.name,
        view=view,
        files=item.files,
        opener=Opener(settings, header.grid),
        mask=find_mask(header, view, required=analysed),
        horizontal=grid,
        slab=slab,
        rows=slice(row, row + view.shape[TIME] * view.shape[LEVEL]),
        units=text(variable, "units") or None,
        meaning=meaning,
        sum_bounds=(least, most),
        vertical=vertical,
        times=None if seconds is None else np.sort(seconds),
        calendar=times.calendar(header, variable),
        bounds=(max(low, coding.limits[0]), min(high, coding.limits[1])),
        logarithmic=variable.name in settings.log_transform,
        packed=coding.packed,
        rounding=0.99 * abs(coding.scale) * (coding.packed and coding.dtype.kind != "f"),
    )


def _check_effects(ensemble: Ensemble, grid: GridSettings) -> None:
    path = ensemble.files[0]
    for word in grid.periodic:
        if not ensemble.grids[0].closes(word):
            raise InputError(
                f"{path}: grid.periodic names {word!r}, which is no axis that can close. It takes "
                "x or y of a plane grid, or longitude, where each has its own coordinate."
            )
    if grid.distances and not ensemble.grids[0].axes.mapping:
        raise InputError(
            f"{path}: grid.distances has no effect, since it is for a rotated or projected grid "
            "that has a grid_mapping and no longitudes. Remove it."
        )
    require_effects(ensemble, grid)
