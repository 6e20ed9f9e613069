"""The observations that an analysis sees: those of this rank's subdomains that are to be used."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcda._kernels.rows import moments
from hpcda.arrays import Bools, Floats, Ints
from hpcda.grids.slab import Layout, Slab
from hpcda.observations.covariance import Errors
from hpcda.observations.sampler import ObservationOperator, places_of, predict

#: A key is ``column * PER_COLUMN + ordinal``.
PER_COLUMN = 1 << 24
_UNSET: Any = None


@dataclass(eq=False)
class Network:
    """Where and how well p observations are made, sorted by subdomain and then by key.

    That order is global, so sums over it do not depend on the ranks. Analyses cache their plans
    on the object: a network that does not change between cycles should be passed again.
    """

    subdomain: Ints
    key: Ints  #: from :func:`arrange`; it also keys the observation's random draws
    position: Floats  #: (p, 3), in the space of the grid's metric
    level: Floats  #: NaN where vertical localization does not apply
    error: Floats  #: standard deviation
    #: Where each one's horizontal and vertical taper ends; NaN for the localization's own.
    radius: Floats = _UNSET
    vertical_radius: Floats = _UNSET
    #: Bit k says whether it may update the rows of class k in ``Layout.row_classes``; -1 for all.
    updates: Ints = _UNSET
    #: The class of the rows that it observes; -1 if that is not known, or rows have no classes.
    row_class: Ints = _UNSET

    def __post_init__(self) -> None:
        defaults = {"radius": np.nan, "vertical_radius": np.nan, "updates": -1, "row_class": -1}
        for name, default in defaults.items():
            if getattr(self, name) is _UNSET:
                setattr(self, name, np.full(len(self), default))

    def __len__(self) -> int:
        return len(self.key)

    def select(self, rows: Ints | Bools) -> "Network":
        return Network(*(getattr(self, item.name)[rows] for item in dataclasses.fields(self)))


class Reprediction(NamedTuple):
    """How other members would predict the same observations, as an iterated update must know."""

    #: Gives (p, members) for slabs like those that the method is given, and may change them.
    predict: Callable[[Sequence[Slab]], Floats]
    #: (p,) the rows that it cannot predict, such as those whose predictions came with the file.
    fixed: Bools
    #: Whether each member has its own operator, because that reads variables besides the slabs.
    by_member: bool
    #: Whether a prediction costs a run of the model.
    runs_model: bool = True


def _none(variable: str) -> Bools:
    return np.array(False)


@dataclass(eq=False)
class Observed:
    """A network with its values, and the members' predictions of them before inflation."""

    network: Network
    value: Floats  #: (p,)
    predicted: Floats  #: (p, members)
    #: The operators behind ``predicted``. Rows that none covers were supplied with the file.
    operators: Sequence[ObservationOperator] = ()
    #: Set if the update is to be iterated.
    again: Reprediction | None = dataclasses.field(default=None, kw_only=True)
    #: None, on every rank, if the errors are independent.
    errors: Errors | None = None
    #: Tells the rows (p,) that observe a named variable as it is stored.
    observes: Callable[[str], Bools] = dataclasses.field(default=_none, kw_only=True)
    #: Does the work of :meth:`sample`, where no single operator gives a row.
    resample: Callable[[Sequence[Slab]], Floats] | None = dataclasses.field(
        default=None, kw_only=True
    )
    #: (p,) c, where ``predicted`` holds c (1 + ln(h / c)) in place of h; NaN in other rows.
    tangent: Floats | None = dataclasses.field(default=None, kw_only=True)

    def sample(self, slabs: Sequence[Slab]) -> Floats:
        """What the slabs now give for ``predicted``; NaN where that is not known. Collective."""
        if self.resample:
            return self.resample(slabs)
        return predict(self.operators, slabs, len(self.value))

    def whitened(self) -> "Observed":
        """Equivalent observations at the same places, with independent errors. Collective.

        They are combinations of the others, so no operator predicts them.
        """
        if self.errors is None:
            return self
        mean = moments(self.predicted)[0][:, None]
        both = self.errors.whiten(np.column_stack([self.value, self.predicted]) - mean)
        return Observed(self.network, mean[:, 0] + both[:, 0], mean + both[:, 1:])

    def select(self, kept: Bools) -> "Observed":
        """Without the other rows. Not collective: an operator goes on sampling them."""
        assert self.errors is None, "whiten them first"
        places = places_of(np.flatnonzero(kept), len(kept))
        operators = [operator.renumbered(places) for operator in self.operators]
        return Observed(
            self.network.select(kept), self.value[kept], self.predicted[kept], operators
        )


def arrange(subdomain: Ints, column: Ints, *ties: Floats | Ints) -> tuple[Ints, Ints]:
    """The order in which observations enter a network, and their keys in that order.

    ``column`` is each one's nearest grid column, and ``ties`` order those that share it, most
    significant first. Pass the used observations only: then neither rejected rows, nor the
    order of the rows, nor the ranks change a key.
    """
    order = np.lexsort((*reversed(ties), column, subdomain))
    column, place = column[order], np.arange(len(order))
    first = np.maximum.accumulate(np.where(np.diff(column, prepend=-1) != 0, place, 0))
    return order, column * PER_COLUMN + (place - first)


def independent_network(
    layout: Layout, columns: Ints, error: float, *ties: Floats | Ints
) -> tuple[Ints, Network]:
    """Observations at global ``columns`` of this rank's box: their order, and their network."""
    subdomain, grid = layout.decomposition.tiling.subdomain(columns), layout.grid
    order, key = arrange(subdomain, columns, *ties)
    return order, Network(
        subdomain=subdomain[order],
        key=key,
        position=grid.metric.embed(*grid.coordinates(columns[order])),
        level=np.full(len(key), np.nan),
        error=np.full(len(key), error),
    )
