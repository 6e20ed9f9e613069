"""Look for shapes on which the local analysis is slow, or takes the wrong solver.

For random shapes from 10 to 256 members, 5 to 5,000 observations in reach, 1 to 200 values a site
and errors from the spread down to a hundredth of it, it times the solver that the kernel chooses,
and each of the others.
"""

import argparse
import time
from collections.abc import Iterator

import numpy as np

from hpcda._kernels import local
from hpcda.bench.shapes import Patch, Shape
from hpcda.bench.tables import markdown
from hpcda.parallel.launch import start
from hpcda.parallel.world import World


def shapes(count: int, seed: int) -> Iterator[Shape]:
    rng = np.random.default_rng(seed)
    for _ in range(count):
        sizes = np.exp(rng.uniform(np.log([10, 5, 1, 1]), np.log([256, 5000, 200, 100])))
        members, in_reach, values, sharpness = np.rint(sizes).astype(int).tolist()
        correlation = float(rng.choice([0, 4, 8]))
        yield Shape(members, in_reach, values, 1 / sharpness, correlation, bool(rng.integers(2)))


def microseconds(patch: Patch, method: str, solver: str = "cheapest", exact: bool = False) -> float:
    """For one site: the best of as many runs as fit in a twentieth of a second."""
    analysis, apply = patch.analysis(method, exact)
    analysis.kernel.solver = local.SOLVERS.index(solver)
    times: list[float] = []
    while sum(times) < 0.05:
        slab = patch.slab()
        begun = time.process_time()
        apply(slab)
        times.append(time.process_time() - begun)
    return min(times) / len(patch.prior) * 1e6


def patch_of(world: World, shape: Shape) -> Patch:
    """Fewer sites where each is costly."""
    return Patch(world, shape, 4 if shape.members**2 * shape.in_reach > 2e6 else 12)


def measure(patch: Patch, method: str) -> dict[str, float]:
    shape = patch.shape
    # The others are many times slower wherever they are left out.
    solvers = ["members", *["krylov"] * (shape.values < 30)]
    solvers += ["observations"] * (shape.in_reach < 1.5 * shape.members)
    # A machine's speed drifts, so each turn gives its own ratio.
    turns = [[microseconds(patch, method, s) for s in ("cheapest", *solvers)] for _ in range(3)]
    ratio = float(np.median([turn[0] / min(turn) for turn in turns]))
    return {
        f"{method}, µs": min(turn[0] for turn in turns),
        f"{method} over its best solver": ratio,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    arguments, world = parser.parse_args(), start()
    rows = []
    for shape in shapes(arguments.shapes, arguments.seed):
        patch = patch_of(world, shape)
        rows.append(vars(shape) | measure(patch, "letkf") | measure(patch, "pi"))
    print(markdown(rows))
