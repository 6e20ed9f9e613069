"""A user's class that needs all of one member's state, as a :class:`Model`.

Each rank keeps the whole variables of its own members. A forecast starts from them, with the
analysed values put in; the results go back to the subdomains in memory.
"""

import time
from collections.abc import Callable, Collection, Sequence
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.coupling.by_member import MemberModel, for_each
from hpcda.coupling.command import Interrupted
from hpcda.coupling.forecast_call import Fields, differing, forecast, plain_date
from hpcda.coupling.user import holding, numbers_of
from hpcda.errors import RunError, log
from hpcda.grids.slab import Layout, Slab
from hpcda.io.output import writing
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.files import output_names
from hpcda.io.stores.members import write_members
from hpcda.io.stores.read import apply_masks
from hpcda.io.stores.whole import places, read_whole, rows_of, whole_variable, write_whole_member
from hpcda.parallel import signals
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.members import own_members, to_boxes, to_members, turns
from hpcda.parallel.world import World

#: Seconds of forecasts in one cycle, above which a scheduler might not wait for its end.
PATIENCE = 5.0


class WholeStateModel(MemberModel):
    """Runs a user's ``forecast`` on whole members.

    ``build`` makes the user's object. It is called once on each rank, when the object is needed.
    """

    kind = "a model with `forecast`"

    def __init__(self, name: str, build: Callable[[], Any]) -> None:
        super().__init__(None)
        self.name, self._build, self._own = name, build, None
        #: Variables that are not analysed, and may lie in other files than those that are.
        self.auxiliary: Sequence[Field] = ()
        #: Whether SIGTERM ends the cycle before the next member, since the last one is safe.
        self.may_stop = False
        self._members: dict[int, Fields] = {}
        self._stored: Collection[str] = ()
        self._step: int | None = None
        self._seconds = 0.0
        self._marked: tuple[dict[int, Fields], int | None] = {}, None

    @property
    def own(self) -> Any:
        """The user's object."""
        if self._own is None:
            self._own = self._build()
        return self._own

    @property
    def estimable(self) -> tuple[str, ...]:  # type: ignore[override]
        return numbers_of(self.own)

    def bind(self, layouts: Sequence[Layout]) -> None:
        for_each(layouts[0].decomposition.world, [0], lambda _: self.own)

    def advance(self, slabs: Sequence[Slab], first: int, steps: int) -> None:
        if self._step not in (None, first):
            raise RunError(f"{self.name} only goes forward, and the method runs a window again.")
        self._step, world = first + steps, slabs[0].layout.decomposition.world
        owners = [slab.layout.decomposition for slab in slabs]
        for turn in _turns(self._ensemble, world):
            wholes = [to_members(d, s.values, turn) for d, s in zip(owners, slabs, strict=True)]
            mine, begun = own_members(world, turn), time.monotonic()
            for_each(world, mine, partial(self._advance_one, wholes, mine, first, steps))
            self._seconds += time.monotonic() - begun
            for decomposition, slab, whole in zip(owners, slabs, wholes, strict=True):
                to_boxes(decomposition, whole, turn, slab.values)

    def mark(self) -> None:
        self._marked = deepcopy(self._members), self._step

    def rewind(self) -> None:
        (self._members, self._step), self._marked = self._marked, ({}, None)

    def read(self, part: Ensemble, decompositions: Sequence[Decomposition]) -> list[Floats]:
        """Variables as the last forecast left them, in the form of ``read_members``. Collective."""
        world = decompositions[0].world
        rows = [part.rows(number) for number in range(len(decompositions))]
        pairs = list(zip(decompositions, rows, strict=True))
        slabs = [np.empty((*d.box.shape, count, part.members)) for d, count in pairs]
        for turn in _turns(part, world):
            mine = own_members(world, turn)
            wholes = [np.empty((len(mine), *d.shape, count)) for d, count in pairs]
            with world.together():
                for place, member in enumerate(mine):
                    for field in part.fields:
                        values = whole_variable(field, self._member(member), member)
                        rows_of(field, wholes[field.slab][place])[...] = values[places(field)]
            for decomposition, slab, whole in zip(decompositions, slabs, wholes, strict=True):
                to_boxes(decomposition, whole, turn, slab)
        apply_masks(part, decompositions, slabs)
        return slabs

    def saved(self, world: World, folder: Path) -> dict[str, Path]:
        members = range(self._ensemble.members)
        files = {_file_name(m): folder / _file_name(self.first + m) for m in members}
        with world.together(), writing(folder):
            folder.mkdir(exist_ok=True)
            for member in own_members(world, members):
                arrays, path = self._member(member), files[_file_name(member)]
                path.unlink(missing_ok=True)  # an earlier checkpoint has a link to it
                np.savez(path, *arrays.values(), names=np.array(list(arrays)))
        return files

    def is_slow(self, world: World) -> bool:
        """Whether the forecasts since the last call took longer than a signal may wait."""
        seconds, self._seconds = self._seconds, 0.0
        return bool(world.reduce(seconds, "max") > PATIENCE)

    def write(
        self, decompositions: Sequence[Decomposition], values: list[Floats], folder: Path
    ) -> None:
        ensemble, owners = self._ensemble, decompositions
        world, names, clipped = owners[0].world, output_names(ensemble.files), set()
        write_members(ensemble, owners, values, folder)
        whole = {f.name for f in ensemble.fields}
        shared = any(field.per_file > 1 for field in ensemble.fields)
        for turn in _turns(ensemble, world):
            wholes = [to_members(d, v, turn) for d, v in zip(owners, values, strict=True)]
            for writer in range(min(world.size, ensemble.members)) if shared else [world.rank]:
                with world.together():  # ranks take turns at a file of several members
                    for place, member in enumerate(own_members(world, turn)):
                        if writer == world.rank:
                            arrays = self._analysed(member, [each[place] for each in wholes])
                            for field, *_ in ensemble.by_files().values():
                                path = folder / names[field.files[member // field.per_file]]
                                with writing(path):
                                    clipped |= {*write_whole_member(arrays, field, member, path)}
        for name in sorted(set().union(*world.collect(clipped)) - whole):
            log.warning("the forecast of %s does not fit its packing, and is clipped.", name)

    def try_out(self, world: World) -> None:
        """Forecast the first member, the last, and the first again; warn if the two differ."""

        def once(member: int) -> Fields:
            fields = {name: values.copy() for name, values in self._member(member).items()}
            lost = {f.name: np.isnan(fields[f.name]) for f in self._ensemble.fields}
            fields = self._forecast(fields, member, 0, self._clock.steps)
            for name, missing in lost.items():
                self._require_finite(name, fields[name][~missing], member, 0, self._clock.steps)
            return fields

        def trial(_: int) -> list[str]:
            first, _last = once(0), once(self._ensemble.members - 1)
            return differing(first, once(0))

        for names in for_each(world, [0] if world.is_root else [], trial):
            if names:
                log.warning(
                    f"{self.name}.forecast gave two results for the same {names[0]}, so a run will "
                    "depend on the number of ranks and on where it was resumed. Return all that "
                    "evolves as further arrays, and seed random numbers by the member and the date."
                )

    def _member(self, member: int) -> Fields:
        """All arrays of one of this rank's members."""
        if member not in self._members:
            arrays = read_whole([*self._ensemble.fields, *self.auxiliary], member)
            self._stored = tuple(arrays)
            if self.files:
                with np.load(self.files[_file_name(member)], allow_pickle=False) as kept:
                    names = kept["names"].tolist()
                    arrays = {name: kept[f"arr_{place}"] for place, name in enumerate(names)}
            self._members[member] = arrays
        return self._members[member]

    def _analysed(self, member: int, wholes: Sequence[Floats]) -> Fields:
        """A member's arrays with the values of ``wholes`` (ny, nx, rows), except where masked."""
        arrays = self._member(member)
        for field in self._ensemble.fields:
            values, key = rows_of(field, wholes[field.slab]), places(field)
            stored = arrays[field.name] = arrays[field.name].astype(np.float64, copy=False)
            stored[key] = np.where(np.isnan(values), stored[key], values)
        return arrays

    def _advance_one(
        self, wholes: Sequence[Floats], mine: range, first: int, steps: int, member: int
    ) -> None:
        if self.may_stop and signals.terminating():
            raise Interrupted(f"SIGTERM came before member {member} had been advanced.")
        wholes = [each[mine.index(member)] for each in wholes]
        arrays = self._forecast(self._analysed(member, wholes), member, first, steps)
        self._members[member] = arrays
        for field in self._ensemble.fields:
            rows, values = rows_of(field, wholes[field.slab]), arrays[field.name][places(field)]
            wet = ~np.isnan(rows)
            self._require_finite(field.name, values[wet], member, first, steps)
            np.copyto(rows, values, where=wet)

    def _forecast(self, fields: Fields, member: int, first: int, steps: int) -> Fields:
        dates = plain_date(self._date(first)), plain_date(self._date(first + steps))
        what, required = self._title(member, first, steps), [f.name for f in self._ensemble.fields]
        try:
            with holding(self.own, self._parameters_of(member)):
                return forecast(
                    self.own, fields, dates, self.first + member, what, self._stored, required
                )
        except RunError as error:
            if self.may_stop and signals.received():  # it may have ended a program of the model's
                raise Interrupted(str(error)) from error
            raise

    def _require_finite(
        self, name: str, values: Floats, member: int, first: int, steps: int
    ) -> None:
        if count := np.count_nonzero(~np.isfinite(values)):
            raise RunError(
                f"{self._title(member, first, steps)} left {count} values of {name} missing or "
                "not finite. If the analysis has unbalanced it, try a shorter time step, larger "
                "observation errors or ensemble.bounds."
            )

    def _title(self, member: int, first: int, steps: int) -> str:
        file = Path(self._ensemble.fields[0].source(member)).name
        return (
            f"{self.name}.forecast of {self._called(member)} ({file}), {self._span(first, steps)},"
        )


def _turns(ensemble: Ensemble, world: World) -> list[range]:
    size = sum(int(np.prod(field.view.shape[1:])) for field in ensemble.fields)
    return turns(world, ensemble.members, size)


def _file_name(member: int) -> str:
    return f"member_{member:03d}.npz"
