"""What all inversions share: the flux's walk between windows, and the record of estimates."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcda._kernels import rows
from hpcda.analysis.smoother import FluxSmoother
from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.assimilate import Result
from hpcda.config.document import Config
from hpcda.experiment.protocol import Experiment
from hpcda.flux.prior import Prior
from hpcda.flux.settings import WindowSettings
from hpcda.grids.slab import Layout, Slab, mean_and_spread
from hpcda.io.results.fluxes import MAPS, FluxFile, flux_file
from hpcda.io.results.folder import Results
from hpcda.models.sourced import Sourced, summed
from hpcda.parallel import memory
from hpcda.parallel.random import Random


class Inversion(Experiment):
    """The slab's first row is the concentration, and its others are the fluxes' unknowns.

    ``fields`` holds a free ensemble of the unknowns, which takes the same walk but sees no
    observation and so stands for the prior; and for each window, the moments of both.
    """

    model: Sourced
    layout: Layout
    flux: WindowSettings
    priors: Sequence[Prior]
    #: Of fluxes, in the results.
    units = "1"

    def require_room(self, config: Config, windows: int) -> None:
        """Refuse a run whose unknowns and estimates cannot fit in memory. Collective."""
        cells, available = math.prod(self.model.grid.shape), memory.capacity(self.world)
        memory.require_room(config.path, cells, self._depth(windows), available)

    def facts(self) -> dict[str, Any]:
        """For ``hpcda check``. Collective."""
        cells = self.layout.decomposition.box.size
        return memory.estimate(self.world, cells, self._depth(self.cycles))

    def first_unknowns(self) -> Floats:
        """The members of the first window, (ny, nx, categories, members)."""
        each = [
            prior.first(self.layout, self.random(number), self.members)
            for number, prior in enumerate(self.priors)
        ]
        return np.stack(each, axis=2)

    def random(self, category: int) -> Random:
        return Random(self.seed, f"flux {category}")

    def open_window(self, cycle: int) -> None:
        """Start a window's unknowns from the last estimate."""
        unknowns = self.slabs[0].values[:, :, 1:]
        if cycle == 0:
            self.fields["free", 0] = unknowns.copy()
            return
        for number, prior in enumerate(self.priors):
            kick = prior.kick(self.layout, self.random(number), cycle, self.members)
            for values in (unknowns, self.fields["free", 0]):
                values[:, :, number] = prior.memory * values[:, :, number] + kick
            excess = prior.excess(self.fields["free", 0][:, :, number])
            for values in (unknowns, self.fields["free", 0]):
                values[:, :, number] -= excess

    def true_flux(self, window: int) -> Floats | None:
        """(ny, nx, categories, steps of the window), or with one step if it is constant."""
        return None

    def scored(self, slabs: Sequence[Slab]) -> Sequence[Slab]:
        return [Slab(slabs[0].layout, slabs[0].values[:, :, :1].copy())]

    def analysed(self, window: Window, result: Result) -> dict[str, float]:
        cycle = window.cycle
        latest = {cycle: self.slabs[0].values[:, :, 1:]}
        if isinstance(self.method, FluxSmoother):
            latest = self.method.fluxes(cycle)
        self.keep("prior", cycle, self.model.fluxes(self.fields["free", 0], cycle))
        for number, unknowns in latest.items():
            self.keep("posterior", number, self.model.fluxes(unknowns, number))
        return {name: float(each.mean()) for name, each in self._scores(cycle).items()}

    def keep(self, stage: str, window: int, fluxes: Floats) -> None:
        """Record the mean and spread of ``fluxes`` (ny, nx, categories, members). Collective."""
        mean, spread = mean_and_spread(fluxes)
        if not self.choice.cls.is_filter:  # its members are one state, whose error is unknown
            spread[:] = np.nan
        self.fields[f"{stage} {window}", 0] = np.concatenate([mean, spread], axis=3)

    def write_fluxes(self, results: Results) -> dict[str, Any]:
        """Write fluxes.nc. Returns further keys for the summary."""
        names = [source.name for source in self.model.sources]
        firsts = np.arange(self.cycles) * self.flux.window
        with flux_file(results.path("fluxes.nc"), self.layout, names, firsts, self.units) as file:
            for window in range(self.cycles):
                file.write(window, self._maps(window))
            self.write_more(file)
        return {}

    def final_scores(self) -> dict[str, float]:
        """Those of each window's last estimate, as means over the scored steps."""
        scores = [self._scores(window) for window in range(self.cycles)]
        return {
            name: float(np.concatenate([each[name] for each in scores])[self.discard :].mean())
            for name in scores[0]
        }

    def write_more(self, file: FluxFile) -> None:
        """Add to fluxes.nc. Collective."""

    def _depth(self, windows: int) -> int:
        """The numbers held for each cell, with working copies."""
        categories = len(self.priors)
        return self.members * (5 + (2 * self.flux.lag + 3) * categories) + 4 * categories * windows

    def _maps(self, window: int) -> dict[str, Floats]:
        prior, posterior = (self.fields[f"{stage} {window}", 0] for stage in ("prior", "posterior"))
        maps = [prior[..., 0], prior[..., 1], posterior[..., 0], posterior[..., 1]]
        maps.append(reduction(prior[..., 1], posterior[..., 1]))
        if (truth := self.true_flux(window)) is not None:
            maps.append(rows.moments(truth.reshape(-1, truth.shape[3]))[0].reshape(maps[0].shape))
        return dict(zip(MAPS, maps, strict=False))

    def _scores(self, window: int) -> dict[str, Floats]:
        """The RMS over the grid of the flux's spread and error, at each step of a window."""
        estimate, truth = self.fields[f"posterior {window}", 0], self.true_flux(window)
        squares = {}
        if self.choice.cls.is_filter:
            squares["spread_flux"] = summed(np.square(estimate[..., 1:]))
        if truth is not None:
            squares["rmse_flux"] = np.square(summed(estimate[..., :1] - truth))
        cells = math.prod(self.layout.grid.shape)
        return {
            name: np.sqrt(self.world.sum(each.reshape(-1, each.shape[2])) / cells)
            * np.ones(self.flux.window)
            for name, each in squares.items()
        }


def reduction(prior: Floats, posterior: Floats) -> Floats:
    """1 − posterior / prior spread; NaN where the prior has none."""
    return 1 - posterior / np.where(prior > 0, prior, np.nan)
