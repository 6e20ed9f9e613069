"""The classical methods give the same bits on any number of ranks."""

import numpy as np

from tests.support.cases import cycled, example
from tests.support.commands import on_ranks
from tests.support.dense import analyse
from tests.support.problems import Problem

NEAR = {"localization": {"radius": 6000}}
DEEP = {"localization": {"radius": 6000, "vertical_radius": 1.5}}
ANALYSES = {
    "denkf": DEEP,
    "serial": DEEP,
    "double-enkf": DEEP,
    "enoi": DEEP,
    "cressman": NEAR,
    "polynomial": NEAR,
    "kf": {"background": {"error": 1.0, "length_scale": 3000}},
}
SHORT = {"twin.steps": 8, "twin.discard": 0, "twin.spin_up": 4, "twin.initial_error": 1}
TWINS = [
    ("lorenz96-standard/enoi", {"analysis.samples": 5, "analysis.sample_every": 2}),
    ("lorenz96-standard/serial", {"subdomains.size": 20}),  # one rank is idle
    ("lorenz96-standard/ekf", {"subdomains.size": 20, "quality.outlier_threshold": 1.5}),
    ("lorenz96-standard/nudging", {"subdomains.size": 20}),
    ("lorenz96-standard/bfn", {"localization.radius": 2.5, "twin.observe_stride": 2}),
    ("lorenz96-targeting", {"targeting.lead": 1, "subdomains.size": 7}),
    ("lorenz96-targeting", {"targeting.centre": 2, "targeting.radius": 1, "subdomains.size": 20}),
    ("lorenz96-targeting", {"targeting.choose": "random"}),
]


def everything(world):
    """For each case, this rank's box and its analysis."""
    found = []
    for count in (2, 60):
        options = {"spherical": True, "masked": True, "rows": 3, "levels": "values"}
        problem = Problem(count=count, **options).build(world)
        box = problem.layout.decomposition.box.slices
        found += [(box, analyse(problem, name, **tables)[0]) for name, tables in ANALYSES.items()]
    for name, changes in TWINS:
        (slab,) = cycled(world, example(name, {**SHORT, **changes})).experiment.slabs
        found.append((slab.layout.decomposition.box.slices, slab.values))
    return found


def test_three_ranks_give_the_bits_of_one(world):
    expected = everything(world)
    for found in on_ranks(3, everything):
        for case, ((box, values), (_, whole)) in enumerate(zip(found, expected, strict=True)):
            np.testing.assert_array_equal(values, whole[box], f"case {case}")
