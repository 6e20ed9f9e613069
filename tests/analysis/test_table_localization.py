"""Radii and updated variables for each table, the cap and the exact gain, against NumPy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcda
from hpcda.analysis import reference
from tests.support.effects import Base
from tests.support.twins import taper

N, X, Z = 8, np.arange(12.0), np.array([0.0, 10.0, 20.0])
RANDOM = np.random.default_rng(3)
PRIOR = {name: RANDOM.normal(size=(N, 3, 12)) for name in ("a", "b")}
DATASET = xr.Dataset(
    {name: (("member", "depth", "x"), values) for name, values in PRIOR.items()},
    {"x": X, "depth": ("depth", Z, {"units": "m", "positive": "down"})},
)
ROWS = {
    name: pd.DataFrame({"x": X[start::2], "depth": np.tile(Z, 2), "value": RANDOM.normal(size=6)})
    for start, name in enumerate("ab")
}


def write(folder):
    DATASET.to_netcdf(folder / "prior.nc")
    for name, rows in ROWS.items():
        rows.to_csv(folder / f"{name}.csv", index=False)


def case(first=None, second=None):
    tables = [
        {"file": f"{name}.csv", "variable": name, "error": 0.7, **(own or {})}
        for name, own in (("a", first), ("b", second))
    ]
    document = {
        "ensemble": {"files": "prior.nc", "member_dimension": "member", "variables": ["a", "b"]},
        "observations": tables,
        "analysis": {"method": "letkf"},
        "localization": {"radius": 6},
        "subdomains": {"size": 4},
    }
    return Base("analyse", document, write)


def dense(first, second, most=None):
    """The LETKF's increments of the mean, by variable."""
    rows = pd.concat(ROWS.values())
    x, z = rows.x.to_numpy(), rows.depth.to_numpy()
    own = [first] * 6 + [second] * 6
    predicted = np.array(
        [PRIOR[n][:, int(k / 10), int(i)] for n, k, i in zip("a" * 6 + "b" * 6, z, x, strict=True)]
    )
    radius = np.array([each.get("radius", 6) for each in own])
    height = np.array([each.get("vertical_radius", np.inf) for each in own])
    Y, d = (predicted.T - predicted.mean(1)).T, rows.value.to_numpy() - predicted.mean(1)
    increments = {name: np.zeros((3, 12)) for name in PRIOR}
    for name, (k, i) in ((name, place) for name in PRIOR for place in np.ndindex(3, 12)):
        rho = taper("gaspari-cohn", abs(x - X[i]), radius)
        rho *= taper("gaspari-cohn", abs(z - Z[k]), height)
        rho *= [name in each.get("updates", "ab") for each in own]
        if most:
            rho[np.argsort(-rho * Y.var(axis=1))[most:]] = 0
        w, _ = reference.letkf(*(reference.scale(each, 0.7, rho, N) for each in (Y, d)))
        increments[name][k, i] = (PRIOR[name][:, k, i] - PRIOR[name][:, k, i].mean()) @ w
    return increments


def agrees(result, expected):
    assert result.status == 0, result.message
    for name, values in expected.items():
        np.testing.assert_allclose(result[f"analysis.nc:{name}_increment"], values, atol=1e-11)


@pytest.mark.shows("observations.radius")
@pytest.mark.shows("observations.vertical_radius")
@pytest.mark.shows("observations.updates")
@pytest.mark.parametrize("method", ["letkf", "denkf", "enoi"])
def test_each_table_has_its_own_reach(method):
    tables = {"radius": 9.5, "updates": ["a"]}, {"radius": 3, "vertical_radius": 15}
    agrees(case(*tables).but({"analysis.method": method}).run(), dense(*tables))


@pytest.mark.shows("localization.max_observations")
@pytest.mark.parametrize("method", ["letkf", "enoi"])
def test_the_cap_keeps_the_most_informative(method):
    changes = {"analysis.method": method, "localization.max_observations": 3}
    agrees(case().but(changes).run(), dense({}, {}, most=3))


@pytest.mark.shows("analysis.stride")
@pytest.mark.parametrize("method", ["letkf", "denkf", "double-enkf", "pi"])
def test_a_stride_solves_its_nodes_and_interpolates_between(method):
    whole, strided = (
        case().but({"analysis": {"method": method, "stride": k}}).run()["analysis.nc:a_increment"]
        for k in (1, 2)
    )
    nodes = [0, 2, 4, 6, 8, 10, 11]
    np.testing.assert_allclose(strided[..., nodes], whole[..., nodes], atol=1e-8)
    assert 1e-3 < np.std(strided - whole) < 0.3 * np.std(whole)


def test_a_stride_cannot_cross_disjoint_subdomains():
    result = case().but({"analysis.stride": 2, "subdomains.observations": "disjoint"}).run()
    assert result.status == 2 and "Remove one of them" in result.message


@pytest.mark.shows("analysis.exact_gain")
@pytest.mark.parametrize(
    "analysis", [{"method": "pi"}, {"method": "mixture", "gamma": 1.0, "weight_blend": 0}]
)
def test_the_exact_gain_gives_the_kalman_mean(analysis):
    agrees(case().but({"analysis": {**analysis, "exact_gain": True}}).run(), dense({}, {}))


@pytest.mark.parametrize(
    "changes",
    [
        {"analysis.method": "serial"},
        {"analysis.method": "mixture"},
        {"inflation.adaptive": True},
    ],
    ids=str,
)
def test_a_variable_takes_nothing_from_a_table_that_may_not_update_it(changes):
    both = case({"updates": ["a"]}, {"updates": ["b"]}).but(changes)
    first, second = both.run(), both.but({"observations.error": 0.1}).run()
    for name, same in (("a", False), ("b", True)):
        key = f"analysis.nc:{name}_increment"
        assert np.allclose(first[key], second[key], atol=1e-12) == same


def test_the_python_call_takes_the_same_keys():
    own = {"variable": "a", "error": 0.7, "radius": 3, "updates": ["b"]}
    result = hpcda.analyse(
        DATASET, ROWS["a"], method="letkf", localization={"radius": 6}, observations=own
    ).ensemble
    np.testing.assert_allclose(result.a, DATASET.a, atol=1e-14)
    increment = (result.b - DATASET.b).mean("member")
    np.testing.assert_allclose(increment, dense(own, {"updates": []})["b"], atol=1e-11)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"observations.updates": ["c"]}, "observations.0.updates names 'c'"),
        ({"observations.updates": []}, "is empty"),
        ({"analysis.method": "4denvar", "observations.radius": 2}, "observations.radius has no"),
        ({"analysis.method": "serial", "localization.max_observations": 2}, "max_observations"),
        ({"analysis.exact_gain": True}, "choose pi or mixture"),
    ],
)
def test_a_key_that_cannot_act_is_refused(changes, words):
    result = case().but(changes).run()
    assert result.status == 2
    assert words in result.message
