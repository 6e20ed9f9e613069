"""Methods with a static covariance at one time: ``oi`` and ``3dvar``."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from hpcda.analysis import background
from hpcda.analysis.protocol import Outcome, Setup
from hpcda.analysis.requirements import require_operators
from hpcda.analysis.single import SingleState, means, shift
from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.errors import log
from hpcda.grids.slab import Slab
from hpcda.observations.block import Observed
from hpcda.variational.cost import Cost
from hpcda.variational.covariance import Root, static_root
from hpcda.variational.hessian import add_uncertainty
from hpcda.variational.minimise import Reporter, Solution, gauss_newton, in_observation_space
from hpcda.variational.sensitivity import Sensitivity
from hpcda.variational.settings import (
    SensitivitySettings,
    SolverSettings,
    ThreeDSettings,
    UncertaintySettings,
)


class ThreeDVar(SingleState):
    """Minimises ½|x − xᵇ|² in B⁻¹ plus ½|y − H(x)|² in R⁻¹."""

    name: ClassVar[str] = "3dvar"
    sections: ClassVar[Mapping[str, type]] = {
        "analysis": ThreeDSettings,
        "background": background.BackgroundSettings,
        "uncertainty": UncertaintySettings,
        "sensitivity": SensitivitySettings,
    }

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.world = setup.world
        background.check(setup)
        self._report = Reporter(self.world.is_root)
        self._root: Root | None = None
        self._sensitivity = (
            Sensitivity(setup) if setup.settings(SensitivitySettings).centre else None
        )
        self._end, self._warned = 0, False

    def forecast(self, slabs: Sequence[Slab], window: Window) -> Floats:
        self._end = window.first + window.steps
        return super().forecast(slabs, window)

    def analyse(self, slabs: Sequence[Slab], observed: Observed, cycle: int) -> Outcome:
        require_operators(self.world, observed, self.name)
        cost = Cost(means(slabs), self.covariance(slabs, cycle), observed)
        solution = self.minimise(cost)
        for slab, increment in zip(slabs, cost.root(solution.control), strict=True):
            shift(slab, increment)
        return self.outcome(cost, solution, cycle)

    def covariance(self, slabs: Sequence[Slab], cycle: int) -> Root:
        self._root = self._root or static_root(self.setup, slabs)
        return self._root

    def minimise(self, cost: Cost) -> Solution:
        settings = self.setup.settings(ThreeDSettings)
        return gauss_newton(cost, settings, settings.outer_loops)

    def outcome(self, cost: Cost, solution: Solution, cycle: int) -> Outcome:
        """The minimiser's figures, and the diagnostics that were asked for."""
        outcome, uncertainty = Outcome(), self.setup.settings(UncertaintySettings)
        loose = uncertainty.iterations and add_uncertainty(
            cost, uncertainty, self.setup.seed, outcome
        )
        if loose and not self._warned:
            self._warned = True
            log.warning(
                "the analysis variance is only an upper bound: %d Lanczos steps leave out some "
                "of what the observations tell. Raise uncertainty.iterations to tighten it.",
                uncertainty.iterations,
            )
        if self._sensitivity and not self._sensitivity.add(cost, self._end, outcome):
            remedy = "It was the sensitivity that stopped short. Raise analysis.iterations"
            solution = solution._replace(remedy=solution.remedy or remedy)
        for (_, slab), field in outcome.fields.items():
            field[np.isnan(cost.path[0][slab].values[..., 0])] = np.nan
        return self._report(solution, outcome, cycle if self.setup.model else None)


class OptimalInterpolation(ThreeDVar):
    """xᵇ + B Hᵀ(H B Hᵀ + R)⁻¹(y − H(xᵇ)), with all observations in one solve."""

    name = "oi"
    sections: ClassVar[Mapping[str, type]] = {**ThreeDVar.sections, "analysis": SolverSettings}

    def minimise(self, cost: Cost) -> Solution:
        solution = in_observation_space(cost, self.setup.settings(SolverSettings))
        if self._sensitivity:  # its forecast starts from the analysis
            cost.path = [cost.states(solution.control)]
        return solution
