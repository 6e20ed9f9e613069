"""The keys of `hpcda tune`."""

import pytest

from tests.settings.bases import TWIN
from tests.support.effects import Base, Effect, fails, gives, lowers, raises, rows, writes

FACTOR = "inflation.multiplicative"
SEARCH = Base("tune", TWIN.document).but(
    {"twin.steps": 1, "tune": {"seeds": 1, "fresh_seeds": 1, "parameters": {FACTOR: [0.5, 1.5]}}}
)
GRID = SEARCH.but({"tune.search": "grid", "tune.points": 2})
GENETIC = SEARCH.but({"tune.population": 4, "tune.generations": 2})
#: No offspring differs from its parent.
STUCK = GENETIC.but({"tune.crossover": 0, "tune.mutation": 0})
MUTATING = STUCK.but({"tune.mutation": 1})
#: The truth wanders off, which the members do not know.
LOST = GRID.but({"twin.steps": 50, "twin.truth_noise": 0.5, "tune.divergence": 1000})

TABLES = {
    "[tune]": [
        Effect(
            GRID,
            "tune.search",
            "genetic",
            raises("generations"),
            {"tune.population": 4, "tune.generations": 2},
        ),
        Effect(
            GRID,
            "tune.parameters",
            {"localization.radius": [2, 4]},
            writes("best.localization.radius"),
        ),
        Effect(GRID, "tune.seeds", 2, gives("runs", 4)),
        Effect(GRID, "tune.finalists", 2, gives("playoff.finalists", 2)),
        Effect(GRID, "tune.fresh_seeds", 2, gives("fresh.scores", 2, len)),
        Effect(GRID, "tune.score", "spread_analysis", gives(f"best.{FACTOR}", 0.5)),
        Effect(LOST, "tune.divergence", 1.01, fails("all 2 candidates diverged", status=1)),
    ],
    '[tune] with search = "grid"': [Effect(GRID, "tune.points", 3, gives("candidates", 3))],
    '[tune] with search = "genetic", the default': [
        Effect(STUCK, "tune.points", 2, gives("candidates", 2)),
        Effect(STUCK, "tune.population", 6, gives("candidates", 6)),
        Effect(STUCK, "tune.generations", 3, gives("generations", 3)),
        Effect(MUTATING, "tune.generation_gap", 0.25, lowers("candidates")),
        Effect(STUCK.but({"tune.population": 6}), "tune.crossover", 1, raises("candidates")),
        Effect(STUCK, "tune.mutation", 1, raises("candidates")),
        Effect(STUCK.but({"tune.generations": 4}), "tune.patience", 1, gives("generations", 2)),
    ],
}


@pytest.mark.parametrize("effect", rows(TABLES), ids=str)
def test_the_key_has_its_effect(effect):
    effect.check()
