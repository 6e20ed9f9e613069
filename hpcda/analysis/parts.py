"""Pass a state that is held in its files' precision through a method, one part at a time."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids.held import Held, Part
from hpcda.observations.block import Observed
from hpcda.observations.sampler import expect
from hpcda.observations.sets import ObservationSet
from hpcda.state import transforms
from hpcda.state.state import State
from hpcda.state.variables import Variable


class Parts:
    """Gives each part in the terms of the analysis, and takes it back within its bounds.

    Moving the parts in and out counts as reading and writing, and not as analysis. The final
    values of the samples of ``observations`` are noted on the way, in double precision. ``control``
    holds each slab's centre, if the members are to be recentred.
    """

    def __init__(
        self, state: State, observations: ObservationSet, control: list[Floats] | None
    ) -> None:
        self._state, self._operators, self._control = state, observations.operators, control
        self._count = len(observations)
        #: By variable, as ``transforms.logarithms`` and ``transforms.clip`` count them.
        self.not_positive, self.clipped = Counter[str](), Counter[str]()

    def analysed(self, large: bool = False) -> Iterator[Part]:
        """Each part, to be changed in place. Run it once, to its end."""
        expect(self._operators, self._state.slabs, self._count)
        for part in self._each(keep=True, large=large):
            with self._transformed(part) as (variables, values, not_positive):
                yield part
            self.not_positive.update(not_positive)
            self.clipped.update({each.name: transforms.clip(each, values) for each in variables})
            if self._control:
                centre = self._control[part.number].reshape(-1, part.values.shape[2])[part.columns]
                centres = [*values[:-1], centre.reshape(*part.values.shape[:3], 1)]
                transforms.recentre(variables, values, centres)
                self.clipped.update({v.name: transforms.clip(v, values) for v in variables})

    def sample(self, observed: Observed, change: Callable[[Part], None]) -> Floats:
        """What the members would predict after a ``change``, which is not kept. Collective."""
        expect(self._operators, self._state.slabs)
        for part in self._each(keep=False, large=False):
            transforms.join_bearings(*self._variables(part))
            change(part)
        return observed.sample(self._state.slabs)

    def _each(self, keep: bool, large: bool) -> Iterator[Part]:
        meter = self._state.world.meter
        for number, slab in enumerate(self._state.slabs):
            held: Any = slab.values
            assert isinstance(held, Held)
            parts = held.parts(slab.layout, number, keep, large)
            while True:
                with meter.instead("analysis", "read"):
                    part = next(parts, None)
                if part is None:
                    break
                yield part

    def _variables(self, part: Part) -> tuple[list[Variable], list[Floats]]:
        """The part's variables, and its values in the place of their slab's."""
        variables = [each for each in self._state.analysed if each.slab == part.number]
        return variables, [np.empty(0)] * part.number + [part.values]

    @contextmanager
    def _transformed(
        self, part: Part
    ) -> Iterator[tuple[list[Variable], list[Floats], dict[str, int]]]:
        variables, values = self._variables(part)
        with (
            transforms.bearings(variables, values),
            transforms.logarithms(variables, values) as not_positive,
        ):
            yield variables, values, not_positive
