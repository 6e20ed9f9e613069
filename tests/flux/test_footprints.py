"""Footprints in the layouts that people have, each against sums that are worked out here."""

import netCDF4
import numpy as np
import pandas as pd
import pytest

from hpcda.errors import InputError
from tests.flux.test_exact import inverted
from tests.support.commands import on_ranks
from tests.support.inversions import read, write_map
from tests.support.towers import (
    FLUX,
    LAT,
    LON,
    START,
    UNITS,
    add,
    prior_covariance,
    region,
    series,
    solve,
)

SITE, HOURS, BACK = (51.0, 1.0), np.array([10, 30, 50, 70]), 36
#: By receptor, and by the hours before it at which the air met each cell.
RESOLVED = 0.01 * np.random.default_rng(1).random((4, BACK, 2, 3))
DEPARTURES = np.array([8.0, -6.0, 5.0, 9.0])


def reaching_back():
    """H of the three windows' factors. The first window stands for all earlier times."""
    h = np.zeros((4, 3, 6))
    for row, age in np.ndindex(4, BACK):
        h[row, max(HOURS[row] - age - 1, 0) // 24] += 1e9 * (RESOLVED[row, age] * FLUX).ravel()
    return h.reshape(4, 18)


def stilt(folder):
    for hour, values in zip(HOURS, RESOLVED, strict=True):
        date = (START + np.timedelta64(hour, "h")).item()
        path, days = (
            folder / f"{date:%Y%m%d%H%M}_1_51_100_foot.nc",
            (hour - BACK + np.arange(BACK)) / 24,
        )
        write_map(path, "foot", values[::-1], "ppm (umol-1 m2 s)", days, LAT, LON)
    return {"file": str(folder / "*_foot.nc")}


def name(folder):
    entry = series(folder / "fp.nc", HOURS, RESOLVED.sum(axis=1), SITE)
    add(entry["file"], "H_back", ["H_back"], np.arange(BACK), units="hours")
    add(
        entry["file"],
        "fp_time_resolved",
        ["lat", "lon", "time", "H_back"],
        RESOLVED.transpose(2, 3, 0, 1),
    )
    return entry | {"variable": "fp_time_resolved"}


def at_the_site(values):
    return [(hour, *SITE, value) for hour, value in zip(HOURS, values, strict=True)]


@pytest.mark.parametrize(
    "layout",
    [
        pytest.param(stilt, marks=pytest.mark.shows("model.footprints.file")),
        pytest.param(name, marks=pytest.mark.shows("model.footprints.variable")),
    ],
)
def test_footprints_reach_back_over_several_windows(world, tmp_path, layout):
    h = reaching_back()
    document = region(tmp_path, [layout(tmp_path)], at_the_site(1900 + h.sum(axis=1) + DEPARTURES))
    inverted(world, document, tmp_path / "out")
    change, covariance, _ = solve(h, prior_covariance(), DEPARTURES)
    found = read(tmp_path / "out/posterior.nc")
    np.testing.assert_allclose(found["increment"], change, atol=1e-9)
    np.testing.assert_allclose(found["covariance"], covariance, atol=1e-9)


def test_the_smoother_follows_them_on_any_ranks(world, tmp_path):
    h = reaching_back()
    document = region(tmp_path, [stilt(tmp_path)], at_the_site(1900 + h.sum(axis=1) + DEPARTURES))
    changes = {
        "analysis.method": "letkf",
        "ensemble.size": 400,
        "localization.taper": "none",
        "flux.lag": 3,
    }
    inverted(world, document, tmp_path / "one", changes)
    on_ranks(2, inverted, document, tmp_path / "two", changes)
    one, two = (read(tmp_path / run / "fluxes.nc") for run in ("one", "two"))
    np.testing.assert_equal(one, two)
    change = solve(h, prior_covariance(), DEPARTURES)[0]
    np.testing.assert_allclose(
        (one["posterior_flux"] / one["prior_flux"]).ravel(), 1 + change, atol=0.12
    )


def predicted(world, document, folder, changes=None):
    inverted(world, document, folder, {"flux.windows": 1} | (changes or {}))
    rows = read(folder / "observations.nc")
    return {key: rows[key][np.isfinite(rows["prior_mean"])] for key in ("value", "prior_mean")}


@pytest.mark.shows("model.footprints.period")
def test_minutes_are_averaged_over_each_footprints_sample(world, tmp_path):
    minutes = np.arange(240, 480)
    entry = series(tmp_path / "fp.nc", [5, 7], 0.1, SITE) | {"period": "1h"}
    document = region(tmp_path, [entry], [(m / 60, *SITE, 1900 + m / 10) for m in minutes])
    np.testing.assert_allclose(
        predicted(world, document, tmp_path / "out")["value"], [1929.95, 1941.95]
    )


@pytest.mark.shows("model.footprints.receptor")
@pytest.mark.shows("model.receptor_distance")
def test_each_row_takes_the_footprint_of_its_own_site(world, tmp_path):
    sites = {0.1: [50.6, 0.6], 0.2: [51.4, 2.4]}
    entries = [
        series(tmp_path / f"{size}.nc", [5], size) | {"receptor": site}
        for size, site in sites.items()
    ]
    document = region(tmp_path, entries, [(5, 51.4, 2.3, 1950), (5, 50.6, 0.6, 1920)])
    found = predicted(world, document, tmp_path / "out", {"model.receptor_distance": 10})
    np.testing.assert_allclose(found["prior_mean"], 1900 + 1e9 * FLUX.sum() * np.array([0.2, 0.1]))


def test_two_inlets_that_nothing_tells_apart_are_refused(world, tmp_path):
    entries = [series(tmp_path / f"{height}m.nc", [5], 0.1, SITE) for height in (50, 100)]
    with pytest.raises(InputError, match=r"50m.nc and .*100m.nc both have a footprint for 2020"):
        predicted(world, region(tmp_path, entries, [(5, *SITE, 1920)]), tmp_path / "out")


@pytest.mark.shows("model.footprints.select")
@pytest.mark.shows("model.footprints.units")
def test_a_coarse_grid_keeps_the_inventorys_fine_pattern(world, tmp_path):
    entry, fields = (
        series(tmp_path / "fp.nc", [5], 0.0),
        np.random.default_rng(2).random((1, 2, 2, 3)),
    )
    add(entry["file"], "own", ["time", "inlet", "lat", "lon"], fields)
    entry |= {"variable": "own", "select": {"inlet": 1}, "units": "ppb/(umol/m2/s)"}
    document = region(tmp_path, [entry], [(5, *SITE, 1900)])
    found = predicted(world, document, tmp_path / "out", {"model.resolution": [1, 1.5]})
    np.testing.assert_allclose(found["prior_mean"] - 1900, 1e6 * (fields[0, 1] * FLUX).sum())


@pytest.mark.shows("model.inflow.file")
@pytest.mark.shows("model.inflow.correlation_days")
def test_inflow_is_estimated_by_edge_and_height(world, tmp_path):
    entry = series(tmp_path / "fp.nc", HOURS, 0.0, SITE)
    edges = write_map(tmp_path / "edges.nc", "unused", 0.0, UNITS, lat=LAT, lon=LON)["file"]
    random, shares, met = np.random.default_rng(3), [], 0.0
    for path in (entry["file"], edges):
        add(path, "height", ["height"], [500, 1500, 2500], units="m")
    for edge, (along, size) in zip("nesw", [("lon", 3), ("lat", 2)] * 2, strict=True):
        exits, fractions = random.random((3, size, 4)), random.normal(1900, 20, (3, size))
        add(entry["file"], f"particle_locations_{edge}", ["height", along, "time"], exits)
        add(edges, f"vmr_{edge}", ["height", along], fractions, units="ppb")
        shares += [exits[:1].sum(axis=(0, 1)), exits[1:].sum(axis=(0, 1))]
        met = met + (exits * fractions[..., None]).sum(axis=(0, 1))
    total, h = np.sum(shares, axis=0), np.zeros((4, 3, 8))
    h[np.arange(4), HOURS // 24] = (shares / total).T
    document = region(tmp_path, [entry], at_the_site(met / total + DEPARTURES))
    document["model"]["inflow"] = {
        "error": 10,
        "heights": [1000],
        "correlation_days": 1,
        "file": edges,
    }
    inverted(world, document, tmp_path / "out")
    b = 100 * np.kron(np.exp(-np.abs(np.arange(3)[:, None] - np.arange(3))), np.eye(8))
    change, covariance, _ = solve(h.reshape(4, 24), b, DEPARTURES)
    found = pd.read_csv(tmp_path / "out/inflow.csv")
    np.testing.assert_allclose(found.posterior, change, rtol=1e-5)
    np.testing.assert_allclose(found.posterior_spread, np.sqrt(covariance.diagonal()), rtol=1e-5)
    with netCDF4.Dataset(entry["file"], "a") as file:
        file.renameVariable("particle_locations_n", "other")
    with pytest.raises(InputError, match="does not say where its particles left"):
        inverted(world, document, tmp_path / "refused")
