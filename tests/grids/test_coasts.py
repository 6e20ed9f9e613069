"""On request, an observation beside a coast is compared with its wet neighbours."""

import numpy as np
import pytest
import xarray as xr

from hpcda.observations.table import Status
from tests.grids.test_cubes import analyse_on
from tests.support.cases import contents
from tests.support.commands import on_ranks
from tests.support.cubes import DEPARTURES
from tests.support.fields import LAT, LON, Case


@pytest.mark.shows("observations.wet_neighbours")
def test_each_level_is_interpolated_from_its_own_wet_cells(world, tmp_path):
    lat, lon, depth = np.arange(4.0), np.arange(9.0), np.array([0.0, 100])
    values = 10 * lat[:, None] + lon + depth[:, None, None]
    values[0, :, :2] = values[1, :, :4] = values[:, 0, 4] = np.nan  # a coast, a shelf and an island
    axes = {
        "depth": ("depth", depth, {"units": "m"}),
        "lat": ("lat", lat, LAT),
        "lon": ("lon", lon, LON),
    }
    prior = xr.Dataset({"t": (tuple(axes), values)}, axes) + DEPARTURES
    rows = [
        (1.5, 1.25, 0, 17),  # beside the coast
        (1.5, 3.5, 50, (18.5 + 119) / 2),  # beside the shelf
        (0.5, 4.5, 0, (5 + 14 + 15) / 3),  # beside the island
        (1.5, 6.5, 0, 21.5),  # in the open sea
        (1.5, 0.5, 0, np.nan),  # inland
        (1.5, 2.5, 50, np.nan),  # under the shelf
    ]
    *places, expected = np.transpose(rows)
    table = dict(zip(("lat", "lon", "depth"), places, strict=True), value=np.nan_to_num(expected))
    case, source = Case(world, tmp_path), {"file": "obs.csv", "variable": "t", "error": 1}
    out = case(prior, table, observations=[source | {"wet_neighbours": True}, source])
    np.testing.assert_allclose(out.prior[:6], expected)
    assert out.status[4:] == [Status.MASKED] * 5 + [0] + [Status.MASKED] * 2
    on_ranks(3, analyse_on, tmp_path / "case.toml", tmp_path / "three")
    assert contents(out.folder / "analysis.nc") == contents(tmp_path / "three/analysis.nc")
