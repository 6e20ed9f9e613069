"""What an ``[[observations]]`` table says of its own reach: its radii, and what it updates."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcda.config.method import Choice
from hpcda.errors import suggest
from hpcda.grids.slab import OTHER_CLASS, Layout
from hpcda.observations.table import Kind
from hpcda.schema import SettingError, setting


@dataclass(frozen=True, kw_only=True)
class ReachSettings:
    """The keys of ``[[observations]]`` that localize."""

    radius: float | None = setting(
        "The localization radius of these observations, in place of localization.radius. It is in "
        "km on the sphere, and otherwise in the grid's units.",
        None,
        above=0,
        is_limit=True,
    )
    vertical_radius: float | None = setting(
        "The vertical localization radius of these observations, in the units of "
        "localization.vertical_coordinate.",
        None,
        above=0,
        is_limit=True,
    )
    updates: tuple[str, ...] | None = setting(
        "The variables that these observations may change. Default: all.", None
    )


def require_local_method(tables: Sequence[ReachSettings], choice: Choice) -> None:
    """Refuse these keys for a method that cannot treat the tables differently."""
    for key in ("radius", "vertical_radius", "updates"):
        if not choice.cls.localizes_tables and any(getattr(each, key) for each in tables):
            raise SettingError(
                f"observations.{key}",
                f"has no effect with method {choice.name!r}. Remove it, or choose a local filter "
                "such as letkf.",
            )


class TableLocalization:
    """Hands the tables' keys to the analysis, for a state of these analysed ``variables``.

    Variables that the same tables update form one class, and share their local analyses.
    """

    def __init__(self, tables: Sequence[ReachSettings], variables: Sequence[str]) -> None:
        self._tables = tables
        for number, table in enumerate(tables):
            key = f"observations.{number}.updates" if len(tables) > 1 else "observations.updates"
            if table.updates == ():
                problem = "is empty. Name a variable, or set withheld = true to only verify."
                raise SettingError(key, problem)
            for name in table.updates or ():
                if name not in variables:
                    problem = f"names {name!r}, which is not among ensemble.variables."
                    raise SettingError(key, f"{problem} {suggest(name, variables)}")
        limited = [table.updates for table in tables if table.updates]
        marks = {name: tuple(name in each for each in limited) for name in variables}
        distinct = sorted(set(marks.values()))
        if len(distinct) > OTHER_CLASS:
            problem = f"part the variables into more than {OTHER_CLASS} groups. Make them agree."
            raise SettingError("observations.updates", problem)
        self._classes = {name: distinct.index(mark) for name, mark in marks.items() if limited}

    def of_kind(self, kind: Kind, observed: str | None) -> Kind:
        """A type with its table's keys. ``observed`` is the variable that its rows lie on."""
        table = self._tables[kind.table]
        classes = {self._classes[name] for name in table.updates or ()}
        return dataclasses.replace(
            kind,
            radius=table.radius or 0.0,
            vertical_radius=table.vertical_radius or 0.0,
            updates=sum(1 << each for each in classes) or -1,
            row_class=self._classes.get(observed or "", -1),
        )

    def mark(self, layouts: Sequence[Layout]) -> None:
        """Give the layouts the classes of their rows, once they have their levels."""
        by_level = any(table.vertical_radius for table in self._tables)
        if by_level and all(layout.levels is None for layout in layouts):
            raise SettingError(
                "observations.vertical_radius",
                "has no effect, because no variable has a vertical coordinate. Remove it.",
            )
        for layout in layouts:
            layout.by_level = by_level
            if self._classes:
                layout.row_classes = np.array([self._classes[name] for name in layout.variables])
