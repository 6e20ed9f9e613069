"""Twin experiments on files, with each kind of model."""

import sys

import numpy as np
import pytest
import xarray as xr

from hpcda.commands.run import Run
from hpcda.config.document import Config
from hpcda.errors import InputError
from tests.support import commands
from tests.support.cycles import MEMBERS, Cycles, at, line
from tests.support.fields import LAT, LON, noise
from tests.support.runs import bits

WHOLE = """
import numpy as np

class Model:
    def __init__(self, rate=1.0):
        self.rate = rate

    def forecast(self, fields, start, end, member):
        hours = fields.get("hours", 0) + (end - start).total_seconds() / 3600
        change = self.rate * (hours - fields.get("hours", 0))
        return {"u": fields["u"] + change + (member == 5) * 1e-3 * hours, "hours": np.array(hours)}
"""
PROGRAM = """#!/bin/sh
cp "$1" "$2" && exec {python} -S -c "
import struct, sys
with open(sys.argv[1], 'r+b') as file:
    file.seek(-96, 2); u = struct.unpack('>12d', file.read(96)); file.seek(-96, 2)
    file.write(struct.pack('>12d', *(each + float(sys.argv[2]) * int(sys.argv[3]) for each in u)))
" "$2" "$3" "$4"
"""
AIR = """
class Model:
    def forecast(self, fields, start, end, member):
        return fields | {"ps": fields["ps"] - 1000 * (1 + (member == 5))}
"""
TRUTH = 5 + noise(12, seed=9)
NETWORK = {"network": {"stride": 3, "every": "3h"}}


@pytest.fixture
def cycles(world, tmp_path):
    cycles = Cycles(world, tmp_path)
    line().isel(member=0).assign(u=("x", TRUTH)).to_netcdf(tmp_path / "truth.nc")
    return cycles


def configure(cycles, source=NETWORK, table=None, twin=(), **sections):
    twin = {"truth": "truth.nc", **dict(twin)}
    sections["cycling"] = {"keep_observations": True, **sections.get("cycling", {})}
    cycles.configure(
        table, source | {"file": []} if table is None else source, twin=twin, **sections
    )


def rows(cycles):
    files = sorted(cycles.out.glob("observations/*.nc"))
    names = ["x", "time", "value", "status"]
    found = xr.concat([d[names] for d in map(cycles.read, files) if "time" in d], "observation")
    return found.assign(hours=(found.time - 1709078400) / 3600)


def with_class(cycles, **twin):
    (cycles.folder / "whole_twin.py").write_text(WHOLE)
    configure(cycles, twin=twin, model={"name": "whole_twin:Model"}, cycling={"step": "3h"})


def with_program(cycles, **twin):
    """The program changes the last 96 bytes of a classic file, which are u."""
    states = [*line().u.values, TRUTH]
    for name, u in zip([*(f"m{m + 1}" for m in range(MEMBERS)), "truth"], states, strict=True):
        xr.Dataset({"u": ("x", u)}).to_netcdf(
            cycles.folder / f"{name}.nc", format="NETCDF3_CLASSIC"
        )
    (program := cycles.folder / "model.sh").write_text(PROGRAM.format(python=sys.executable))
    program.chmod(0o755)

    def command(rate):
        return ["./model.sh", "{input}", "{output}", str(rate), "{steps}"]

    configure(
        cycles,
        {"network": {"stride": 3}},
        twin={"model": {"command": command(12)}, **twin},
        model={"name": "external", "command": command(6)},
        cycling={"step": None, "start": "2024-02-28", "end": "2024-02-28T12"},
    )


