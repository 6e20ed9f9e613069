"""The prior of the fluxes' unknowns, and its random walk from one window to the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcda._kernels import rows
from hpcda.arrays import Floats
from hpcda.grids.noise import noise
from hpcda.grids.slab import Layout, member_mean
from hpcda.parallel.random import Random


@dataclass(frozen=True)
class Prior:
    """c₀ = mean + error · ξ₀, and cₙ = mean + memory · (cₙ₋₁ − mean) + step · ξₙ.

    The fields ξ have unit variance, and correlate over ``length`` at first, then ``step_length``.
    With an infinite length they are the same in every cell.
    """

    mean: float
    error: float
    length: float | None
    memory: float
    step: float
    step_length: float | None
    #: Whether exp(c) is a factor whose mean is one.
    lognormal: bool = False

    def deviation(self, window: int) -> float:
        """The standard deviation of cₙ."""
        kept = self.memory ** (2 * np.arange(window + 1))
        return float(np.sqrt(self.error**2 * kept[-1] + self.step**2 * kept[:-1].sum()))

    def first(self, layout: Layout, random: Random, members: int) -> Floats:
        """Draw the members of the first window, (ny, nx, members)."""
        values = self.mean + self.error * self._draw(layout, random, 0, members, self.length)
        return values - self.excess(values)

    def excess(self, values: Floats) -> Floats | float:
        """What to subtract from log-normal members (ny, nx, members) to give them mean one."""
        if not self.lognormal:
            return 0.0
        return np.log(member_mean(np.exp(values)))

    def innovation(self, layout: Layout, random: Random, window: int, members: int) -> Floats:
        """Draw the terms of cₙ other than memory · cₙ₋₁."""
        draws = self._draw(layout, random, window, members, self.step_length)
        return (1 - self.memory) * self.mean + self.step * draws

    def _draw(
        self, layout: Layout, random: Random, window: int, members: int, length: float | None
    ) -> Floats:
        draws = centred(layout, random, window, members, length)
        if self.lognormal:  # the factor's mean depends on this variance, so it is made exact
            draws /= np.sqrt(rows.moments(draws.reshape(-1, members))[1]).reshape(
                *draws.shape[:2], 1
            )
        return draws


class Walk:
    """Draws the members' unknowns (ny, nx, categories, members), window after window."""

    def __init__(self, priors: Sequence[Prior], layout: Layout, seed: int, members: int) -> None:
        self.priors, self.layout, self.members = priors, layout, members
        self.randoms = [Random(seed, f"flux {number}") for number in range(len(priors))]

    def first(self) -> Floats:
        """The members of the first window."""
        pairs = zip(self.priors, self.randoms, strict=True)
        return np.stack([p.first(self.layout, random, self.members) for p, random in pairs], axis=2)

    def step(self, window: int, unknowns: Floats, free: Floats) -> None:
        """Move the estimated ``unknowns`` on to a window, in place.

        The ``free`` ensemble takes the same step. It never sees an observation, and so stands for
        the prior.
        """
        for number, (prior, random) in enumerate(zip(self.priors, self.randoms, strict=True)):
            innovation = prior.innovation(self.layout, random, window, self.members)
            for values in (unknowns, free):
                values[:, :, number] = prior.memory * values[:, :, number] + innovation
            excess = prior.excess(free[:, :, number])
            for values in (unknowns, free):
                values[:, :, number] -= excess


def centred(
    layout: Layout, random: Random, cycle: int, members: int, length: float | None
) -> Floats:
    """Fields of unit variance (ny, nx, members), less their mean over the members."""
    if length == math.inf:
        one = standardized(random.normal(cycle, np.zeros(1, np.int64), members))
        return np.tile(one, (*layout.decomposition.box.shape, 1))
    draws = noise(layout, random, cycle, members, length)
    draws -= rows.moments(draws)[0][:, None]
    return draws.reshape(*layout.decomposition.box.shape, members)


def standardized(draws: Floats) -> Floats:
    """Draws (n, members), moved and scaled so that each row has mean zero and variance one."""
    if draws.shape[1] == 1:
        return np.zeros_like(draws)
    mean, variance = rows.moments(draws)
    return (draws - mean[:, None]) / np.sqrt(variance)[:, None]
