"""What an ensemble's files hold, and those of its variables that are read but not analysed."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from hpcda.errors import InputError
from hpcda.grids.protocol import Grid
from hpcda.io.meanings.inventory import take_inventory
from hpcda.io.stores.describe import describe
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.horizontal import Horizontal
from hpcda.io.stores.hyperslabs import MEMBER
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from hpcda.observations.table import Target
from hpcda.parallel.world import World

#: Quantities that are the same in every member and at every time.
_FIXED = (
    "surface_altitude",
    "surface_geopotential",
    "mean_dynamic_topography",
    "angle_of_rotation",
)


class Holdings:
    """Every field of the members, with its meaning. All of it is collective.

    ``companions`` are lists of files, one for each member, that hold no analysed variable.
    """

    def __init__(
        self,
        world: World,
        ensemble: Ensemble,
        settings: EnsembleSettings,
        grid: GridSettings,
        companions: Sequence[Sequence[Path]],
    ) -> None:
        self.world, self._settings, self._grid = world, settings, grid
        self._analysed = self._whole = ensemble
        self._companions = companions
        firsts = [files[0] for files in companions]
        self.stored, self.recipes, self._homes = world.on_root(
            lambda: take_inventory(ensemble, firsts, settings, grid)
        )

    def target(self, name: str) -> Target:
        """What observations that lie on a variable's grid and levels are read against."""
        self._describe([name])
        return self._whole.targets()[name]

    def grid(self, name: str) -> Grid:
        """The grid on which a variable lies."""
        self._describe([name])
        return self._shared(self._field(name).slab).grid

    def is_fixed(self, name: str) -> bool:
        """Whether a variable belongs to the grid, so that no member or forecast changes it."""
        self._describe([name])
        field, members = self._field(name), self._settings.member_dimension
        meaning = field.meaning.quantity or field.meaning.part_of or ""
        shared = bool(members) and field.view.spans[MEMBER].dimension is None
        in_grid_file = name in self._homes and self._homes[name] is None
        return shared or in_grid_file or meaning.startswith(_FIXED)

    def auxiliary(self, names: Sequence[str]) -> list[Ensemble]:
        """Some variables that are not analysed: those of each member, and those that all share."""
        self._describe(names)
        fields = [self._field(name) for name in names]
        members = self._settings.member_dimension
        own = [f for f in fields if not members or f.view.spans[MEMBER].dimension]
        own = [f for f in own if self._homes.get(f.name, "") is not None]
        shared = [replace(f, files=f.files[:1]) for f in fields if f not in own]
        parts = ((own, self._analysed.members), (shared, 1))
        return [self._gathered(part, count) for part, count in parts if part]

    def _field(self, name: str) -> Field:
        return next(field for field in self._whole.fields if field.name == name)

    def _shared(self, slab: int) -> Horizontal:
        """A grid, as the very object that the analysed variables have if they lie on it too."""
        own = self._whole.grids[slab]
        return next(
            (each for each in self._analysed.grids if each is own or own.coincides(each)), own
        )

    def _gathered(self, wanted: Sequence[Field], members: int) -> Ensemble:
        slabs, ends, fields = sorted({field.slab for field in wanted}), Counter[int](), []
        for field in wanted:
            slab = slabs.index(field.slab)
            rows = slice(ends[slab], ends[slab] + field.rows.stop - field.row)
            fields.append(replace(field, slab=slab, rows=rows, analysed=False))
            ends[slab] = rows.stop
        grids = tuple(map(self._shared, slabs))
        return replace(self._whole, members=members, grids=grids, fields=tuple(fields))

    def _describe(self, names: Iterable[str]) -> None:
        """Add some variables to those that are described, and check them in every member."""
        known = [field.name for field in self._whole.fields]
        if not (new := [name for name in dict.fromkeys(names) if name not in known]):
            return
        homes = {self._homes.get(name) for name in [*known, *new]}
        files = [path for each in self._companions if each[0] in homes for path in each]
        settings = replace(
            self._settings, variables=(*known, *new), files=(*self._settings.files, *files)
        )
        try:
            self._whole = describe(
                self.world, settings, self._grid, True, len(self._analysed.fields)
            )
        except InputError as error:
            needed = f"An observation operator needs {' and '.join(new)}."
            raise InputError(f"{error} {needed}") from None
