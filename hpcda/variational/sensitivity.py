"""The sensitivity of a forecast quantity F to each observation, by the adjoint.

With g the gradient of F by the control, ∂F/∂y = Wᵀ G (I + GᵀG)⁻¹ g.
"""

import math

import numpy as np

from hpcda.analysis.protocol import Outcome, Setup
from hpcda.grids.slab import Slab
from hpcda.models.linear import pull_back, trajectory
from hpcda.schema import SettingError
from hpcda.variational.cost import Cost
from hpcda.variational.minimise import conjugate_gradients
from hpcda.variational.settings import SensitivitySettings, SolverSettings


class Sensitivity:
    """F is the mean of the first row within a radius, ``lead`` steps after the analysis."""

    def __init__(self, setup: Setup) -> None:
        settings, layout = setup.settings(SensitivitySettings), setup.layouts[0]
        self._model, self._solver = setup.model, setup.settings(SolverSettings)
        self._lead, grid = settings.lead or 0, layout.grid
        if self._lead and not (self._model and self._model.offers("adjoint")):
            raise SettingError("sensitivity.lead", "needs a model with an adjoint. Remove it.")
        assert settings.centre is not None and settings.radius is not None
        if len(settings.centre) == 1 and grid.shape[0] > 1:
            raise SettingError("sensitivity.centre", "needs two numbers on this grid: [y, x].")
        y, x = (*grid.coordinates(np.array([0]))[0], *settings.centre)[-2:]
        centre = grid.metric.embed(np.array([y]), np.array([x]))
        near = grid.metric.distance(layout.positions, centre) <= settings.radius
        self._near = near.reshape(layout.decomposition.box.shape)

    def add(self, cost: Cost, step: int, outcome: Outcome) -> bool:
        """Add the fields for the analysis, at ``step``, where ``cost`` is linearised. Collective.

        Returns whether the solve converged.
        """
        inside = self._near & np.isfinite(cost.path[-1][0].values[:, :, 0, 0])
        count = int(cost.world.reduce(inside.sum(), "sum"))
        if not count:
            problem = "holds no grid point with a value. Raise it, or move sensitivity.centre."
            raise SettingError("sensitivity.radius", problem)
        gradients = [Slab(*pair) for pair in zip(cost.layouts, cost.zeros(), strict=True)]
        gradients[0].values[inside, 0] = 1 / count
        if self._lead and self._model:
            path = trajectory(self._model, cost.path[-1], step, self._lead)
            pull_back(self._model, path, gradients, step)
        right = cost.backward(np.zeros(len(cost.network)), [slab.values for slab in gradients])
        target = self._solver.tolerance * math.sqrt(cost.dot(right, right))
        control, _, left = conjugate_gradients(
            cost, lambda v: cost.backward(cost.forward(v)), right, target, self._solver.iterations
        )
        by_observation = cost.whitening.adjoint(cost.forward(control))
        for done, operators in enumerate(cost.operators):
            fields = cost.zeros()
            for operator in operators:
                operator.place(by_observation, fields)
            for slab in sorted({slab for operator in operators for slab in operator.slabs}):
                name = f"sensitivity_step_{done}" if cost.steps else "sensitivity"
                outcome.fields[name, slab] = fields[slab][..., 0]
        return left <= target
