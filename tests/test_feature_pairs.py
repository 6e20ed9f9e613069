"""Features drawn in pairs, each analysis held to a dense oracle that knows them all.

HPCDA_PAIRS=all runs every pair, and a number draws that many.
"""

import itertools
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcda

MEMBERS, POINTS, HEIGHTS = 12, 12, np.array([0.0, 100, 200])
#: Each feature's settings. The tables of "letkf" with no localization are the base.
FEATURES = {
    "radius": {"localization": {"taper": "gaspari-cohn", "radius": 7}},
    "vertical": {"localization": {"vertical_radius": 250}},
    "own radius": {"observations": {"radius": 5}},
    "updates": {"observations": {"updates": ["t"]}},
    "correlated": {"observations": {"error_length_scale": 4, "error_nugget": 0.2}},
    "profiles": {"observations": {"error_vertical_scale": 150}},
    "superobservations": {"quality": {"superobservations": 3}},
    "subdomains": {"subdomains": {"size": 6}},
    "type bias": {"observations": {"bias": "type", "bias_error": 0.6}},
    "station bias": {"observations": {"bias": "station", "bias_error": 0.6}},
    "inflation": {"inflation": {"multiplicative": 1.2}},
    "noise": {"inflation": {"additive": {"t": 0.4, "s": 0.1}}},
    "relaxation": {"inflation": {"relax_spread": 0.5}},
    "outliers": {"quality": {"outlier_threshold": 6}},
    "mask": {},
    "iterations": {"analysis": {"iterations": 3}},
    "logarithm": {"ensemble": {"log_transform": ["s"]}, "analysis": {"iterations": 1}},
    "enkf": {"analysis": {"method": "enkf"}},
    "pi": {"analysis": {"method": "pi", "exact_gain": True}},
    "serial": {"analysis": {"method": "serial"}},
}
#: Pairs that set one key twice, or for which the dense answer is not the documented one.
APART = [
    *itertools.combinations(("enkf", "pi", "serial"), 2),
    ("type bias", "station bias"),
    ("iterations", "logarithm"),
    ("correlated", "station bias"),
    *((each, "serial") for each in ("radius", "vertical", "own radius", "updates")),
    *((each, "logarithm") for each in ("inflation", "noise", "relaxation")),  # test_logarithms.py
    *(("logarithm", each) for each in ("enkf", "pi", "serial")),  # exp of other members
]


def drawn():
    pairs = [pair for pair in itertools.combinations(FEATURES, 2) if pair not in APART]
    wanted = os.environ.get("HPCDA_PAIRS", "40")
    order = np.random.default_rng(17).permutation(len(pairs))
    return [pairs[number] for number in order[: None if wanted == "all" else int(wanted)]]


def problem(on):
    """Profiles of t from six stations, and reports of the surface field s from five."""
    random = np.random.default_rng([list(FEATURES).index(name) for name in on])
    state = 2 + 0.3 * random.normal(size=(4, POINTS, MEMBERS)) + 0.2 * random.normal(size=MEMBERS)
    if "mask" in on:
        state[1, 4] = np.nan
    station, k = (each.ravel() for each in np.indices((6, 3)))
    x = np.array([0, 1, 4, 6, 8, 11, 2, 3, 5, 9, 10])
    table = pd.DataFrame({"station": [*station, *range(6, 11)], "row": [*k, *[3] * 5]})
    table = table.assign(x=x[table.station], variable=np.where(table.row < 3, "t", "s"))
    table["level"] = np.append(HEIGHTS, np.nan)[table.row]
    table["value"] = 2.2 + 0.3 * random.normal(size=len(table))
    table["error"] = random.uniform(0.2, 0.5, len(table))
    if "outliers" in on:
        table.loc[4, "value"] = 15
    return state, table


def analysed(state, table, settings):
    coordinates = {"z": ("z", HEIGHTS, {"units": "m", "positive": "up"}), "x": np.arange(12.0)}
    fields = {"t": (("z", "x", "member"), state[:3]), "s": (("x", "member"), state[3])}
    settings = {**settings, "analysis": dict(settings["analysis"])}
    result = hpcda.analyse(
        xr.Dataset(fields, coordinates),
        table.drop(columns="row"),
        member_dimension="member",
        method=settings["analysis"].pop("method"),
        **settings,
    )
    return np.concatenate([result.ensemble.t.values, result.ensemble.s.values[None]])


