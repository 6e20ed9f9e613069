"""An inversion of real observations."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.window import Window
from hpcda.assimilate import Result
from hpcda.config.document import Config
from hpcda.config.method import choose_method
from hpcda.config.model import choose_model
from hpcda.errors import InputError
from hpcda.experiment.twin_settings import TwinEnsembleSettings
from hpcda.flux.method import for_fluxes
from hpcda.flux.observability import observability
from hpcda.flux.prior import centred
from hpcda.flux.settings import RealInversionSettings
from hpcda.flux.sphere import SphereInversion
from hpcda.flux.stream import FootprintStream, LayerStream
from hpcda.grids.slab import Layout, Slab
from hpcda.io.clock import Clock, show_span
from hpcda.io.output import write_whole
from hpcda.io.results import states
from hpcda.io.results.fits import join_observations
from hpcda.io.results.folder import Results
from hpcda.models.footprints import Footprints
from hpcda.observations import statistics
from hpcda.observations.table import Kind
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.random import Random
from hpcda.parallel.world import World


class RealInversion(SphereInversion):
    """Each window's observations are written as it ends, and joined in one file at the last."""

    flux: RealInversionSettings
    live = ("observations",)

    def __init__(self, world: World, config: Config) -> None:
        super().__init__(world, config)
        air = choose_model(config)
        self.flux = flux = config.section("flux", RealInversionSettings)
        self.members = config.section("ensemble", TwinEnsembleSettings).size
        self.cycles = flux.windows
        self.choice = for_fluxes(choose_method(config, with_model=True), air, flux)
        self.choice.require_size(self.members)
        self.inputs += self.choice.inputs
        self.inputs += air.inputs
        self.take_inventories(air, self.cycles)
        self.steps = self.cycles * flux.window
        self.air.require(0, self.steps)
        self.require_room(config, self.cycles)
        self.tiling = self.choice.subdomains.tile(air.grid.shape)
        clock = Clock(self.air.start, air.dt, flux.window, self.cycles)
        kind = FootprintStream if isinstance(air, Footprints) else LayerStream
        self.stream = kind(world, config, clock, self.model, self.members)
        self.notes = self.stream.notes
        self.inputs += self.stream.inputs

    def check(self) -> dict[str, Any]:
        """The observability is that of the window with the most observations."""
        self._plan()
        facts = {
            "method": self.choice.name,
            "grid": "{} x {} cells".format(*self.tiling.shape),
            "members": self.members,
            "subdomains": self.tiling.count,
            "cycles": f"{self.cycles}, from {self._span()}",
            "observations": self.stream.check(),
            **self.facts(),
        }
        return {
            **facts,
            "observability": observability(
                self, self.stream.window(int(self.stream.counts.argmax()))
            ),
        }

    def start(self, resuming: bool = False) -> None:
        self._plan()
        if resuming:
            return
        values, random, flux = self.slabs[0].values, Random(self.seed, "members"), self.flux
        errors = centred(self.layout, random, 0, self.members, flux.initial_correlation)
        background = self.air.initial_state(self.layout, random).reshape(*values.shape[:2], 1)
        values[:, :, 0] = background + flux.initial_error * errors
        values[:, :, 1:] = self.first_unknowns()

    @property
    def kinds(self) -> Sequence[Kind]:
        return self.stream.sources.catalogue.kinds

    def window(self, cycle: int) -> Window:
        self.open_window(cycle)
        with self.world.meter.phase["read"]:
            return self.stream.window(cycle)

    def analysed(self, window: Window, result: Result) -> dict[str, float]:
        if self.folder:
            with self.world.meter.phase["write"]:
                write_whole(self.world, self._window_file(window.cycle), self.stream.write)
        return {**super().analysed(window, result), **self.stream.close(result.tally)}

    def write(self, results: Results) -> dict[str, Any]:
        names = [self.air.settings.species, *(each.name for each in self.inventories)]
        rows = ", ".join(f"{name} {n}:{n + 1}" for n, name in enumerate(names))
        states.write_final(results.path("final.nc"), self.slabs[0], None, rows=rows)
        if self.folder:
            parts = [self._window_file(cycle) for cycle in range(self.cycles)]
            self.world.on_root(lambda: join_observations(parts, results.path("observations.nc")))
        return {"observations": self.stream.totals(), **self.write_fluxes(results)}

    def _plan(self) -> None:
        self.layout = Layout(self.model.grid, Decomposition(self.world, self.tiling))
        self.layout.decomposition.warn_if_idle()
        shape = (*self.layout.decomposition.box.shape, self.model.rows, self.members)
        self.slabs = [Slab(self.layout, np.zeros(shape))]
        self.model.bind([self.layout])
        self.method = self.choice.build(self.members, [self.layout], self.model)
        self.stream.open(self.slabs[0])
        if not (counts := self.stream.check())["used"]:
            raise InputError(
                f"{self.stream.inputs[0]}: none of the {counts['read']} observations can be used: "
                f"{statistics.explain(counts)}. The run is from {self._span()}; check model.start "
                "and model.region."
            )

    def _span(self) -> str:
        return show_span(self.air.start, self.air.time(self.cycles * self.flux.window))

    def _window_file(self, cycle: int) -> Path:
        assert self.folder is not None
        return self.folder / "observations" / self.stream.clock.file_name(cycle)
