"""One cycle's stretch of time, as a method sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids.slab import Slab
from hpcda.models.protocol import Model
from hpcda.observations.block import Network, Observed
from hpcda.observations.sampler import ObservationOperator


@dataclass(eq=False)
class Batch:
    """This rank's observations of the model steps after ``first``, up to ``first + steps``."""

    first: int
    steps: int
    network: Network
    value: Floats
    operators: Sequence[ObservationOperator]


def propagate(
    model: Model,
    slabs: Sequence[Slab],
    batch: Batch,
    visit: Callable[[int], None] | None = None,
) -> Floats:
    """Advance the slabs through a batch, in place, and return its predictions (p, members).

    ``visit`` is called after every step with the number of steps done, and may change the slabs.
    """
    timer = slabs[0].layout.decomposition.world.meter.phase["forecast"]
    predicted = np.empty((len(batch.network), slabs[0].values.shape[-1]))
    due: dict[int, list[ObservationOperator]] = {batch.steps: []}
    for operator in batch.operators:
        due.setdefault(operator.step, []).append(operator)
    done = 0
    for stop in range(batch.steps + 1) if visit else sorted(due):
        if stop > done:
            with timer:
                model.advance(slabs, batch.first + done, stop - done)
            done = stop
            if visit:
                visit(stop)
        for operator in due.get(stop, ()):
            operator.predict(slabs[operator.slab].values, predicted)
    return predicted


@dataclass(eq=False)
class Window:
    """What the cycling loop hands to :meth:`Method.assimilate`."""

    cycle: int
    batch: Batch
    #: Advance the slabs to the window's end, score that forecast and check the observations.
    #: A method calls it exactly once; for further runs it calls :func:`propagate`.
    forecast: Callable[[Sequence[Slab]], Observed]
