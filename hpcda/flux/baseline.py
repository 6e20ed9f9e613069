"""The air that flows into a region of footprints: its unknowns and their estimates."""

import math
from collections.abc import MutableMapping
from itertools import pairwise, product
from pathlib import Path

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.flux.offsets import estimate
from hpcda.flux.prior import Prior
from hpcda.grids.slab import Layout
from hpcda.io.clock import show_date
from hpcda.io.inflow import EDGES
from hpcda.io.output import write_table
from hpcda.models.footprints import Footprints


class Inflow:
    """In each window, one amount for each edge and layer is added to the prior mole fraction.

    They follow the sources among the unknowns, and start out the same in every cell. An
    observation reads those of its own cell, which have taken that cell's local analysis.
    """

    def __init__(self, air: Footprints, window: int) -> None:
        self._air, self._window, settings = air, window, air.settings.inflow
        self.parts = list(product(EDGES, pairwise([0.0, *settings.heights, None])))
        self.names = [f"{edge} from {bottom:g} m" for edge, (bottom, _) in self.parts]
        days = window * air.dt / 86400
        memory = math.exp(-days / settings.correlation_days) if settings.correlation_days else 0.0
        step = settings.error * math.sqrt(1 - memory**2)
        self.priors = [Prior(0.0, settings.error, math.inf, memory, step, math.inf)] * len(
            self.parts
        )

    def keep(
        self,
        notes: MutableMapping[str, Floats],
        window: int,
        layout: Layout,
        unknowns: Floats,
        columns: Ints,
    ) -> None:
        """Note a window's members, as their mean over some of this rank's columns. Collective."""
        world, (*_, rows, members) = layout.decomposition.world, unknowns.shape
        own = unknowns.reshape(-1, rows, members)[columns, -len(self.parts) :]
        sums = world.sum(own.reshape(len(columns), len(self.parts) * members))
        notes[f"inflow {window}"] = sums.reshape(-1, members) / world.reduce(len(columns), "sum")

    def write(self, path: Path, notes: MutableMapping[str, Floats], windows: int) -> None:
        """Write what is added to each edge and layer in each window."""
        rows = [
            {"start": show_date(self._air.time(window * self._window)), "edge": edge}
            | {"bottom": bottom, "top": top, "prior_spread": self.priors[0].error}
            | estimate(np.asarray(members))
            for window in range(windows)
            for (edge, (bottom, top)), members in zip(
                self.parts, notes[f"inflow {window}"], strict=True
            )
        ]
        write_table(path, rows)
