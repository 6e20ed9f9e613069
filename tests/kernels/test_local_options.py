"""What `LocalAnalysis` offers beyond one taper for all, each against the NumPy reference."""

import numpy as np
import pytest

from hpcda._kernels import dispatch, local
from hpcda.analysis import reference
from hpcda.analysis.local.neighbours import index_of
from hpcda.analysis.local.update import LocalAnalysis
from hpcda.grids.slab import Slab
from hpcda.parallel.random import Random
from tests.support import twins
from tests.support.commands import on_ranks
from tests.support.problems import Problem

LEVELS = {"rows": 5, "levels": "rows"}
#: The problem, what its observations have of their own, and the cap.
CASES = {
    "radii": ({}, {"radius": (2.0, np.nan, 8.0)}, None),
    "radii, no default": ({"taper": {"taper": "none"}}, {"radius": (3.0, np.nan)}, None),
    "gaussian": ({"taper": {"taper": "gaussian", "length_scale": 1}}, {"radius": (6, 2)}, None),
    "sphere": (
        {"spherical": True, "taper": {"radius": 3000.0}},
        {"radius": (np.nan, 9000.0, 30000.0)},
        None,
    ),
    "vertical radii": (
        {**LEVELS, "taper": {"radius": 5.0, "vertical_radius": 1.2}},
        {"vertical_radius": (0.5, np.nan, 3.0)},
        None,
    ),
    "vertical radii, no default": (LEVELS, {"vertical_radius": (0.9, np.nan)}, None),
    "classes": (LEVELS, {"updates": (-1, 1, 1 << 62, 0, 3)}, None),
    "classes, no taper": ({**LEVELS, "taper": {"taper": "none"}}, {"updates": (1, 2)}, None),
    "cap": ({"count": 90}, {}, 7),
    "cap, no taper": ({"taper": {"taper": "none"}}, {}, 1),
    "everything": (
        {**LEVELS, "count": 150, "taper": {"radius": 3.0, "vertical_radius": 2.0}},
        {"radius": (np.nan, 6.0), "vertical_radius": (np.nan, 1.0, 9.0), "updates": (-1, 1, 2)},
        9,
    ),
}


def build(world, method, case):
    arguments, own, cap = CASES[case]
    problem = Problem(method, **{"shape": (7, 6), **arguments}).build(world)
    network = problem.observed.network
    defaults = {"radius": (np.nan,), "vertical_radius": (np.nan,), "updates": (-1,)}
    for number, (name, choices) in enumerate((defaults | own).items()):
        draws = Random(number, "own").uniform(0, network.key).ravel()
        choices = np.array(choices, np.int64 if name == "updates" else float)
        setattr(network, name, choices[(draws * len(choices)).astype(int)])
    if "updates" in own:
        problem.layout.row_classes = np.array([0, 1, 62, 0, 1])
    return problem, cap


def rows_of(problem, factor=1.0):
    observed = problem.observed
    noise = Random(1, "noise").centred(0, observed.network.key, problem.members)
    arrays = observed.predicted, observed.value, observed.network.error
    return local.observation_rows(*arrays, noise, factor), noise


def analysis_of(problem, transform, **options):
    layouts = [problem.layout]
    return LocalAnalysis(
        transform, problem.members, layouts, problem.localization, False, **options
    )


def tapers(problem, position, level, acting=slice(None)):
    """The taper between a place and every observation, by the radii of those that act."""
    network, settings = problem.observed.network, problem.localization
    shape = "gaspari-cohn" if settings.taper == "none" else settings.taper
    distance = problem.layout.grid.metric.distance(position, network.position)
    radius, height = (
        np.where(np.isnan(own), default, own)[acting]
        for own, default in (
            (network.radius, settings.reach),
            (network.vertical_radius, settings.vertical_radius or np.inf),
        )
    )
    gap = np.nan_to_num(abs(level - network.level))
    return twins.taper(shape, distance, radius) * twins.taper(shape, gap, height)


def each_value(problem, cap=None):
    """The column, the row and the tapers of each value."""
    layout, observed = problem.layout, problem.observed
    for column, row in np.ndindex(len(layout.positions), problem.rows):
        level = np.nan if layout.levels is None else layout.levels[0, row]
        taper = tapers(problem, layout.positions[column], level)
        if layout.row_classes is not None:
            taper *= observed.network.updates >> layout.row_classes[row] & 1
        if cap:
            score = taper * observed.predicted.var(axis=1) / observed.network.error**2
            taper[np.argsort(-score, kind="stable")[cap:]] = 0
        yield column, row, taper