@pytest.mark.shows("twin.truth")
@pytest.mark.shows("twin.model")
@pytest.mark.shows("twin.noise")
@pytest.mark.shows("observations.network")
@pytest.mark.shows("observations.network.stride")
@pytest.mark.parametrize("kind", ["step", "class", "program"])
def test_observations_and_errors_are_those_of_a_truth_with_its_own_settings(cycles, kind):
    if kind == "step":
        configure(cycles, twin={"noise": 0, "model": {"rate": 2.0}})
    elif kind == "class":
        with_class(cycles, noise=0, model={"rate": 2.0})
    else:
        with_program(cycles, noise=0)
    summary, found = cycles.run(), rows(cycles)
    steps = (
        np.arange(25) // 3
    )  # the class tells the truth by its number, which follows the members'
    own = 1.5e-3 * steps * (steps + 1) * (kind == "class")
    hours, x = found.hours.values.astype(int), found.x.values.astype(int)
    assert set(x) == {0, 3, 6, 9} and len(x) == (8 if kind == "program" else 32)
    np.testing.assert_allclose(found.value, TRUTH[x] + 2 * hours + own[hours])
    errors = []
    for cycle, path in enumerate(sorted(cycles.out.glob("fields/*.nc")), 1):
        fields, truth = cycles.read(path), TRUTH + 12 * cycle + own[6 * cycle]
        np.testing.assert_allclose(fields.u_truth, truth)
        errors.append(float(np.sqrt(((fields.u_mean - truth) ** 2).mean())))
    np.testing.assert_allclose(cycles.read("history.nc").variable_rmse_analysis[0], errors)
    assert summary["variables"]["u"]["rmse_analysis"] == pytest.approx(np.mean(errors))


@pytest.mark.shows("twin.discard_time")
@pytest.mark.shows("observations.network.every")
@pytest.mark.shows("observations.network.positions")
def test_noise_has_the_stated_error_and_does_not_depend_on_other_rows(cycles):
    configure(cycles, {"network": {"stride": 1, "every": "1h"}}, twin={"discard_time": "12h"})
    summary, found = cycles.run(), rows(cycles)
    apart = (found.value - TRUTH[found.x.values.astype(int)] - found.hours).values
    assert abs(apart.mean()) < 0.1 and 0.44 < apart.std() < 0.56 and len(set(apart)) == 288
    late = cycles.read("history.nc").rmse_analysis[2:].mean()
    assert summary["variables"]["u"]["rmse_analysis"] == pytest.approx(float(late))
    second = {"network": {"positions": [4], "every": "1h"}, "variable": "u", "error": 0.5}
    configure(cycles, {"network": {"positions": [7]}}, more=[second])
    cycles.run()
    np.testing.assert_array_equal(
        (few := rows(cycles)).value[few.x == 4], found.value[found.x == 4]
    )


def test_a_real_network_gives_places_and_times_but_no_values(cycles):
    table = {"time": at(2, 6, 7, 7), "x": [2.5, 9, 40, 1], "value": [900, -70, 1, np.nan]}
    configure(cycles, {}, table, {"noise": 0}, quality={"outlier_threshold": 5})
    counts = cycles.run()["observations"]
    np.testing.assert_allclose(rows(cycles).value[:2], [TRUTH[2:4].mean() + 2, TRUTH[9] + 6])
    assert counts["used"] == 2 and counts["status"] == {"missing_value": 1, "outside_grid": 1}


@pytest.mark.shows("observations.network.levels")
def test_a_quantity_is_observed_on_the_truths_own_moving_levels(cycles):
    """Potential temperature is linear in ln σ, and the surface pressure is not analysed."""
    sigma, shape = np.array([0.3, 0.6, 0.9]), (MEMBERS + 1, 3, 3, 4)
    theta = 300 - 30 * np.log(sigma)[:, None, None] + noise(MEMBERS + 1, 1, 1, 1) + np.zeros(shape)
    terms = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: lev ps: ps"}
    states = xr.Dataset(
        {
            "th": (
                ("member", "lev", "lat", "lon"),
                theta,
                {"units": "K", "standard_name": "air_potential_temperature"},
            ),
            "ps": (
                ("member", "lat", "lon"),
                np.full((MEMBERS + 1, 3, 4), 1e5),
                {"units": "Pa", "standard_name": "surface_air_pressure"},
            ),
        },
        {
            "lev": ("lev", sigma, terms),
            "lat": ("lat", [0.0, 1, 2], LAT),
            "lon": ("lon", [0.0, 1, 2, 3], LON),
            "time": line().time,
        },
    )
    cycles.members(states.isel(member=slice(MEMBERS)))
    states.isel(member=MEMBERS).to_netcdf(cycles.folder / "truth.nc")
    (cycles.folder / "falling.py").write_text(AIR)
    source = {"network": {"stride": 2, "levels": [500, 870]}, "level_units": "hPa"}
    configure(
        cycles,
        source,
        twin={"noise": 0},
        model={"name": "falling:Model"},
        cycling={"step": None, "end": "2024-02-28T12"},
        ensemble={"variables": ["th"]},
    )
    cycles.run("observations.variable=", "observations.quantity=air_temperature")
    first, second = (cycles.read(path) for path in sorted(cycles.out.glob("observations/*.nc")))
    for found, ps in ((first, 98_000), (second, 96_000)):
        p = np.array([50_000, 87_000] * 4)
        on_levels = theta[-1, :, 0, 0] * (sigma * ps / 1e5) ** (2 / 7)
        linear = np.interp(np.log(p), np.log(sigma * ps), on_levels)
        used = (found.status == 0).values
        assert used.tolist() == (p < 0.9 * ps).tolist()
        np.testing.assert_allclose(found.value[used], linear[used], atol=0.02)


