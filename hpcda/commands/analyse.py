"""One analysis of an ensemble that is stored in a model's own files."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.inflation.settings import InflationSettings
from hpcda.analysis.protocol import Method, Outcome
from hpcda.config.document import Config
from hpcda.config.method import choose_method
from hpcda.errors import InputError, RunError, log
from hpcda.experiment.domain import Domain, State
from hpcda.experiment.formulas import Formulas
from hpcda.grids.slab import mean_and_spread
from hpcda.io.providers.load import load_observations
from hpcda.io.providers.settings import input_files
from hpcda.io.results.estimates import read_estimates, write_estimates
from hpcda.io.results.folder import Results
from hpcda.io.results.moments import write_moments
from hpcda.io.results.observations import write_observations
from hpcda.io.stores.members import write_members
from hpcda.observations import statistics
from hpcda.observations.assembly import Assembled, screened
from hpcda.observations.block import Observed
from hpcda.observations.operators import predict_prior
from hpcda.observations.placement import Placed, place
from hpcda.observations.quality import QualitySettings, note_idle_boxes
from hpcda.observations.table import Catalogue, Table
from hpcda.parallel import memory
from hpcda.parallel.world import World
from hpcda.schema import setting
from hpcda.state import transforms
from hpcda.state.masks import unify_masks

#: For each variable, the cells that are missing in all members and in some only.
_Masks = Mapping[str, tuple[int, int]]

_WARNINGS = {
    "partly_missing": "%s is missing in some members only at %d cells; they are left as they are.",
    "not_positive": "%s is not positive in every member at %d cells; log_transform leaves them.",
    "clipped": "the analysis of %s left its bounds in %d of the members' values; they are clipped.",
}


@dataclass(frozen=True, kw_only=True)
class OutputSettings:
    """``[output]``"""

    perturbations: bool = setting("Keep the observation perturbations in observations.nc.", False)


class SingleAnalysis:
    """``hpcda analyse`` and ``hpcda check``. Building one reads headers and coordinates only."""

    def __init__(self, world: World, config: Config) -> None:
        self.world, self.config, self.seed = world, config, config.seed
        self.quality = config.section("quality", QualitySettings)
        self.output = config.section("output", OutputSettings)
        self.choice = choose_method(config)
        if self.output.perturbations and not self.choice.cls.perturbs:
            raise InputError(
                f"{config.path}: output.perturbations has no effect, since {self.choice.name} "
                "does not perturb the observations. Remove it."
            )
        self.domain = Domain(world, config, self.choice)
        self.ensemble, self.settings = self.domain.ensemble, self.domain.settings
        self.formulas = Formulas(config, self.domain.targets())
        self.sources = self.formulas.sources
        if not self.sources:
            raise InputError(
                f"{config.path}: has no [[observations]] table. Add one for each file."
            )
        self.inputs: list[Path] = [*self.ensemble.files, *input_files(self.sources)]
        self.inputs += self.formulas.inputs
        self.inflation = self.choice.sections.get("inflation") or InflationSettings()
        if self.inflation.previous:
            self.inputs.append(self.inflation.previous)

    def check(self) -> dict[str, Any]:
        """Facts to print. Masks are those of the first member, and no outlier is looked for."""
        state, placed, catalogue = self._load(members=1)
        operators = self.formulas.operators(placed, catalogue, state.quantities, state.slabs)
        predict_prior(placed.table, operators, state.slabs)
        self._method(state)
        values = sum(each.size for each in state.values)
        return {
            **self.domain.facts(),
            "observations": self._usable(placed.table),
            **memory.estimate(self.world, values, self.ensemble.members),
        }

    def run(self, results: Results) -> dict[str, Any]:
        """Analyse, and write the members, analysis.nc and observations.nc. Returns the summary."""
        world, ensemble, phase = self.world, self.ensemble, self.world.meter.phase
        state, block, catalogue, masks = self._prepare()
        counts = self._usable(block.table)
        priors = [mean_and_spread(values) for values in state.values]
        method, outcome, cells = self._analyse(state, block.observed, masks)
        mean, spread = block.fit(state.slabs)
        with phase["write"]:
            decompositions = state.decompositions
            write_members(ensemble, decompositions, state.values, results.path("members"))
            path = results.path("analysis.nc")
            write_moments(
                ensemble, decompositions, priors, state.values, self.settings, path, outcome.fields
            )
            if self.inflation.estimates:
                path = results.path("inflation.nc")
                write_estimates(path, method.setup.layouts, method.fields, method.notes)
            fields = {"analysis_mean": mean, "analysis_spread": spread}
            self._write_observations(results, block, catalogue, fields, outcome)
        types = statistics.by_type(world, block.table, catalogue, block.prior_mean, mean)
        statistics.warn_if_unmoved(types)
        if self.inflation.estimate_observation_error:
            statistics.add_error_estimates(world, types, block.table, block.prior_mean, mean)
        return {
            "method": self.choice.name,
            "subdomains": self.domain.tiling.count,
            "members": ensemble.members,
            "observations": counts,
            "types": types,
            "cells": {name: self._report(name, each) for name, each in cells.items()},
            **self._summed(outcome.counts),
            **outcome.figures,
        }

    def withheld_error(self) -> float:
        """Analyse without writing, and give :func:`statistics.withheld_error`."""
        state, block, catalogue, masks = self._prepare()
        self._usable(block.table)
        self._analyse(state, block.observed, masks)
        mean, _ = block.fit(state.slabs)
        types = statistics.by_type(self.world, block.table, catalogue, block.prior_mean, mean)
        return statistics.withheld_error(types)

    def _load(self, members: int | None = None) -> tuple[State, Placed, Catalogue]:
        world, ensemble = self.world, self.ensemble
        table, catalogue = load_observations(
            world, self.sources, self.formulas.targets, ensemble.members, self.seed
        )
        note_idle_boxes(world, table, self.quality)
        grids = [horizontal.grid for horizontal in ensemble.grids]
        slabs = self.formulas.extended({f.name: f.slab for f in ensemble.fields})
        placed = place(table, catalogue, grids, slabs)
        self._usable(table)  # before the members are read
        decompositions = self.domain.decompose(placed.per_subdomain(world, self.domain.tiling))
        placed = placed.routed(decompositions[0])
        del table
        return self.domain.load(decompositions, members), placed, catalogue

    def _usable(self, table: Table) -> dict[str, Any]:
        """The totals by status; an error if they leave nothing to assimilate."""
        counts = statistics.totals(self.world, table)
        if counts["used"]:
            return counts
        files = ", ".join(str(path) for path in input_files(self.sources)[:3])
        if not counts["read"]:
            raise InputError(f"{files}: there are no observations, so nothing can be analysed.")
        layouts = "; ".join(f"{f.name} is {self.ensemble.summary(f)}" for f in self.ensemble.fields)
        raise InputError(
            f"{files}: none of the {counts['read']} observations can be used: "
            f"{statistics.explain(counts)}. Check their columns and units"
            f"{' (level_units)' * ('outside_levels' in counts['status'])} against the ensemble, "
            f"whose grid is {self.ensemble.grids[0].summary()}; {layouts}."
        )

    def _prepare(self) -> tuple[State, Assembled, Catalogue, _Masks]:
        with self.world.meter.phase["read"]:
            state, placed, catalogue = self._load()
            masks = {f.name: unify_masks(f, state.values, self.world) for f in self.ensemble.fields}
        scales = [source.error_length_scale or 0.0 for source in self.sources]
        operators = self.formulas.operators(placed, catalogue, state.quantities, state.slabs)
        predicted = predict_prior(placed.table, operators, state.slabs)
        quantities, layout = self.formulas.extended(state.quantities), state.slabs[0].layout
        block = screened(
            placed, catalogue, quantities, layout, operators, predicted, self.quality, scales
        )
        return state, block, catalogue, masks

    def _method(self, state: State) -> Method:
        method = self.choice.build(self.ensemble.members, [slab.layout for slab in state.slabs])
        if previous := self.inflation.previous:
            read_estimates(previous, method.setup.layouts, method.fields, method.notes)
        return method

    def _analyse(
        self, state: State, observed: Observed, masks: _Masks
    ) -> tuple[Method, Outcome, dict[str, Mapping[str, int]]]:
        """Analyse in place. The last result counts each variable's cells that needed care."""
        ensemble, timer = self.ensemble, self.world.meter.phase["analysis"]
        if self.settings.log_transform:  # the operators would sample logarithms
            observed = dataclasses.replace(observed, operators=())
        with transforms.logarithms(ensemble.fields, state.values) as not_positive, timer:
            method = self._method(state)
            outcome = method.analyse(state.slabs, observed, cycle=0)
        cells: dict[str, Mapping[str, int]] = {
            "masked": {name: pair[0] for name, pair in masks.items()},
            "partly_missing": {name: pair[1] for name, pair in masks.items()},
            "not_positive": not_positive,
            "clipped": {f.name: transforms.clip(f, state.values) for f in ensemble.fields},
        }
        self._require_finite(state, masks)
        return method, outcome, cells

    def _require_finite(self, state: State, masks: _Masks) -> None:
        """Writing takes NaN for "leave as it is", which must not hide a failed analysis."""
        lost = {
            f.name: transforms.not_finite(f, state.values) - sum(masks[f.name])
            for f in self.ensemble.fields
        }
        for name, count in self._summed(lost).items():
            if count:
                raise RunError(
                    f"the analysis of {name} is not finite at {count} cells. Look for undeclared "
                    "fill values in the members and the observations, or set ensemble.bounds."
                )

    def _write_observations(
        self,
        results: Results,
        block: Assembled,
        catalogue: Catalogue,
        fit: dict[str, Any],
        outcome: Outcome,
    ) -> None:
        fields = {"prior_mean": block.prior_mean, "prior_spread": block.prior_spread, **fit}
        if self.output.perturbations and outcome.perturbations is not None:
            fields["perturbation"] = block.along_table(outcome.perturbations)
        path = results.path("observations.nc")
        write_observations(self.world, path, block.table, catalogue, fields)

    def _summed(self, counts: Mapping[str, int]) -> dict[str, int]:
        totals = self.world.reduce(np.array(list(counts.values()), np.int64), "sum")
        return dict(zip(counts, totals.tolist(), strict=True))

    def _report(self, what: str, counts: Mapping[str, int]) -> dict[str, int]:
        """The variables that have such cells, with a warning where the user should know."""
        totals = {name: count for name, count in self._summed(counts).items() if count}
        if what in _WARNINGS:
            for name, count in totals.items():
                log.warning(_WARNINGS[what], name, count)
        return totals
