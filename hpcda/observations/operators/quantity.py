"""The operators of an observed quantity that is derived from the model's variables."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.observations.operators import column
from hpcda.observations.operators.derivation import Derivation, Term
from hpcda.observations.operators.sampling import Sampling
from hpcda.observations.quantities import rule
from hpcda.observations.quantities.planner import Stored
from hpcda.observations.quantities.steps import Read, Step, walk
from hpcda.observations.sampler import ObservationOperator
from hpcda.observations.table import Status, Table
from hpcda.state.transforms import mean_direction, turned_toward
from hpcda.state.variables import is_direction

#: The arrays of a table that rules may need, by the names that rules give them.
EXTRAS = {rule.ELEVATION: "elevation", rule.MEAN_SEA_LEVEL: "mean_sea_level"}


@dataclass(frozen=True, eq=False)
class QuantityOperators:
    """Builds the operators of one derivation, as a :class:`Derived` asks."""

    quantity: str | None
    step: Step
    #: The scale and the offset from the step's units to those of the observations.
    output: tuple[float, float]
    #: The terrain's height, if stations are to be held to a limit against it.
    terrain: Step | None
    stored: Mapping[str, Stored]
    anchor_of: Callable[[Step], str]
    #: For some rows of a table, the value of a setting of their ``[[observations]]`` tables.
    setting: Callable[[Table, Ints, str], Floats]

    def __call__(self, sampling: Sampling) -> Iterator[ObservationOperator]:
        is_column = sampling.table.has("column_weight")[sampling.rows]
        counts = sampling.state.world.reduce([(~is_column).sum(), is_column.sum()], "sum")
        if counts[0]:
            yield self._at_points(sampling.select(~is_column))
        if counts[1]:
            yield self._columns(sampling.select(is_column))

    def _at_points(self, sampling: Sampling) -> ObservationOperator:
        table, rows, step = sampling.table, sampling.rows, self.step
        derivation = self._derivation(sampling)
        if self.terrain:
            gap = np.abs(derivation.mean(self.terrain) - table.extra["elevation"][rows])
            sampling.reject(gap > self.setting(table, rows, "height_limit"), Status.STATION_HEIGHT)
        if isinstance(step, Read) and self._is_plain(step):
            return sampling.operator(None, value=sampling.at_level(step.name))
        term = self._converted(derivation.at_place(step), self.output[1])
        if is_direction(self.quantity):
            observed, turn = derivation.constant(table.value[rows, None]), 360 * self.output[0]
            return derivation.operator(lambda given: _beside(term(given), observed(given), turn))
        return derivation.operator(term)

    def _columns(self, sampling: Sampling) -> ObservationOperator:
        derivation = self._derivation(sampling)
        total = derivation.at_place(self.step, lambda name: column.stencil(sampling, name))
        term, offset = self._converted(total, 0.0), derivation.constant(column.offsets(sampling))
        return derivation.operator(lambda given: offset(given) + term(given))

    def _is_plain(self, step: Read) -> bool:
        """Whether the prediction is just the variable, in the units in which it is stored."""
        special = step.total or self.stored[step.name].weights or is_direction(self.quantity)
        return not special and (step.scale, step.offset, *self.output) == (1, 0, 1, 0)

    def _converted(self, term: Term, offset: float) -> Term:
        return lambda given: self.output[0] * term(given) + offset

    def _derivation(self, sampling: Sampling) -> Derivation:
        table, rows = sampling.table, sampling.rows
        given = {rule.LATITUDE: table.y[rows], rule.LONGITUDE: table.x[rows]}
        if not sampling.state.slabs[0].layout.grid.metric.spherical:
            given = {name: np.zeros(len(rows)) for name in given}
        given[rule.LAPSE_RATE] = self.setting(table, rows, "lapse_rate") / 1000
        for name, key in EXTRAS.items():
            given[name] = (
                table.extra[key][rows] if key in table.extra else np.full(len(rows), np.nan)
            )
        if any(getattr(step, "name", "") == rule.MEAN_SEA_LEVEL for step in walk(self.step)):
            sampling.reject(np.isnan(given[rule.MEAN_SEA_LEVEL]), Status.MISSING_VALUE)
        return Derivation(sampling, self.stored, given, self.anchor_of)


def _beside(predicted: Floats, observed: Floats, turn: float) -> Floats:
    """Bearings (p, members) moved by whole turns, to lie together and near ``observed``."""
    centre = turned_toward(mean_direction(predicted, turn), observed, turn)
    return turned_toward(predicted, centre, turn)
