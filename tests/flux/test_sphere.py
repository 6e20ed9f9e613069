import csv

import numpy as np
import pytest
import tomli_w

from hpcda.commands.run import choose_experiment
from hpcda.errors import InputError
from tests.support.commands import hpcda, on_ranks
from tests.support.inversions import (
    EMISSION,
    LON,
    RADIUS,
    YEAR,
    configured,
    invert,
    read,
    rotation,
    sphere,
    transport,
    write_map,
)

#: Tg a year from the northern hemisphere.
TOTAL = EMISSION * 2 * np.pi * RADIUS**2 * YEAR / 1e9
INVENTORY = "flux.inventory.0"


@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"positive": True},
        {"unknown": "additive", "error": 2e-11},
        {"unknown": "additive", "error": 2e-11, "positive": True, "correlation_length": 3000},
    ],
)
def test_each_kind_of_unknown_finds_the_regional_totals(world, tmp_path, kind):
    changes = {f"{INVENTORY}.{key}": value for key, value in kind.items()}
    totals = invert(world, configured(sphere(tmp_path), changes), tmp_path / "out")["totals"]
    for name, factor in (("west", 1.5), ("east", 0.6)):
        assert totals[name]["truth"] == pytest.approx(factor * TOTAL / 2)
        assert totals[name]["prior"] == pytest.approx(TOTAL / 2, rel=0.05)
        assert totals[name]["posterior"] == pytest.approx(factor * TOTAL / 2, abs=0.05 * TOTAL)
    file = read(tmp_path / "out/fluxes.nc")
    assert not kind.get("positive") or file["posterior_flux"].min() >= 0
    areas = RADIUS**2 * np.radians(15) * np.diff(np.sin(np.radians(np.arange(-90, 91, 15))))
    by_window = (file["posterior_flux"] * areas[:, None]).sum(axis=(1, 2, 3)) * YEAR / 1e9
    np.testing.assert_allclose(file["posterior_total"][:, 0], by_window)
    assert totals["all"]["posterior"] == pytest.approx(by_window.mean())


def test_a_teragram_of_methane_raises_the_air_by_its_share(world, tmp_path):
    changes = {"twin.source.factors": {}, "model.layer_pressure": 500, "model.units": "ppm"}
    twin = choose_experiment(world, configured(sphere(tmp_path), changes | {"twin.spin_up": 8}))
    twin.start()
    areas = twin.model.transport.cells.areas.ravel()
    moles = EMISSION / 2 * 2 * 86400 / 0.016043 / (50000 / 9.80665 / 0.0289647)
    assert twin.truth()[0] @ areas / areas.sum() - 1800 == pytest.approx(1e6 * moles, rel=1e-6)


def test_categories_records_and_a_map_of_regions(world, tmp_path):
    document = sphere(tmp_path)
    moles = np.array([1, 3, 3])[:, None, None] * 1e9 * EMISSION / 0.016043
    fires = write_map(tmp_path / "fires.nc", "f", moles, "nmol m-2 s-1", [0, 1.5, 3])
    document["flux"]["inventory"].append({**fires, "name": "=fires", "error": 0.1})
    names = {"flag_values": [1, 2], "flag_meanings": "narrow wide"}
    document["flux"]["region_map"] = write_map(
        tmp_path / "r.nc", "r", 1 + (LON >= 90), "1", **names
    )
    invert(world, configured(document, {"twin.source.factors": {}}), tmp_path / "out")
    prior = read(tmp_path / "out/fluxes.nc")["prior_flux"]
    np.testing.assert_allclose(prior[:, 1].mean(axis=(1, 2)) / EMISSION, [1, 2, 3, 3])
    with open(tmp_path / "out/totals.csv") as file:
        rows = {
            (row["region"], row["category"]): float(row["prior"]) for row in csv.DictReader(file)
        }
    assert rows["narrow", "flux"] == pytest.approx(TOTAL / 4, rel=1e-5)
    assert rows["wide", "'=fires"] == pytest.approx(2 * TOTAL * 2.25 * 0.75, rel=1e-5)
    assert rows["all", "all"] == pytest.approx(TOTAL * 5.5, rel=1e-5)


def test_the_prior_has_its_error_and_its_memory(world, tmp_path):
    changes = {
        f"{INVENTORY}.{key}": value
        for key, value in {
            "positive": True,
            "correlation_days": 2,
            "correlation_length": None,
        }.items()
    }
    twin = choose_experiment(world, configured(sphere(tmp_path), changes | {"ensemble.size": 200}))
    twin.start()
    free = []
    for window in range(2):
        twin.window(window)
        free.append(twin.fields["free", 0].flatten())
    assert np.corrcoef(free)[0, 1] == pytest.approx(np.exp(-0.5), abs=0.01)
    assert (np.exp(free[1]).mean(), np.exp(free[1]).std()) == pytest.approx((1, 0.5), abs=0.01)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({f"{INVENTORY}.units": "kg/yr"}, "cannot be converted to kg m-2 s-1"),
        ({f"{INVENTORY}.variable": "flx"}, "Did you mean 'flux'"),
        ({f"{INVENTORY}.select": {"level": 1}}, "no dimension 'level'"),
        ({"model.u.file": "absent.nc"}, "absent.nc: cannot be read"),
        ({"model.climatology": True}, "have no dates"),
        ({"model.resolution": 7}, "must divide"),
        ({"model.species": "xe"}, "molar_mass is missing"),
        ({"model.region": [-60, -30, 0, 90]}, "lies outside"),
        ({"flux.regions.west": [0, 100, 0, 10]}, "must be .south"),
        ({"twin.source.factors.wst": 2}, "Did you mean 'west'"),
    ],
)
def test_refusals_come_before_any_work(world, tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        choose_experiment(world, configured(sphere(tmp_path), changes))


def test_winds_that_end_too_soon_exit_2(tmp_path):
    document = sphere(tmp_path) | {"model": transport(tmp_path, rotation(0), [0, 3])}
    (tmp_path / "case.toml").write_text(tomli_w.dumps(document))
    said = hpcda("run", "case.toml", status=2, cwd=tmp_path).stderr
    assert "covers 2020-01-01T00:00 to 2020-01-04T00:00, but the run needs" in said
    assert not (tmp_path / "case").exists()


def resumed(world, document, folder, steps):
    config = configured(document, {"twin.steps": steps, "checkpoint.every": 1})
    return invert(world, config, folder, resume=True)


def test_a_run_resumed_on_other_ranks_has_the_same_bits(world, tmp_path):
    document = sphere(tmp_path)
    document["flux"]["inventory"][0]["positive"] = True
    whole = resumed(world, document, tmp_path / "whole", 16)
    resumed(world, document, tmp_path / "parts", 8)
    assert on_ranks(3, resumed, document, tmp_path / "parts", 16)[0]["totals"] == whole["totals"]
    np.testing.assert_equal(*(read(tmp_path / run / "fluxes.nc") for run in ("whole", "parts")))