def scaled(problem, noise, taper):
    """Y, d and S of the observations that have a taper."""
    observed, near = problem.observed, taper > 0
    mean, error = observed.predicted.mean(axis=1), observed.network.error
    parts = observed.predicted - mean[:, None], observed.value - mean, noise * error[:, None]
    return [reference.scale(x[near], error[near], taper[near], problem.members) for x in parts]


def members_of(problem):
    return problem.prior.reshape(-1, problem.rows, problem.members).copy()


@pytest.mark.parametrize("case", CASES)
def test_each_site_gets_its_own_observations(world, case):
    problem, cap = build(world, "enkf", case)
    (rows, noise), network = rows_of(problem), problem.observed.network
    analysis = analysis_of(problem, "enkf", max_observations=cap)
    slab, expected = Slab(problem.layout, problem.prior.copy()), members_of(problem)
    given = {
        (column, row): arrays
        for _, column, site, *arrays in analysis.each_site([slab], network, rows)
        for row in site
    }
    for column, row, taper in each_value(problem, cap):
        arrays = scaled(problem, noise, taper)
        for ours, theirs in zip(given[column, row], arrays, strict=True):
            # The printed Gaspari-Cohn rounds badly near its edge, and these are square roots.
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-7)
        if taper.any():
            expected[column, row] = reference.update(
                expected[column, [row]], *reference.enkf(*arrays)
            )
    analysis.update([slab], network, rows)
    np.testing.assert_allclose(slab.entries.ravel(), expected.ravel(), rtol=0, atol=1e-8)


@pytest.mark.parametrize("case", CASES)
def test_sums_take_the_same_tapers(world, case):
    problem, cap = build(world, "enkf", case)
    analysis = analysis_of(problem, "letkf", max_observations=cap, by_level="vertical" in case)
    terms = problem.observed.predicted[:, :2].copy()
    (sums,) = analysis.sums([problem.layout], problem.observed.network, terms)
    sites = analysis.levels_of(problem.layout)
    site = np.zeros(problem.rows, int)
    site[sites.order] = np.repeat(np.arange(sums.shape[1]), np.diff(sites.bounds))
    for column, row, taper in each_value(problem):
        np.testing.assert_allclose(sums[column, site[row]], taper @ terms, atol=1e-11)


def analyses(world):
    boxes = {}
    for case in CASES:
        problem, cap = build(world, "pi", case)
        slab = Slab(problem.layout, problem.prior)
        analysis = analysis_of(problem, "pi", max_observations=cap, exact_gain=True)
        analysis.update([slab], problem.observed.network, rows_of(problem)[0])
        boxes[case] = problem.layout.decomposition.box, slab.values
    return boxes


def test_own_limits_give_the_same_bits_on_three_ranks(world):
    alone = analyses(world)
    for boxes in on_ranks(3, analyses):
        for case, (box, values) in boxes.items():
            np.testing.assert_array_equal(values, alone[case][1][box.slices], err_msg=case)


def test_of_equal_observations_the_cap_keeps_the_first(world):
    problem = Problem("enkf", taper={"taper": "boxcar", "radius": 99}).build(world)
    problem.observed.predicted[:] = problem.observed.predicted[0]
    problem.observed.network.error[:] = 1
    problem.observed.network.error[20] = 0.5
    rows, slabs = rows_of(problem)[0], [Slab(problem.layout, problem.prior)]
    analysis = analysis_of(problem, "enkf", max_observations=4)
    for *_, d, _ in analysis.each_site(slabs, problem.observed.network, rows):
        np.testing.assert_array_equal(d, rows[[0, 1, 2, 20], 0])


