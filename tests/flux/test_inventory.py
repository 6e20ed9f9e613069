"""An inventory gives the totals that its file states."""

import netCDF4
import numpy as np
import pytest

from hpcda.commands.run import choose_experiment
from hpcda.errors import InputError
from tests.support.inversions import (
    EMISSION,
    RADIUS,
    YEAR,
    configured,
    invert,
    read,
    sphere,
    write_map,
)

#: Tg a year of a uniform EMISSION.
TOTAL = EMISSION * 4 * np.pi * RADIUS**2 * YEAR / 1e9


def first_total(world, folder, **changes):
    changes = {"flux.inventory.0.file": str(folder / "own.nc"), **changes}
    facts = choose_experiment(world, configured(sphere(folder), changes)).check()
    return float(facts["prior in the first window (Tg a year)"]["all"])


@pytest.mark.parametrize(
    ("days", "bounds", "record"),
    [
        ([-31, 0, 31], None, 1),
        ([-15.5, 15.5, 45.5], None, 1),  # the middles of the months
        ([0, 31, 60], [[-31, 0], [0, 31], [31, 60]], 1),  # their ends
        ([-10, 10, 30], None, 0),
        ([-184, 182, 547], None, 1),  # the middles of the years
        ([-31, 0, 31], [[-31, -31], [0, 0], [31, 31]], 1),
        ([-61, 31, 60], [[-61, -31], [31, 60], [60, 91]], None),  # no December or January
    ],
)
def test_each_record_holds_for_its_own_period(world, tmp_path, days, bounds, record):
    factors = np.array([10.0, 1, 3])
    write_map(tmp_path / "own.nc", "flux", EMISSION * factors[:, None, None], "kg m-2 s-1", days)
    if bounds:
        with netCDF4.Dataset(tmp_path / "own.nc", "r+") as dataset:
            dataset.createDimension("ends", 2)
            dataset.createVariable("periods", "f8", ("time", "ends"))[:] = bounds
            dataset["time"].bounds = "periods"
    if record is None:
        with pytest.raises(InputError, match="has no record from"):
            first_total(world, tmp_path)
    else:
        assert first_total(world, tmp_path) == pytest.approx(TOTAL * factors[record], rel=1e-3)


@pytest.mark.parametrize(
    ("species", "units", "value"),
    [
        ("ch4", "kg CH4 m-2 s-1", 1),
        ("ch4", "kg m-2 a-1", 365.242198781 * 86400),
        ("co2", "gC m-2 d-1", 1000 * 86400 * 12.011 / 44.009),
        ("co2", "umol CO2/m2/s", 1e9 / 44.009),
        ("co2", "molC m-2 s-1", 1e3 / 44.009),
        ("n2o", "kg N m-2 s-1", 28.014 / 44.013),
        ("n2o", "kg N2O-N m-2 s-1", 28.014 / 44.013),
        ("n2o", "mol N m-2 s-1", 2e3 / 44.013),
        ("n2o", "mol N2O m-2 s-1", 1e3 / 44.013),
    ],
)
def test_units_that_name_the_substance(world, tmp_path, species, units, value):
    write_map(tmp_path / "own.nc", "flux", EMISSION * value, units)
    found = first_total(world, tmp_path, **{"model.species": species})
    assert found == pytest.approx(TOTAL, rel=1e-3)


def test_a_positive_prior_has_the_inventorys_total_in_every_window(world, tmp_path):
    changes = {"flux.inventory.0.positive": True, "flux.inventory.0.correlation_days": 1}
    invert(world, configured(sphere(tmp_path), changes | {"ensemble.size": 5}), tmp_path / "out")
    np.testing.assert_allclose(read(tmp_path / "out/fluxes.nc")["prior_total"][:, 0], TOTAL / 2)
