"""Show the variables of a grid file beside a member's own, under the member's dimension names."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

from hpcda.arrays import Array
from hpcda.io.axes import named_role, role
from hpcda.io.stores.store import Key, Store, StoredVariable

_ALONG = {"longitude": "x", "latitude": "y"}
_READ_ONLY = "A grid file is for reading only."


class Joined(Store):
    """A member with the variables of a grid file added. Closing it closes both.

    Where both have a variable, the member's is kept, unless it is a longitude, a latitude or one
    of ``preferred``. ``member_dimension`` is never matched with a dimension of the grid file.
    """

    def __init__(
        self, member: Store, grid: Store, preferred: Collection[str], member_dimension: str | None
    ) -> None:
        self._member, self._grid = member, grid
        self.path, self.attributes = member.path, member.attributes
        self.dimensions, self.variables = dict(member.dimensions), dict(member.variables)
        #: The names of the variables that come from grid files.
        self.added: set[str] = set(getattr(member, "added", ()))
        names = match_dimensions(grid, member, member_dimension)
        for name, variable in grid.variables.items():
            wins = name in preferred or role(variable) in ("longitude", "latitude")
            if name not in self.variables or (wins and name not in self.added):
                self.variables[name] = renamed = _Renamed(variable, names)
                self.dimensions.update(zip(renamed.dimensions, renamed.shape, strict=True))
                self.added.add(name)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._member, name)

    def close(self) -> None:
        with self._member:
            self._grid.close()

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return False

    @classmethod
    def open(cls, path: Path) -> Self:
        raise TypeError("An Opener joins a member and its grid file.")

    @classmethod
    def start_copy(cls, source: Path, target: Path, share: slice = slice(None)) -> None:
        raise TypeError(_READ_ONLY)

    @classmethod
    def open_copy(cls, source: Path, target: Path) -> Self:
        raise TypeError(_READ_ONLY)


class _Renamed(StoredVariable):
    """A variable with other dimension names. A dimension that ``names`` lacks has length one."""

    def __init__(self, variable: StoredVariable, names: Mapping[str, str]) -> None:
        self._variable, self._names = variable, names
        self.path, self.name, self.dtype = variable.path, variable.name, variable.dtype
        self._kept = [axis for axis, name in enumerate(variable.dimensions) if name in names]
        self.dimensions = tuple(names[variable.dimensions[axis]] for axis in self._kept)
        self.shape = tuple(variable.shape[axis] for axis in self._kept)

    @cached_property
    def attributes(self) -> dict[str, Any]:  # type: ignore[override]
        return self._variable.attributes

    def __getitem__(self, key: Key) -> Array:
        cuts, axes = dict(zip(self._kept, key, strict=True)), range(self._variable.ndim)
        values = self._variable[tuple(cuts.get(axis, slice(0, 1)) for axis in axes)]
        return values.reshape([values.shape[axis] for axis in self._kept])

    def __setitem__(self, key: Key, values: Array) -> None:
        raise TypeError(_READ_ONLY)

    def expect(self, extent: Mapping[str, int]) -> None:
        self._variable.expect({own: extent.get(name, 1) for own, name in self._names.items()})


class _Use(NamedTuple):
    """What a store shows of one of its dimensions."""

    role: str | None
    #: Where it most often stands among a field's horizontal dimensions, counted from the last.
    place: int


def match_dimensions(grid: Store, member: Store, excluded: str | None) -> dict[str, str]:
    """The name that each dimension of a grid file takes beside a member's.

    Two dimensions match if they have one length and their roles do not differ. Among several,
    the name decides, then the role, then the place in the fields, and then the end of the name,
    as in ``xq`` and ``lonq``. A dimension of length one is dropped, and one without a match keeps
    a name of its own.
    """
    ours, theirs, pairs = _uses(grid, None), _uses(member, excluded), []
    for name, use in ours.items():
        for order, (other, their) in enumerate(theirs.items()):
            if grid.dimensions[name] != member.dimensions[other] or other == excluded:
                continue
            same_role = use.role is not None and use.role == their.role
            free = None in (use.role, their.role) and not {use.role, their.role} & {
                "time",
                "member",
            }
            if name == other or same_role or free:
                ending = sum(name[-n:] == other[-n:] for n in (1, 2, 3))
                fit = (name != other, not same_role, abs(use.place - their.place), -ending, order)
                pairs.append((fit, name, other))
    names: dict[str, str] = {}
    for _, name, other in sorted(pairs):
        if name not in names and other not in names.values():
            names[name] = other
    for name, length in grid.dimensions.items():
        if length != 1 and name not in names:
            names[name] = name
            while names[name] in member.dimensions:
                names[name] += "_grid"
    return names


def _uses(store: Store, member_dimension: str | None) -> dict[str, _Use]:
    roles: dict[str, str | None] = {}
    for name in (name for name, length in store.dimensions.items() if length > 1):
        own = store.variables.get(name)
        found = (role(own) if own is not None and own.ndim == 1 else None) or named_role(name)
        roles[name] = "member" if name == member_dimension else _ALONG.get(found or "", found)
    places: dict[str, Counter[int]] = defaultdict(Counter)
    for variable in store.numeric().values():
        across = [name for name in variable.dimensions if roles.get(name, "") in (None, "x", "y")]
        for place, name in enumerate(reversed(across) if len(across) > 1 else ()):
            places[name][place] += 1
    return {
        name: _Use(found, max(places[name], key=places[name].__getitem__, default=2))
        for name, found in roles.items()
    }
