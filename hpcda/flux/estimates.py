"""The record of each window's prior and posterior fluxes: their scores, maps and totals."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.flux.inventory import UNITS
from hpcda.flux.problem import Problem
from hpcda.flux.totals import Totals, of_members, reduction
from hpcda.grids.slab import Layout, mean_and_spread, member_mean
from hpcda.io.results.fluxes import MAPS, flux_file
from hpcda.io.results.folder import Results
from hpcda.models.sourced import summed

_STAGES = ("prior", "posterior")


@dataclass
class Estimates:
    """Keeps its record in an experiment's ``fields`` and ``notes``, so checkpoints hold it.

    Maps are kept as a mean and a spread. Totals are kept member by member, so that their sums have
    a spread too. Every method is collective.
    """

    problem: Problem
    layout: Layout
    fields: dict[tuple[str, int], Floats]
    notes: dict[str, Floats]
    true_flux: Callable[[int], Floats | None]
    #: False for a method whose members are all one state.
    has_spread: bool = True

    def facts(self) -> dict[str, Any]:
        """The inventories' totals, by which a user sees that the units are right."""
        if not (regions := self.problem.regions):
            return {}
        ones = np.ones((*self.layout.decomposition.box.shape, 1))
        fluxes = [each.flux(each.unknown(ones, 0), 0) for each in self.problem.inventories]
        totals = regions.totals(self.layout, np.stack(fluxes, 2), 0).sum(axis=(1, 2))
        prior = {name: f"{t:.4g}" for name, t in zip(regions.names, totals, strict=True)}
        return {"prior in the first window (Tg a year)": prior}

    def keep(self, stage: str, window: int, unknowns: Floats) -> None:
        """Record the fluxes that a window's ``unknowns`` (ny, nx, categories, members) give."""
        fluxes = self.problem.model.fluxes(unknowns, window)
        mean, spread = mean_and_spread(fluxes)
        if not self.has_spread:
            spread[:] = np.nan
        self.fields[f"{stage} {window}", 0] = np.concatenate([mean, spread], axis=3)
        if self.problem.regions:
            totals = self.problem.regions.totals(self.layout, fluxes, window)
            self.notes[f"{stage} {window}"] = totals

    def scores(self, window: int, stage: str = "posterior") -> dict[str, Floats]:
        """The RMS over the grid of the flux's spread and error, at each step of a window."""
        estimate, truth = self.fields[f"{stage} {window}", 0], self.true_flux(window)
        squares = {}
        if self.has_spread:
            squares["spread_flux"] = summed(np.square(estimate[..., 1:]))
        if truth is not None:
            squares["rmse_flux"] = np.square(summed(estimate[..., :1] - truth))
        world, cells = self.layout.decomposition.world, math.prod(self.layout.grid.shape)
        return {
            name: np.sqrt(world.sum(each.reshape(-1, each.shape[2])) / cells)
            * np.ones(self.problem.settings.window)
            for name, each in squares.items()
        }

    def final_scores(
        self, windows: int, discard: int, stage: str = "posterior"
    ) -> dict[str, float]:
        """The scores of each window's last estimate, as means over the steps after ``discard``."""
        scores = [self.scores(window, stage) for window in range(windows)]
        return {
            name: float(np.concatenate([each[name] for each in scores])[discard:].mean())
            for name in scores[0]
        }

    def write(self, results: Results, windows: int, discard: int) -> dict[str, Any]:
        """Write fluxes.nc and the totals. Returns further keys for the summary."""
        model, regions = self.problem.model, self.problem.regions
        names, firsts = [source.name for source in model.sources], np.arange(windows) * model.window
        units = UNITS if regions else "1"
        with flux_file(results.path("fluxes.nc"), self.layout, names, firsts, units) as file:
            for window in range(windows):
                file.write(window, self._maps(window))
            if not regions:
                return {}
            totals = Totals(self.problem, self._totals(windows))
            file.write_totals(totals.times, regions.names, totals.by_window())
        world, first = self.layout.decomposition.world, discard // model.window
        return {"totals": world.on_root(lambda: totals.write(results, first))}

    def _maps(self, window: int) -> dict[str, Floats]:
        prior, posterior = (self.fields[f"{stage} {window}", 0] for stage in _STAGES)
        maps = [prior[..., 0], prior[..., 1], posterior[..., 0], posterior[..., 1]]
        maps.append(reduction(prior[..., 1], posterior[..., 1]))
        if (truth := self.true_flux(window)) is not None:
            maps.append(member_mean(truth).reshape(maps[0].shape))
        return dict(zip(MAPS, maps, strict=False))

    def _totals(self, windows: int) -> dict[str, Floats]:
        regions, numbers = self.problem.regions, range(windows)
        assert regions
        members = {s: [self.notes[f"{s} {n}"] for n in numbers] for s in _STAGES}
        truths = ((self.true_flux(n), n) for n in numbers)
        if known := [regions.totals(self.layout, t, n) for t, n in truths if t is not None]:
            members["truth"] = known
        return {stage: of_members(np.stack(each)) for stage, each in members.items()}
