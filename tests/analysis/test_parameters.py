"""A model's parameter, estimated from stations in one corner of the grid."""

import numpy as np
import pytest
import xarray as xr

from tests.support.cycles import Cycles, at, line
from tests.support.fields import noise

SOURCE = """
class Source:
    shape, halo = (60,), 0

    def __init__(self, source=1.0):
        self.source = source

    def step(self, u, where):
        return 0 * u + self.source
"""


@pytest.mark.parametrize("land", [False, True])
def test_points_out_of_reach_do_not_dilute_the_estimate(world, tmp_path, land):
    cycles, u = Cycles(world, tmp_path), noise(10, 60)
    u[:, 14:] = np.nan if land else u[:, 14:]
    cycles.members(xr.Dataset({"u": (("member", "x"), u)}, {"time": line().time, "x": range(60)}))
    (tmp_path / "source.py").write_text(SOURCE)
    model = {"name": "source:Source", "estimate": {"source": {"guess": 0.5, "error": 0.3}}}
    table = {"time": at(6, 12, 18, 24), "x": 4, "value": [1.1, 0.9, 1.2, 1.0]}
    localization = {"taper": "boxcar", "radius": 5}
    found = cycles(table, {"error": 0.2}, model=model, localization=localization)["parameters"]
    precision = 1 / 0.3**2 + 4 / 0.2**2
    assert found["source"]["mean"] == pytest.approx((0.5 / 0.3**2 + 4.2 / 0.2**2) / precision)
    assert found["source"]["spread"] == pytest.approx(precision**-0.5)
