"""Inversions in physical units: inventories as the prior, and totals by region."""

from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.flux.inventory import UNITS, Inventory
from hpcda.flux.inversion import Inversion, reduction
from hpcda.flux.regions import Regions
from hpcda.flux.settings import ALL, InversionSettings
from hpcda.io.results.fluxes import FluxFile, write_totals
from hpcda.io.results.folder import Results
from hpcda.models.atmosphere import Atmosphere
from hpcda.models.protocol import Model
from hpcda.models.sourced import Sourced


class SphereInversion(Inversion):
    """``notes`` holds each window's totals member by member, so that sums have a spread too."""

    flux: InversionSettings
    units = UNITS

    def take_inventories(self, air: Model, windows: int) -> None:
        """Give the model its sources, and check that their files serve the whole run."""
        assert isinstance(air, Atmosphere)  # as all models on the sphere are
        flux, self.air = self.flux, air
        self.inventories = [Inventory(each, air, flux.window, flux.lag) for each in flux.inventory]
        self.model = Sourced(air, self.inventories, flux.window, air.gain)
        self.priors = [inventory.prior for inventory in self.inventories]
        self.regions = Regions(flux, air.cells)
        self.inputs += [m.file for m in (*flux.inventory, flux.region_map) if m]
        for inventory in self.inventories:
            inventory.require(max(windows, 1))

    def facts(self) -> dict[str, Any]:
        """With the inventories' totals, by which a user sees that the units are right."""
        ones = np.ones((*self.layout.decomposition.box.shape, 1))
        fluxes = np.stack([each.flux(each.unknown(ones, 0), 0) for each in self.inventories], 2)
        totals = self.regions.totals(self.layout, fluxes).sum(axis=(1, 2))
        prior = {name: f"{t:.4g}" for name, t in zip(self.regions.names, totals, strict=True)}
        return {**super().facts(), "prior in the first window (Tg a year)": prior}

    def keep(self, stage: str, window: int, fluxes: Floats) -> None:
        super().keep(stage, window, fluxes)
        self.notes[f"{stage} {window}"] = self.regions.totals(self.layout, fluxes)

    def write_more(self, file: FluxFile) -> None:
        times = [self.air.time((n + 0.5) * self.flux.window) for n in range(self.cycles)]
        totals = {stage: each.sum(axis=2) for stage, each in self._totals().items()}
        file.write_totals(times, self.regions.names, _figures(totals))

    def write_fluxes(self, results: Results) -> dict[str, Any]:
        super().write_fluxes(results)
        first = self.discard // self.flux.window
        means = {stage: each[first:].mean(axis=0) for stage, each in self._totals().items()}
        with_sum = {s: np.hstack([m.sum(axis=1, keepdims=True), m]) for s, m in means.items()}
        figures, regions = _figures(with_sum), self.regions.names
        figures["uncertainty_reduction"] = reduction(
            figures["prior_spread"], figures["posterior_spread"]
        )
        categories, path = [ALL, *(i.name for i in self.inventories)], results.path("totals.csv")
        self.world.on_root(lambda: write_totals(path, regions, categories, figures))
        totals = {
            region: {name: float(each[number, 0]) for name, each in figures.items()}
            for number, region in enumerate(regions)
        }
        return {"totals": totals}

    def _totals(self) -> dict[str, Floats]:
        """(windows, regions, categories, members) by stage; the truth has one member."""
        windows = range(self.cycles)
        totals = {
            stage: np.stack([self.notes[f"{stage} {n}"] for n in windows])
            for stage in ("prior", "posterior")
        }
        truths = (self.true_flux(n) for n in windows)
        if known := [self.regions.totals(self.layout, t) for t in truths if t is not None]:
            totals["truth"] = np.stack(known)
        return totals


def _figures(members: dict[str, Floats]) -> dict[str, Floats]:
    """Each stage's mean and spread over the last axis."""
    figures = {}
    for stage, values in members.items():
        figures[stage] = values.mean(axis=-1)
        if stage != "truth":
            figures[f"{stage}_spread"] = values.std(axis=-1, ddof=int(values.shape[-1] > 1))
    return figures
