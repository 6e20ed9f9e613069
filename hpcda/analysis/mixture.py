"""The Gaussian-mixture filter (Klimova, 2023), with weights for each subdomain."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from hpcda._kernels import dispatch, local
from hpcda.analysis import mixture_choice
from hpcda.analysis.filter_settings import PiSettings
from hpcda.analysis.filters import Pi
from hpcda.analysis.protocol import Outcome, Setup
from hpcda.analysis.seams import Blending, widest
from hpcda.arrays import Floats
from hpcda.grids.slab import Slab
from hpcda.observations.block import Network, Observed
from hpcda.parallel.random import Random
from hpcda.schema import setting


@dataclass(frozen=True, kw_only=True)
class MixtureSettings(PiSettings):
    """``[analysis]`` of ``mixture``."""

    gamma: float | Literal["auto"] = setting(
        "The width of the mixture's Gaussians. Each member is the centre of one, whose covariance "
        'is gamma² times the ensemble\'s. `"auto"` chooses gamma and `weight_blend` for each '
        "subdomain and cycle.",
        0.8,
        at_least=0.01,
        at_most=1,
    )
    weight_blend: float = setting(
        "How far the observations decide the weights of the mixture's Gaussians. At 0 the weights "
        "are equal, and at 1 they follow the likelihood alone.",
        0.3,
        at_least=0,
        at_most=1,
    )
    seam_width: int | None = setting(
        "The number of grid points on each side of a subdomain's border over which the mixture's "
        "resampling is blended, at most half a subdomain. Default: 0, or half a subdomain with "
        '`gamma = "auto"`.',
        None,
        at_least=0,
    )

    def idle(self) -> Iterator[tuple[str, str]]:
        if self.gamma == "auto" and self.weight_blend != MixtureSettings.weight_blend:
            yield "weight_blend", 'while gamma is "auto"'
        elif self.seam_width and not self.weight_blend:
            yield "seam_width", "while weight_blend is 0"


class Mixture(Pi):
    """``pi`` moves each Gaussian; the subdomain's own block then weighs and resamples them."""

    sections: ClassVar[Mapping[str, type]] = {**Pi.sections, "analysis": MixtureSettings}
    mixes = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._draws = Random(setup.seed, "resampling")
        self._isa = dispatch.chosen()
        self._subdomains = setup.layouts[0].decomposition.subdomains
        self._settings = settings = setup.settings(MixtureSettings)
        width = settings.seam_width
        if width is None:
            width = widest(setup.layouts[0]) if settings.gamma == "auto" else 0
        self._blending = Blending(setup.layouts, width)
        classes = [each.row_classes for each in setup.layouts if each.row_classes is not None]
        self._every_class = sum({1 << int(each) for rows in classes for each in rows})

    def update(
        self, slabs: Iterable[Slab], observed: Observed, cycle: int, factor: float, everywhere: bool
    ) -> Outcome:
        settings, network, members = self._settings, observed.network, self.setup.members
        gamma = 1.0 if settings.gamma == "auto" else settings.gamma
        rows, outcome = self.rows(observed, cycle, gamma * factor)
        bounds = np.append(np.searchsorted(network.subdomain, self._subdomains), len(network))
        weighing = self._weighing(rows, network)
        gammas, blend = None, np.full(len(self._subdomains), settings.weight_blend)
        if settings.gamma == "auto":
            world, Y = self.setup.world, local.split_rows(weighing, members)[0]
            gammas, blend = mixture_choice.choose(world, Y, bounds)
            chosen = {"gamma": gammas, "weight_blend": blend}
            outcome.by_subdomain |= chosen
            outcome.figures |= {f"mean_{name}": world.mean(each) for name, each in chosen.items()}
        weights = local.mixture_weights(weighing, bounds, members, gamma, blend, self._isa, gammas)
        parents = local.resample(weights, self._draws.uniform(cycle, self._subdomains))
        mixings = self._blending.mixings(gamma, weights, parents, gammas)
        outcome.counts = self.local.update(slabs, network, rows, factor, everywhere, mixings)
        outcome.by_subdomain["effective_sample_size"] = 1 / np.square(weights).sum(axis=1)
        return outcome

    def _weighing(self, rows: Floats, network: Network) -> Floats:
        """The rows that give the weights. Those act on every variable, so these must be free to."""
        limited = network.updates & self._every_class != self._every_class
        return np.where(limited[:, None], 0.0, rows) if limited.any() else rows
