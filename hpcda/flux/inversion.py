"""The windows of a flux inversion."""

import math
from collections.abc import Sequence
from typing import Any

from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.assimilate import Result
from hpcda.config.document import Config
from hpcda.config.room import MOST_MEMBERS
from hpcda.errors import InputError
from hpcda.experiment.protocol import Experiment
from hpcda.flux.estimates import Estimates
from hpcda.flux.exact import ExactSmoother
from hpcda.flux.observability import observability
from hpcda.flux.prior import Walk
from hpcda.flux.real import RealCase
from hpcda.flux.runaway import Runaway
from hpcda.flux.smoother import FluxSmoother
from hpcda.flux.twin import TwinCase
from hpcda.flux.unknowns import Unknowns
from hpcda.grids.slab import Slab
from hpcda.io.results.folder import Results
from hpcda.models.sourced import Sourced
from hpcda.observations.table import Kind
from hpcda.parallel import memory
from hpcda.parallel.world import World
from hpcda.schema import SettingError

_AT_LAG = "at lag"


class Inversion(Experiment):
    """The slab's first row is the concentration, and its others are the fluxes' unknowns.

    The ``case`` supplies the observations and the first concentrations.
    """

    model: Sourced

    def __init__(self, world: World, config: Config, case: TwinCase | RealCase) -> None:
        super().__init__(world, config)
        self.case, self.problem, self.model = case, case.problem, case.problem.model
        self.choice, self.members, self.cycles = case.choice, case.members, case.cycles
        self.steps, self.discard = case.cycles * self.problem.settings.window, case.discard
        self.fields, self.notes, self.live = case.fields, case.notes, case.live
        self.inputs = [*case.inputs, *self.problem.inputs]
        need = memory.needed(math.prod(self.model.grid.shape), self._depth())
        if need > (room := memory.capacity(world)):
            said = f"needs {need / 2**30:,.1f} GiB of memory, "
            said += f"but the ranks have {room / 2**30:,.1f} GiB"
            if self.members > MOST_MEMBERS:
                raise SettingError("ensemble.size", f"is {self.members:,}, which {said}. Lower it.")
            raise InputError(
                f"{config.path}: the inversion {said}. Lower ensemble.size, flux.lag or the number "
                "of windows, choose a coarser grid, or run on more nodes."
            )

    def check(self) -> dict[str, Any]:
        self.start(resuming=True)
        (facts, window), layout = self.case.check(), self.slabs[0].layout
        return {
            **facts,
            **memory.estimate(self.world, layout.decomposition.box.size, self._depth()),
            **self.record.facts(),
            **self._what_is_seen(window),
        }

    def start(self, resuming: bool = False) -> None:
        self.slabs, self.method = self.case.plan()
        case, layout, values = self.case, self.slabs[0].layout, self.slabs[0].values
        self.walk = Walk(self.problem.priors, layout, self.seed, case.members)
        self.record = Estimates(self.problem, layout, self.fields, self.notes, case.true_flux)
        self._exact = self.method if isinstance(self.method, ExactSmoother) else None
        self.record.has_spread = self.choice.cls.is_filter or bool(self._exact)
        self._runaway = Runaway(self.problem, layout, self.choice.inflation)
        if self._exact:
            grids = [slab.layout.grid for slab in self.slabs]
            unknowns = Unknowns(self.problem, grids, case.initial, case.offsets, self.cycles)
            self.members = self._exact.plan(unknowns, self.cycles)
        if not resuming:
            self.model.unknowns(values)[...] = self.walk.first()
            case.start(self.slabs)
            self.fields["free", 0] = self.model.unknowns(values).copy()
        if self._exact:
            self._exact.start(self.slabs)
            for slab in self.slabs:
                slab.values = slab.values.repeat(self.members, axis=3)

    @property
    def kinds(self) -> Sequence[Kind]:
        return self.case.kinds

    def window(self, cycle: int) -> Window:
        if cycle and not self._exact:
            self.walk.step(cycle, self.model.unknowns(self.slabs[0].values), self.fields["free", 0])
        return self.case.window(cycle)

    def scored(self, slabs: Sequence[Slab]) -> Sequence[Slab]:
        return [self.model.concentration(slabs)]

    def truth(self) -> list[Floats] | None:
        return self.case.truth()

    def analysed(self, window: Window, result: Result) -> dict[str, float]:
        cycle = window.cycle
        if self._exact:
            self._keep_exact(self._exact, cycle)
        else:
            self._keep_members(cycle)
        scores = {name: float(each.mean()) for name, each in self.record.scores(cycle).items()}
        return {**scores, **self.case.analysed(window, result, self.folder)}

    def final_scores(self) -> dict[str, float]:
        scores = self.record.final_scores(self.cycles, self.discard)
        if self._exact and self.problem.settings.lag < self.cycles and "rmse_flux" in scores:
            early = self.record.final_scores(self.cycles, self.discard, _AT_LAG)
            scores |= {f"{name}_at_lag": value for name, value in early.items()}
        return scores

    def write(self, results: Results) -> dict[str, Any]:
        summary = self.case.write(results) | self.record.write(results, self.cycles, self.discard)
        return summary | (self._exact.write(results.path("posterior.nc")) if self._exact else {})

    def _keep_members(self, cycle: int) -> None:
        latest = {cycle: self.model.unknowns(self.slabs[0].values)}
        if isinstance(self.method, FluxSmoother):
            latest = self.method.fluxes(cycle)
        concentration = self.model.concentration(self.slabs).values
        self._runaway.check(cycle, latest[cycle], self.fields["free", 0], concentration)
        self.record.keep("prior", cycle, self.fields["free", 0])
        for number, unknowns in latest.items():
            self.record.keep("posterior", number, unknowns)
            self.case.keep(number, unknowns)

    def _keep_exact(self, method: ExactSmoother, cycle: int) -> None:
        """The last window revises all others. A smoother would have left them after the lag."""
        self.record.keep("prior", cycle, method.prior(cycle))
        oldest = max(cycle + 1 - self.problem.settings.lag, 0)
        for number in range(0 if cycle == self.cycles - 1 else oldest, cycle + 1):
            unknowns = method.posterior(number)
            self.record.keep("posterior", number, unknowns)
            self.case.keep(number, unknowns)
            if number >= oldest:
                self.fields[f"{_AT_LAG} {number}", 0] = self.fields[f"posterior {number}", 0]

    def _what_is_seen(self, window: Window | None) -> dict[str, Any]:
        facts: dict[str, Any] = {"unknowns": self.members - 1} if self._exact else {}
        if window:
            facts["observability"] = observability(self.problem, self.walk, window, self.seed)
        return facts

    def _depth(self) -> int:
        """The numbers held for each cell, with working copies."""
        categories, lag = len(self.problem.priors), self.problem.settings.lag
        each = 5 * self.model.depth + (2 * lag + 3) * categories
        return self.members * each + 4 * categories * self.cycles
