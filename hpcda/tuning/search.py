"""A search over candidates, each the same configuration with other values of some settings."""

import dataclasses
import itertools
import math
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import Any

from hpcda.config.document import Config
from hpcda.errors import RunError, log
from hpcda.io.output import write_table, writing
from hpcda.io.results.folder import Results
from hpcda.parallel.world import World
from hpcda.schema import SettingError
from hpcda.tuning.farm import Farm
from hpcda.tuning.journal import Journal, Key
from hpcda.tuning.settings import (
    SweepSettings,
    TuneSettings,
    parameters_of,
    take_settings,
)
from hpcda.tuning.trial import Trial, prepare, run_trial, unheard

#: One value for each parameter.
Candidate = tuple[float, ...]

_LARGEST_SWEEP = 1_000_000


class Watcher:
    """Receives the progress of a search. This base class shows none of it."""

    def runs(self) -> AbstractContextManager[Callable[[int, int], None]]:
        """A context for one batch of runs. Its value is called with the runs done and in all."""
        return nullcontext(lambda done, total: None)

    def generation(self, row: dict[str, Any]) -> None:
        """Called after each generation, with its row of generations.csv."""


class Search:
    """``hpcda tune``. The constructor only reads and checks the settings. Collective."""

    def __init__(self, world: World, config: Config) -> None:
        self.world = world
        self.kind, self.settings = take_settings(config)
        self.parameters = parameters_of(self.settings)
        #: What the search has read, with every parameter at the low end of its range.
        self.config = config.changed({each.key: each.low for each in self.parameters})
        take_settings(self.config)
        self._subject = prepare(world, self.config)
        self.config.finish("tune")
        self.inputs: list[Path] = self._subject.inputs
        self._require_a_score()
        self._check_ranges()
        count = self.settings.seeds
        seeds = [(config.seed + n) % 2**32 for n in range(3 * count + self.settings.fresh_seeds)]
        self.seeds, self.playoff_seeds = seeds[:count], seeds[count : 3 * count]
        self.fresh_seeds = seeds[3 * count :]
        #: The generation in which each candidate came up.
        self._born: dict[Candidate, int] = {}

    def check(self) -> dict[str, Any]:
        """Facts for ``hpcda check`` to print: those of one run, and the ranges."""
        ranges = {each.key: f"{each.low:g} to {each.high:g}" for each in self.parameters}
        return {**self._subject.check(), "search": self.kind, "parameters": ranges}

    def run(self, results: Results, watcher: Watcher) -> dict[str, Any]:
        """Search, and write best.toml and the two tables. Returns the summary."""
        journal = Journal(results, self.config, self.inputs)
        self._trials, resumed = journal.trials, len(journal.trials)
        with closing(self.world.alone()) as alone:

            def work(key: Key) -> Trial:
                return run_trial(alone, self._configured(*key), self.settings)

            self._farm, self._watcher = Farm(self.world, journal, work), watcher
            rows, converged = self._search()
            best, finalists = self._play_off()
            self._score([best], self.fresh_seeds)
        self._write(results, rows, finalists, best)
        self._warn(best)
        searched = [self._trials[each, seed] for each in self._born for seed in self.seeds]
        fresh = [self._trials[best, seed].score for seed in self.fresh_seeds]
        return {
            "method": self.config.resolved()["analysis"]["method"],
            "search": self.kind,
            "score": self._trials[best, self.seeds[0]].note,
            "parameters": list(self._named(best)),
            "best": self._named(best),
            "fitness": self._fitness(best),
            "seeds": self.seeds,
            "generations": len(rows),
            "converged": converged,
            "candidates": len(self._born),
            "runs": len(searched),
            "diverged": sum(math.isinf(trial.score) for trial in searched),
            "playoff": {"finalists": len(finalists), "seeds": self.playoff_seeds * bool(finalists)},
            "fresh": {
                "seeds": self.fresh_seeds,
                "scores": fresh,
                "mean": statistics.fmean(fresh),
                "median": statistics.median(fresh),
                "diverged": sum(map(math.isinf, fresh)),
            },
            **({"resumed_runs": resumed} if resumed else {}),
        }

    def _require_a_score(self) -> None:
        resolved = self.config.resolved()
        tables = resolved.get("observations", ())
        withheld = any(table["withheld"] or table["withheld_hours"] for table in tables)
        if not ("twin" in resolved or withheld or self.settings.score):
            raise SettingError(
                "observations.withheld",
                "is missing, and without a truth a search scores on withheld observations. Set it "
                "to a fraction, such as 0.2, or to true in a table of its own.",
            )
        if "model" not in resolved and self.settings.divergence != TuneSettings.divergence:
            raise SettingError("tune.divergence", "has no effect in a single analysis. Remove it.")

    def _check_ranges(self) -> None:
        """Check the top of each range, and find out which settings are whole numbers."""
        for number, each in enumerate(self.parameters):
            config = self.config.changed({each.key: each.high, "tune": None})
            with unheard():
                prepare(self.world, config)
            whole = isinstance(_resolved_value(config, each.key), int)
            self.parameters[number] = dataclasses.replace(each, whole=whole)
        if isinstance(self.settings, SweepSettings):
            count = self.settings.points ** len(self.parameters)
            if count > _LARGEST_SWEEP:
                problem = f"makes {count:,} candidates. Lower it, or use the genetic search."
                raise SettingError("tune.points", problem)

    def _search(self) -> tuple[list[dict[str, Any]], bool]:
        """The rows of generations.csv, and whether the search stopped for lack of progress."""
        rows: list[dict[str, Any]] = []
        for population in self._generations():
            for candidate in population:
                self._born.setdefault(candidate, len(rows) + 1)
            best = min(self._born, key=self._rank)
            row = {
                "generation": len(rows) + 1,
                "candidates": len(self._born),
                "best": self._fitness(best),
                "median": statistics.median(map(self._fitness, population)),
            }
            rows.append(row | self._named(best))
            self._watcher.generation(rows[-1])
            if len(rows) - self._born[best] >= getattr(self.settings, "patience", math.inf):
                return rows, True
        return rows, False

    def _generations(self) -> Iterator[list[Candidate]]:
        if isinstance(self.settings, SweepSettings):
            candidates = list(itertools.product(*(each.values() for each in self.parameters)))
            self._score(candidates, self.seeds)
            yield candidates
            return
        from hpcda.tuning.genetic import evolve

        def decode(population: Iterable[Sequence[float]]) -> list[Candidate]:
            return [
                tuple(each.at(gene) for each, gene in zip(self.parameters, genes, strict=True))
                for genes in population
            ]

        def judge(population: Sequence[Sequence[float]]) -> list[tuple[float, float]]:
            candidates = decode(population)
            self._score(candidates, self.seeds)
            return [self._rank(candidate) for candidate in candidates]

        yield from map(decode, evolve(self.settings, len(self.parameters), self.seeds[0], judge))

    def _play_off(self) -> tuple[Candidate, list[Candidate]]:
        """The winner, and the finalists if there were several.

        The least error lies just short of divergence, so the best of many candidates is often
        one that only survived its seeds by luck. More seeds find it out.
        """
        ranked = sorted(self._born, key=self._rank)
        self._require_a_survivor(ranked[0])
        count = self.settings.finalists or min(math.ceil(len(ranked) / 10), 10)
        finalists = [each for each in ranked[:count] if math.isfinite(self._fitness(each))]
        if len(finalists) == 1:
            return ranked[0], []
        self._score(finalists, self.playoff_seeds)
        return min(finalists, key=lambda each: self._rank(each, self.playoff_seeds)), finalists

    def _score(self, candidates: Iterable[Candidate], seeds: Sequence[int]) -> None:
        with self._watcher.runs() as progress:
            self._farm.run(itertools.product(candidates, seeds), progress)

    def _fitness(self, candidate: Candidate) -> float:
        return statistics.fmean(self._trials[candidate, seed].score for seed in self.seeds)

    def _rank(self, candidate: Candidate, further: Sequence[int] = ()) -> tuple[float, float]:
        """A sort key that puts the best candidate first.

        Among candidates that diverge, those that last more cycles come first, which steers the
        search towards stable settings.
        """
        trials = [self._trials[candidate, seed] for seed in (*self.seeds, *further)]
        if lost := sum(math.isinf(trial.score) for trial in trials):
            return lost, -sum(trial.cycles for trial in trials)
        return 0, statistics.fmean(trial.score for trial in trials)

    def _named(self, candidate: Candidate) -> dict[str, float]:
        return {each.key: value for each, value in zip(self.parameters, candidate, strict=True)}

    def _configured(self, candidate: Candidate, seed: int) -> Config:
        return self.config.changed({**self._named(candidate), "seed": seed, "tune": None})

    def _require_a_survivor(self, best: Candidate) -> None:
        for seed in self.seeds:
            if math.isinf((trial := self._trials[best, seed]).score):
                raise RunError(
                    f"all {len(self._born)} candidates diverged or failed. Move the ranges in "
                    "[tune.parameters], or raise tune.divergence. The one that lasted longest had "
                    f"{describe(self._named(best))}; with seed {seed}, {trial.note}"
                )

    def _warn(self, best: Candidate) -> None:
        for each, value in zip(self.parameters, best, strict=True):
            if value in (each.low, each.high):
                log.warning("the best %s, %g, is at an end of its range.", each.key, value)
        if lost := sum(math.isinf(self._trials[best, seed].score) for seed in self.fresh_seeds):
            log.warning(
                "the winner diverged with %d of %d fresh seeds, so it was partly lucky. Raise "
                "tune.seeds.",
                *(lost, len(self.fresh_seeds)),
            )

    def _write(
        self,
        results: Results,
        generations: list[dict[str, Any]],
        finalists: list[Candidate],
        best: Candidate,
    ) -> None:
        evaluations = []
        for stage, candidate, seed in itertools.chain(
            itertools.product(["search"], self._born, self.seeds),
            itertools.product(["playoff"], finalists, self.playoff_seeds),
            itertools.product(["fresh"], [best], self.fresh_seeds),
        ):
            born = self._born[candidate] if stage == "search" else ""
            score, cycles, note = self._trials[candidate, seed]
            row = {"stage": stage, "generation": born, **self._named(candidate), "seed": seed}
            status, note = ("diverged", note) if math.isinf(score) else ("ok", "")
            evaluations.append(
                row | {"score": score, "status": status, "cycles": cycles, "note": note}
            )
        winner = self._configured(best, self.seeds[0])
        with unheard():
            prepare(self.world, winner)

        def write() -> None:
            write_table(results.path("generations.csv"), generations)
            write_table(results.path("evaluations.csv"), evaluations)
            with writing(path := results.path("best.toml")):
                path.write_text(winner.resolved_text(), encoding="utf-8")

        self.world.on_root(write)


def describe(values: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {value:g}" for key, value in values.items())


def _resolved_value(config: Config, key: str) -> Any:
    """A setting's value after it has been read and typed; the first item, for a list."""
    value: Any = config.resolved()
    for part in key.split("."):
        if isinstance(value, list):
            value = value[int(part) if part.isdigit() else 0]
            if part.isdigit():
                continue
        value = value.get(part) if isinstance(value, dict) else None
    return value[0] if isinstance(value, list) else value
