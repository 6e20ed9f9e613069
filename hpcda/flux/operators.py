"""The builders of observation operators for one layer of air, and for footprints."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.errors import log
from hpcda.experiment.stream import ObservationStream
from hpcda.models.footprints import Footprints
from hpcda.models.sourced import Sourced, summed
from hpcda.observations.operators.sampling import Sampling
from hpcda.observations.sampler import ObservationOperator
from hpcda.observations.table import Status
from hpcda.schema import SettingError

_ONE_PLACE_KM = 10.0


def one_layer(sampling: Sampling) -> ObservationOperator:
    """Heights play no part, and a retrieval sees the layer's value q at every pressure.

    With its weights w and its kernel a, it is predicted as Σ w (1 − a) x_prior + q Σ w a.
    """
    extra, value = sampling.table.extra, sampling.at_level(sampling.anchor.name)
    if "column_weight" not in extra:
        return sampling.operator(None, value=value)
    offset, weights = (extra[key][sampling.rows] for key in ("column_offset", "column_weight"))
    return sampling.operator(
        lambda value, scale, offset: scale * value + offset,
        value=value,
        scale=np.where(np.isnan(offset), 1.0, np.nansum(weights, axis=1))[:, None],
        offset=np.nan_to_num(offset)[:, None],
    )


class WithFootprints:
    """An observation is the baseline at its place, plus its footprint times the window's flux."""

    def __init__(self, model: Sourced, stream: ObservationStream) -> None:
        assert isinstance(model.transport, Footprints)
        self._model, self._air, self._stream = model, model.transport, stream
        self._world, self._tables = stream.world, len(stream.sources.tables)
        if len(self._air.maps) != self._tables:
            problem = f"needs one entry for each of the {self._tables} observation tables."
            raise SettingError("model.footprints", problem)

    def pair(self) -> None:
        """Find each row's footprint, and reject the rows that have none. Collective."""
        table = self._stream.table
        live, tables = table.live(), self._stream.table_numbers()
        record = np.full(len(table), -1)
        for number, field in enumerate(self._air.maps):
            mine = live & (tables == number)
            record[mine] = self._air.records(number, table.time[mine])
            lost, count = self._world.reduce([(record[mine] < 0).sum(), mine.sum()], "sum")
            if lost and lost == count:
                raise field.error(
                    f"has no time within model.dt / 2 of any row of observations.{number}. "
                    "Check the dates, and the order of model.footprints."
                )
            if lost:
                log.warning(f"{field.path} has no footprint for {lost} of {count} observations.")
            self._note_shared_records(number, record, mine & (record >= 0))
        table.status[live & (record < 0)] = Status.OUTSIDE_WINDOW
        table.extra["footprint"] = record * self._tables + tables

    def __call__(self, sampling: Sampling) -> ObservationOperator:
        operator, box = one_layer(sampling), sampling.state.decompositions[0].box
        keys, world = sampling.table.extra["footprint"][operator.index], self._world
        if not (wanted := sorted(set().union(*world.collect(set(keys.tolist()))))):
            return operator
        cycles = self._stream.clock.cycle(sampling.table.time)
        window = int(world.reduce(cycles.max(initial=0), "max"))
        records = (divmod(key, self._tables)[::-1] for key in wanted)
        fields = [self._air.footprint(*each)[box.slices].ravel() for each in records]
        touched = [(np.flatnonzero(field), field[field != 0]) for field in fields]

        def enhancement(slabs: Sequence[Floats]) -> Floats:
            """Each rank adds its own cells' share of every footprint."""
            flux = summed(self._model.fluxes(slabs[0][:, :, 1:], window))
            flux = flux.reshape(-1, flux.shape[2])
            sums = world.sum(*(flux[cells] * weights[:, None] for cells, weights in touched))
            return sums.reshape(len(wanted), -1)[np.searchsorted(wanted, keys)]

        return replace(operator, nonlocal_term=enhancement)

    def _note_shared_records(self, number: int, record: Ints, rows: Bools) -> None:
        """A footprint belongs to one receptor. Repeats near it, as on an aircraft, may share it."""
        field, place = self._air.maps[number], self._stream.table.place
        position = self._air.grid.metric.embed(place.y[rows], place.x[rows])
        ends = np.full((field.records, 6), -np.inf)
        np.maximum.at(ends, record[rows], np.hstack([position, -position]))
        ends = self._world.reduce(ends, "max")
        if (apart := (ends[:, :3] + ends[:, 3:]).max()) > _ONE_PLACE_KM:
            log.warning(
                f"rows of observations.{number} that lie {apart:.0f} km or more apart take the "
                f"same footprint in {field.path}. Give each site its own table and footprint."
            )
