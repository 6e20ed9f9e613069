"""The log transform and the bounds of an ensemble's variables, around each analysis of a run."""

import dataclasses
from collections.abc import Sequence
from contextlib import ExitStack

from hpcda.analysis.protocol import Around, Method, Outcome
from hpcda.analysis.window import Window
from hpcda.grids.slab import Slab, values_of
from hpcda.io.stores.model import Ensemble
from hpcda.observations.block import Observed
from hpcda.state import transforms


class Constrained(Around):
    """The model always sees the variables themselves, within their bounds."""

    def __init__(self, inner: Method, ensemble: Ensemble) -> None:
        super().__init__(inner)
        self._ensemble = ensemble

    def assimilate(self, slabs: Sequence[Slab], window: Window) -> Outcome:
        fields = self._ensemble.fields
        with ExitStack() as stack:

            def forecast(own: Sequence[Slab]) -> Observed:
                observed = window.forecast(own)
                if not any(field.logarithmic for field in fields):
                    return observed
                stack.enter_context(transforms.logarithms(fields, values_of(own)))
                return dataclasses.replace(observed, operators=())  # they would sample logarithms

            outcome = self.inner.assimilate(slabs, dataclasses.replace(window, forecast=forecast))
        outcome.counts["clipped"] = sum(
            transforms.clip(field, values_of(slabs)) for field in fields
        )
        return outcome
