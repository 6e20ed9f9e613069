"""Small random analysis problems, the same on any number of ranks."""

from dataclasses import dataclass, field

import numpy as np

from hpcda import schema
from hpcda.config.method import METHODS, Choice, sections_of
from hpcda.grids.rectilinear import Axis, RectilinearGrid, periodic_cells
from hpcda.grids.slab import Layout, Slab
from hpcda.observations.block import Network, Observed, arrange
from hpcda.observations.covariance import Block, BlockErrors
from hpcda.observations.sampler import ObservationOperator, Sampler
from hpcda.parallel.decomposition import Decomposition

SEED = 7


@dataclass
class Problem:
    method: str = "letkf"
    shape: tuple = (9, 10)
    members: int = 12
    rows: int = 1
    count: int = 40
    error: float = 0.5
    size: int = 4
    smooth: float = 0
    spherical: bool = False
    taper: dict = field(default_factory=lambda: {"radius": 5.0})
    levels: str | None = None  # "rows" or "values"
    disjoint: bool = False
    error_scale: float = 0.0
    masked: bool = False
    inflation: float = 1.0
    where: str = "everywhere"

    def build(self, world):
        rng, (ny, nx) = np.random.default_rng(SEED), self.shape
        grid = periodic_cells(ny, nx)
        if self.spherical:
            lat, lon = Axis(np.linspace(-90, 90, ny)), Axis(np.arange(nx) * 360 / nx, 360.0)
            grid = RectilinearGrid(lat, lon, spherical=True)
        tables = {
            "localization": self.taper,
            "inflation": {"multiplicative": self.inflation, "where": self.where},
            "subdomains": {"size": self.size},
        }
        if self.disjoint:
            tables["subdomains"]["observations"] = "disjoint"
        sections = {
            name: schema.parse(kind, tables.get(name, {}), name)
            for name, kind in sections_of(self.method).items()
        }
        self.localization = sections["localization"]
        self.choice = Choice(self.method, METHODS[self.method], SEED, sections)
        decomposition = Decomposition(world, self.choice.subdomains.tile(self.shape))
        levels = None
        if self.levels:
            levels = np.array([[np.nan, *(np.arange(self.rows - 1) // 2)]])
        if self.levels == "values":
            levels = (levels + rng.uniform(0, 1, (ny * nx, 1)))[decomposition.columns]
        self.layout = Layout(grid, decomposition, levels)
        whole = self._field(rng)
        self.prior = whole[decomposition.box.slices].copy()
        self.observed = self._observe(rng, whole)
        if self.masked:
            whole[rng.uniform(size=whole.shape[:3]) < 0.2] = np.nan
            whole[1, 1, 0, 3] = np.nan
            self.prior = whole[decomposition.box.slices].copy()
        return self

    def solve(self):
        slab = Slab(self.layout, self.prior.copy())
        method = self.choice.build(self.members, [self.layout])
        return slab.values, method.analyse([slab], self.observed, 3)

    def _field(self, rng):
        white = rng.standard_normal((*self.shape, self.rows, self.members))
        if self.smooth:
            ky, kx = np.meshgrid(*map(np.fft.fftfreq, self.shape), indexing="ij")
            damping = np.exp(-((np.pi * self.smooth) ** 2) * (ky**2 + kx**2))[..., None, None]
            white = np.fft.ifft2(np.fft.fft2(white, axes=(0, 1)) * damping, axes=(0, 1)).real
        return 5 + white / white.std(axis=-1, ddof=1).mean()

    def _observe(self, rng, whole):
        grid, decomposition = self.layout.grid, self.layout.decomposition
        last = grid.coordinates(np.array([whole.shape[0] * whole.shape[1] - 1]))
        first = grid.coordinates(np.array([0]))
        y, x = (rng.uniform(a[0], b[0], self.count) for a, b in zip(first, last, strict=True))
        found, row = grid.locate(y, x), rng.integers(self.rows, size=self.count)
        error = self.error * rng.uniform(0.8, 1.25, self.count)
        entries = found.columns * self.rows + row[:, None]
        truth = 5 + (whole - 5) @ rng.standard_normal(self.members) / np.sqrt(self.members)
        value = (truth.ravel()[entries] * found.weights).sum(axis=1)
        value += error * rng.standard_normal(self.count)
        group = rng.integers(3, size=self.count)
        level = np.where(row > 0, (row - 1) // 2 + 0.3, np.nan)
        mine = np.flatnonzero(decomposition.holds(found.nearest))
        subdomain = decomposition.tiling.subdomain(found.nearest)
        order, key = arrange(subdomain[mine], found.nearest[mine], mine)
        mine = mine[order]
        network = Network(
            subdomain[mine],
            key,
            grid.metric.embed(y[mine], x[mine]),
            level[mine],
            error[mine],
        )
        errors = self._correlate(network, group[mine]) if self.error_scale else None
        sampler = Sampler(decomposition, self.rows, entries[mine], found.weights[mine])
        operator = ObservationOperator([sampler], np.arange(len(mine)))
        return Observed(network, value[mine], sampler(self.prior), [operator], errors)

    def _correlate(self, network, group):
        """Set `r`, in which group 0 is independent and the others have scales of their own."""
        distance = self.layout.grid.metric.distance(network.position[:, None], network.position)
        label = np.where(group > 0, 3 * network.subdomain + group, -1 - np.arange(len(group)))
        scale = self.error_scale * np.maximum(group, 1)[:, None]
        self.r = r = np.exp(-distance / scale) * (label[:, None] == label)
        r *= np.outer(network.error, network.error)
        blocks = [np.flatnonzero(label == each) for each in np.unique(label[label >= 0])]
        blocks = [Block(rows, r[np.ix_(rows, rows)].copy) for rows in blocks]
        return BlockErrors(self.layout.decomposition.world, network.error, blocks)
