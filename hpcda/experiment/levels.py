"""The vertical coordinates of a state: its variables' own, and the one of localization."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.localization import LocalizationSettings, log_pressure
from hpcda.arrays import Floats
from hpcda.errors import log, suggest
from hpcda.grids.seawater import depth_at
from hpcda.grids.slab import Slab
from hpcda.io.levels.coordinate import Vertical
from hpcda.io.levels.formulas import between
from hpcda.io.levels.read import LevelReader
from hpcda.io.levels.settings import REFERENCE
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.hyperslabs import LEVEL, TIME
from hpcda.io.units import LEVEL_UNITS, unit_ratio
from hpcda.schema import SettingError
from hpcda.state.state import State

#: In :attr:`Layout.alike`, the mark of the rows that lie at the surface.
_SURFACE = -1e9
#: By the members' earlier files, those that hold them now.
Moves = Mapping[tuple[Path, ...], tuple[Path, ...]]


class Levels:
    """Computes the levels of an ensemble's variables as they are asked for. All is collective.

    Localization uses the coordinate of the first variable that has several levels, or else the
    logarithm of pressure. Every other variable is placed in that coordinate, if it can be.
    """

    def __init__(self, ensemble: Ensemble, localization: LocalizationSettings | None) -> None:
        self._fields = {field.name: field for field in ensemble.fields}
        self._given = ensemble.opener.grid.surface_levels
        self._logarithmic = localization is not None and localization.in_log_pressure
        self._reader = LevelReader()
        self._known: dict[Any, Floats | None] = {}
        placed = sorted((f for f in ensemble.fields if f.vertical), key=lambda f: f.depth < 2)
        self._main: Vertical | None = placed[0].vertical if placed else None
        if self._logarithmic:
            pressures = (_in_terms(field.vertical, "pressure") for field in placed)
            self._main = next(filter(None, pressures), None)
            if self._main is None:
                raise SettingError(
                    "localization.vertical_coordinate",
                    "is log-pressure, but no analysed variable is on levels of known air "
                    "pressure. Name the pressure as grid.vertical, or remove the setting.",
                )
        self._check_given()
        for field in ensemble.fields:
            apart = field.depth > 1 and field.name not in self._given and not self._shared(field)
            if apart and localization and localization.vertical_radius:
                log.warning(
                    "%s is %s, unlike the first variable with levels, so it is not localized "
                    "vertically. grid.surface_levels can give it a level.",
                    *(field.name, ensemble.summary(field)),
                )

    @property
    def terms(self) -> set[str]:
        """The variables from which levels are computed."""
        owns = [field.vertical for field in self._fields.values() if field.vertical]
        every = [each for own in owns for each in (own, *own.others.values())]
        return {name for vertical in every for name in vertical.variables()}

    def attach(self, state: State) -> None:
        """Give a state that has just been read its levels."""
        self._state = state
        self._fields = {n: each for n, each in state.variables.items() if isinstance(each, Field)}
        self._update()
        self._reader.forget()
        self._warn_of_disorder()

    def follow(self, slabs: Sequence[Slab], moves: Moves) -> None:
        """Compute the levels anew, from the members in ``slabs`` and the rest in their files.

        ``moves`` says which files have been replaced since the last time.
        """
        if moves:
            self._fields = {name: moved(field, moves) for name, field in self._fields.items()}
            self._reader.forget()
        self._reader.live = {n: (f, slabs[f.slab]) for n, f in self._fields.items() if f.analysed}
        self._update()

    def follow_held(self, slabs: Sequence[Slab]) -> None:
        """As :meth:`follow`, where the auxiliary slabs are up to date and the files are not."""
        self._reader.live = {
            name: (field, slabs[field.slab] if field.analysed else self._state.slab_of(field))
            for name, field in self._fields.items()
        }
        self._update()

    def _update(self) -> None:
        self._known.clear()
        variables = self._state.variables
        for name, field in self._fields.items():
            own = field.vertical
            variables[name] = replace(
                variables[name],
                levels=self._values(field, own) if own else None,
                pressure=own is not None and own.kind == "pressure",
                rises=own.rises if own else None,
                in_layers=own is not None and (own.formula, own.kind) == ("layers", "depth"),
                coordinate=partial(self._coordinate, field),
                localize=None if name in self._given else self._direct(field),
            )
        for number, slab in enumerate(self._state.slabs):
            self._set_rows(number, slab)

    def _values(self, field: Field, vertical: Vertical) -> Floats | None:
        if vertical.points is not None:
            return vertical.points
        where = (field.files, field.view.dimensions, field.analysed)
        key = (*where, vertical.name, vertical.on_interfaces, vertical.units)
        if key not in self._known:
            owners = self._state.slab_of(field).layout.decomposition
            self._known[key] = self._reader.compute(field, vertical, owners)
        return self._known[key]

    def _coordinate(self, field: Field, measure: str) -> Floats | None:
        """:attr:`Variable.coordinate`."""
        own = field.vertical
        if measure == "localization":
            return self._localized(field)
        if measure == "model_level":
            return field.view.spans[LEVEL].places.astype(float) + 1
        if measure.endswith(" coefficient"):
            return self._coefficient(field, *measure.split()[:2])
        if own and (own.measure, measure) == ("sea_pressure", "depth"):
            return self._depths(field, own)
        vertical = _in_terms(own, measure)
        if vertical is None or (values := self._values(field, vertical)) is None:
            return None
        scale = unit_ratio(vertical.units, LEVEL_UNITS[measure]) if measure in LEVEL_UNITS else None
        return values if scale in (None, 1) else values * scale

    def _coefficient(self, field: Field, where: str, name: str) -> Floats | None:
        """The coefficient "a" or "b" of a "level" or an "interface", if no ground is known."""
        own = field.vertical
        own = own.others.get("interfaces") if own and where == "interface" else own
        unknown = field.opener.grid.surface_pressure == REFERENCE
        if not (unknown and own and {"ap", "b", "ps"} <= own.constants.keys()):
            return None
        alone = {"ps": 0.0} if name == "a" else {"ap": 0.0, "ps": 1.0}
        own = replace(own, name=f"{name} of {own.name}", constants=own.constants | alone)
        return self._values(field, own)

    def _depths(self, field: Field, own: Vertical) -> Floats:
        """The depth in metres of levels in decibars."""
        layout, values = self._state.slab_of(field).layout, self._values(field, own)
        assert values is not None
        latitude = layout.grid.coordinates(layout.decomposition.columns)[0]
        latitude = latitude if layout.grid.metric.spherical else np.full(len(latitude), 45.0)
        shape = (*layout.decomposition.box.shape, field.view.shape[TIME], field.depth)
        decibars = np.broadcast_to(values * (unit_ratio(own.units, "dbar") or 1.0), shape)
        return depth_at(decibars, latitude.reshape(*shape[:2], 1, 1))

    def _shared(self, field: Field) -> Vertical | None:
        """That of a field's coordinates which is of the kind that localization uses."""
        main, own = self._main, field.vertical
        if main is None or own is None:
            return None
        found = _in_terms(own, main.measure) or (own.others.get("nominal"))
        if found is None and own.kind == main.kind and field.depth > 1:
            found = own  # heights above the ground and above the sea, where the terrain is unknown
        if found is None or found.kind != main.kind:
            return None
        if found.kind == "other" and found.units is None:  # level numbers: only stagger may differ
            return found if found.name.split("_stag")[0] == main.name.split("_stag")[0] else None
        return found if unit_ratio(found.units, main.units) else None

    def _conversion(self, vertical: Vertical) -> Callable[[Floats], Floats]:
        """What turns values of a coordinate into those of localization."""
        assert self._main is not None
        scale = unit_ratio(vertical.units, self._main.units) or 1.0
        return lambda values: log_pressure(values * scale) if self._logarithmic else values * scale

    def _direct(self, field: Field) -> Callable[[Floats], Floats] | None:
        shared = self._shared(field)
        return self._conversion(shared) if shared and shared is field.vertical else None

    def _localized(self, field: Field) -> Floats | None:
        """A field's levels in the coordinate of localization; a single one serves all its rows."""
        given, shared = self._given.get(field.name), self._shared(field)
        if self._main is None or given == "none":
            return None
        if given is not None and not isinstance(given, str):
            return self._conversion(self._main)(np.array([float(given)]))
        if given or self._at_surface(field):
            return self._surface(field, given)
        return self._conversion(shared)(self._filled(field, shared)) if shared else None

    def _filled(self, field: Field, vertical: Vertical) -> Floats:
        """A coordinate in which even the layers that have vanished have a place."""
        values = self._values(field, vertical)
        assert values is not None
        if vertical.formula == "layers":
            edges = self._values(field, vertical.others["interfaces"])
            values = values if edges is None else between(edges, axis=3)
        return values

    def _at_surface(self, field: Field) -> bool:
        """Whether a field has no levels, or only one such as 2 m above the ground."""
        own = field.vertical
        aloft = own is not None and own.kind in ("pressure", "other")
        return field.depth == 1 and not aloft and not self._shared(field)

    def _surface(self, field: Field, end: str | None) -> Floats | None:
        """The "top" or "bottom" level of each column; by default, the ground or the sea's top."""
        hosts = [f for f in self._fields.values() if f.analysed and f.depth > 1 and self._shared(f)]
        if not hosts:
            return None
        grid = self._state.slab_of(field).layout.grid
        beside = [each for each in hosts if self._state.slab_of(each).layout.grid is grid]
        host = (beside or hosts)[0]
        shared = self._shared(host)
        assert shared is not None and host.vertical is not None
        sea, rises = _in_sea(shared), _rises(shared)
        if rises is None or (end is None and shared.measure == "other"):
            return None
        ground = host.vertical.others.get("ground") if shared is host.vertical else None
        if end is None and ground and not sea:
            values = self._values(host, ground)
            assert values is not None
        else:
            highest = (end or ("top" if sea else "bottom")) == "top"
            pick = np.fmax if highest == rises else np.fmin
            values = pick.reduce(self._filled(host, shared), axis=-1, keepdims=True)
        if values.ndim > 1 and not beside:
            known = np.isfinite(first := values[:, :, 0].reshape(-1, 1))
            total, count = self._state.world.sum(np.where(known, first, 0.0), known * 1.0)
            values = np.array([total / count if count else np.nan])
        elif values.ndim > 1 and values.shape[2] != field.view.shape[TIME]:
            values = np.repeat(values[:, :, :1], field.view.shape[TIME], axis=2)
        return self._conversion(shared)(values)

    def _set_rows(self, number: int, slab: Slab) -> None:
        """Set :attr:`Layout.levels`, and the first time :attr:`Layout.alike`."""
        layout = slab.layout
        fields = [f for f in self._fields.values() if f.analysed and f.slab == number]
        placed = [(f, levels) for f in fields if (levels := self._localized(f)) is not None]
        if not placed:
            return
        by_column = any(levels.ndim > 1 for _, levels in placed)
        columns = layout.decomposition.box.size if by_column else 1
        rows = np.full((columns, slab.values.shape[2]), np.nan)
        for field, levels in placed:
            shape = (field.view.shape[TIME], field.depth)
            levels = levels.reshape(columns, *levels.shape[2:]) if levels.ndim > 1 else levels
            whole = np.broadcast_to(levels, (columns, *shape))
            rows[:, field.rows] = whole.reshape(columns, shape[0] * shape[1])
        layout.levels, layout.in_log_pressure = rows, self._logarithmic
        if layout.alike is None:
            weights = 2 + np.cos(layout.decomposition.columns)[:, None] if by_column else 1.0
            marks = np.nan_to_num(rows, nan=np.pi * _SURFACE) * weights
            for field in fields:
                if field.name not in self._given and self._at_surface(field):
                    marks[:, field.rows] = _SURFACE * weights
            layout.alike = self._state.world.sum(marks) if by_column else marks[0]

    def _check_given(self) -> None:
        for name, level in self._given.items():
            key = f"grid.surface_levels.{name}"
            if name not in self._fields:
                raise SettingError(key, f"is not analysed. {suggest(name, self._fields)}")
            if self._main is None:
                raise SettingError(key, "has no effect, since no variable has levels. Remove it.")
            if level in ("top", "bottom") and _rises(self._main) is None:
                problem = f"needs to know which way {self._main.name} counts."
                raise SettingError(key, f"{problem} Give a number, or set grid.first_level.")

    def _warn_of_disorder(self) -> None:
        """Warn of levels that go both up and down. The first may be the ground, as in met_em."""
        owns = {f.vertical.name: name for name, f in self._fields.items() if f.vertical}
        for title, name in owns.items():
            levels = self._state.variables[name].levels
            if levels is not None and levels.ndim > 1:
                steps = np.diff(levels[..., 1:], axis=3)
                both = np.any((steps > 0).any(axis=3) & (steps < 0).any(axis=3), axis=2)
                if count := int(self._state.world.reduce(int(both.sum()), "sum")):
                    log.warning(
                        "the levels of %s (%s) go both up and down in %d columns. Check that this "
                        "is its vertical coordinate; name layer thicknesses as grid.thickness.",
                        *(name, title, count),
                    )


def moved(field: Field, moves: Moves) -> Field:
    """A field in the files that hold it now."""
    return replace(field, files=moves.get(field.files, field.files))


def _in_terms(own: Vertical | None, measure: str) -> Vertical | None:
    return own if own is None or own.measure == measure else own.others.get(measure)


def _below_zero(vertical: Vertical) -> bool:
    return vertical.points is not None and bool(vertical.points[0] < 0 >= vertical.points[-1])


def _in_sea(vertical: Vertical) -> bool:
    return vertical.measure in ("depth", "sea_pressure") or _below_zero(vertical)


def _rises(vertical: Vertical) -> bool | None:
    return _below_zero(vertical) or vertical.rises
