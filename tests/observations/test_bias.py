"""Offsets of stations and types, against the Kalman filter of the state and the offsets."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcda as api
from hpcda.config.document import Config
from hpcda.errors import InputError
from tests.support.commands import hpcda
from tests.support.cycles import Cycles, at
from tests.support.fields import noise
from tests.support.runs import bits, run

MEMBERS, POINTS = 30, 12
WHOLE = {"localization": {"taper": "none"}}


def prior():
    return xr.Dataset({"t": (("member", "x"), noise(MEMBERS, POINTS))}, {"x": np.arange(12.0)})


def reports(seed=2):
    """Ships that report from several subdomains, and two that report once."""
    station = np.array(list("AABABCBACDAE"))
    error = np.random.default_rng(1).uniform(0.5, 2, POINTS)
    return {
        "station": station,
        "x": np.arange(12),
        "value": 1 + noise(12, seed=seed),
        "error": error,
    }


def augmented(table, groups, variance, offsets=0.0):
    """The analysis and its variance, of the state and then the offsets."""
    x, z = prior().t.values.T, groups[:, None] == np.unique(groups)
    h, count = np.hstack([np.eye(POINTS), z]), z.shape[1]
    b = np.diag(np.append(np.zeros(POINTS), variance * np.ones(count)))
    b[:POINTS, :POINTS] = np.cov(x)
    gain = b @ h.T @ np.linalg.inv(h @ b @ h.T + np.diag(table["error"] ** 2))
    first = np.append(x.mean(axis=1), offsets * np.ones(count))
    return first + gain @ (table["value"] - h @ first), np.diag(b - gain @ h @ b)


def assert_equal(out, mean, variance):
    stored = xr.load_dataset(out.folder / "bias.nc")
    np.testing.assert_allclose(np.append(out.analysis.t_mean, stored.bias), mean, atol=1e-9)
    spread = np.append(out.analysis.t_spread, stored.bias_error)
    np.testing.assert_allclose(spread**2, variance, atol=1e-9)


@pytest.mark.shows("observations.bias")
@pytest.mark.shows("observations.bias_error")
@pytest.mark.parametrize("method", ["letkf", "serial"])
@pytest.mark.parametrize("by", ["station", "type"])
def test_one_analysis_is_the_kalman_filter_of_state_and_offsets(case, by, method):
    table, source = reports(), {"error": None, "bias": by, "bias_error": 0.7}
    out = case(prior(), table, source=source, analysis={"method": method}, **WHOLE)
    assert_equal(
        out, *augmented(table, table["station"] if by == "station" else np.zeros(12), 0.49)
    )
    seen = out.observations
    np.testing.assert_allclose(seen.value, table["value"])
    np.testing.assert_allclose(seen.analysis_mean - seen.bias, out.analysis.t_mean)


@pytest.mark.shows("observations.bias_levels")
@pytest.mark.parametrize("by", ["station", "type"])
def test_each_listed_level_has_an_offset_of_its_own(case, by):
    """The state is the same at all levels, so only the offsets tell the levels apart."""
    table = reports() | {"level": np.array([900, 850, 700, 600, 520, 480] + [300, 250, 200] * 2)}
    members = prior().expand_dims(lev=[1000.0, 100.0], axis=1)
    members["lev"].attrs["units"] = "hPa"
    source = {"error": None, "bias": by, "bias_error": 0.7, "bias_levels": [850, 250, 500]}
    out = case(members, table, source=source, **WHOLE)
    names = np.array([f"level={level}" for level in [850] * 3 + [500] * 3 + [250] * 6])
    if by == "station":
        names = np.array([f"{s} {n}" for s, n in zip(table["station"], names, strict=True)])
    mean, variance = augmented(table, names, 0.49)
    stored = xr.load_dataset(out.folder / "bias.nc")
    assert list(stored.station.values) == sorted(set(names))
    np.testing.assert_allclose(np.append(out.analysis.t_mean[0], stored.bias), mean, atol=1e-9)
    np.testing.assert_allclose(stored.bias_error**2, variance[POINTS:], atol=1e-9)


def test_offsets_by_level_need_levels(case):
    with pytest.raises(InputError, match="has no level for `bias_levels`"):
        case(prior(), reports(), source={"error": None, "bias": "type", "bias_levels": [1, 2]})


@pytest.mark.shows("observations.bias_previous")
@pytest.mark.shows("observations.bias_drift")
def test_the_next_analysis_goes_on_from_the_file(case):
    source = {"error": None, "bias": "station", "bias_error": 0.7, "bias_drift": 0.3}
    first = case(prior(), reports(), source=source, **WHOLE)
    stored = xr.load_dataset(first.folder / "bias.nc")
    assert stored.station.values.tolist() == list("ABCDE")
    table, source["bias_previous"] = reports(seed=3), str(first.folder / "bias.nc")
    variance = np.minimum(stored.bias_error.values**2 + (0.3 * 0.7) ** 2, 0.49)
    expected = augmented(table, table["station"], variance, stored.bias.values)
    assert_equal(case(prior(), table, source=source, **WHOLE), *expected)

    only = {name: column[:2] for name, column in table.items()}  # the others keep their offsets
    kept = xr.load_dataset(case(prior(), only, source=source, **WHOLE).folder / "bias.nc")
    assert kept.station.values.tolist() == list("ABCDE")
    np.testing.assert_array_equal(kept.bias[1:], stored.bias[1:])
    with pytest.raises(InputError, match=r"cannot be observations\.bias_previous"):
        case(prior(), table, source=source | {"bias_previous": "prior.nc"}, **WHOLE)


def test_a_large_offset_is_no_outlier_if_it_is_expected(case):
    table = reports() | {"value": np.full(12, 20.0)}
    source = {"bias": "type", "bias_error": 10, "error": None}
    out = case(prior(), table, source=source, quality={"outlier_threshold": 3}, **WHOLE)
    assert out.status == [0] * 12
    assert abs(out.observations.bias - 20).max() < 0.5


@pytest.mark.parametrize(
    ("method", "tables"),
    [("letkf", WHOLE), ("oi", {"background": {"error": 1, "length_scale": 0}})],
)
def test_previous_carries_the_offsets_in_python(method, tables):
    table = pd.DataFrame(reports() | {"variable": "t", "value": 3.0, "error": 0.1})
    tables = {"observations": {"bias": "type", "bias_error": 0.3}, **tables}
    result, found = None, []
    for _ in range(6):
        result = api.analyse(
            prior(), table, member_dimension="member", method=method, previous=result, **tables
        )
        found.append(result.bias[0])
    assert 0 < found[0] < found[1] < found[-1] < 3.2


@pytest.mark.parametrize("by", ["station", "type"])
def test_a_run_has_the_same_bits_when_resumed_or_on_three_ranks(world, tmp_path, by):
    cycles, hours = Cycles(world, tmp_path), np.repeat([3, 6, 12, 17, 24], 12)
    table = {name: np.tile(column, 5) for name, column in reports().items()}
    table |= {"time": at(*hours), "value": 6 + hours + noise(60)}
    sections = {"localization": {"taper": None, "radius": 5}, "checkpoint": {"every": 1}}
    cycles.configure(table, {"error": 1.0, "bias": by}, **sections)
    run(world, Config.load(world, cycles.config), tmp_path / "whole")
    run(
        world,
        Config.load(world, cycles.config, ["cycling.end=2024-02-28T12:00:00"]),
        tmp_path / "parts",
    )
    resumed = run(world, Config.load(world, cycles.config), tmp_path / "parts", resume=True)
    assert resumed["resumed_from"] == 2
    hpcda("run", cycles.config, "--output", tmp_path / "ranks", ranks=3)
    whole = xr.load_dataset(tmp_path / "whole/bias.nc")
    assert whole.bias.mean() > 0.1
    for other in ("parts", "ranks"):
        xr.testing.assert_equal(xr.load_dataset(tmp_path / other / "bias.nc"), whole)
        assert bits(tmp_path / other) == bits(tmp_path / "whole")


def test_a_method_that_runs_the_model_learns_from_earlier_times_too(world, tmp_path):
    cycles, hours = Cycles(world, tmp_path), np.array([3, 9, 15, 21])
    value = float(cycles.prior.u[:, 4].mean()) + hours + 2
    background = {"error": 1e-3, "length_scale": 0}
    sections = {"analysis": {"method": "kf"}, "localization": None, "background": background}
    source = {"error": 1.0, "bias": "station", "bias_drift": 0}
    cycles({"time": at(*hours), "x": 4, "value": value}, source, **sections)
    assert cycles.read("bias.nc").bias.item() == pytest.approx(2 * 4 / 5, abs=1e-3)
