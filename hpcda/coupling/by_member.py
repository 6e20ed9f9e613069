"""What programs and whole-state classes share: they advance an ensemble's members one by one."""

from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from hpcda.arrays import Floats
from hpcda.errors import RunError
from hpcda.io.clock import Clock
from hpcda.io.stores.ensemble import Ensemble
from hpcda.models.protocol import Model
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.world import World

T = TypeVar("T")


class MemberModel(Model):
    """A model that only goes forward, on the grid of the files given to :meth:`attach`.

    Besides the analysed values, each member has whatever else its last forecast left.
    """

    on_files = True
    #: What messages call this kind of model.
    kind: str
    #: The number by which the user's model knows the first member. A truth comes after all.
    first = 0

    def __init__(self, settings: Any) -> None:
        super().__init__(settings)
        #: By name, files that hold what the members' last forecasts left. A resumed run fills it.
        self.files: dict[str, Path] = {}

    def attach(self, ensemble: Ensemble, clock: Clock, estimated: Collection[str]) -> None:
        """Check that the model can run on these files. Not collective."""
        self._ensemble, self._clock = ensemble, clock

    def saved(self, world: World, folder: Path) -> dict[str, Path]:
        """The files that a checkpoint must keep, which may be written in ``folder``. Collective."""
        return self.files

    def write(
        self, decompositions: Sequence[Decomposition], values: list[Floats], folder: Path
    ) -> None:
        """Write the members as restart files, with each slab's ``values``. Collective."""
        raise NotImplementedError

    def _called(self, member: int) -> str:
        return "the truth" if self.first else f"member {member}"

    def _date(self, step: int) -> Any:
        return self._clock.date(self._clock.time(step))

    def _span(self, first: int, steps: int) -> str:
        return f"from {self._date(first).isoformat()} to {self._date(first + steps).isoformat()}"

    def _parameters_of(self, member: int) -> dict[str, float]:
        return {name: float(values[member]) for name, values in self.parameters.items()}


def for_each(world: World, members: Iterable[int], work: Callable[[int], T]) -> list[T]:
    """Work on this rank's members, and wait asleep for the others. A failure reaches every rank."""
    results, failure = [], None
    try:
        for member in members:
            results.append(work(member))
    except RunError as error:
        failure = error
    world.rest()
    with world.together():
        if failure:
            raise failure
    return results
