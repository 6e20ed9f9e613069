"""An inversion's observations, read from files."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.localization import LocalizationSettings
from hpcda.analysis.protocol import Method
from hpcda.analysis.window import Window
from hpcda.arrays import Floats, Ints
from hpcda.assimilate import Result
from hpcda.config.document import Config
from hpcda.config.method import choose_method
from hpcda.coupling.user_transport import UserTransport
from hpcda.errors import InputError, log
from hpcda.experiment.stream import ObservationStream
from hpcda.experiment.table_localization import require_local_method
from hpcda.experiment.twin_settings import TwinEnsembleSettings
from hpcda.flux.jacobian import Jacobian
from hpcda.flux.layers import Layers
from hpcda.flux.offsets import Offset, Offsets
from hpcda.flux.one_layer import OneLayer
from hpcda.flux.prior import centred
from hpcda.flux.problem import on_sphere
from hpcda.flux.receptors import Pairing
from hpcda.flux.settings import RealInversionSettings, SimulatedSettings
from hpcda.flux.simulated import Simulated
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
from hpcda.observations.sampler import ObservationOperator
from hpcda.observations.table import Kind, Table
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.random import Random
from hpcda.parallel.world import World
from hpcda.schema import SettingError

#: Keys of ``[[observations]]`` that no inversion takes, and those that need a model with levels.
_REFUSED = ("operator", "vertical_radius", "updates", "bias_drift", "bias_previous")
_OF_LEVELS = ("level", "level_units", "level_kind")


class RealCase:
    """Each window's observations are written as it ends, and joined in one file at the last."""

    live: tuple[str, ...] = ("observations",)
    discard = 0

    def __init__(self, world: World, config: Config, air: Model) -> None:
        assert isinstance(air, Atmosphere)
        self._world, self._seed, self._air, gas = world, config.seed, air, air.settings.species
        self._flux = flux = config.section("flux", RealInversionSettings)
        self.cycles, problem = flux.windows, on_sphere(flux, air, flux.windows)
        self.initial = flux.initial_error, flux.initial_correlation
        self._medium = medium = (
            Layers(world, config, air, problem)
            if isinstance(air, UserTransport)
            else OneLayer(air, problem)
        )
        self.problem = replace(problem, model=medium.model)
        self.choice = for_fluxes(choose_method(config, with_model=True), self.problem)
        self.members = config.section("ensemble", TwinEnsembleSettings).size
        self.choice.require_size(self.members)
        air.require(0, self.cycles * flux.window)
        reached = getattr(self.problem.model, "remembered", 1)
        if self.choice.cls.is_filter and flux.lag < min(reached, self.cycles):
            log.warning(
                f"the footprints reach back over {reached} windows, but flux.lag is {flux.lag}, so "
                f"what they say of the older ones is not recorded. Raise it to {reached}."
            )
        self._tiling = self.choice.subdomains.tile(air.grid.shape)
        clock = Clock(air.start, air.dt, flux.window, self.cycles)
        self.stream = stream = ObservationStream(
            world, config, clock, {gas: medium.target}, self.members
        )
        require_local_method(stream.sources.tables, self.choice)
        for source in stream.sources.tables:
            for key in _REFUSED + _OF_LEVELS * isinstance(medium, OneLayer):
                if getattr(source, key) is not None:
                    raise SettingError(
                        f"observations.{key}", "cannot go with this [flux]. Remove it."
                    )
            if set(source.variables) != {gas}:
                raise SettingError(
                    "observations.variable", f"must be {gas!r}, as model.species is."
                )
        if medium.derived:
            stream.sources.derived[gas] = medium.derived
        self.inputs = [*self.choice.inputs, *air.inputs, *medium.inputs, *stream.inputs]
        self.notes = stream.notes
        self.fields: dict[tuple[str, int], Floats] = {}
        self._twin = None
        if config.has("twin"):
            truth = config.section("twin", SimulatedSettings).source
            self._twin = Simulated(truth, self.problem, self._seed, self.fields)

    @property
    def kinds(self) -> Sequence[Kind]:
        return self.stream.sources.catalogue.kinds

    @property
    def offsets(self) -> Sequence[Offset]:
        return self._offsets.all

    def plan(self) -> tuple[list[Slab], Method]:
        model, stream, medium = self.problem.model, self.stream, self._medium
        self._layout = layout = Layout(model.grid, Decomposition(self._world, self._tiling))
        layout.decomposition.warn_if_idle()
        self._jacobian, self._pairing = None, None
        if isinstance(self._air, Footprints):
            self._pairing = Pairing(self._world, self._air, stream.clock)
            self._jacobian = Jacobian(self.problem, self._pairing, layout)
        stream.load(medium.grids, medium.slabs, self._prepare)
        first = Slab(layout, np.zeros((*layout.decomposition.box.shape, model.rows, self.members)))
        model.bind([layout])
        state = medium.load(first, self.choice.optional(LocalizationSettings))
        self._slabs = state.slabs
        method = self.choice.build(self.members, [slab.layout for slab in state.slabs], model)
        stream.bind(state)
        if not (counts := stream.check())["used"]:
            raise InputError(
                f"{stream.inputs[0]}: none of the {counts['read']} observations can be used: "
                f"{statistics.explain(counts)}. The run is from {self._span()}; check model.start "
                "and model.region."
            )
        return self._slabs, method

    def check(self) -> tuple[dict[str, Any], Window | None]:
        """The facts, and the fullest window if the model is cheap enough to find what it sees."""
        facts = {
            "method": self.choice.name,
            "grid": "{} x {} cells".format(*self._tiling.shape),
            **self._medium.facts(self._slabs),
            "members": self.members,
            "subdomains": self._tiling.count,
            "cycles": f"{self.cycles}, from {self._span()}",
            "observations": self.stream.check(),
        }
        cheap = isinstance(self._medium, OneLayer)
        return facts, self._read(int(self.stream.counts.argmax())) if cheap else None

    def start(self, slabs: Sequence[Slab]) -> None:
        """Add the prior's errors to the first concentrations and the offsets."""
        if self._twin:
            self._twin.start(slabs, self.initial, self._offsets)
        (error, length), (number, rows) = self.initial, self.problem.model.tracer
        errors = centred(
            slabs[number].layout, Random(self._seed, "members"), 0, self.members, length
        )
        slabs[number].values[:, :, rows] += error * errors[:, :, None]
        self._offsets.draw(self._layout, slabs[0].values, Random(self._seed, "offsets"))

    def window(self, cycle: int) -> Window:
        self._offsets.require_same(self.notes)
        window = self._read(cycle)
        if self._twin:
            self._twin.observe(self._slabs, window)
        return window

    def keep(self, window: int, unknowns: Floats) -> None:
        """Note the estimates of a window's unknowns other than its fluxes."""
        if inflow := self.problem.inflow:
            table, layout = self.stream.table, self._layout
            columns = layout.decomposition.local(np.unique(table.place.column[table.live()]))
            inflow.keep(self.notes, window, layout, unknowns, columns)

    def truth(self) -> list[Floats] | None:
        return self._twin.concentration() if self._twin else None

    def true_flux(self, window: int) -> Floats | None:
        return self._twin.truth.flux(self._layout, window) if self._twin else None

    def analysed(self, window: Window, result: Result, folder: Path | None) -> dict[str, float]:
        if folder:
            with self._world.meter.phase["write"]:
                write_whole(self._world, self._window_file(folder, window.cycle), self.stream.write)
        return self.stream.close(result.tally)

    def write(self, results: Results) -> dict[str, Any]:
        layout, values, model = self._layout, self._slabs[0].values, self.problem.model
        rows = {} if model.tracer[0] else {self._air.settings.species: 0}
        rows |= {each.name: n for n, each in enumerate(model.sources, model.carried)}
        about = ", ".join(f"{name} {n}:{n + 1}" for n, name in enumerate(rows))
        kept = Slab(layout, values.take(list(rows.values()), axis=2))
        states.write_final(results.path("final.nc"), kept, None, rows=about)
        self._medium.write(results, self._slabs, self.cycles * model.window)
        if self.offsets:
            self._offsets.write(results.path("offsets.csv"), layout, values)
        if inflow := self.problem.inflow:
            path = results.path("inflow.csv")
            self._world.on_root(lambda: inflow.write(path, self.notes, self.cycles))
        parts = [self._window_file(results.folder, cycle) for cycle in range(self.cycles)]
        self._world.on_root(lambda: join_observations(parts, results.path("observations.nc")))
        return {"observations": self.stream.totals()}

    def _prepare(self, table: Table, tables: Ints, count: int) -> None:
        self._medium.place(table)
        if self._pairing:
            self._pairing(table, tables, count)
        self._offsets = Offsets(self.stream, self.problem.model)

    def _read(self, cycle: int) -> Window:
        with self._world.meter.phase["read"]:
            return self.stream.window(cycle, self._medium.follow, partial(self._extend, cycle))

    def _extend(self, cycle: int, operator: ObservationOperator, table: Table) -> None:
        if self._jacobian:
            self._jacobian.add_to(operator, table, cycle)
        self._offsets.add_to(operator, table, self._layout)

    def _span(self) -> str:
        return show_span(self._air.start, self._air.time(self.cycles * self._flux.window))

    def _window_file(self, folder: Path, cycle: int) -> Path:
        return folder / "observations" / self.stream.clock.file_name(cycle)
