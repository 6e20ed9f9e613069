"""A real-coded genetic algorithm with a generation gap, made of DEAP's operators.

Genes run from 0 to 1. Parents win tournaments of two, cross by simulated binary crossover and
mutate polynomially; their offspring replace all but the best of the population.
"""

import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from deap import algorithms, base, tools

from hpcda.tuning.settings import GeneticSettings

#: Gives each list of genes two numbers. Smaller is better, and the first decides.
Judge = Callable[[Sequence[Sequence[float]]], Sequence[tuple[float, float]]]

#: The operators' distribution index: the smaller, the further a child lands from its parents.
_CROWDING = 10.0


class _Fitness(base.Fitness):
    weights = (-1.0, -1.0)


class _Individual(list[float]):
    def __init__(self, genes: Sequence[float]) -> None:
        super().__init__(genes)
        self.fitness = _Fitness()


def evolve(settings: GeneticSettings, genes: int, seed: int, judge: Judge) -> Iterator[list[Any]]:
    """Each generation's lists of genes, once judged. They depend only on the arguments."""
    size = settings.population
    toolbox = base.Toolbox()
    toolbox.register("mate", tools.cxSimulatedBinaryBounded, eta=_CROWDING, low=0.0, up=1.0)
    toolbox.register(
        "mutate", tools.mutPolynomialBounded, eta=_CROWDING, low=0.0, up=1.0, indpb=genes**-0.5
    )
    kept = min(round(size * (1 - settings.generation_gap)), size - 1)
    kept = max(kept, int(settings.generation_gap < 1))
    population: list[_Individual] = []
    for generation in range(settings.generations):
        with _seeded(seed, generation):
            if population:
                parents = tools.selTournament(population, size - kept, tournsize=2)
                young = algorithms.varAnd(parents, toolbox, settings.crossover, settings.mutation)
            else:
                young = _latin_hypercube(size, genes)
        for individual, fitness in zip(young, judge(young), strict=True):
            individual.fitness.values = fitness
        population = tools.selBest(population, kept) + young
        yield population


def _latin_hypercube(size: int, genes: int) -> list[_Individual]:
    strata = [random.sample(range(size), size) for _ in range(genes)]
    rows = zip(*strata, strict=True)
    return [_Individual([(n + random.random()) / size for n in row]) for row in rows]


@contextmanager
def _seeded(seed: int, generation: int) -> Iterator[None]:
    """Seed Python's global generator for DEAP, and then restore it for any user's model."""
    before = random.getstate()
    random.seed(seed << 32 | generation)
    try:
        yield
    finally:
        random.setstate(before)
