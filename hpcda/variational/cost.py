"""J(v) = ½|v|² + ½|W(y − H(x))|², with x₀ = background + U v₀ and xₖ = M(xₖ₋₁) + √Q vₖ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcda._kernels import rows
from hpcda.arrays import Floats
from hpcda.grids.slab import Slab, copies, values_of
from hpcda.models.protocol import Model
from hpcda.observations.block import Observed
from hpcda.observations.operators.linear import LinearOperator
from hpcda.parallel.world import World
from hpcda.variational.covariance import Fields, Root, parts
from hpcda.variational.whitening import Whitening


class Quadratic:
    """What a minimiser needs. G is the derivative of W H(x) by v. Every method is collective."""

    world: World
    #: The length of this rank's share of v.
    size: int

    def misfit(self, control: Floats) -> Floats:
        """W(y − H(x)), (p,). G is taken at this point from now on."""
        raise NotImplementedError

    def forward(self, control: Floats) -> Floats:
        """G v."""
        raise NotImplementedError

    def backward(self, weights: Floats) -> Floats:
        """Gᵀ w."""
        raise NotImplementedError

    def gram(self, weights: Floats) -> Floats:
        """G Gᵀ w."""
        return self.forward(self.backward(weights))

    def prefers_gram(self) -> bool:
        """Whether :meth:`gram` costs much less than Gᵀ and G in turn."""
        return False

    def dot(self, a: Floats, b: Floats) -> float:
        return float(self.world.sum((a * b)[:, None])[0])


class Dynamics(NamedTuple):
    """The model over a window, with √Q if it is a weak constraint."""

    model: Model
    first: int
    steps: int
    forcing: Root | None = None


class Cost(Quadratic):
    """``background`` holds one member, at the window's start.

    Without ``dynamics`` it stands at the window's end, and the increment is taken as constant in
    time while each innovation keeps its own time.
    """

    def __init__(
        self,
        background: Sequence[Slab],
        root: Root,
        observed: Observed,
        dynamics: Dynamics | None = None,
    ) -> None:
        self.layouts = [slab.layout for slab in background]
        self.world, self.network = self.layouts[0].decomposition.world, observed.network
        self.root, self.dynamics, self._background = root, dynamics, background
        self.whitening = Whitening(observed)
        self.steps = dynamics.steps if dynamics else 0
        self.forcing = dynamics.forcing if dynamics else None
        #: The control's share for the start, then for each step's forcing.
        self.parts = parts([root.size, *([self.forcing.size] * self.steps if self.forcing else [])])
        self.size = self.parts[-1].stop
        #: The operators that are due after each number of steps.
        self.operators: list[list[LinearOperator]] = [[] for _ in range(self.steps + 1)]
        for operator in observed.operators:
            self.operators[operator.step if dynamics else 0].append(
                LinearOperator(operator, self.network)
            )
        #: The states of the last :meth:`misfit`, after each number of steps.
        self.path: list[list[Slab]] = []
        self._value = observed.value
        if not dynamics:
            at_end = np.empty(len(self.network))
            for linear in self.operators[0]:
                linear.predict(values_of(background), at_end)
            self._value = self._value - (rows.moments(observed.predicted)[0] - at_end)

    def misfit(self, control: Floats) -> Floats:
        predicted, states = np.empty(len(self.network)), self.states(control)
        self.path = []
        for step, operators in enumerate(self.operators):
            if step and self.dynamics:
                states = copies(states)
                self.dynamics.model.advance(states, self.dynamics.first + step - 1, 1)
                self._force(states, control, step)
            self.path.append(states)
            for operator in operators:
                operator.predict(values_of(states), predicted)
        return self.whitening(self._value - predicted)

    def forward(self, control: Floats) -> Floats:
        predicted = np.empty(len(self.network))
        changes = self._slabs(self.root(control[self.parts[0]]))
        for step, operators in enumerate(self.operators):
            if step and self.dynamics:
                model, first = self.dynamics[:2]
                model.tangent(self.path[step - 1], changes, first + step - 1)
                self._force(changes, control, step)
            for operator in operators:
                operator.tangent(values_of(changes), predicted)
        return self.whitening(predicted)

    def backward(self, weights: Floats, at_end: Fields | None = None) -> Floats:
        """Gᵀ w, plus the gradient by v of a quantity with gradient ``at_end`` at the end."""
        weights, control = self.whitening.adjoint(weights), np.empty(self.size)
        gradients = self._slabs(at_end or self.zeros())
        for step in range(self.steps, -1, -1):
            for operator in self.operators[step]:
                operator.adjoint(weights, values_of(gradients))
            if step and self.dynamics:
                if self.forcing:
                    control[self.parts[step]] = self.forcing.adjoint(values_of(gradients))
                model, first = self.dynamics[:2]
                model.adjoint(self.path[step - 1], gradients, first + step - 1)
        control[self.parts[0]] = self.root.adjoint(values_of(gradients))
        return control

    def prefers_gram(self) -> bool:
        return self.dynamics is None and self.root.is_sparse()

    def gram(self, weights: Floats) -> Floats:
        if not self.prefers_gram():
            return super().gram(weights)
        weights, gradients = self.whitening.adjoint(weights), self.zeros()
        for operator in self.operators[0]:
            operator.adjoint(weights, gradients)
        changes, predicted = self.root.covariance(gradients), np.empty(len(self.network))
        for operator in self.operators[0]:
            operator.tangent(changes, predicted)
        return self.whitening(predicted)

    def states(self, control: Floats) -> list[Slab]:
        """x₀."""
        is_zero = self.prefers_gram() and not self.world.reduce(int(control.any()), "max")
        states = self._slabs(self.zeros() if is_zero else self.root(control[self.parts[0]]))
        _add(states, values_of(self._background))
        return states

    def zeros(self) -> Fields:
        return [np.zeros(slab.values.shape) for slab in self._background]

    def _force(self, slabs: Sequence[Slab], control: Floats, step: int) -> None:
        if self.forcing:
            _add(slabs, self.forcing(control[self.parts[step]]))

    def _slabs(self, fields: Fields) -> list[Slab]:
        return [Slab(layout, field) for layout, field in zip(self.layouts, fields, strict=True)]


def _add(slabs: Sequence[Slab], fields: Fields) -> None:
    for slab, field in zip(slabs, fields, strict=True):
        slab.values += field
