"""Cycle an ensemble of netCDF files through calendar time, on real observations."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.protocol import Outcome
from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.assimilate import Result, require_possible
from hpcda.config.document import Config
from hpcda.config.method import choose_method
from hpcda.config.model import FLUX_KEYS, choose_estimates, choose_model, note_unused
from hpcda.coupling.by_member import MemberModel
from hpcda.coupling.external import External
from hpcda.coupling.whole_state import WholeStateModel
from hpcda.errors import InputError, log
from hpcda.experiment import driving
from hpcda.experiment.bias_settings import biases_of, earlier_files
from hpcda.experiment.breakdown import Breakdown
from hpcda.experiment.control import Control, control_files
from hpcda.experiment.domain import Domain
from hpcda.experiment.estimation import build_method, estimated
from hpcda.experiment.impact import KEPT, Impact, require_impact
from hpcda.experiment.output_settings import MemberOutputSettings
from hpcda.experiment.protocol import Experiment
from hpcda.experiment.real_settings import CyclingSettings
from hpcda.experiment.static import StaticEnsemble
from hpcda.experiment.stream import ObservationStream
from hpcda.grids.slab import mean_and_spread, values_of
from hpcda.io.clock import Clock, read_date
from hpcda.io.netcdf import opened
from hpcda.io.output import write_whole
from hpcda.io.results import states
from hpcda.io.results.biases import write_biases
from hpcda.io.results.folder import Results
from hpcda.io.results.history import Group
from hpcda.io.results.moments import write_moments
from hpcda.io.stores.files import output_names
from hpcda.io.stores.hyperslabs import TIME
from hpcda.io.stores.increments import write_increments
from hpcda.io.stores.members import write_members
from hpcda.io.stores.restarts import date_members, date_result, require_restartable
from hpcda.io.stores.tiles import is_tiled
from hpcda.observations.innovations import compare_with_prior
from hpcda.observations.placement import count_by_subdomain
from hpcda.observations.sets import TableSet
from hpcda.observations.table import Kind
from hpcda.parallel import memory
from hpcda.parallel.world import World
from hpcda.schema import SettingError
from hpcda.state.state import State


class RealRun(Experiment):
    """Building one reads the members' headers only."""

    def __init__(self, world: World, config: Config) -> None:
        super().__init__(world, config)
        self.estimates = choose_estimates(config)
        self.model = choose_model(config, self.estimates)
        note_unused(config, self.model, ["initial_state", *self.estimates], "without a truth")
        note_unused(config, self.model, FLUX_KEYS, "without [flux]")
        self.choice = choose_method(config, with_model=True)
        self.inputs += self.choice.inputs
        self.settings = config.section("cycling", CyclingSettings)
        self.output = config.section("output", MemberOutputSettings)
        self._domain = Domain(world, config, self.choice)
        self.ensemble = ensemble = self._domain.ensemble
        self.members = ensemble.members
        values = sum(math.prod(field.view.shape[TIME:]) for field in ensemble.fields)
        memory.require_room(ensemble.files[0], values, self.members, memory.capacity(world))
        self._check_ensemble()
        calendar = ensemble.fields[0].calendar
        self.clock = self.settings.clock(calendar, world.on_root(lambda: self._date(calendar)))
        self.cycles = self.clock.cycles
        if self.settings.seconds("fields_every") > self.cycles * self.settings.seconds("window"):
            log.warning("cycling.fields_every is longer than the run, so no fields are written.")
        self.stream = ObservationStream(
            world, config, self.clock, self._domain.targets(), self.members, self._domain.holdings
        )
        self._domain.add_auxiliary(self.stream.sources.auxiliary)
        self.notes = self.stream.notes
        self.inputs += [*self.model.inputs, *self._domain.inputs, *self.stream.inputs]
        self._controls = self._find_controls()
        self.inputs += [path for control in self._controls for path in control.inputs]
        self._static = StaticEnsemble(world, ensemble, self.choice)
        self.inputs += self._static.inputs
        self._impact: Impact | None = None
        if self.settings.impact:
            require_impact(self.choice)
        self.inputs += earlier_files(self.stream.sources.tables)
        self.live = ("fields", "observations") if self.settings.keep_observations else ("fields",)
        if isinstance(self.model, MemberModel):
            self._attach(self.model)
        else:
            self._check_model()

    def check(self) -> dict[str, Any]:
        clock = self.clock
        self._load()
        self.check_on_members(self.slabs)
        if isinstance(self.model, WholeStateModel):
            self.model.try_out(self.world)
        values = sum(slab.values[..., 0].size for slab in self.slabs)
        span = " to ".join(clock.date(clock.end(n - 1)).isoformat() for n in (0, self.cycles))
        return {
            **self._domain.facts(),
            **self.stream.sources.facts(),
            "cycles": f"{self.cycles}, from {span}",
            "observations": self.stream.check(),
            "first_window_minus_initial_members": self._compare_first_window(),
            **memory.estimate(self.world, values, 2 * self.members),
        }

    def _compare_first_window(self) -> dict[str, str]:
        """Each type's fit to the initial members, in the first window that has observations."""
        observations = self.stream.window(int(np.argmax(self.stream.counts > 0))).observations
        assert isinstance(observations, TableSet)
        predicted = observations.predict(self.slabs)
        observations.complete(predicted)
        observations.record("prior", predicted)
        return compare_with_prior(self.world, observations, same_time=False)

    def start(self, resuming: bool = False) -> None:
        self._load()
        if isinstance(self.model, External):
            self.model.folder = self.folder or self._temporary_folder()

    @property
    def state(self) -> State:
        return self._state

    @property
    def kinds(self) -> Sequence[Kind]:
        return self.stream.sources.catalogue.kinds

    def window(self, cycle: int) -> Window:
        self._cycle = cycle
        with self.world.meter.phase["read"]:
            moving = self._domain.changes_with_forecast(self.model.on_files)
            follow = partial(driving.follow, self._domain, self.model) if moving else None
            return self.stream.window(cycle, follow)

    def forecasted(self, window: Window) -> None:
        self._breakdown.score(window.cycle, "forecast", self.truth())
        self._priors = [mean_and_spread(slab.values) for slab in self.slabs if self._is_due()]
        for number, slab in enumerate(self.slabs):
            self.fields.pop(("forecast", number), None)
            if self.output.increments and self._cycle == self.cycles - 1:
                self.fields["forecast", number] = slab.values.copy()

    def control(self, window: Window) -> list[Floats] | None:
        with self.world.meter.phase["read"]:
            return self._controls[window.cycle].read(self._state) if self._controls else None

    def analysed(self, window: Window, result: Result) -> dict[str, float]:
        with self.world.meter.phase["write"]:
            if self._is_due():
                self._keep("fields", partial(self._write_fields, result.outcome))
            if self.folder and self.settings.keep_observations:
                self._keep("observations", self.stream.write)
        self._priors = []
        self._breakdown.score(window.cycle, "analysis", self.truth())
        self._breakdown.fit(window.cycle, result.tally)
        if self._impact:
            with self.world.meter.phase["analysis"]:
                if window.cycle:
                    impact = self._impact.verify(result.observed)
                    self._breakdown.record(window.cycle - 1, "type_impact", impact)
                self._impact.keep(self.stream.last, result)
        return self.stream.close(result.tally)

    def saved_files(self, folder: Path) -> dict[str, Path]:
        return super().saved_files(folder) | (self._impact.saved(folder) if self._impact else {})

    def restore_files(self, files: Mapping[str, Path]) -> None:
        super().restore_files({n: path for n, path in files.items() if not n.startswith(KEPT)})
        if self._impact:
            self._impact.restore({n: path for n, path in files.items() if n.startswith(KEPT)})

    def dated_series(self) -> tuple[Clock, dict[str, Group]]:
        return self.clock, self._breakdown.groups()

    def write(self, results: Results) -> dict[str, Any]:
        world, clock = self.world, self.clock
        end = clock.end(self.cycles - 1)
        if folder := self.output.members_folder:
            self._write_members(results, results.path(folder))
        if self.stream.biases:
            write_biases(world, results.path("bias.nc"), self.stream.biases)
        path = results.path("final.nc")
        states.write_ensemble(path, self.slabs, self.ensemble)
        world.on_root(lambda: date_result(path, end, clock.calendar))
        return {
            "observations": self.stream.totals(),
            "start": clock.date(clock.start).isoformat(),
            "end": clock.date(end).isoformat(),
            "variables": self._breakdown.summary(self._scored),
            **({"impact": self._breakdown.impacts(self._scored)} if self._impact else {}),
            **estimated(self.method),
        }

    def _write_members(self, results: Results, members: Path) -> None:
        """Write the last analysis into the folder ``members``, and its increments if asked."""
        world, clock, model = self.world, self.clock, self.model
        end = clock.end(self.cycles - 1)
        ensemble = model.restarts() if isinstance(model, External) else self.ensemble
        self._write_values(values_of(self.slabs), members)
        if not (isinstance(model, External) and model.settings.check_date):  # it has dated them
            files = [members / name for name in output_names(ensemble.files).values()]
            date_members(world, files, end, clock.calendar, self.ensemble.records)
        if self.output.increments:
            priors = results.path(".forecast")
            forecast = [self.fields["forecast", number] for number in range(len(self.slabs))]
            self._write_values(forecast, priors)
            write_increments(world, ensemble, priors, members, results.path("increments"))

    def _write_values(self, values: list[Floats], folder: Path) -> None:
        if isinstance(self.model, MemberModel):
            self.model.write(self._decompositions, values, folder)
        else:
            write_members(self.ensemble, self._decompositions, values, folder)

    def _load(self) -> None:
        world, ensemble, stream = self.world, self.ensemble, self.stream
        stream.load(
            [each.grid for each in ensemble.grids], {f.name: f.slab for f in ensemble.fields}
        )
        driving.add_auxiliary(self._domain, self.model, stream.sources.auxiliary)
        counts = -(-count_by_subdomain(world, stream.table, self._domain.tiling) // self.cycles)
        self._decompositions = self._domain.decompose(counts)
        self._state = state = self._domain.load(self._decompositions)
        self.slabs, layouts = state.slabs, [slab.layout for slab in state.slabs]
        stream.bind(state)
        self._breakdown = Breakdown(state, stream.sources.catalogue, self.cycles, self.notes)
        stream.biases = biases_of(
            world, stream.sources.tables, stream.sources.catalogue, self.notes
        )
        self.model.bind(layouts)
        self.method = build_method(self.choice, self.members, layouts, self.model, self.estimates)
        self._static.give(self.method, state)
        if self.settings.impact:
            self._impact = Impact(self.choice, layouts, self.members, len(self.kinds))
        require_possible(self.method, state, self.clock.steps, bool(self._controls))
        if self.method.window not in (None, self.clock.steps):
            raise SettingError(
                "cycling.window",
                f"has {self.clock.steps} steps, but the method's window has {self.method.window}. "
                "Make them agree.",
            )

    def _find_controls(self) -> list[Control]:
        """One for each cycle. All are checked now, so that none stops the run midway."""
        clock, choice = self.clock, self.choice
        ends = map(clock.end, range(self.cycles if control_files(choice) else 0))
        return [
            Control(self.world, self.ensemble, control_files(choice, clock.date(end)), end)
            for end in ends
        ]

    @property
    def _scored(self) -> int:
        """How many of the last cycles count toward the summary's means."""
        return self.cycles - self.discard // self.clock.steps

    def _is_due(self) -> bool:
        every = self.settings.seconds("fields_every") // self.settings.seconds("window")
        return self.folder is not None and (self._cycle + 1) % every == 0

    def _keep(self, kind: str, write: Callable[[Path], None]) -> None:
        assert self.folder is not None
        write_whole(self.world, self.folder / kind / self.clock.file_name(self._cycle), write)

    def _write_fields(self, outcome: Outcome, path: Path) -> None:
        given = (self.ensemble, self._decompositions, self._priors, values_of(self.slabs))
        write_moments(*given, self._domain.settings, path, outcome.fields)
        end = self.clock.end(self._cycle)
        self.world.on_root(lambda: date_result(path, end, self.clock.calendar))

    def _date(self, calendar: str) -> float | None:
        """The members' date, or that of the first of a climatological ensemble."""
        if self.ensemble.date is not None:
            return self.ensemble.date
        with opened(self.ensemble.files[0]) as dataset:
            return read_date(dataset, calendar, self.ensemble.records)

    def _temporary_folder(self) -> Path:
        """One that all ranks see, and that is removed with the run."""
        within = self.folder or "."
        folder = Path(self.world.on_root(lambda: tempfile.mkdtemp(prefix=".hpcda-", dir=within)))
        if self.world.is_root:
            weakref.finalize(self, shutil.rmtree, folder.absolute(), ignore_errors=True)
        return folder

    def _check_ensemble(self) -> None:
        first, cls = self.ensemble.files[0], self.choice.cls
        if is_tiled(first):
            raise InputError(
                f"{first}: `hpcda run` takes one file for each member, and these are tiles. Call "
                "`hpcda analyse` between the forecasts of your own script."
            )
        with self.world.together():
            require_restartable(first, isinstance(self.model, External))
        for field in self.ensemble.fields:
            if field.times is not None:
                dimension = field.view.spans[TIME].dimension
                raise InputError(
                    f"{first}: {field.name} has {len(field.times)} times, but a run starts from "
                    f"one. Take it with ensemble.select = {{ {dimension} = 0 }}."
                )
        constrained = [field.name for field in self.ensemble.fields if field.constrained]
        if self.choice.smoother and constrained:
            problem = f"cannot keep the bounds or the logarithm of {constrained[0]}."
            raise SettingError("[smoother]", f"{problem} Remove the one or the other.")
        if self._domain.settings.log_transform and cls.needs_model:
            problem = f"cannot go with {self.choice.name}, which runs the model in its analysis."
            raise SettingError("ensemble.log_transform", f"{problem} Remove it.")

    def _attach(self, model: MemberModel) -> None:
        if self.choice.cls.needs_model:
            raise SettingError(
                "analysis.method",
                f"is {self.choice.name!r}, which runs a window more than once; {model.kind} "
                "only goes forward. Choose a filter, such as letkf.",
            )
        if isinstance(model, External):
            driving.add_auxiliary(self._domain, model, self.stream.sources.auxiliary)
        with self.world.together():
            model.attach(self.ensemble, self.clock, self.estimates)
        self.files = model.files
        self.live += ("logs", "work") if isinstance(model, External) else ()

    def _check_model(self) -> None:
        ensemble, model = self.ensemble, self.model
        grid = ensemble.grids[0].grid
        if self.settings.step is None:
            problem = 'is missing. Give the time that one model step covers, such as "1h".'
            raise SettingError("cycling.step", problem)
        driving.require_same_grid(ensemble, model)
        self.steps = self.cycles * self.clock.steps
        model.require(0, self.steps)
        closed = zip("yx", model.grid.metric.periods, grid.metric.periods, strict=True)
        for axis, in_model, in_files in closed:
            if in_model and not in_files and not grid.metric.spherical:
                log.warning(
                    f"the model is periodic along {axis}, but the analysis is not. To carry "
                    f'increments across the seam, add "{axis}" to grid.periodic.'
                )
