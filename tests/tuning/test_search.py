import csv
import json
import os
import signal
import sys
import tomllib

import numpy as np
import pytest

from hpcda.cli.main import main
from hpcda.config.document import Config
from hpcda.errors import log
from hpcda.examples import examples
from hpcda.tuning import search
from hpcda.tuning.genetic import evolve
from hpcda.tuning.settings import GeneticSettings, Parameter
from tests.support.cases import cycled, scores
from tests.support.commands import hpcda, summary
from tests.support.cycles import Cycles, at
from tests.support.fields import Case, plain, run, soundings

FACTOR = "inflation.multiplicative"
TUNE = """
[tune]
population = 5
generations = 3
seeds = 2
finalists = 3
fresh_seeds = 2
[tune.parameters]
"inflation.multiplicative" = [1.0, 1.3]
"ensemble.size" = [3, 6]
"""
SHORT = ["--set=twin.steps=160", "--set=twin.discard=40"]
GRID = [f"--set=tune.{c}" for c in ("search=grid", "population=", "generations=", "points=2")]
TABLES = ("best.toml", "evaluations.csv", "generations.csv")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """A folder that holds case.toml. The command's changes to the log are undone afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(log, "handlers", [])
    monkeypatch.setattr(log, "propagate", True)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    (tmp_path / "case.toml").write_text(examples()["lorenz63"] + TUNE)


def tune(folder, *words, status=0):
    assert main(["tune", "case.toml", "--output", folder, *SHORT, *words]) == status


def tables(folder):
    return [(folder / name).read_text() for name in TABLES]


def evaluations(folder):
    return list(csv.DictReader((folder / "evaluations.csv").read_text().splitlines()))


def test_the_genetic_algorithm_finds_the_deepest_of_many_minima():
    def rastrigin(genes):
        x = 10 * (np.array(genes) - [0.3, 0.7])
        return 0, float(np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x)))

    sizes = []

    def judge(population):
        sizes.append(len(population))
        return list(map(rastrigin, population))

    best = [min(each, key=rastrigin) for each in evolve(GeneticSettings(), 2, 1, judge)]
    assert sizes == [100] + [90] * 49
    assert best[-1] == pytest.approx([0.3, 0.7], abs=0.002)
    assert (np.diff([rastrigin(genes)[1] for genes in best]) <= 0).all()


@pytest.mark.parametrize(("crossover", "mutation", "novel"), [(0, 0, 0), (1, 0, 1), (0, 1, 1)])
def test_only_crossover_and_mutation_make_new_genes(crossover, mutation, novel):
    settings = GeneticSettings(population=10, generations=2, crossover=crossover, mutation=mutation)
    first, second = (
        set(map(tuple, p)) for p in evolve(settings, 2, 0, lambda p: [(0, 0)] * len(p))
    )
    assert bool(second - first) == novel


def test_values_are_even_or_geometric_and_short():
    assert Parameter("a.b", 1.0, 1.3, False, 4).values() == [1.0, 1.1, 1.2, 1.3]
    assert Parameter("a.b", 1e-6, 1.0, True, 3).values() == [1e-6, 1e-3, 1.0]
    assert Parameter("a.b", 2, 4, False, 11, whole=True).values() == [2, 3, 4]


def test_the_winner_has_the_least_mean_and_best_toml_repeats_its_runs(world, tmp_path, capsys):
    tune("out")
    found, rows = summary("out"), evaluations(tmp_path / "out")
    by_candidate = {}
    for row in rows[:-2]:
        key = float(row[FACTOR]), int(row["ensemble.size"])
        by_candidate.setdefault(key, {})[int(row["seed"])] = float(row["score"])
    finalists = sorted(by_candidate, key=lambda key: by_candidate[key][1] + by_candidate[key][2])[
        :3
    ]
    assert [list(by_candidate[key]) for key in finalists] == [[1, 2, 3, 4, 5, 6]] * 3
    best = min(finalists, key=lambda key: sum(by_candidate[key].values()))
    assert found["best"] == {FACTOR: best[0], "ensemble.size": best[1]}
    assert found["runs"] == 2 * len(by_candidate) and found["fresh"]["seeds"] == [7, 8]
    config = Config.load(world, tmp_path / "out/best.toml")
    again = [cycled(world, config.changed({"seed": n})).scores.summary() for n in range(1, 9)]
    expected = [*by_candidate[best].values(), *found["fresh"]["scores"]]
    assert [each["rmse_analysis"] for each in again] == expected
    assert main(["run", "out/best.toml", "--quiet"]) == 0
    told = capsys.readouterr().err
    assert "generation 3: best" in told and "convergence.png is left out" in told


def test_the_ranks_change_nothing_and_the_plot_is_drawn(tmp_path, monkeypatch):
    tune("one")
    hpcda("tune", "case.toml", "--output", "three", *SHORT, ranks=3)
    assert tables(tmp_path / "three") == tables(tmp_path / "one")
    monkeypatch.delitem(sys.modules, "matplotlib")
    pytest.importorskip("matplotlib")
    assert (tmp_path / "three/convergence.png").read_bytes().startswith(b"\x89PNG")


def test_a_stopped_search_resumes_without_repeating_a_run(tmp_path, monkeypatch, capsys):
    tune("whole")
    calls, run_trial = [], search.run_trial

    def counted(*arguments):
        calls.append(1)
        if len(calls) == 8:
            os.kill(os.getpid(), signal.SIGUSR1)
        return run_trial(*arguments)

    monkeypatch.setattr(search, "run_trial", counted)
    tune("parts", "--set=tune.generations=2", status=75)
    with (tmp_path / "parts/search/runs.jsonl").open("a") as journal:
        journal.write("[[4, 1.")
    tune("parts", status=2)
    tune("parts", "--resume", "--set=twin.observation_error=1", status=2)
    assert "twin.observation_error was 1.4142 and is now 1.0" in capsys.readouterr().err
    tune("parts", "--resume")
    assert tables(tmp_path / "parts") == tables(tmp_path / "whole")
    assert len(calls) == len(evaluations(tmp_path / "whole")) + 1
    tune("parts", "--overwrite", *GRID)
    assert "resumed_runs" not in summary("parts")


def test_a_search_stops_once_it_gains_nothing():
    tune("out", *(f"--set=tune.{c}" for c in ("generations=50", "points=2", "patience=2")))
    assert summary("out")["converged"] and summary("out")["generations"] < 8


def test_a_sweep_stops_diverged_runs_early(tmp_path, capsys):
    longer = ["--set=twin.steps=2000", "--set=tune.seeds=1", "--set=tune.score=rmse_forecast"]
    tune("out", *GRID, *longer, f"--set=tune.parameters.{FACTOR}=[0.5, 1.2]")
    rows = evaluations(tmp_path / "out")[:4]
    assert [(row["ensemble.size"], row[FACTOR], row["status"]) for row in rows] == [
        (size, *each) for size in "36" for each in (("0.5", "diverged"), ("1.2", "ok"))
    ]
    assert rows[0]["score"] == "inf" and int(rows[0]["cycles"]) < 100
    assert summary("out")["score"] == "rmse_forecast"
    tune("lost", *GRID, *longer, f"--set=tune.parameters.{FACTOR}=[0.4, 0.5]", status=1)
    assert "all 4 candidates diverged" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("tune.parameters=", "tune.parameters is missing"),
        ("tune.parameters.inflation.multiplicativ=[1, 2]", "Did you mean 'multiplicative'"),
        ("tune.parameters.analysis.gamma=[0.5, 1]", "has no effect with method 'letkf'"),
        ("tune.parameters.inflation.relax_perturbations=[0, 2]", "at most 1"),
        ("tune.parameters.inflation.additive=[2, 1]", "lower first"),
        ("tune.parameters.inflation.additive=0.1", "must be [low, high]"),
        ('tune.parameters.inflation.additive=[0, 1, "log"]', "above zero"),
        ("tune.parameters.inflation.where=[0, 1]", "must be text"),
        ("tune.parameters.seed=[0, 9]", "cannot be tuned"),
        ("tune.search=grid", "no effect in a grid sweep"),
        ("tune.score=rmse_analyss", "Did you mean 'rmse_analysis'"),
        ("background.error=1", "has no effect"),
    ],
)
def test_bad_settings(capsys, change, message):
    tune("out", "--set", change, status=2)
    assert message in capsys.readouterr().err


def test_files_are_tuned_against_withheld_observations(world, tmp_path, capsys):
    table = {"search": "grid", "points": 3, "seeds": 2, "fresh_seeds": 1}
    table["parameters"] = {"localization.radius": [100, 400], "observations.error": [0.5, 1.5]}
    Case(world, tmp_path).configure(plain(), soundings(60), source={"withheld": 0.3}, tune=table)
    assert main(["tune", "case.toml", "--output", "out"]) == 0
    found, best = summary("out"), tomllib.loads((tmp_path / "out/best.toml").read_text())
    assert found["score"] == "rmse_withheld" and not (tmp_path / "out/members").exists()
    assert best["observations"][0]["error"] == found["best"]["observations.error"]
    fit = run(world, "out/best.toml", "again", ["seed=6"])["types"][0]["withheld"]
    assert found["fresh"]["scores"] == [fit["analysis_rms"]]
    assert main(["tune", "case.toml", "--set=observations.withheld="]) == 2
    assert "scores on withheld observations" in capsys.readouterr().err


def test_a_cycling_run_is_tuned_against_withheld_observations(world, tmp_path):
    hours = np.arange(1, 25)
    table = {"x": hours % 12, "time": at(*hours), "value": 5 + 2.0 * hours}
    grid = {"search": "grid", "points": 3, "seeds": 1, "fresh_seeds": 1, "divergence": 99}
    grid["parameters"] = {"model.rate": [1.0, 3.0]}
    Cycles(world, tmp_path).configure(table, {"withheld": 0.4}, tune=grid)
    assert main(["tune", "case.toml", "--output", "out"]) == 0
    assert (
        summary("out")["best"] == {"model.rate": 2} and summary("out")["score"] == "rmse_withheld"
    )


def test_the_lorenz63_example_has_its_score(world):
    assert scores(world, "lorenz63")["rmse_analysis"] == pytest.approx(0.29, abs=0.03)


@pytest.mark.slow
def test_the_tuned_factor_holds_on_fresh_seeds(tmp_path):
    table = "[tune]\npoints = 11\nfinalists = 4\nfresh_seeds = 11\n"
    table += f'parameters."{FACTOR}" = [1.0, 1.15]\n'
    (tmp_path / "case.toml").write_text(examples()["lorenz63"] + table)
    assert main(["tune", "case.toml", "--output", "out", "--quiet"]) == 0
    assert json.loads((tmp_path / "out/summary.json").read_text())["fresh"]["median"] < 0.31
