"""An inversion's observations, read from files."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.protocol import Method
from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.assimilate import Result
from hpcda.config.document import Config
from hpcda.config.method import choose_method
from hpcda.errors import InputError
from hpcda.experiment.stream import ObservationStream
from hpcda.experiment.table_localization import require_local_method
from hpcda.experiment.twin_settings import TwinEnsembleSettings
from hpcda.flux import operators
from hpcda.flux.jacobian import Jacobian
from hpcda.flux.offsets import Offsets
from hpcda.flux.prior import centred
from hpcda.flux.problem import on_sphere
from hpcda.flux.receptors import Pairing
from hpcda.flux.settings import RealInversionSettings
from hpcda.flux.smoother import for_fluxes
from hpcda.grids.slab import Layout, Slab
from hpcda.io.clock import Clock, show_span
from hpcda.io.output import write_whole
from hpcda.io.results import states
from hpcda.io.results.fits import join_observations
from hpcda.io.results.folder import Results
from hpcda.models.atmosphere import Atmosphere
from hpcda.models.footprints import Footprints
from hpcda.models.protocol import Model
from hpcda.observations import statistics
from hpcda.observations.operators.registry import Derived
from hpcda.observations.sampler import ObservationOperator
from hpcda.observations.table import Kind, Table, Target
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.random import Random
from hpcda.parallel.world import World
from hpcda.schema import SettingError
from hpcda.state.state import State
from hpcda.state.variables import Variable


class RealCase:
    """Each window's observations are written as it ends, and joined in one file at the last."""

    live: tuple[str, ...] = ("observations",)
    discard = 0

    def __init__(self, world: World, config: Config, air: Model) -> None:
        assert isinstance(air, Atmosphere)
        self._world, self._seed, self._air, gas = world, config.seed, air, air.settings.species
        self._flux = flux = config.section("flux", RealInversionSettings)
        self.members = config.section("ensemble", TwinEnsembleSettings).size
        self.cycles, self.problem = flux.windows, on_sphere(flux, air, flux.windows)
        self.choice = for_fluxes(choose_method(config, with_model=True), self.problem)
        self.choice.require_size(self.members)
        air.require(0, self.cycles * flux.window)
        self._tiling = self.choice.subdomains.tile(air.grid.shape)
        clock = Clock(air.start, air.dt, flux.window, self.cycles)
        target = Target(air.settings.units, True, "latitude", "longitude", None, "hPa", "pressure")
        self.stream = stream = ObservationStream(world, config, clock, {gas: target}, self.members)
        require_local_method(stream.sources.tables, self.choice)
        for source in stream.sources.tables:
            for key in ("level", "level_units", "operator", "vertical_radius", "updates"):
                if getattr(source, key) is not None:
                    raise SettingError(f"observations.{key}", "cannot go with [flux]. Remove it.")
            if set(source.variables) != {gas}:
                raise SettingError(
                    "observations.variable", f"must be {gas!r}, as model.species is."
                )
        if flux.offset_error and not any(each.bias for each in stream.sources.tables):
            config.note_idle("flux.offset_error", "without observations.bias")
        stream.sources.derived[gas] = Derived(gas, operators.one_layer)
        self.inputs = [*self.choice.inputs, *air.inputs, *stream.inputs]
        self.notes = stream.notes
        self.fields: dict[tuple[str, int], Floats] = {}

    @property
    def kinds(self) -> Sequence[Kind]:
        return self.stream.sources.catalogue.kinds

    def plan(self) -> tuple[list[Slab], Method]:
        model, stream, gas = self.problem.model, self.stream, self._air.settings.species
        layout = Layout(model.grid, Decomposition(self._world, self._tiling))
        layout.decomposition.warn_if_idle()
        self._jacobian, pairing = None, None
        if isinstance(self._air, Footprints):
            pairing = Pairing(self._world, self._air, stream.clock)
            self._jacobian = Jacobian(self.problem, pairing, layout)
        stream.load([layout.grid], {gas: 0}, pairing)
        self.offsets = Offsets(stream, model, self._flux.offset_error)
        shape = (*layout.decomposition.box.shape, model.rows, self.members)
        self._slab = Slab(layout, np.zeros(shape))
        model.bind([layout])
        method = self.choice.build(self.members, [layout], model)
        stream.bind(State([self._slab], {gas: Variable(name=gas, rows=slice(0, 1))}))
        if not (counts := stream.check())["used"]:
            raise InputError(
                f"{stream.inputs[0]}: none of the {counts['read']} observations can be used: "
                f"{statistics.explain(counts)}. The run is from {self._span()}; check model.start "
                "and model.region."
            )
        return [self._slab], method

    def check(self) -> tuple[dict[str, Any], Window]:
        facts = {
            "method": self.choice.name,
            "grid": "{} x {} cells".format(*self._tiling.shape),
            "members": self.members,
            "subdomains": self._tiling.count,
            "cycles": f"{self.cycles}, from {self._span()}",
            "observations": self.stream.check(),
        }
        return facts, self.window(int(self.stream.counts.argmax()))

    def start(self, values: Floats) -> None:
        layout, random, flux = self._slab.layout, Random(self._seed, "members"), self._flux
        errors = centred(layout, random, 0, self.members, flux.initial_correlation)
        background = self._air.initial_state(layout, random).reshape(*values.shape[:2], 1)
        values[:, :, 0] = background + flux.initial_error * errors
        self.offsets.draw(layout, values, Random(self._seed, "offsets"))

    def window(self, cycle: int) -> Window:
        with self._world.meter.phase["read"]:
            return self.stream.window(cycle, extend=partial(self._extend, cycle))

    def keep(self, window: int, unknowns: Floats) -> None:
        """Note the estimates of a window's unknowns other than its fluxes."""
        if inflow := self.problem.inflow:
            table, layout = self.stream.table, self._slab.layout
            columns = layout.decomposition.local(np.unique(table.place.column[table.live()]))
            inflow.keep(self.notes, window, layout, unknowns, columns)

    def truth(self) -> None:
        return None

    def true_flux(self, window: int) -> None:
        return None

    def analysed(self, window: Window, result: Result, folder: Path | None) -> dict[str, float]:
        if folder:
            with self._world.meter.phase["write"]:
                write_whole(self._world, self._window_file(folder, window.cycle), self.stream.write)
        return self.stream.close(result.tally)

    def write(self, results: Results) -> dict[str, Any]:
        names = [self._air.settings.species, *(each.name for each in self.problem.inventories)]
        rows = ", ".join(f"{name} {n}:{n + 1}" for n, name in enumerate(names))
        layout, values, model = self._slab.layout, self._slab.values, self.problem.model
        kept = values[:, :, [0, *range(model.carried, model.carried + len(model.sources))]]
        states.write_final(results.path("final.nc"), Slab(layout, kept.copy()), None, rows=rows)
        if self.offsets.all:
            self.offsets.write(results.path("offsets.csv"), layout, values)
        if inflow := self.problem.inflow:
            path = results.path("inflow.csv")
            self._world.on_root(lambda: inflow.write(path, self.notes, self.cycles))
        parts = [self._window_file(results.folder, cycle) for cycle in range(self.cycles)]
        self._world.on_root(lambda: join_observations(parts, results.path("observations.nc")))
        return {"observations": self.stream.totals()}

    def _extend(self, cycle: int, operator: ObservationOperator, table: Table) -> None:
        if self._jacobian:
            self._jacobian.add_to(operator, table, cycle)
        self.offsets.add_to(operator, table, self._slab.layout)

    def _span(self) -> str:
        return show_span(self._air.start, self._air.time(self.cycles * self._flux.window))

    def _window_file(self, folder: Path, cycle: int) -> Path:
        return folder / "observations" / self.stream.clock.file_name(cycle)
