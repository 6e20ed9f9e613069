"""Stop an inversion whose fluxes or concentrations have run away, and say why."""

import math

import numpy as np

from hpcda.analysis.inflation.settings import InflationSettings
from hpcda.arrays import Floats
from hpcda.errors import RunError, log
from hpcda.flux.problem import Problem
from hpcda.grids.slab import Layout, mean_and_spread
from hpcda.parallel.random import Random

#: Observations never widen a Gaussian prior. A spread of so many times the prior's earns a
#: warning, and then ends the run.
_WIDE, _TOO_WIDE = 2.0, 4.0
#: An estimate that lies so many prior errors from its inventory ends the run.
_TOO_FAR = 1000.0


class Runaway:
    """Checks the members for divergence after each analysis. Collective."""

    def __init__(self, problem: Problem, layout: Layout, inflation: InflationSettings) -> None:
        self._problem, self._world = problem, layout.decomposition.world
        self._warned: set[str] = set()
        #: The least mole fraction at the start. With 0, the values are enhancements of any sign.
        self._background = 0.0
        if problem.inventories:
            start = problem.model.transport.initial_state(layout, Random(0, "truth"))
            self._background = float(self._world.reduce(start.min(initial=np.inf), "min"))
        self._remedy = "Check the units and errors of the observations and the inventories."
        if inflation.multiplicative > 1 or inflation.relax_spread > 1:
            self._remedy = (
                "Inflation builds up wherever the observations do not hold a flux. Lower "
                "[inflation] or remove it: the noise between windows already keeps the spread."
            )

    def check(self, window: int, unknowns: Floats, free: Floats, concentration: Floats) -> None:
        """``unknowns`` are the estimates for a window, and ``free`` those of the prior."""
        problem, model = self._problem, self._problem.model
        (mean, spread), (_, sampled) = mean_and_spread(unknowns.copy()), mean_and_spread(free)
        for number, (source, prior) in enumerate(zip(model.sources, problem.priors, strict=False)):
            expected = np.fmax(sampled[:, :, number], prior.deviation(window))
            ratio = spread[:, :, number] / expected
            distance = np.abs(mean[:, :, number] - prior.mean) / expected
            if prior.lognormal:  # both of these in terms of the flux
                ratio = np.fmax(ratio, _exp((spread[:, :, number] ** 2 - expected**2) / 2))
                distance = (_exp(mean[:, :, number] - prior.mean) - 1) / expected
            ratio, distance = self._largest(ratio), self._largest(distance)
            what = f"the flux {source.name!r}"
            if ratio > _WIDE:
                text = f"the spread of {what} has grown to {ratio:.1f} times the prior's"
                self._report(window, "spread", text, stop=ratio > _TOO_WIDE)
            if distance > _TOO_FAR and problem.inventories:
                text = f"{what} lies {distance:.3g} prior errors from its inventory"
                self._report(window, "distance", text, stop=True)
        if self._background > 0 and (lowest := -self._largest(-concentration)) < 0:
            mean_lowest = -self._largest(-mean_and_spread(concentration)[0])
            text = f"a member's concentration has fallen to {lowest:.4g} {model.settings.units}"
            self._report(window, "concentration", text, stop=mean_lowest < -self._background)

    def _largest(self, values: Floats) -> float:
        return float(self._world.reduce(np.fmax.reduce(values, None, initial=-math.inf), "max"))

    def _report(self, window: int, kind: str, finding: str, stop: bool) -> None:
        if stop:
            raise RunError(
                f"the inversion ran away in window {window + 1}: {finding}. {self._remedy}"
            )
        if kind not in self._warned:
            self._warned.add(kind)
            log.warning(f"in window {window + 1}, {finding}. {self._remedy}")


def _exp(values: Floats) -> Floats:
    return np.exp(np.minimum(values, 700.0))
