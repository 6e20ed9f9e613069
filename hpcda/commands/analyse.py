"""One analysis of an ensemble that is stored in a model's own files."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.protocol import Method
from hpcda.arrays import Floats
from hpcda.assimilate import Assimilation, Result, named_cells, require_possible
from hpcda.commands.resources import Resources
from hpcda.config.document import Config
from hpcda.config.method import choose_method
from hpcda.errors import InputError
from hpcda.experiment.bias_settings import biases_of, earlier_files
from hpcda.experiment.control import Control, control_files
from hpcda.experiment.domain import Domain
from hpcda.experiment.output_settings import OutputSettings
from hpcda.experiment.sources import Sources
from hpcda.experiment.static import StaticEnsemble
from hpcda.experiment.time_window import apply_time_windows, cycle_of
from hpcda.grids.held import Held
from hpcda.grids.slab import mean_and_spread
from hpcda.io.providers.settings import input_files
from hpcda.io.results.biases import write_biases
from hpcda.io.results.estimates import read_estimates, write_estimates
from hpcda.io.results.folder import Results
from hpcda.io.results.moments import moments_file
from hpcda.io.results.observations import write_observations
from hpcda.io.stores.increments import write_increments
from hpcda.io.stores.members import write_members
from hpcda.observations import bias, statistics
from hpcda.observations.innovations import compare_with_prior, require_own_terms
from hpcda.observations.placement import count_by_subdomain, send_to_owners
from hpcda.observations.sets import TableSet
from hpcda.parallel.world import World
from hpcda.state.state import State


class SingleAnalysis:
    """``hpcda analyse`` and ``hpcda check``. Building one reads headers and coordinates only."""

    def __init__(self, world: World, config: Config) -> None:
        self.world, self.config = world, config
        self.output = config.section("output", OutputSettings)
        self.choice = choose_method(config)
        if self.output.perturbations and not self.choice.cls.perturbs:
            raise InputError(
                f"{config.path}: output.perturbations has no effect, since {self.choice.name} "
                "does not perturb the observations. Remove it."
            )
        self.domain = Domain(world, config, self.choice)
        self.ensemble, self.settings = self.domain.ensemble, self.domain.settings
        self.resources = Resources(world, config, self.choice, self.ensemble)
        self.sources = Sources(world, config, self.domain.targets(), self.domain.holdings)
        self.domain.add_auxiliary(self.sources.auxiliary)
        self.inputs: list[Path] = [*self.domain.inputs, *input_files(self.sources.tables)]
        self.inputs += [
            *self.sources.code,
            *self.choice.inputs,
            *earlier_files(self.sources.tables),
        ]
        self._control = None
        if files := control_files(self.choice):
            self._control = Control(world, self.ensemble, files, self.ensemble.date)
            self.inputs += self._control.inputs
        self._static = StaticEnsemble(world, self.ensemble, self.choice)
        self.inputs += self._static.inputs
        self.inflation = self.choice.inflation
        if self.inflation.previous:
            self.inputs.append(self.inflation.previous)

    def check(self) -> dict[str, Any]:
        """Facts to print, from every step before the analysis itself."""
        state, observations = self.load()
        observations.screen(observations.predict(state.slabs))
        require_own_terms(self.world, observations)
        innovations = compare_with_prior(self.world, observations)
        require_possible(self._method(state), state, None, self._read_control(state) is not None)
        return {
            **self.domain.facts(),
            **self.sources.facts(),
            "observations": self._usable(statistics.totals(self.world, observations.table)),
            "observed_minus_prior": innovations,
            **self.resources.facts(state),
        }

    def run(self, results: Results) -> dict[str, Any]:
        """Analyse, and write the members, analysis.nc and observations.nc. Returns the summary."""
        ensemble, (state, observations) = self.ensemble, self.load(results.folder)
        priors = [mean_and_spread(each) for each in state.values if not isinstance(each, Held)]
        method, result = self.analyse(state, observations)
        with self.world.meter.phase["write"]:
            decompositions, fields = state.decompositions, result.outcome.fields
            given = (ensemble, decompositions, priors, state.values, self.settings)
            with moments_file(*given, results.path("analysis.nc"), fields) as moments:
                if folder := self.output.members_folder:
                    members = results.path(folder)
                    write_members(ensemble, decompositions, state.values, members, moments)
            if self.output.increments:
                write_increments(self.world, ensemble, None, members, results.path("increments"))
            if observations.biases:
                write_biases(self.world, results.path("bias.nc"), observations.biases)
            if self.inflation.estimates:
                notes = {name: each for name, each in method.notes.items() if name != bias.NOTE}
                path = results.path("inflation.nc")
                write_estimates(path, method.setup.layouts, method.fields, notes)
            self._write_observations(results.path("observations.nc"), observations, result)
        return self.summary(state, result) | self.resources.summary(state)

    def withheld_error(self) -> float:
        """Analyse without writing, and give :func:`statistics.withheld_error`."""
        _, result = self.analyse(*self.load())
        return statistics.withheld_error(result.tally.by_type(self.sources.catalogue.kinds))

    def load(self, output: Path | None = None) -> tuple[State, TableSet]:
        """Read the observations, and then the members. Scratch files may go in ``output``."""
        world, ensemble, sources = self.world, self.ensemble, self.sources
        with world.meter.phase["read"]:
            grids = [horizontal.grid for horizontal in ensemble.grids]
            table = sources.load(ensemble.members, grids, {f.name: f.slab for f in ensemble.fields})
            apply_time_windows(world, table, sources.catalogue, sources.tables, ensemble)
            self._usable(statistics.totals(world, table))  # before the members are read
            self.domain.add_auxiliary(sources.auxiliary)
            counts = count_by_subdomain(world, table, self.domain.tiling)
            decompositions = self.domain.decompose(counts)
            table = send_to_owners(table, decompositions[0])
            room = self.resources.room(decompositions, len(table), output)
            state = self.domain.load(decompositions, room=room)
        operators, layout = (
            sources.operators(table, state, np.arange(len(table))),
            state.slabs[0].layout,
        )
        observations = TableSet(table, sources.catalogue, operators, layout, sources.quality)
        observations.biases = biases_of(world, sources.tables, sources.catalogue, {})
        return state, observations

    def analyse(
        self,
        state: State,
        observations: TableSet,
        cycle: int = 0,
        prepare: Callable[[Method], None] = lambda method: None,
    ) -> tuple[Method, Result]:
        """Take the assimilation step, in place. ``prepare`` may give the method what it learnt."""
        with self.world.meter.phase["analysis"]:
            method = self._method(state)
        prepare(method)
        if observations.biases:
            observations.biases.notes = method.notes
        key = (cycle + cycle_of(self.world, observations.table, self.ensemble)) % 2**31
        result = Assimilation(method, state).analyse(observations, key, self._read_control(state))
        self._usable(result.tally.totals())
        return method, result

    def summary(self, state: State, result: Result) -> dict[str, Any]:
        """What summary.json says of the analysis."""
        errors, counts = self.inflation.estimate_observation_error, result.outcome.counts
        types = result.tally.by_type(self.sources.catalogue.kinds, errors)
        fixed = {name for name, each in self.sources.targets.items() if not each.analysed}
        statistics.warn_if_unmoved([each for each in types if each["variable"] not in fixed])
        totals = self.world.reduce(np.array(list(counts.values()), np.int64), "sum")
        return {
            "method": self.choice.name,
            "subdomains": self.domain.tiling.count,
            "members": self.ensemble.members,
            "observations": result.tally.totals(),
            "types": types,
            "cells": named_cells(result.cells, state),
            **dict(zip(counts, totals.tolist(), strict=True)),
            **result.outcome.figures,
        }

    def _usable(self, counts: dict[str, Any]) -> dict[str, Any]:
        """The totals by status; an error if they leave nothing to assimilate."""
        if counts["used"]:
            return counts
        files = ", ".join(self.sources.catalogue.files[:3])
        if not counts["read"]:
            raise InputError(f"{files}: there are no observations, so nothing can be analysed.")
        layouts = "; ".join(f"{f.name} is {self.ensemble.summary(f)}" for f in self.ensemble.fields)
        raise InputError(
            f"{files}: none of the {counts['read']} observations can be used: "
            f"{statistics.explain(counts)}. Check their columns and units"
            f"{' (level_units)' * ('outside_levels' in counts['status'])} against the ensemble, "
            f"whose grid is {self.ensemble.grids[0].summary()}; {layouts}."
        )

    def _read_control(self, state: State) -> list[Floats] | None:
        with self.world.meter.phase["read"]:
            return self._control.read(state) if self._control else None

    def _method(self, state: State) -> Method:
        method = self.choice.build(self.ensemble.members, [slab.layout for slab in state.slabs])
        self._static.give(method, state)
        if previous := self.inflation.previous:
            read_estimates(previous, method.setup.layouts, method.fields, method.notes)
        return method

    def _write_observations(self, path: Path, observations: TableSet, result: Result) -> None:
        fields, drawn = dict(observations.fit), result.outcome.perturbations
        if self.output.perturbations and drawn is not None:
            fields["perturbation"] = np.full((len(observations), drawn.shape[1]), np.nan)
            fields["perturbation"][observations.passed] = drawn
        write_observations(self.world, path, observations.table, observations.catalogue, fields)
