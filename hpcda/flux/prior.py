"""What is believed of a flux's unknown before any observation."""

from dataclasses import dataclass

import numpy as np

from hpcda._kernels import rows
from hpcda.arrays import Floats
from hpcda.grids.noise import noise
from hpcda.grids.slab import Layout
from hpcda.parallel.random import Random


@dataclass(frozen=True)
class Prior:
    """c₀ = mean + error · ξ₀, and cₙ = mean + memory · (cₙ₋₁ − mean) + step · ξₙ.

    The fields ξ have unit variance, and correlate over ``length`` at first, then ``step_length``.
    """

    mean: float
    error: float
    length: float | None
    memory: float
    step: float
    step_length: float | None
    #: Whether exp(c) is a factor whose mean is one.
    lognormal: bool = False

    def first(self, layout: Layout, random: Random, members: int) -> Floats:
        """(ny, nx, members)."""
        values = self.mean + self.error * centred(layout, random, 0, members, self.length)
        return values - self.excess(values)

    def excess(self, values: Floats) -> Floats | float:
        """What to take from members (ny, nx, members) whose factors, by chance, miss that mean."""
        if not self.lognormal:
            return 0.0
        factors = np.exp(values).reshape(-1, values.shape[2])
        return np.log(rows.moments(factors)[0]).reshape(*values.shape[:2], 1)

    def kick(self, layout: Layout, random: Random, window: int, members: int) -> Floats:
        """All of cₙ but memory · cₙ₋₁."""
        draws = centred(layout, random, window, members, self.step_length)
        return (1 - self.memory) * self.mean + self.step * draws


def centred(
    layout: Layout, random: Random, cycle: int, members: int, length: float | None
) -> Floats:
    """Fields of unit variance (ny, nx, members), less their mean over the members."""
    draws = noise(layout, random, cycle, members, length)
    draws -= rows.moments(draws)[0][:, None]
    return draws.reshape(*layout.decomposition.box.shape, members)
