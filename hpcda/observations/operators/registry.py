"""Which operator predicts which observations."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from hpcda.arrays import Ints
from hpcda.observations.operators import column, entry, point
from hpcda.observations.operators.levels import place_levels
from hpcda.observations.operators.sampling import Sampling
from hpcda.observations.sampler import ObservationOperator
from hpcda.observations.table import Catalogue, Table
from hpcda.state.state import State

#: Builds the operator of some observations, from the state at their places. Collective.
Builder = Callable[[Sampling], ObservationOperator]

#: The operators of observations that bring further arrays, by the name of such an array in
#: ``Table.extra``. Those that bring none are observations at a point.
OPERATORS: dict[str, Builder] = {
    "column_weight": column.build,
    "row": entry.build,
}


@dataclass(frozen=True)
class Derived:
    """Something that is observed, and that an operator of its own computes from the state."""

    #: The variable on whose grid and levels the observations lie.
    anchor: str
    build: Callable[[Sampling], ObservationOperator | Iterable[ObservationOperator]]
    #: The variables that it reads without their being analysed.
    auxiliary: tuple[str, ...] = ()


def anchor_of(name: str, derived: Mapping[str, Derived]) -> str:
    """The variable on which observations of ``name`` lie."""
    return derived[name].anchor if name in derived else name


def build_operators(
    table: Table, catalogue: Catalogue, state: State, derived: Mapping[str, Derived], rows: Ints
) -> list[ObservationOperator]:
    """The operators of some ``rows`` of a table, which they index. Collective.

    Rows that lie outside the levels or the times are rejected, and the others get their
    localization level. Rows that bring the members' predictions with them need no operator.
    """
    operators: list[ObservationOperator] = []
    rows = rows[table.live(rows)]
    for name in dict.fromkeys([*state.variables, *derived]):
        kinds = [number for number, kind in enumerate(catalogue.kinds) if kind.variable == name]
        if not kinds:
            continue
        mine = rows[np.isin(table.kind[rows], kinds)]
        everything = Sampling(table, mine, state, anchor_of(name, derived))
        sampling = everything.select(~table.has("predicted")[mine])
        place_levels(everything, any(catalogue.kinds[number].at_end for number in kinds))
        operators += _derived(sampling, derived[name]) if name in derived else direct(sampling)
    return operators


def _derived(sampling: Sampling, derived: Derived) -> Iterator[ObservationOperator]:
    built = derived.build(sampling)
    yield from [built] if isinstance(built, ObservationOperator) else built


def direct(sampling: Sampling) -> Iterator[ObservationOperator]:
    """The operators of observations of a variable itself."""
    table, rows = sampling.table, sampling.rows
    brought = {key: table.has(key)[rows] for key in OPERATORS if key in table.extra}
    at_point = ~np.any([np.zeros(len(rows), bool), *brought.values()], axis=0)
    groups = [(point.build, at_point), *((OPERATORS[key], own) for key, own in brought.items())]
    counts = sampling.state.world.reduce([own.sum() for _, own in groups], "sum")
    for (build, own), count in zip(groups, counts, strict=True):
        if count:
            yield build(sampling.select(own))
