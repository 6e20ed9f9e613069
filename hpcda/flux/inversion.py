"""The windows of a flux inversion."""

import math
from collections.abc import Sequence
from typing import Any

from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.assimilate import Result
from hpcda.config.document import Config
from hpcda.errors import InputError
from hpcda.experiment.protocol import Experiment
from hpcda.flux.estimates import Estimates
from hpcda.flux.observability import observability
from hpcda.flux.prior import Walk
from hpcda.flux.real import RealCase
from hpcda.flux.runaway import Runaway
from hpcda.flux.smoother import FluxSmoother
from hpcda.flux.twin import TwinCase
from hpcda.grids.slab import Slab
from hpcda.io.results.folder import Results
from hpcda.models.sourced import Sourced
from hpcda.observations.table import Kind
from hpcda.parallel import memory
from hpcda.parallel.world import World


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
            raise InputError(
                f"{config.path}: the inversion needs {need / 2**30:,.1f} GiB of memory, but the "
                f"ranks have {room / 2**30:,.1f} GiB. Lower ensemble.size, flux.lag or the number "
                "of windows, choose a coarser grid, or run on more nodes."
            )

    def check(self) -> dict[str, Any]:
        self.start(resuming=True)
        (facts, window), layout = self.case.check(), self.slabs[0].layout
        return {
            **facts,
            **memory.estimate(self.world, layout.decomposition.box.size, self._depth()),
            **self.record.facts(),
            "observability": observability(self.problem, self.walk, window, self.seed),
        }

    def start(self, resuming: bool = False) -> None:
        self.slabs, self.method = self.case.plan()
        layout, values = self.slabs[0].layout, self.slabs[0].values
        self.walk = Walk(self.problem.priors, layout, self.seed, self.members)
        self.record = Estimates(self.problem, layout, self.fields, self.notes, self.case.true_flux)
        self.record.has_spread = self.choice.cls.is_filter
        self._runaway = Runaway(self.problem, layout, self.choice.inflation)
        if not resuming:
            self.model.unknowns(values)[...] = self.walk.first()
            self.case.start(values)
            self.fields["free", 0] = self.model.unknowns(values).copy()

    @property
    def kinds(self) -> Sequence[Kind]:
        return self.case.kinds

    def window(self, cycle: int) -> Window:
        if cycle:
            self.walk.step(cycle, self.model.unknowns(self.slabs[0].values), self.fields["free", 0])
        return self.case.window(cycle)

    def scored(self, slabs: Sequence[Slab]) -> Sequence[Slab]:
        return [self.model.concentration(slabs)]

    def truth(self) -> list[Floats] | None:
        return self.case.truth()

    def analysed(self, window: Window, result: Result) -> dict[str, float]:
        cycle = window.cycle
        latest = {cycle: self.model.unknowns(self.slabs[0].values)}
        if isinstance(self.method, FluxSmoother):
            latest = self.method.fluxes(cycle)
        concentration = self.model.concentration(self.slabs).values
        self._runaway.check(cycle, latest[cycle], self.fields["free", 0], concentration)
        self.record.keep("prior", cycle, self.fields["free", 0])
        for number, unknowns in latest.items():
            self.record.keep("posterior", number, unknowns)
            self.case.keep(number, unknowns)
        scores = {name: float(each.mean()) for name, each in self.record.scores(cycle).items()}
        return {**scores, **self.case.analysed(window, result, self.folder)}

    def final_scores(self) -> dict[str, float]:
        return self.record.final_scores(self.cycles, self.discard)

    def write(self, results: Results) -> dict[str, Any]:
        own = self.case.write(results)
        return own | self.record.write(results, self.cycles, self.discard, {})

    def _depth(self) -> int:
        """The numbers held for each cell, with working copies."""
        categories, lag = len(self.problem.priors), self.problem.settings.lag
        return self.members * (5 + (2 * lag + 3) * categories) + 4 * categories * self.cycles