@pytest.mark.parametrize("prepare", [with_class, with_program])
def test_other_ranks_and_a_restart_give_the_same_bits(cycles, prepare):
    prepare(cycles)
    out, every = cycles.folder / "stopped", "checkpoint.every=1"
    cycles.run(every)
    words = ("run", cycles.config, "--output", out, f"--set={every}")
    commands.hpcda(*words, "--set=cycling.end=2024-02-28T06", ranks=3)
    commands.hpcda(*words, "--resume", ranks=2)
    assert commands.summary(out)["resumed_from"] == 1
    for name in ("fields", "observations"):
        for path in (out / name).iterdir():
            xr.testing.assert_identical(cycles.read(path), cycles.read(f"{name}/{path.name}"))
    assert bits(out) == bits(cycles.out)
    assert not (out / "work").exists() and (out / "logs/truth.log").exists() == (
        prepare is with_program
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("twin.truth=m1.nc", "also one of ensemble.files"),
        ("twin.truth=none.nc", "twin.truth: "),
        ("twin.truth=late.nc", "the truth of that date"),
        ("twin.model.rte=2", "twin.model.rte"),
        ("twin.discard_time=2d", "no cycle to score"),
        ("twin=", "no values without a truth"),
        ("observations.network.every=2d", "makes 0 observations"),
        ("observations.network={positions=[[1, 2]]}", r"each station as \[x\]"),
        ("observations.error=", "needs `error`"),
    ],
)
def test_bad_settings_are_refused(cycles, change, message):
    configure(cycles)
    line(6).isel(member=0).to_netcdf(cycles.folder / "late.nc")
    with pytest.raises(InputError, match=message):
        cycles.run(change)


def test_land_is_the_members_and_a_true_zero_is_no_land(cycles):
    prior = line()
    prior.u[:, 4] = 0.0
    cycles.members(prior)
    truth = np.where(np.isin(range(12), [4, 6]), 0.0, TRUTH)
    line().isel(member=0).assign(u=("x", truth)).to_netcdf(cycles.folder / "truth.nc")
    configure(cycles, ensemble={"missing_values": {"u": [0]}})
    assert np.isfinite(cycles.run()["rmse_analysis"])
    found = cycles.read("fields/20240229T000000.nc").u_truth
    np.testing.assert_allclose(found, np.where(np.arange(12) == 4, np.nan, truth + 24))


def test_an_estimated_parameter_nears_the_truths_and_the_saved_settings_repeat_the_run(cycles):
    with_class(cycles, model={"rate": 2.0})
    summary = cycles.run("model.estimate.rate={guess=1.5, error=0.5}")
    assert summary["parameters"]["rate"]["mean"] == pytest.approx(2, abs=0.1)
    first, cycles.config = cycles.out, cycles.out / "config.toml"
    cycles.run()
    assert bits(cycles.out) == bits(first)


def test_check_counts_the_network_and_leaves_nothing(cycles, world, monkeypatch):
    configure(cycles)
    monkeypatch.chdir(cycles.folder)
    assert Run(world, Config.load(world, cycles.config)).check()["observations"]["used"] == 32
    assert not list(cycles.folder.glob(".hpcda*"))
