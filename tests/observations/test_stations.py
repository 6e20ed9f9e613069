"""Stations are known by name, or else by position, and are withheld whole."""

import numpy as np
import pytest

from hpcda.errors import InputError
from hpcda.observations.table import Status
from tests.support.fields import write_table
from tests.support.sources import load

NAMES = np.repeat(np.arange(200), 3)


def withheld(world, path, names, seed=0, **settings):
    """Which rows are withheld from a table whose stations move between their reports."""
    lat, lon = np.random.default_rng(seed).uniform(-50, 50, (2, len(names)))
    write_table(path, {"station": names, "lat": lat, "lon": lon, "value": 280, "error": 1})
    return load(world, str(path), withheld=0.2, **settings)[0].status == Status.WITHHELD


def test_a_named_station_is_withheld_wherever_it_reports_and_however_it_is_spelt(world, tmp_path):
    first = withheld(world, tmp_path / "a.csv", [f"{name:05d}" for name in NAMES])
    assert (first.reshape(-1, 3) == first[::3, None]).all()
    assert 0.12 < first.mean() < 0.28
    assert (withheld(world, tmp_path / "b.csv", NAMES[::-1], seed=1) == first[::-1]).all()


def test_rows_without_a_name_are_withheld_by_position(world, tmp_path):
    assert 0.15 < withheld(world, tmp_path / "a.csv", [""] * 600).mean() < 0.25


@pytest.mark.shows("observations.withheld_fold")
def test_the_folds_withhold_each_station_once(world, tmp_path):
    folds = [withheld(world, tmp_path / "a.csv", NAMES, withheld_fold=fold) for fold in range(5)]
    assert (np.sum(folds, axis=0) == 1).all()


def test_a_fold_needs_a_fraction(world):
    with pytest.raises(InputError, match="withheld_fold needs a fraction"):
        load(world, "a.csv", withheld=True, withheld_fold=1)


@pytest.mark.shows("observations.bias")
def test_a_bias_by_station_has_each_rows_station(world, tmp_path):
    path = tmp_path / "a.csv"
    write_table(path, {"station": ["Oslo", "", "OSLO"], "lat": [1, 2, 3], "lon": 5, "value": 280})
    table, catalogue = load(world, str(path), bias="station", error=1)
    names = [catalogue.stations[number].lower() for number in table.extra["station"]]
    assert names == ["oslo", "x=5 y=2", "oslo"]
