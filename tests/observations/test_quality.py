import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hpcda.errors import InputError
from hpcda.observations import statistics
from hpcda.observations.quality import QualitySettings, merge, outliers, screen
from hpcda.observations.table import Catalogue, Kind, Status, Table
from tests.support.sources import TARGETS, statuses
from tests.support.tables import by_type

CATALOGUE = Catalogue(("obs.csv",), (Kind("sonde", "t", 0),), {"t": TARGETS["t"]})


def make(value, **given):
    count = len(value)
    index, zeros = np.arange(count), np.zeros(count, np.int64)
    floats = {"y": 0.1, "x": index, "level": 500, "time": np.nan, "error": 1, "value": value}
    floats = {k: np.broadcast_to(v, count).astype(float) for k, v in (floats | given).items()}
    return Table(index=index, source=zeros, line=index + 2, kind=zeros, status=zeros + 0, **floats)


def check(world, table, **settings):
    zeros, settings = np.zeros(len(table), np.int64), QualitySettings(**settings)
    screen(world, table, CATALOGUE, settings, zeros, zeros, zeros + 280.0, zeros + 1.0)
    return merge(table, CATALOGUE, settings, zeros, zeros)


def test_outliers_count_spread_and_error():
    assert outliers(np.array([10.0, 10.1, -10.1]), 3.0, 0.0, 4.0, 2).tolist() == [False, True, True]


def test_clean_rows_pass_in_silence(world, caplog):
    table = make(np.random.default_rng(0).normal(280, 4, 1000))
    assert check(world, table).value.tolist() == table.value.tolist()
    assert not caplog.text


def test_a_sentinel_is_named_or_rejected(world, caplog):
    check(world, table := make([280, -999.99, 281]), outlier_threshold=5)
    assert statuses(table) == ["used", "outlier", "used"] and not caplog.text
    check(world, table := make([280, -999.99, 281]))
    assert statuses(table) == ["used"] * 3
    assert "obs.csv, line 3: -999.99 against a prior of 280, 905 standard" in caplog.text


@pytest.mark.parametrize("settings", [{}, {"outlier_threshold": 5}])
def test_celsius_is_suspected(world, caplog, settings):
    check(world, make([6, 7, 8], error=20), **settings)
    assert "3 of 3" in caplog.text and "Celsius" in caplog.text


def test_duplicates_are_never_dropped_in_silence(world, caplog):
    def repeated():
        return make([280, 280, 280, 281], x=[1, 1, 2, 1], error=[2, 1, 1, 1])

    check(world, table := repeated(), drop_duplicates=True)
    assert statuses(table) == ["duplicate", "used", "used", "used"]
    assert len(check(world, repeated(), drop_duplicates=False).rows) == 4 and not caplog.text
    assert len(check(world, repeated()).rows) == 4 and "1 in all (obs.csv, line 2)" in caplog.text


@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        ({"thinning": 111.2}, [1, 2, 3]),
        ({"thinning": 0}, [0, 3]),
        ({"thinning": 111.2, "box_levels": 200}, [1, 2]),
        ({"thinning": 111.2, "box_seconds": 60}, [0, 1, 2, 3]),
    ],
)
def test_thinning(world, settings, kept):
    place = {"x": [0.1, 0.5, 1.5, 0.9], "level": [500, 500, 500, 510], "time": [0, 99, 0, 0]}
    assert check(world, make([280] * 4, **place), **settings).rows.tolist() == kept


def test_a_superobservation_is_the_weighted_mean(world):
    table = make([280, 283, 285], x=[0.1, 7, 0.2], error=[2, 3, 1])
    merged = check(world, table, superobservations=100)
    assert statuses(table) == ["merged", "used", "used"]
    assert_allclose(merged.value, [283, 284])
    assert_allclose(merged.error, [3, (1 / 4 + 1) ** -0.5])
    assert_allclose(merged.average(np.array([[0.0, 5], [1, 1], [10, 0]])), [[1, 1], [8, 1]])


def test_the_order_of_rows_changes_no_bit(world):
    random = np.random.default_rng(0)
    table = make(random.normal(280, 1, 200), x=random.uniform(0, 9, 200))
    shuffled = table.map(lambda array, order=random.permutation(200): array[order])  # noqa: B008
    one, other = (check(world, t, superobservations=200).value for t in (table, shuffled))
    assert sorted(one) == sorted(other)


def test_a_box_needs_a_use():
    with pytest.raises(InputError, match="no effect"):
        QualitySettings(box_levels=10)


def test_statistics(world):
    table = make([281, 283, 290, 0])
    table.status[2:] = Status.WITHHELD, Status.MASKED
    prior, analysis = np.full(4, 280.0), np.array([282, 282, np.nan, np.nan])
    counts = statistics.totals(world, table)
    assert counts == {"read": 4, "used": 2, "rejected": 2, "status": {"masked": 1, "withheld": 1}}
    types = by_type(world, table, CATALOGUE, prior, analysis)
    (entry,) = json.loads(json.dumps(types, allow_nan=False))
    assert list(entry["fit"].values()) == [2, 2, 5**0.5, 0, 1]
    assert list(entry["withheld"].values()) == [1, 10, 10, None, None]
    _, fit, withheld = (" ".join(row.split()) for row in statistics.format_types(types).split("\n"))
    assert fit == "sonde t 4 2 2 2.236 0 1 1 masked, 1 withheld"
    assert withheld == "withheld 1 10 10 - -"
