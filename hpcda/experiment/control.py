"""The control: one state in files of its own, on which the analysed members are centred."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.filter_settings import FilterSettings
from hpcda.arrays import Floats
from hpcda.config.method import Choice
from hpcda.errors import InputError
from hpcda.io.stores.dates import show
from hpcda.io.stores.describe import describe
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.files import expand
from hpcda.io.stores.header import same_coordinates
from hpcda.io.stores.read import read_members
from hpcda.io.stores.settings import EnsembleSettings
from hpcda.io.stores.tiles import all_on_disk
from hpcda.parallel.world import World
from hpcda.schema import SettingError
from hpcda.state.state import State

_KEY = "analysis.recentre"


def control_files(choice: Choice, end: Any = None) -> tuple[Path, ...]:
    """The files that the settings name, if any. In a run, ``end`` is the date of an analysis."""
    given = (choice.optional(FilterSettings) or FilterSettings()).recentre or ()
    if end is None:
        return given
    dated = [path for path in given if "{end:" in str(path)]
    if given and not dated:
        problem = "must name a file for each analysis of a run, as in"
        raise SettingError(_KEY, f'{problem} "control_{{end:%Y%m%d%H}}.nc".')
    return tuple(_with_date(path, end) for path in given)


def one_state(settings: EnsembleSettings, files: tuple[Path, ...]) -> EnsembleSettings:
    """The members' settings, for one state of the same kind in other ``files``."""
    select = {k: v for k, v in settings.select.items() if k != settings.member_dimension}
    return replace(settings, files=files, member_dimension=None, select=select, date=None)


class Control:
    """Checks the headers of ``files`` against an ensemble that is valid at ``date``. Collective.

    ``key`` is the setting that names the files, and ``noun`` what messages call their state. With
    ``along`` they hold several states, along that dimension, or one in each file if it is empty.
    """

    def __init__(
        self,
        world: World,
        ensemble: Ensemble,
        files: tuple[Path, ...],
        date: float | None,
        key: str = _KEY,
        noun: str = "control",
        along: str | None = None,
    ) -> None:
        settings, grid = one_state(ensemble.opener.settings, files), ensemble.opener.grid
        if along:
            select = {name: part for name, part in settings.select.items() if name != along}
            settings = replace(settings, member_dimension=along, select=select)
        self._noun = noun
        try:
            found = world.on_root(lambda: expand(files))
            self._own = own = describe(world, settings, grid, single=True)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        self._name, self.inputs = found[0], all_on_disk(found)
        if along is not None and own.members < 2:
            problem = f"names one state. Name more, or give their dimension in {key}_dimension."
            raise SettingError(key, problem)
        if along is None and own.members > 1:
            raise SettingError(key, f"names {own.members} states. Name one.")
        for ours, theirs in zip(ensemble.fields, own.fields, strict=True):
            if not _alike(ours, theirs):
                raise InputError(
                    f"{theirs.files[0]}: {theirs.name} is {_account(own, theirs)}, but in the "
                    f"members {_account(ensemble, ours)}. The {noun} needs their grid, levels "
                    "and units."
                )
        if date is not None and own.date is not None and abs(own.date - date) >= 1:
            theirs_at, ours_at = (show(t, own.fields[0].calendar) for t in (own.date, date))
            raise InputError(
                f"{self._name}: is dated {theirs_at}, but the analysis {ours_at}. Give {key} "
                f"the {noun} of that date."
            )

    def read(self, state: State) -> list[Floats]:
        """Each slab's control (ny, nx, rows, states), which has a value wherever the members do."""
        slabs = read_members(self._own, state.decompositions)
        for field in self._own.fields:
            first = state.values[field.slab][:, :, field.rows, 0]  # the members share their mask
            lacking = ~np.isfinite(slabs[field.slab][:, :, field.rows]).all(3) & ~np.isnan(first)
            if count := int(state.world.reduce(int(lacking.sum()), "sum")):
                raise InputError(
                    f"{field.files[0]}: {field.name} is missing at {count} cells where the members "
                    f"have values. The {self._noun} needs their mask."
                )
        return slabs


def _with_date(path: Path, end: Any) -> Path:
    first, *rest = str(path).split("{end:")
    pieces = (piece.partition("}") for piece in rest)
    return Path(first + "".join(end.strftime(form) + after for form, _, after in pieces))


def _alike(ours: Field, theirs: Field) -> bool:
    def form(field: Field) -> tuple[Any, ...]:
        return field.slab, field.rows, field.view.shape[1:], field.units

    def places(field: Field) -> list[Floats]:
        grid, levels = field.horizontal.grid, field.vertical.points if field.vertical else None
        sample = np.linspace(0, np.prod(grid.shape) - 1, 1001).astype(np.int64)
        return [*grid.coordinates(sample), np.zeros(1) if levels is None else levels]

    pairs = zip(places(ours), places(theirs), strict=True)
    return form(ours) == form(theirs) and all(
        a.shape == b.shape and same_coordinates(a, b) for a, b in pairs
    )


def _account(ensemble: Ensemble, field: Field) -> str:
    return f"{ensemble.summary(field)}, on {field.horizontal.summary()}"