def gaspari_cohn(distance, radius):
    z = np.maximum(2 * abs(distance) / radius, 1e-9)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * z)
    return np.where(z < 1, near, np.where(z < 2, far, 0))


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def same(column):
    return np.equal.outer(*[np.asarray(column)] * 2)


def gap(column):
    return abs(np.subtract.outer(*[np.asarray(column)] * 2))


def whitened(state, table, on):
    """The rows that are left, and their predictions and values with independent unit errors."""
    table = table[np.isfinite(state[table.row, table.x, 0]) & (table.value < 10)]
    table = table.assign(level=table.level.fillna(0.0))  # s lies on the ground
    near = np.exp(-gap(table.x) / 4) if "correlated" in on else same(table.station)
    near = near * (np.exp(-gap(table.level) / 150) if "profiles" in on else same(table.level))
    near = near * same(table.variable) * (same(table.x // 6) if "subdomains" in on else 1)
    near = 0.8 * near + 0.2 * np.eye(len(table)) if "correlated" in on else near
    r = near * np.outer(table.error, table.error)
    both = np.column_stack([state[table.row, table.x], table.value])
    table = table.assign(group=table.station if "station bias" in on else table.variable)
    if "superobservations" in on:
        box = same(table.x // 3) & same(table.row) & same(table.group)
        leads = table.error.values == np.where(box, table.error, np.inf).min(axis=1)
        average = box[leads] / table.error.values**2
        average /= average.sum(axis=1, keepdims=True)
        table, both, r = table[leads], average @ both, average @ r @ average.T
    if "logarithm" in on:
        own = table.row.values == 3
        both[own] = both[own, -1:] * np.log(both[own])
    root = power(r, -0.5)
    if {"type bias", "station bias"} & set(on):
        root = power(np.eye(len(r)) + root @ (0.6**2 * same(table.group)) @ root, -0.5) @ root
    return table, root @ both[:, :-1], root @ both[:, -1]


def oracle(state, table, on):
    """The LETKF, one value at a time."""
    mean = state.mean(axis=2, keepdims=True)
    state = mean + (1.2 if "inflation" in on else 1) * (state - mean)
    table, predicted, value = whitened(state, table, on)
    y, d = predicted - predicted.mean(axis=1, keepdims=True), value - predicted.mean(axis=1)
    if "logarithm" in on:
        state[3] = np.log(state[3])
    result, radius = state.copy(), 5 if "own radius" in on else 7 if "radius" in on else np.inf
    for row, column in np.ndindex(3 if "updates" in on else 4, POINTS):
        taper = gaspari_cohn(table.x.values - column, radius) / (MEMBERS - 1)
        if "vertical" in on:
            taper *= gaspari_cohn(table.level.values - [*HEIGHTS, 0][row], 250)
        inverse = np.eye(MEMBERS) + y.T @ (taper[:, None] * y)
        x = state[row, column] - state[row, column].mean()
        after = power(inverse, -0.5) @ x
        if "relaxation" in on:
            after *= 0.5 + 0.5 * x.std() / after.std()
        result[row, column] += x @ np.linalg.solve(inverse, y.T @ (taper * d)) + after - x
    if "logarithm" in on:
        result[3] = np.exp(result[3])
    return result


@pytest.mark.parametrize("on", drawn(), ids=" + ".join)
def test_a_pair_of_features_gives_the_dense_answer(on):
    settings = {"analysis": {"method": "letkf"}, "localization": {"taper": "none"}}
    for name in on:
        for section, keys in FEATURES[name].items():
            settings[section] = settings.get(section, {}) | keys
    state, table = problem(on)
    found = analysed(state, table, settings)
    if "noise" in on:  # the draws are those of an analysis whose observations count for nothing
        noisy = {"inflation": settings["inflation"], "localization": {"taper": "none"}}
        noisy["inflation"] = {k: v for k, v in noisy["inflation"].items() if k != "relax_spread"}
        state = analysed(state, table.assign(error=1e12), noisy | {"analysis": {"method": "letkf"}})
        on = [name for name in on if name != "inflation"]
    expected = oracle(state, table, on)
    np.testing.assert_allclose(found.mean(axis=2), expected.mean(axis=2), atol=1e-7)
    if not {"enkf", "pi"} & set(on):  # their perturbations are random
        np.testing.assert_allclose(found.std(axis=2), expected.std(axis=2), atol=1e-7)
