"""Real observations of one layer of air: points, satellite columns, and rows with footprints."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hpcda._kernels import rows as kernels
from hpcda.analysis.window import Batch
from hpcda.arrays import Bools, Floats, Ints
from hpcda.config.document import Config
from hpcda.errors import log
from hpcda.experiment.stream import ObservationStream
from hpcda.grids.slab import Slab
from hpcda.io.clock import Clock
from hpcda.io.results.observations import write_observations
from hpcda.models.footprints import Footprints
from hpcda.models.sourced import Sourced, summed
from hpcda.observations.operators import Quantity
from hpcda.observations.placement import is_live
from hpcda.observations.sampler import ObservationOperator, Sampler
from hpcda.observations.table import ASSIMILATED, Status, Target
from hpcda.parallel.world import World
from hpcda.schema import SettingError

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
        for source in self.sources:
            for key in ("level", "level_units", "operator"):
                if getattr(source, key) is not None:
                    raise SettingError(f"observations.{key}", "cannot go with [flux]. Remove it.")
            if set(source.variables) != {self._species}:
                problem = f"must be {self._species!r}, as model.species is."
                raise SettingError("observations.variable", problem)

    def open(self, slab: Slab) -> None:
        """Read all rows, and send them to the slab's subdomains."""
        self.load([slab.layout.grid], {self._species: 0})
        self.bind({self._species: Quantity()}, [slab])

    def fullest(self) -> Batch:
        """The batch of the window that has the most rows, out of turn, for a check."""
        cycle = int(np.argmax(self._counts))
        self.notes["observation_status"][0] = self._counts[:cycle].sum()
        return self.batch(cycle)

    def residual(self, fitted: Floats) -> float:
        """The RMS of the last batch's used values less the analysis's mean prediction."""
        table = self._block.table
        used = np.isin(table.status[self._rows], ASSIMILATED)
        misses = (table.value[self._rows] - kernels.moments(fitted)[0])[used]
        return math.sqrt(self.world.mean(misses**2))

    def write_fit(self, path: Path, fitted: Floats) -> None:
        """As :meth:`write`, with what the analysis predicts for the last batch."""
        block, moments = self._block, np.full((2, len(self._block.table)), np.nan)
        moments[:, self._rows] = kernels.moments(fitted)
        fields = {"prior_mean": block.prior_mean, "prior_spread": block.prior_spread}
        fields |= {"analysis_mean": moments[0], "analysis_spread": np.sqrt(moments[1])}
        write_observations(self.world, path, block.table, self.catalogue, fields)

    def _sample(self, step: Ints) -> list[ObservationOperator]:
        extra = self._window.table.extra
        if "column_weight" not in extra:
            return super()._sample(step)
        offset = extra["column_offset"]
        scale = np.where(np.isnan(offset), 1.0, np.nansum(extra.pop("column_weight"), axis=1))
        line = np.stack([scale, np.nan_to_num(offset)], axis=1)
        return [
            replace(operator, transform=partial(_line, line[operator.index]))
            for operator in super()._sample(step)
        ]


class FootprintStream(LayerStream):
    """An observation is the baseline at its place, plus its footprint times the window's flux."""

    def __init__(
        self, world: World, config: Config, clock: Clock, model: Sourced, members: int
    ) -> None:
        super().__init__(world, config, clock, model, members)
        assert isinstance(model.transport, Footprints)
        self._air = model.transport
        if len(self._air.maps) != len(self.sources):
            problem = f"needs one entry for each of the {len(self.sources)} observation tables."
            raise SettingError("model.footprints", problem)

    def open(self, slab: Slab) -> None:
        super().open(slab)
        table = self.placed.table
        live, tables = is_live(table), self._tables(table.kind)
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
        table.extra["footprint"] = record * len(self.sources) + tables

    def _note_shared_records(self, number: int, record: Ints, rows: Bools) -> None:
        """A footprint belongs to one receptor. Repeats near it, as on an aircraft, may share it."""
        field, grid = self._air.maps[number], self._air.grid
        position = grid.metric.embed(self.placed.y[rows], self.placed.x[rows])
        ends = np.full((field.records, 6), -np.inf)
        np.maximum.at(ends, record[rows], np.hstack([position, -position]))
        ends = self.world.reduce(ends, "max")
        if (apart := (ends[:, :3] + ends[:, 3:]).max()) > _ONE_PLACE_KM:
            log.warning(
                f"rows of observations.{number} that lie {apart:.0f} km or more apart take the "
                f"same footprint in {field.path}. Give each site its own table and footprint."
            )

    def batch(self, cycle: int) -> Batch:
        self._cycle = cycle
        return super().batch(cycle)

    def _sample(self, step: Ints) -> list[ObservationOperator]:
        decomposition, operators = self._slabs[0].layout.decomposition, []
        for operator in super()._sample(step):
            keys = self._window.table.extra["footprint"][operator.index]
            wanted = sorted(set().union(*self.world.collect(set(keys.tolist()))))
            records = (divmod(key, len(self.sources))[::-1] for key in wanted)
            fields = [
                self._air.footprint(*each)[decomposition.box.slices].ravel() for each in records
            ]
            touched = [(np.flatnonzero(field), field[field != 0]) for field in fields]
            add = partial(self._enhancement, self._cycle, touched, np.searchsorted(wanted, keys))
            operators.append(
                replace(operator, sampler=_Plus(operator.sampler, add)) if wanted else operator
            )
        return operators

    def _enhancement(
        self, window: int, footprints: list[tuple[Ints, Floats]], which: Ints, values: Floats
    ) -> Floats:
        """Each rank adds its own cells' share of every footprint."""
        flux = summed(self._model.fluxes(values[:, :, 1:], window)).reshape(-1, values.shape[3])
        terms = (flux[cells] * weights[:, None] for cells, weights in footprints)
        return self.world.sum(*terms).reshape(len(footprints), -1)[which]


class _Plus(Sampler):
    def __init__(self, inner: Sampler, more: Callable[[Floats], Floats]) -> None:
        self._inner, self._more = inner, more

    def __call__(self, values: Floats) -> Floats:
        return self._inner(values) + self._more(values)


def _line(line: Floats, samples: Floats) -> Floats:
    return line[:, :1] * samples + line[:, 1:]
