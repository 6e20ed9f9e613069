"""Local analyses of any shape, in memory: a patch of columns in a wide field of observations."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcda._kernels import local
from hpcda.analysis.local.update import LocalAnalysis, Transform
from hpcda.analysis.localization import LocalizationSettings
from hpcda.arrays import Floats
from hpcda.grids.metric import EARTH_RADIUS_KM
from hpcda.grids.rectilinear import Axis, RectilinearGrid
from hpcda.grids.slab import Layout, Slab
from hpcda.observations.block import Network
from hpcda.parallel.decomposition import Decomposition, Tiling
from hpcda.parallel.world import World

_RADIUS = 16.0  # of the Gaspari-Cohn taper, in cells; on the sphere a cell is a degree
_WAVES = 300  # that make a smooth field
_GAMMA = 0.8


@dataclass(frozen=True)
class Shape:
    """What decides the cost of one local analysis. The members have a spread of one."""

    members: int
    in_reach: int  #: observations, on average
    values: int  #: of one site
    error: float
    #: L in cells, if the fields correlate as exp(−r² / 2L²); 0 for white noise.
    correlation: float = 0.0
    spherical: bool = False


class Patch:
    """``side`` by ``side`` sites of a shape, on one rank, with their observations."""

    def __init__(self, world: World, shape: Shape, side: int, seed: int = 0) -> None:
        self.shape, rng = shape, np.random.default_rng(seed)
        axis = Axis(np.arange(float(side)))
        grid = RectilinearGrid(axis, axis, shape.spherical)
        self.layout = Layout(grid, Decomposition(world, Tiling(grid.shape, grid.shape)))
        cell = math.radians(EARTH_RADIUS_KM) if shape.spherical else 1.0
        self.localization = LocalizationSettings(radius=_RADIUS * cell)

        count = round(shape.in_reach * (side + 2 * _RADIUS) ** 2 / (math.pi * _RADIUS**2))
        places = rng.uniform(-_RADIUS, side + _RADIUS, (count, 2))
        places = places[np.lexsort((places[:, 1], places[:, 0] // 4))]
        columns = np.column_stack(grid.coordinates(np.arange(side**2)))
        # The last member is the truth.
        field = self._field(rng, np.concatenate([columns, places]))
        first, self._predicted = field[: side**2, None, :-1], field[side**2 :, :-1].copy()
        self._value = field[side**2 :, -1] + shape.error * rng.standard_normal(count)
        own = rng.standard_normal((side**2, shape.values, shape.members))
        likeness = 0.9 ** np.arange(shape.values)[:, None]
        self.prior = likeness * first + np.sqrt(1 - likeness**2) * own
        self._noise = rng.standard_normal(self._predicted.shape)
        self._noise -= self._noise.mean(axis=1, keepdims=True)
        zeros = np.zeros(count, np.int64)
        self.network = Network(
            subdomain=zeros,
            key=np.arange(count),
            position=grid.metric.embed(*places.T),
            level=np.full(count, np.nan),
            error=np.full(count, float(shape.error)),
        )

    def _field(self, rng: np.random.Generator, places: Floats) -> Floats:
        count = self.shape.members + 1
        if not self.shape.correlation:
            return rng.standard_normal((len(places), count))
        phases = places @ rng.standard_normal((2, _WAVES)) / self.shape.correlation
        waves = np.hstack([np.cos(phases), np.sin(phases)])
        return waves @ rng.standard_normal((2 * _WAVES, count)) / math.sqrt(_WAVES)

    def slab(self) -> Slab:
        """A fresh copy of the prior."""
        side = self.layout.grid.shape[0]
        return Slab(self.layout, self.prior.reshape(side, side, *self.prior.shape[1:]).copy())

    def rows(self, method: str) -> Floats:
        """The observations as the kernel takes them."""
        noise = None if method == "letkf" else self._noise
        factor = _GAMMA if method == "mixture" else 1.0
        return local.observation_rows(
            self._predicted, self._value, self.network.error, noise, factor
        )

    def analysis(
        self, method: str, exact_gain: bool = False
    ) -> tuple[LocalAnalysis, Callable[[Slab], object]]:
        """A method's analysis, and a function that applies it. The mixture has equal weights."""
        members, mixes = self.shape.members, method == "mixture"
        transforms: dict[str, Transform] = {"letkf": "letkf", "enkf": "enkf"}
        analysis = LocalAnalysis(
            transforms.get(method, "pi"),
            members,
            [self.layout],
            self.localization,
            disjoint=False,
            mixes=mixes,
            exact_gain=exact_gain,
        )
        home = self.layout.subdomain[:, None]
        weights, parents = np.full((1, members), 1 / members), np.arange(members)[None]
        mixing = local.Mixing(_GAMMA, weights, parents, home, np.ones(home.shape))
        mixings = (lambda _: mixing) if mixes else None
        rows = self.rows(method)
        analysis.neighbourhood(self.network)
        return analysis, lambda slab: analysis.update([slab], self.network, rows, mixings=mixings)
