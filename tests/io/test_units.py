import numpy as np
import pytest

from hpcda.errors import InputError
from hpcda.io.units import conversion


@pytest.mark.parametrize(
    ("old", "new", "value", "expected"),
    [
        ("°C", "K", 20, 293.15),
        ("C", "kelvin", 0, 273.15),
        ("deg F", "degC", 212, 100),
        ("mb", "Pa", 850, 85000),
        ("kt", "m s**-1", 3600, 1852),
        ("inHg", "hPa", 29.92, 1013.2075),
        ("mol mol-1", "ppb", 1.8e-6, 1800),
        ("1e-9", "nanomol mol-1", 1800, 1800),
        ("g/kg", "kg kg-1", 5, 0.005),
        ("PSU", "1e-3", 35, 35),
        ("%", "1", 50, 0.5),
        (None, "K", 7, 7),
    ],
)
def test_values(old, new, value, expected):
    assert conversion(old, new).values(np.array(value, float)) == pytest.approx(expected, rel=1e-6)


def test_errors_take_no_offset_and_levels_stay_exact():
    assert conversion("degF", "K").differences(np.array(9.0)) == pytest.approx(5)
    levels = np.arange(1.0, 1100)
    assert (conversion("Pa", "hPa").values(100 * levels) == levels).all()


@pytest.mark.parametrize("pair", [("m", "m2 s-2"), ("kg kg-1", "ppm"), ("bananas", "K")])
def test_a_mismatch_is_named(pair):
    with pytest.raises(InputError, match=f"{pair[0]!r} cannot be converted to {pair[1]!r}"):
        conversion(*pair)
