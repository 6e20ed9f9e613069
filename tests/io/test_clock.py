import netCDF4
import numpy as np
import pytest

from hpcda.io.clock import Clock, parse_date, parse_duration, read_date, write_date


@pytest.mark.parametrize(
    ("written", "seconds"), [("90s", 90), ("30 min", 1800), ("6H", 21600), ("1.5 days", 129600)]
)
def test_durations(written, seconds):
    assert parse_duration(written) == seconds


@pytest.mark.parametrize("written", ["6", "0h", "-1h", "1m", "0.5s", "1 month"])
def test_unclear_durations_are_refused(written):
    with pytest.raises(ValueError, match="with a unit"):
        parse_duration(written)


@pytest.mark.parametrize(
    "written", ["1970-1-2 3", "1970-01-02T03:00:00Z", "1970-01-01 22:00-05:00"]
)
def test_dates(written):
    assert parse_date(written, "standard") == 27 * 3600


def test_a_window_holds_its_end_but_not_its_start():
    clock = Clock(start=100, step=10, steps=3, cycles=2)
    times = np.array([100, 101, 130, 130 + 1e-5, 131, 160, 161, np.nan])
    assert clock.cycle(times).tolist() == [-1, 0, 0, 0, 1, 1, -1, -1]
    assert clock.nearest_step(1, np.array([131, 135, 154, 160])).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("kind", ["f8", "i4"])
def test_a_date_is_stored_exactly_whatever_its_type(kind):
    with netCDF4.Dataset("memory.nc", "w", diskless=True) as dataset:
        dataset.createVariable("time", kind).units = "days since 1970-01-01"
        assert write_date(dataset, 30 * 3600, "noleap")
        assert read_date(dataset, "noleap") == 30 * 3600
