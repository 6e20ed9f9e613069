"""A twin experiment that may observe only a few of its sites, and chooses them in each cycle."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from hpcda.analysis.targeting import choose_greedily, scaled_anomalies
from hpcda.analysis.window import Window
from hpcda.arrays import Bools, Floats, Ints
from hpcda.assimilate import Result
from hpcda.config.document import Config
from hpcda.experiment.twin import Twin
from hpcda.grids.slab import Slab
from hpcda.observations.block import Observed
from hpcda.observations.sets import NetworkSet
from hpcda.parallel.random import Random
from hpcda.parallel.world import World
from hpcda.schema import SettingError, setting


@dataclass(frozen=True, kw_only=True)
class TargetingSettings:
    """``[targeting]``"""

    sites: int = setting("How many of the twin's sites are observed in a cycle.", at_least=1)
    choose: Literal["variance", "random"] = setting(
        "Whether to observe the sites that remove the most variance, or random sites for "
        "comparison.",
        "variance",
    )
    lead: int = setting(
        "The sites are chosen to reduce the variance of a forecast this many model steps after "
        "the analysis.",
        0,
        at_least=0,
        at_most=10**6,
    )
    centre: tuple[float, ...] | None = setting(
        "The middle of the region whose variance counts: [x] or [y, x]. Default: the whole grid.",
        None,
    )
    radius: float | None = setting(
        "The radius of the region around targeting.centre whose variance counts.", None, at_least=0
    )

    def __post_init__(self) -> None:
        if (self.centre is None) != (self.radius is None):
            missing = "centre" if self.centre is None else "radius"
            raise SettingError(missing, "is missing: centre and radius go together.")
        if self.choose == "random" and (self.lead or self.centre is not None):
            key = "lead" if self.lead else "centre"
            raise SettingError(key, "has no effect with random sites. Remove it.")


class TargetedTwin(Twin):
    """The twin's network holds the candidates; those not chosen count as rejected."""

    def __init__(self, world: World, config: Config) -> None:
        super().__init__(world, config)
        self.targeting = config.section("targeting", TargetingSettings)
        if self.targeting.choose == "variance" and not self.choice.cls.is_filter:
            raise SettingError(
                "targeting.choose",
                f"needs the spread of an ensemble filter, which {self.choice.name} is not. Choose "
                'letkf, or choose = "random".',
            )
        axes = 1 + (self.tiling.shape[0] > 1)
        if self.targeting.centre is not None and len(self.targeting.centre) != axes:
            raise SettingError("targeting.centre", f"must be {('[x]', '[y, x]')[axes - 1]}.")
        self._draws = Random(self.seed, "random sites")
        self._figures: dict[str, float] = {}

    def window(self, cycle: int) -> Window:
        window = super().window(cycle)
        assert isinstance(window.observations, NetworkSet)
        window.observations.choose = partial(self._choose, window)
        return window

    def _choose(self, window: Window, observed: Observed) -> Bools:
        """Which of the observations that have passed quality control are to be made."""
        network, step, read = (
            observed.network,
            window.first + window.steps,
            len(window.observations),
        )
        candidates, sites = self.world.reduce([read, len(network)], "sum").tolist()
        if self.targeting.sites >= candidates:
            raise SettingError(
                "targeting.sites", f"leaves no choice. Make it less than the {candidates} sites."
            )
        sites = min(sites, self.targeting.sites)  # fewer only if outliers took the rest
        if self.targeting.choose == "random":
            return self._at_random(network.key, step, sites)
        return self._by_variance(observed, step, sites)

    def analysed(self, window: Window, result: Result) -> dict[str, float]:
        return {**super().analysed(window, result), **self._figures}

    def _at_random(self, key: Ints, step: int, sites: int) -> Bools:
        draws = self._draws.uniform(step, key)
        for _ in range(sites):
            draws[self._largest(draws, key)] = -np.inf
        return np.isinf(draws)

    def _by_variance(self, observed: Observed, step: int, sites: int) -> Bools:
        network = observed.network

        def best(gains: Floats, table: Floats) -> tuple[int, Floats]:
            mine = self._largest(gains, network.key)
            entry = self.world.reduce(table[mine].sum(axis=0), "sum")  # exact: one rank has it
            return (int(mine.argmax()) if mine.any() else -1), entry

        gram = self._gram(step)
        candidates = scaled_anomalies(observed.predicted) / network.error[:, None]
        ranking = choose_greedily(gram, candidates, sites, best)
        variance = np.trace(gram)
        self._figures["variance_removed"] = ranking.removed.sum() / variance if variance else 0.0
        return np.isin(np.arange(len(network)), ranking.sites)

    def _largest(self, scores: Floats, key: Ints) -> Bools:
        """Marks the one largest score of all ranks; the highest key breaks a tie."""
        tied = scores == self.world.reduce(scores.max(initial=-np.inf), "max")
        return key == self.world.reduce(key[tied].max(initial=-1), "max")

    def _gram(self, step: int) -> Floats:
        """JᵀJ, with J the anomalies of the target region at the lead time."""
        settings, layout = self.targeting, self.layout
        target = Slab(layout, self.slabs[0].values.copy())
        if settings.lead:
            with self.world.meter.phase["forecast"]:
                self.model.advance([target], step, settings.lead)
        subdomain = layout.subdomain
        if settings.centre is not None and settings.radius is not None:
            y, x = np.array([(0.0, *settings.centre)[-2:]]).T
            distance = layout.grid.metric.distance(layout.positions, layout.grid.metric.embed(y, x))
            subdomain = np.where(distance <= settings.radius, subdomain, -1)
            if self.world.reduce(subdomain.max(initial=-1), "max") < 0:
                raise SettingError("targeting.radius", "leaves no grid point in the region.")
        # One product for each subdomain, since those do not depend on the ranks.
        owners = np.repeat(subdomain, self.model.rows)
        order = np.argsort(owners, kind="stable")[np.count_nonzero(owners < 0) :]
        starts = np.flatnonzero(np.diff(owners[order])) + 1
        blocks = np.split(scaled_anomalies(target.entries[order]), starts)
        terms = np.array([(block.T @ block).ravel() for block in blocks])
        return self.world.sum(terms).reshape(self.members, self.members)
