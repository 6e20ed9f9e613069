"""4DEnVar: the members' own predictions stand in for the tangent-linear model and its adjoint."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from hpcda._kernels import rows
from hpcda.arrays import Floats
from hpcda.grids.lattice import Points
from hpcda.grids.slab import Layout, Slab, member_mean
from hpcda.observations.block import Network, Observed
from hpcda.variational.centred import Centred
from hpcda.variational.cost import Quadratic
from hpcda.variational.covariance import Fields, Root, lattice_of
from hpcda.variational.localized import Localized, Sample
from hpcda.variational.minimise import Solution, in_observation_space
from hpcda.variational.settings import EnVarSettings
from hpcda.variational.whitening import Whitening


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
        modes = self.modes.at(network.level[:, None])
        predicted = Sample(len(layouts), observed.predicted[:, None], modes)
        cost = _EnsembleCost(layouts[0], Localized(self._lattice, [predicted], factor), observed)
        solution = in_observation_space(cost, self.setup.settings(EnVarSettings))
        increments = Localized.of(slabs, factor, self._lattice, self.modes)(solution.control)
        means = [member_mean(slab.values) + x for slab, x in zip(slabs, increments, strict=True)]
        return means, solution


class _EnsembleCost(Quadratic):
    """G α = W Σₘ predicted anomalyₘ ∘ √C αₘ, with C taken at the observations' places."""

    def __init__(self, layout: Layout, root: Root, observed: Observed) -> None:
        self.world, self.size, self._root = layout.decomposition.world, root.size, root
        self._whitening = Whitening(observed)
        self._innovation = self._whitening(observed.value - rows.moments(observed.predicted)[0])

    def misfit(self, control: Floats) -> Floats:
        return self._innovation - self.forward(control)

    def forward(self, control: Floats) -> Floats:
        return self._whitening(self._root(control)[0].ravel())

    def backward(self, weights: Floats) -> Floats:
        return self._root.adjoint([self._whitening.adjoint(weights)])

    def gram(self, weights: Floats) -> Floats:
        return self._whitening(self._root.covariance([self._whitening.adjoint(weights)])[0].ravel())
