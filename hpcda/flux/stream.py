"""Real observations of one layer of air: points, satellite columns, and rows with footprints."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hpcda.analysis.window import Window
from hpcda.arrays import Bools, Floats, Ints
from hpcda.config.document import Config
from hpcda.errors import log
from hpcda.experiment.stream import ObservationStream
from hpcda.grids.slab import Slab
from hpcda.io.clock import Clock
from hpcda.models.footprints import Footprints
from hpcda.models.sourced import Sourced, summed
from hpcda.observations.operators.registry import Derived
from hpcda.observations.operators.sampling import Sampling
from hpcda.observations.sampler import ObservationOperator, Sampler
from hpcda.observations.table import Status, Target
from hpcda.parallel.world import World
from hpcda.schema import SettingError
from hpcda.state.state import State
from hpcda.state.variables import Variable

_ONE_PLACE_KM = 10.0


class LayerStream(ObservationStream):
    """Heights play no part, and a retrieval sees the layer's value q at every pressure.

    With its weights w and its kernel a, it is predicted as Σ w (1 − a) x_prior + q Σ w a.
    """

    def __init__(
        self, world: World, config: Config, clock: Clock, model: Sourced, members: int
    ) -> None:
        self._model, self._species = model, model.settings.species
        target = Target(
            model.settings.units, True, "latitude", "longitude", None, "hPa", "pressure"
        )
        super().__init__(world, config, clock, {self._species: target}, members)
        for source in self.sources.tables:
            for key in ("level", "level_units", "operator"):
                if getattr(source, key) is not None:
                    raise SettingError(f"observations.{key}", "cannot go with [flux]. Remove it.")
            if set(source.variables) != {self._species}:
                problem = f"must be {self._species!r}, as model.species is."
                raise SettingError("observations.variable", problem)

        self.sources.derived[self._species] = Derived(self._species, self._operator)

    def open(self, slab: Slab) -> None:
        """Read all rows, and send them to the slab's subdomains."""
        self.load([slab.layout.grid], {self._species: 0})
        self.bind(State([slab], {self._species: Variable(name=self._species, rows=slice(0, 1))}))

    def _operator(self, sampling: Sampling) -> ObservationOperator:
        extra, value = sampling.table.extra, sampling.at_level(self._species)
        if "column_weight" not in extra:
            return sampling.operator(None, value=value)
        offset, weights = (extra[key][sampling.rows] for key in ("column_offset", "column_weight"))
        return sampling.operator(
            lambda value, scale, offset: scale * value + offset,
            value=value,
            scale=np.where(np.isnan(offset), 1.0, np.nansum(weights, axis=1))[:, None],
            offset=np.nan_to_num(offset)[:, None],
        )


class FootprintStream(LayerStream):
    """An observation is the baseline at its place, plus its footprint times the window's flux."""

    def __init__(
        self, world: World, config: Config, clock: Clock, model: Sourced, members: int
    ) -> None:
        super().__init__(world, config, clock, model, members)
        assert isinstance(model.transport, Footprints)
        self._air = model.transport
        if len(self._air.maps) != len(self.sources.tables):
            problem = (
                f"needs one entry for each of the {len(self.sources.tables)} observation tables."
            )
            raise SettingError("model.footprints", problem)

    def open(self, slab: Slab) -> None:
        super().open(slab)
        table = self.table
        live, tables = table.live(), self.table_numbers()
        record = np.full(len(table), -1)
        for number, field in enumerate(self._air.maps):
            mine = live & (tables == number)
            record[mine] = self._air.records(number, table.time[mine])
            lost, count = self.world.reduce([(record[mine] < 0).sum(), mine.sum()], "sum")
            if lost and lost == count:
                raise field.error(
                    f"has no time within model.dt / 2 of any row of observations.{number}. "
                    "Check the dates, and the order of model.footprints."
                )
            if lost:
                log.warning(f"{field.path} has no footprint for {lost} of {count} observations.")
            self._note_shared_records(number, record, mine & (record >= 0))
        table.status[live & (record < 0)] = Status.OUTSIDE_WINDOW
        table.extra["footprint"] = record * len(self.sources.tables) + tables

    def _note_shared_records(self, number: int, record: Ints, rows: Bools) -> None:
        """A footprint belongs to one receptor. Repeats near it, as on an aircraft, may share it."""
        field, grid = self._air.maps[number], self._air.grid
        position = grid.metric.embed(self.table.place.y[rows], self.table.place.x[rows])
        ends = np.full((field.records, 6), -np.inf)
        np.maximum.at(ends, record[rows], np.hstack([position, -position]))
        ends = self.world.reduce(ends, "max")
        if (apart := (ends[:, :3] + ends[:, 3:]).max()) > _ONE_PLACE_KM:
            log.warning(
                f"rows of observations.{number} that lie {apart:.0f} km or more apart take the "
                f"same footprint in {field.path}. Give each site its own table and footprint."
            )

    def window(self, cycle: int) -> Window:
        self._cycle = cycle
        return super().window(cycle)

    def _operator(self, sampling: Sampling) -> ObservationOperator:
        operator, box = super()._operator(sampling), sampling.state.decompositions[0].box
        keys = sampling.table.extra["footprint"][operator.index]
        wanted = sorted(set().union(*self.world.collect(set(keys.tolist()))))
        records = (divmod(key, len(self.sources.tables))[::-1] for key in wanted)
        fields = [self._air.footprint(*each)[box.slices].ravel() for each in records]
        touched = [(np.flatnonzero(field), field[field != 0]) for field in fields]
        add = partial(self._enhancement, self._cycle, touched, np.searchsorted(wanted, keys))
        return (
            replace(operator, samplers=[_Plus(operator.samplers[0], add)]) if wanted else operator
        )

    def _enhancement(
        self, window: int, footprints: list[tuple[Ints, Floats]], which: Ints, values: Floats
    ) -> Floats:
        """Each rank adds its own cells' share of every footprint."""
        flux = summed(self._model.fluxes(values[:, :, 1:], window)).reshape(-1, values.shape[3])
        terms = (flux[cells] * weights[:, None] for cells, weights in footprints)
        return self.world.sum(*terms).reshape(len(footprints), -1)[which]


class _Plus(Sampler):
    def __init__(self, inner: Sampler, more: Callable[[Floats], Floats]) -> None:
        self._inner, self._more, self.slab = inner, more, inner.slab

    def __call__(self, values: Floats) -> Floats:
        return self._inner(values) + self._more(values)
