"""The air of a model with one layer: its concentration is the first row of the fluxes' slab."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.localization import LocalizationSettings
from hpcda.flux.problem import Problem
from hpcda.grids.protocol import Grid
from hpcda.grids.slab import Slab
from hpcda.io.results.folder import Results
from hpcda.models.atmosphere import Atmosphere
from hpcda.observations.operators.registry import Derived
from hpcda.observations.operators.sampling import Sampling
from hpcda.observations.sampler import ObservationOperator
from hpcda.observations.table import Table, Target
from hpcda.parallel.random import Random
from hpcda.state.state import State
from hpcda.state.variables import Variable


class OneLayer:
    """Says how observations of the gas are read and predicted, and fills the first state."""

    inputs: Sequence[Path] = ()
    #: Its levels never move.
    follow = None

    def __init__(self, air: Atmosphere, problem: Problem) -> None:
        self._air, self._gas, self.model = air, air.settings.species, problem.model
        self.target = Target(
            air.settings.units,
            True,
            "latitude",
            "longitude",
            None,
            "hPa",
            "pressure",
            level_measure="pressure",
        )
        self.derived = Derived(self._gas, one_layer)
        self.grids: list[Grid] = [air.grid]
        #: The slab of the variable on which the observations lie.
        self.slabs = {self._gas: 0}

    def place(self, table: Table) -> None:
        """The rows lie on the fluxes' grid already."""

    def load(self, first: Slab, localization: LocalizationSettings | None) -> State:
        """Give every member the background."""
        background = self._air.initial_state(first.layout, Random(0, "truth"))
        first.values[:, :, 0] = background.reshape(*first.values.shape[:2], 1)
        return State([first], {self._gas: Variable(name=self._gas, rows=slice(0, 1))})

    def facts(self, slabs: Sequence[Slab]) -> dict[str, Any]:
        return {}

    def write(self, results: Results, slabs: Sequence[Slab], step: int) -> None:
        """final.nc holds its concentrations."""


def one_layer(sampling: Sampling) -> ObservationOperator:
    """The operator for one layer: a retrieval sees its value q at every pressure.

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
