import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest

from hpcda.commands.run import choose_experiment
from hpcda.errors import InputError, RunError
from tests.support.commands import on_ranks
from tests.support.inversions import (
    EMISSION,
    configured,
    invert,
    read,
    sphere,
    transport,
    write_map,
)

#: What the inventory adds in a day in still air, in ppb.
DAILY = 1e9 * EMISSION * 86400 / 0.016043 / (1e5 / 9.80665 / 0.0289647)
PROGRAM = f"""#!{sys.executable}
import shutil, sys
if sys.argv[3] > "2020-01-01T12":
    sys.exit(3)
shutil.copy(sys.argv[1], sys.argv[2])
"""


def observed(folder, days, values, error=0.01):
    """An inversion in still air, of one station's values."""
    dates = np.datetime64("2020-01-01") + (24 * np.array(days)).astype("timedelta64[h]")
    rows = [f"37.5,7.5,{date}:00,{value}" for date, value in zip(dates, values, strict=True)]
    (folder / "site.csv").write_text("\n".join(["lat,lon,time,value", *rows]))
    table = {"file": str(folder / "site.csv"), "variable": "ch4", "error": error}
    return sphere(folder, twin=False) | {
        "model": transport(folder, (0, 0)),
        "observations": [table],
    }


def test_observations_are_met_at_their_own_times(world, tmp_path):
    days = np.array([0.25, 0.75, 1.0, 2.5, 3.0, 9.0])
    document = observed(tmp_path, days, 1800 + 1.4 * DAILY * days)
    summary = invert(world, configured(document), tmp_path / "out")
    assert summary["observations"]["status"] == {"outside_window": 1}
    rows, fluxes = read(tmp_path / "out/observations.nc"), read(tmp_path / "out/fluxes.nc")
    np.testing.assert_allclose(rows["prior_mean"][:3], 1800 + DAILY * days[:3], rtol=1e-12)
    np.testing.assert_allclose(rows["analysis_mean"], rows["value"], rtol=0, atol=0.01)
    np.testing.assert_allclose(fluxes["posterior_flux"][:, 0, 8, 12], 1.4 * EMISSION, rtol=0.02)
    assert summary["residual_rms"] < 0.01 < summary["innovation_rms"]


def test_a_run_that_misses_all_observations_is_refused(world, tmp_path):
    with pytest.raises(InputError, match=r"none of the 1 observations.*2020-01-01T00:00 to"):
        choose_experiment(world, configured(observed(tmp_path, [40], [1800]))).check()


def test_a_satellite_sees_the_layer_through_its_kernel(world, shared, tmp_path):
    path = shared / "data/observations/gosat-fts_gosat_20170318_ch4-column.nc"
    document = sphere(tmp_path, twin=False) | {
        "observations": {"file": str(path), "variable": "ch4"}
    }
    changes = {
        "model.start": "2017-03-18",
        "flux.windows": 1,
        "flux.inventory.0.units": "ng m-2 s-1",
    }
    invert(world, configured(document, changes), tmp_path / "out")
    with netCDF4.Dataset(path) as file:
        w, a, prior = (
            file[n][:] for n in ("pressure_weights", "xch4_averaging_kernel", "ch4_profile_apriori")
        )
    expected = (w * (prior + a * (1800 - prior))).sum(axis=1)
    np.testing.assert_allclose(
        read(tmp_path / "out/observations.nc")["prior_mean"], expected, rtol=1e-6
    )


def with_footprints(folder, days=(0.25, 0.5, 1.0)):
    """Three footprints, on a finer grid than the model's, and a fourth observation without."""
    lat, lon = np.arange(2.5, 60, 5), np.arange(-27.5, 30, 5)
    fields = np.random.default_rng(0).random((3, 12, 12)) * 0.02
    document = observed(folder, [0.25, 0.5, 1.0, 2.0], [1803, 1805, 1806, 1804], error=0.5)
    own = write_map(folder / "fp.nc", "fp", fields, "ppm/(umol m-2 s-1)", days, lat, lon)
    document["model"] |= {"name": "footprints", "footprints": [own], "region": [0, 60, -30, 30]}
    del document["model"]["u"], document["model"]["v"], document["flux"]["regions"]
    document |= {"localization": {"taper": "none"}, "subdomains": {"size": 2}}
    return document, fields.reshape(3, 4, 3, 4, 3).sum(axis=(2, 4)).reshape(3, 16) * 1e9 / 0.016043


def inverted(world, document, folder):
    return invert(world, configured(document), folder)


