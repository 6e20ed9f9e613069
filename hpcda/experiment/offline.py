"""One analysis of an ensemble that is stored in a model's own files."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.inflation.settings import InflationSettings
from hpcda.analysis.protocol import Method, Outcome
from hpcda.arrays import Floats
from hpcda.config.document import Config
from hpcda.config.method import choose_method
from hpcda.errors import InputError, RunError, log
from hpcda.experiment import constraints
from hpcda.experiment.domain import State, decompose, level_scale, load_state
from hpcda.experiment.formulas import Formulas
from hpcda.io.ensemble.describe import describe
from hpcda.io.ensemble.members import write_members
from hpcda.io.ensemble.moments import moments, write_moments
from hpcda.io.ensemble.settings import EnsembleSettings, GridSettings
from hpcda.io.ensemble.view import LEVEL
from hpcda.io.estimates import read_estimates, write_estimates
from hpcda.io.observations.load import load_observations
from hpcda.io.observations.settings import input_files
from hpcda.io.observations.write import write_observations
from hpcda.io.results import Results
from hpcda.observations import statistics
from hpcda.observations.assembly import Assembled, screened
from hpcda.observations.block import Observed
from hpcda.observations.operators import predict_prior
from hpcda.observations.placement import Placed, place
from hpcda.observations.quality import QualitySettings
from hpcda.observations.table import Catalogue, Status, Table
from hpcda.parallel import memory
from hpcda.parallel.world import World
from hpcda.schema import setting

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


class Offline:
    """``hpcda analyse`` and ``hpcda check``. Building one reads headers and coordinates only."""

    def __init__(self, world: World, config: Config) -> None:
        self.world, self.seed = world, config.seed
        self.settings = config.section("ensemble", EnsembleSettings)
        grid = config.section("grid", GridSettings)
        self.quality = config.section("quality", QualitySettings)
        self.output = config.section("output", OutputSettings)
        self.choice = choose_method(config)
        if self.output.perturbations and not self.choice.cls.perturbs:
            raise InputError(
                f"{config.path}: output.perturbations has no effect, since {self.choice.name} "
                "does not perturb the observations. Remove it."
            )
        with world.meter.phase["read"]:
            self.ensemble = describe(
                world, self.settings, grid, self.choice.cls.fewest_members == 1
            )
        self.formulas = Formulas(config, self.ensemble.targets())
        self.sources = self.formulas.sources
        if not self.sources:
            raise InputError(
                f"{config.path}: has no [[observations]] table. Add one for each file."
            )
        if self.ensemble.members < self.choice.cls.fewest_members:
            raise InputError(
                f"{self.ensemble.files[0]}: the ensemble has {self.ensemble.members} members, and "
                f"{self.choice.name} needs {self.choice.cls.fewest_members}. Add members, or "
                "choose another analysis.method."
            )
        if getattr(self.choice.sections.get("localization"), "vertical_radius", None):
            self._check_levels()
        self.tiling = self.choice.subdomains.tile(self.ensemble.grids[0].grid.shape)
        self.inputs: list[Path] = [*self.ensemble.files, *input_files(self.sources)]
        self.inputs += self.formulas.inputs
        self.inflation = self.choice.sections.get("inflation") or InflationSettings()
        if self.inflation.previous:
            self.inputs.append(self.inflation.previous)
        if self.inflation.adds and len({field.units for field in self.ensemble.fields}) > 1:
            log.warning(
                "inflation.additive adds noise of one size to variables of different units. "
                "inflation.relax_spread or inflation.adaptive would scale with each."
            )

    def check(self) -> dict[str, Any]:
        """Facts to print. Masks are those of the first member, and no outlier is looked for."""
        ensemble = self.ensemble
        state, placed, catalogue = self._load(members=1)
        probes = self.formulas.probes(placed, catalogue, state.quantities, state.slabs)
        predict_prior(placed.table, probes, state.slabs)
        self._method(state)
        need = memory.needed(sum(values.size for values in state.values), ensemble.members)
        return {
            "method": self.choice.name,
            "grid": ensemble.grids[0].summary(),
            "variables": {field.name: ensemble.summary(field) for field in ensemble.fields},
            "members": ensemble.members,
            "subdomains": self.tiling.count,
            "observations": self._usable(placed.table),
            "memory_per_rank_mb": round(int(self.world.reduce(need, "max")) / 2**20, 1),
        }

    def run(self, results: Results) -> dict[str, Any]:
        """Analyse, and write the members, analysis.nc and observations.nc. Returns the summary."""
        world, ensemble, phase = self.world, self.ensemble, self.world.meter.phase
        state, block, catalogue, masks = self._prepare()
        counts = self._usable(block.table)
        priors = [moments(values) for values in state.values]
        method, outcome, cells = self._analyse(state, block.observed, masks)
        mean, spread = block.fit(state.slabs)
        with phase["write"]:
            decompositions = [slab.layout.decomposition for slab in state.slabs]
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
        if self.inflation.estimate_observation_error:
            self._estimate_errors(types, block, mean)
        return {
            "method": self.choice.name,
            "subdomains": self.tiling.count,
            "members": ensemble.members,
            "observations": counts,
            "types": types,
            "cells": {name: self._report(name, each) for name, each in cells.items()},
            **self._summed(outcome.counts),
            **outcome.figures,
        }

    def withheld_error(self) -> float:
        """Analyse without writing: the RMS of withheld observations minus the analysis.

        Several types may differ in units, so each is then taken relative to the prior's RMS.
        NaN if nothing is withheld.
        """
        state, block, catalogue, masks = self._prepare()
        self._usable(block.table)
        self._analyse(state, block.observed, masks)
        mean, _ = block.fit(state.slabs)
        types = statistics.by_type(self.world, block.table, catalogue, block.prior_mean, mean)
        fits = [each["withheld"] for each in types if each.get("withheld", {}).get("prior_rms")]
        errors = np.array([fit["analysis_rms"] for fit in fits], float)
        if len(fits) < 2:
            return float(errors[0]) if fits else math.nan
        errors /= [fit["prior_rms"] for fit in fits]
        return math.sqrt(np.average(errors**2, weights=[fit["count"] for fit in fits]))

    def _estimate_errors(self, types: list[dict[str, Any]], block: Assembled, mean: Floats) -> None:
        """Add Desroziers' estimate of each type's error, from this analysis alone."""
        table = block.table
        product = (table.value - block.prior_mean) * (table.value - mean)
        used = np.isin(table.status, [Status.USED, Status.MERGED]) & np.isfinite(product)
        for kind, entry in enumerate(types):
            terms = product[used & (table.kind == kind), None]
            total, count = self.world.sum(terms, np.ones(terms.shape))
            entry["error_estimate"] = math.sqrt(total / count) if total > 0 else None

    def _check_levels(self) -> None:
        """Say so where ``localization.vertical_radius`` cannot act."""
        ensemble = self.ensemble
        for field in ensemble.fields:
            if field.view.shape[LEVEL] > 1 and np.isnan(level_scale(field, ensemble)):
                log.warning(
                    "%s is %s, unlike the first variable with levels, so it is not localized "
                    "vertically.",
                    *(field.name, ensemble.summary(field)),
                )

    def _load(self, members: int | None = None) -> tuple[State, Placed, Catalogue]:
        world, ensemble = self.world, self.ensemble
        table, catalogue = load_observations(
            world, self.sources, self.formulas.targets, ensemble.members, self.seed
        )
        grids = [horizontal.grid for horizontal in ensemble.grids]
        slabs = self.formulas.extended({f.name: f.slab for f in ensemble.fields})
        placed = place(table, catalogue, grids, slabs)
        self._usable(table)  # before the members are read
        counts = placed.per_subdomain(world, self.tiling)
        decompositions = decompose(world, ensemble, self.tiling, counts, self.choice.reach)
        decompositions[0].warn_if_idle()
        placed = placed.routed(decompositions[0])
        del table
        return load_state(ensemble, decompositions, self.settings, members), placed, catalogue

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
            f"{statistics.explain(counts)}. Check their columns and units against the ensemble, "
            f"whose grid is {self.ensemble.grids[0].summary()}; {layouts}."
        )

    def _prepare(self) -> tuple[State, Assembled, Catalogue, _Masks]:
        with self.world.meter.phase["read"]:
            state, placed, catalogue = self._load()
            masks = {f.name: constraints.unify_masks(f, state.values) for f in self.ensemble.fields}
        scales = [source.error_length_scale or 0.0 for source in self.sources]
        probes = self.formulas.probes(placed, catalogue, state.quantities, state.slabs)
        predicted = predict_prior(placed.table, probes, state.slabs)
        quantities, layout = self.formulas.extended(state.quantities), state.slabs[0].layout
        block = screened(
            placed, catalogue, quantities, layout, probes, predicted, self.quality, scales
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
        if self.settings.log_transform:  # the probes would sample logarithms
            observed = dataclasses.replace(observed, probes=())
        with constraints.logarithms(ensemble, state.values) as not_positive, timer:
            method = self._method(state)
            outcome = method.analyse(state.slabs, observed, cycle=0)
        cells: dict[str, Mapping[str, int]] = {
            "masked": {name: pair[0] for name, pair in masks.items()},
            "partly_missing": {name: pair[1] for name, pair in masks.items()},
            "not_positive": not_positive,
            "clipped": {f.name: constraints.clip(f, state.values) for f in ensemble.fields},
        }
        self._require_finite(state, masks)
        return method, outcome, cells

    def _require_finite(self, state: State, masks: _Masks) -> None:
        """Writing takes NaN for "leave as it is", which must not hide a failed analysis."""
        lost = {
            f.name: constraints.not_finite(f, state.values) - sum(masks[f.name])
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