@pytest.mark.parametrize("case", [case for case in CASES if "cap" not in case])
def test_serial_follows_each_observations_own_limits(world, case):
    problem, _ = build(world, "serial", case)
    network, layout, settings = problem.observed.network, problem.layout, problem.localization
    rows, noise = rows_of(problem)
    Y, d, _ = scaled(problem, noise, np.ones(len(network)))
    expected = members_of(problem)
    taper = np.array([t for *_, t in each_value(problem)]).reshape(*expected.shape[:2], -1)
    for j, y in enumerate(Y):
        total = 1 + y @ y
        reduced = y / (1 + total**-0.5)
        gain = taper[..., j] * (expected @ y) / total
        expected += gain[..., None] * (d[j] - reduced)
        gain = tapers(problem, network.position[j], network.level[j], j) * (Y @ y) / total
        gain *= (np.arange(len(Y)) > j) & (network.updates & network.updates[j] != 0)
        d -= gain * d[j]
        Y -= np.outer(gain, reduced)
    index, chord = index_of(network, layout.grid.metric), layout.grid.metric.chord(settings.reach)
    kernel = local.Serial(index, 12, settings.across, settings.upward, chord, dispatch.chosen())
    kernel.condition(rows)
    values = members_of(problem)
    levels = np.broadcast_to(np.nan if layout.levels is None else layout.levels, values.shape[:2])
    kernel.update(values, layout.positions, levels, rows, 1.0, True, layout.row_classes)
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-10)


#: Few and many values, few and many observations, errors that need LAPACK, and fallbacks.
SHAPES = [
    {},
    {"rows": 9},
    {"rows": 30, "members": 24, "count": 15},
    {"members": 64, "count": 200, "error": 3.0},
    {"rows": 2, "error": 1e-4, "count": 10},
    {"members": 3, "error": 2.0},
]


def with_exact_gain(Y, d, S):
    return reference.gain(Y) @ d, twins.in_singular_basis(reference.pi)(Y, d, S)[1]


@pytest.mark.parametrize("shape", SHAPES)
def test_exact_gain_moves_the_mean_as_kalman_and_keeps_the_anomalies(world, monkeypatch, shape):
    problem = Problem("pi", shape=(4, 5), **shape).build(world)
    (rows, noise), expected = rows_of(problem), members_of(problem)
    for column, row, taper in each_value(problem):
        if row == 0:
            weights = with_exact_gain(*scaled(problem, noise, taper))
            expected[column] = reference.update(expected[column], *weights)
    for isa in dispatch.supported():
        monkeypatch.setenv("HPCDA_SIMD", isa)
        slab = Slab(problem.layout, problem.prior.copy())
        analysis_of(problem, "pi", exact_gain=True).update([slab], problem.observed.network, rows)
        np.testing.assert_allclose(slab.entries.ravel(), expected.ravel(), rtol=0, atol=1e-8)


@pytest.mark.parametrize("exact_gain", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_mixture_takes_a_gamma_and_a_blend_by_subdomain(world, monkeypatch, shape, exact_gain):
    problem = Problem("mixture", shape=(4, 6), size=3, **shape).build(world)
    network, home, n = problem.observed.network, problem.layout.subdomain, problem.members
    gammas, blends = np.array([0.8, 0.3, 1.0, 0.55]), np.array([0.3, 1.0, 0.0, 0.6])
    rows, noise = rows_of(problem, 0.8)
    bounds = np.searchsorted(network.subdomain, np.arange(5))
    weights = local.mixture_weights(rows, bounds, n, 0.8, blends, dispatch.chosen(), gammas)
    for block, alpha in enumerate(weights):
        Y, d, _ = scaled(problem, noise, 1.0 * (network.subdomain == block))
        expected = reference.mixture_weights(Y, d, gammas[block], blends[block])
        np.testing.assert_allclose(alpha, expected, atol=1e-9)
    parents = local.resample(weights, np.full(4, 0.4))
    mixing = local.Mixing(0.8, weights, parents, home[:, None], np.ones((len(home), 1)), gammas)
    slab, expected = Slab(problem.layout, problem.prior.copy()), members_of(problem)
    analysis = analysis_of(problem, "pi", mixes=True, exact_gain=exact_gain)
    analysis.update([slab], network, rows, mixings=lambda _: mixing)
    monkeypatch.setattr(reference, "pi", twins.in_singular_basis(reference.pi))
    for column, row, taper in each_value(problem):
        if row == 0:
            own = weights[home[column]], parents[home[column]], gammas[home[column]]
            arrays = scaled(problem, noise, taper)
            expected[column] = reference.mixture(expected[column], *arrays, *own, exact_gain)
    np.testing.assert_allclose(slab.entries.ravel(), expected.ravel(), rtol=0, atol=1e-8)
