"""One cycle's stretch of time, with the observations that are made during it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids.slab import Slab
from hpcda.models.protocol import Model
from hpcda.observations.sampler import ObservationOperator
from hpcda.observations.sets import ObservationSet


@dataclass(eq=False)
class Window:
    """The ``steps`` model steps of one cycle, and this rank's observations of them."""

    cycle: int
    steps: int
    observations: ObservationSet
    #: Where operators depend on the forecast, as they do on levels that move: by step, a function
    #: of the slabs at that step that adds the step's operators to the observations, and returns
    #: them. Each is used once, so a window that is run again keeps its first operators.
    pending: dict[int, Callable[[Sequence[Slab]], list[ObservationOperator]]] = field(
        default_factory=dict
    )
    #: Serves as the ``visit`` of :func:`propagate`, where that is given none.
    visit: Callable[[int], None] | None = None

    @property
    def first(self) -> int:
        """The number of model steps before the window."""
        return self.cycle * self.steps


def propagate(
    model: Model,
    slabs: Sequence[Slab],
    window: Window,
    visit: Callable[[int], None] | None = None,
) -> Floats:
    """Advance the slabs through a window, in place, and return its predictions (p, members).

    ``visit`` is called after every step with the number of steps done, and may change the slabs.
    """
    timer = slabs[0].layout.decomposition.world.meter.phase["forecast"]
    predicted = np.full((len(window.observations), slabs[0].values.shape[-1]), np.nan)
    due: dict[int, list[ObservationOperator]] = {
        step: [] for step in (window.steps, *window.pending)
    }
    for operator in window.observations.operators:
        due.setdefault(operator.step, []).append(operator)
    done, visit = 0, visit or window.visit
    for stop in range(window.steps + 1) if visit else sorted(due):
        if stop > done:
            with timer:
                model.advance(slabs, window.first + done, stop - done)
            done = stop
            if visit:
                visit(stop)
        if stop in window.pending:
            due[stop] += window.pending.pop(stop)(slabs)
        for operator in due.get(stop, ()):
            operator.predict(slabs, predicted)
    return predicted
