"""4DEnVar: the members' own predictions stand in for the tangent-linear model and its adjoint."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from hpcda._kernels import rows
from hpcda.analysis.single import mean_of
from hpcda.arrays import Floats
from hpcda.grids.lattice import Lattice, Points
from hpcda.grids.slab import Layout, Slab
from hpcda.observations.block import Network, Observed
from hpcda.variational.centred import Centred
from hpcda.variational.cost import Quadratic
from hpcda.variational.covariance import Fields, Localized, lattice_of, scaled_anomalies
from hpcda.variational.minimise import Solution, gauss_newton
from hpcda.variational.observing import Whitening
from hpcda.variational.settings import EnVarSettings


class FourDEnVar(Centred):
    """The increment at any time is Σₘ anomalyₘ ∘ √C αₘ, with one α for the whole window."""

    name = "4denvar"
    sections: ClassVar[Mapping[str, type]] = {"analysis": EnVarSettings, **Centred.sections}
    _network: Network | None = None

    def fit(
        self, slabs: Sequence[Slab], observed: Observed, factor: float
    ) -> tuple[Fields, Solution]:
        layouts, network = self.setup.layouts, observed.network
        if network is not self._network:
            places = Points(network.position, network.subdomain)
            self._network, self._lattice = network, lattice_of(layouts, self.scale, places)
        cost = _EnsembleCost(layouts, self._lattice, observed, factor)
        # The cost is quadratic: further loops only mend rounding, and the iterations bound them.
        solution = gauss_newton(cost, self.settings, self.settings.iterations)
        increments = Localized(self._lattice, slabs, factor)(solution.control)
        return [mean_of(slab) + x for slab, x in zip(slabs, increments, strict=True)], solution


class _EnsembleCost(Quadratic):
    """G α = W Σₘ predicted anomalyₘ ∘ √C αₘ, with C taken at the observations' places."""

    def __init__(
        self, layouts: Sequence[Layout], lattice: Lattice, observed: Observed, factor: float
    ) -> None:
        self.world, self._members = layouts[0].decomposition.world, observed.predicted.shape[1]
        self._lattice, self._places = lattice, (len(layouts),)
        self.size = lattice.size * self._members
        self._anomalies = scaled_anomalies(observed.predicted, factor)
        self._whitening = Whitening(observed.network, layouts[0])
        self._innovation = self._whitening(observed.value - rows.moments(observed.predicted)[0])

    def misfit(self, control: Floats) -> Floats:
        return self._innovation - self.forward(control)

    def forward(self, control: Floats) -> Floats:
        (weights,) = self._lattice(control.reshape(-1, self._members), self._places)
        return self._whitening((weights * self._anomalies).sum(axis=1))

    def backward(self, weights: Floats) -> Floats:
        spread = self._whitening.adjoint(weights)[:, None] * self._anomalies
        return self._lattice.adjoint([spread], self._places).ravel()
