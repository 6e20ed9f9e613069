"""Localization in the logarithm of pressure, for arrays."""

import numpy as np
import pytest

import hpcda


def analysed(levels, **localization):
    members = np.random.default_rng(0).standard_normal((6, 5, 8))
    seen = hpcda.Observations(value=[1.0, -1.0], error=0.5, x=[1, 4], row=[1, 3])
    grid = hpcda.Grid(x=np.arange(6.0), levels=levels)
    settings = {"radius": 4, "vertical_radius": 1.5, **localization}
    return hpcda.analyse(members, seen, grid, method="letkf", localization=settings).ensemble


@pytest.mark.shows("localization.vertical_coordinate")
def test_the_radius_is_in_scale_heights():
    pressure = np.array([5.0, 30, 100, 500, 850])
    found = analysed(pressure, vertical_coordinate="log-pressure")
    np.testing.assert_array_equal(found, analysed(np.log(pressure)))


def test_levels_that_are_no_pressures_are_refused():
    with pytest.raises(hpcda.InputError, match="needs pressures"):
        analysed(-np.arange(5.0), vertical_coordinate="log-pressure")
