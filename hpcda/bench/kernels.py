"""One core: the analyses beside the ``eigh`` yardstick, and the forecast beside a memory copy."""

import tempfile
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.bench.plane import Plane
from hpcda.bench.workloads import WORKLOADS
from hpcda.commands.analyse import SingleAnalysis
from hpcda.config.document import Config
from hpcda.io.results.folder import Results
from hpcda.parallel.world import World

METHODS = ("letkf", "pi", "enkf", "mixture")


def yardstick(members: int) -> float:
    """Seconds for each matrix of ``eigh`` on a stack of (N − 1) I + YᵀY, with Y of 48 rows.

    PDAF spends its time on one such decomposition a column.
    """
    y = np.random.default_rng(0).standard_normal((100, 48, members))
    stack = (members - 1) * np.eye(members) + y.transpose(0, 2, 1) @ y
    return _best(lambda: np.linalg.eigh(stack), 3) / len(stack)


def matrix_rate() -> float:
    """The operations a second of BLAS on a large product, which is near the core's peak."""
    a = np.ones((1000, 1000))
    return 2e9 / _best(lambda: a @ a, 5)


def analyse(world: World, case: Path, method: str) -> tuple[float, float]:
    """``seconds.analysis`` of ``hpcda analyse`` on this rank alone, and its operations."""
    alone = world.alone()
    offline = SingleAnalysis(alone, Config.load(alone, case, [f"analysis.method={method}"]))
    with Results(alone, case.parent / "output") as results:
        offline.run(results)
    alone.close()
    return alone.meter.phase["analysis"].seconds, alone.meter.flops


def analyses(world: World, quick: bool) -> Iterator[dict[str, Any]]:
    """A row for each workload and method. Both times are the best of runs that take turns."""
    peak = matrix_rate()
    for name, full in WORKLOADS.items():
        workload = full.tiny() if quick else full
        with tempfile.TemporaryDirectory() as folder:
            case = workload.write(Path(folder))
            for method in METHODS:
                turns = [
                    (yardstick(workload.members), *analyse(world, case, method))
                    for _ in range(1 if quick else 3)
                ]
                unit, seconds, flops = np.min(turns, axis=0).tolist()
                each = seconds / workload.sites
                yield {
                    "workload": name,
                    "method": method,
                    "microseconds_per_column": each * 1e6,
                    "yardstick_microseconds": unit * 1e6,
                    "times_pdaf": workload.pdaf * unit / each,
                    "share_of_dgemm_rate": flops / seconds / peak,
                }


def forecast(world: World, quick: bool) -> Iterator[dict[str, Any]]:
    """The advection step, which passes over the ensemble once for each axis."""
    alone = world.alone()
    for side in (32,) if quick else (256, 512):
        plane = Plane(alone, (side, side))
        values, spare = plane.slab.values, np.ones_like(plane.slab.values)
        copy = _best(lambda: np.copyto(spare, values), 9)  # noqa: B023
        step = _best(plane.step, 9)
        yield {
            "grid": f"{side} x {side}",
            "step_milliseconds": step * 1e3,
            "copy_milliseconds": copy * 1e3,
            "share_of_copy_speed_per_pass": 2 * copy / step,
        }
    alone.close()


def _best(work: Callable[[], object], repeats: int) -> float:
    return min(timeit.repeat(work, number=1, repeat=repeats))
