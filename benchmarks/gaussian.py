"""Single analyses of Gaussian fields, where the truth is one more draw from the prior.

filters: π and the mixture beside letkf. radius: the automatic radius beside fixed ones.
pressure: vertical localization in pressure and in its logarithm.
"""

import argparse
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

import hpcda
from hpcda.arrays import Floats

SEEDS = range(101, 111)
FILTERS: dict[str, dict[str, Any]] = {
    "letkf": {"method": "letkf"},
    "pi": {"method": "pi"},
    "mixture": {"method": "mixture"},
    "pi, exact": {"method": "pi", "analysis": {"exact_gain": True}},
    "mixture, auto": {"method": "mixture", "analysis": {"exact_gain": True, "gamma": "auto"}},
}
PRESSURES = np.array([1, 2, 5, 10, 20, 30, 50, 70, 100, 150, 200, 300, 400, 500, 700, 850, 1000.0])


def root(coordinate: Floats, scale: float) -> Floats:
    """A square root of the correlation exp(−r² / 2 scale²)."""
    values, vectors = np.linalg.eigh(
        np.exp(-(((coordinate[:, None] - coordinate) / scale) ** 2) / 2)
    )
    return np.asarray(vectors * np.sqrt(values.clip(0)))


def compare(
    roots: Sequence[Floats],
    levels: Floats,
    members: int,
    network: tuple[int, float],
    calls: Sequence[dict[str, Any]],
    seeds: range,
) -> tuple[Floats, list[dict[str, float]]]:
    """Each call's RMS error over the seeds, and its last figures. ``network``: count and error."""
    shape, (count, error) = [len(each) for each in roots], network
    grid = hpcda.Grid(y=np.arange(shape[0] * 1.0), x=np.arange(shape[1] * 1.0), levels=levels)
    squares = np.zeros(len(calls))
    for seed in seeds:
        rng = np.random.default_rng(seed)
        white = rng.normal(size=(*shape, members + 1))
        draws = np.einsum("ai,bj,ck,ijkm->abcm", *roots, white, optimize=True)
        truth, prior = draws[..., 0], draws[..., 1:]
        y, x, row = np.unravel_index(rng.choice(truth.size, count, replace=False), shape)
        value = truth[y, x, row] + error * rng.normal(size=count)
        seen = hpcda.Observations(value=value, error=error, y=y, x=x, row=row)
        results = [hpcda.analyse(prior, seen, grid, seed=seed, **call) for call in calls]
        squares += [np.mean((each.ensemble.mean(axis=-1) - truth) ** 2) for each in results]
    return np.sqrt(squares / len(seeds)), [each.figures for each in results]


def filters() -> None:
    across, levels = root(np.arange(32.0), 3), np.arange(6.0)
    localization = {"localization": {"radius": 9, "vertical_radius": 3}}
    calls = [each | localization for each in FILTERS.values()]
    print("observations, error:", *FILTERS, sep=" | ")
    for network in ((12, 0.3), (200, 1.0), (1500, 1.0), (1500, 0.3)):
        found, _ = compare([across, across, root(levels, 1)], levels, 40, network, calls, SEEDS)
        print(network, *found.round(3), sep=" | ", flush=True)


def radius() -> None:
    print("scale | observations | members | chosen | best fixed | error over the best's")
    for scale, count, members in itertools.product((1.5, 6), (40, 400), (10, 30, 100)):
        across, radii = root(np.arange(40.0), scale), scale * 2 ** np.arange(0.5, 3.1, 0.5)
        calls = [{"method": "letkf", "localization": {"radius": r}} for r in ("auto", *radii)]
        roots = [across, across, np.ones((1, 1))]
        found, figures = compare(roots, np.zeros(1), members, (count, 0.5), calls, SEEDS[:4])
        chosen, best = figures[0]["localization_radius"], radii[found[1:].argmin()]
        ratio = f"{found[0] / found[1:].min():.3f}"
        print(scale, count, members, chosen, round(best, 1), ratio, sep=" | ", flush=True)


def pressure() -> None:
    roots = [np.ones((1, 1)), root(np.arange(120.0), 3), root(np.log(PRESSURES), 0.3)]
    for coordinate, radii in (("model", (50, 100, 200, 400)), ("log-pressure", (0.8, 1.2, 1.8))):
        common = {"radius": 11, "vertical_coordinate": coordinate}
        calls = [
            {"method": "letkf", "localization": common | {"vertical_radius": r}} for r in radii
        ]
        found, _ = compare(roots, PRESSURES, 20, (500, 0.5), calls, SEEDS)
        print(coordinate, dict(zip(radii, found.round(3).tolist(), strict=True)), flush=True)


if __name__ == "__main__":
    cases = {each.__name__: each for each in (filters, radius, pressure)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=list(cases))
    cases[parser.parse_args().case]()