def test_footprints_give_the_bayesian_estimate_on_any_ranks(world, tmp_path):
    document, jacobian = with_footprints(tmp_path)
    inversion = choose_experiment(world, configured(document))
    inversion.start()
    members = EMISSION * (1 + inversion.slabs[0].values[:, :, 1].reshape(16, -1))
    mean, b = members.mean(axis=1), np.cov(members)
    gain = b @ jacobian.T @ np.linalg.inv(jacobian @ b @ jacobian.T + 0.25 * np.eye(3))
    expected = mean + gain @ (np.array([3, 5, 6]) - jacobian @ mean)
    assert inverted(world, document, tmp_path / "one")["observations"]["used"] == 3
    one = read(tmp_path / "one/fluxes.nc")
    np.testing.assert_allclose(one["posterior_flux"][0].ravel(), expected, rtol=1e-7)
    on_ranks(3, inverted, document, tmp_path / "three")
    for name in ("fluxes.nc", "observations.nc"):
        np.testing.assert_equal(*(read(tmp_path / run / name) for run in ("one", "three")))
    assert (
        choose_experiment(world, configured(document)).check()["observability"]["rank"] == "3 of 16"
    )


def test_footprints_of_other_dates_are_refused(world, tmp_path):
    document, _ = with_footprints(tmp_path, days=(50, 51, 52))
    with pytest.raises(InputError, match="has no time within"):
        choose_experiment(world, configured(document)).check()


def test_a_program_stands_in_for_the_transport(world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    document = observed(tmp_path, [0.25, 0.5], [1800.2, 1800.5])
    document["flux"] |= {"window": 1, "windows": 2}
    inverted(world, document, tmp_path / "own")
    (tmp_path / "still").write_text(PROGRAM)
    (tmp_path / "still").chmod(0o755)
    del document["model"]["u"], document["model"]["v"]
    arguments = ["{input}", "{output}", "{start}"]
    document["model"] |= {"name": "external-transport", "program": "still", "arguments": arguments}
    inverted(world, document, tmp_path / "theirs")
    own, theirs = (
        read(tmp_path / run / "fluxes.nc")["posterior_flux"] for run in ("own", "theirs")
    )
    np.testing.assert_allclose(theirs, own, rtol=1e-7)
    assert not list(tmp_path.glob("hpcda-transport-*"))
    document["flux"]["windows"] = 3
    with pytest.raises(RunError, match=r"transport program .* 3.* its log are in"):
        inverted(world, document, tmp_path / "fails")


def test_a_footprint_that_is_missing_or_cut_off_is_reported(world, tmp_path, caplog):
    document, _ = with_footprints(tmp_path)
    document["model"]["region"] = [0, 60, 0, 30]
    with netCDF4.Dataset(tmp_path / "fp.nc", "a") as file:
        file["fp"][1] = np.nan
    status = inverted(world, document, tmp_path / "out")["observations"]["status"]
    assert status == {"masked": 1, "outside_window": 1}
    assert "holds 50% of the grid" in caplog.text and "no footprint for 1 of 4" in caplog.text


def checked_and_resumed(world, document, folder, windows):
    changes = {"flux.windows": windows, "checkpoint.every": 1, "subdomains.size": 100}
    facts = choose_experiment(world, configured(document, changes)).check()
    invert(world, configured(document, changes), folder, resume=True)
    return facts["observability"]["rank"]


def test_more_windows_beside_an_idle_rank_have_the_same_bits(world, tmp_path):
    document = observed(tmp_path, [0.5, 1.5, 1.75, 2.5], [1800.5, 1801.2, 1801.6, 1802.0], 0.1)
    rank = checked_and_resumed(world, document, tmp_path / "whole", 3)
    checked_and_resumed(world, document, tmp_path / "parts", 2)
    assert on_ranks(2, checked_and_resumed, document, tmp_path / "parts", 3) == [rank] * 2
    assert rank == "2 of 576"
    for name in ("fluxes.nc", "observations.nc"):
        np.testing.assert_equal(*(read(tmp_path / run / name) for run in ("whole", "parts")))


def test_two_sites_on_one_footprint_are_reported(world, tmp_path, caplog):
    document, _ = with_footprints(tmp_path)
    choose_experiment(world, configured(document)).check()
    assert "same footprint" not in caplog.text
    path = Path(document["observations"][0]["file"])
    table = pd.read_csv(path)
    pd.concat([table, table.assign(lon=table.lon + 1)]).to_csv(path, index=False)
    choose_experiment(world, configured(document)).check()
    assert "take the same footprint" in caplog.text
