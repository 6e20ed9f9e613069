"""CICE: totals over categories are observed, and what is written back is ice that can exist."""

import numpy as np
import pytest
import xarray as xr

from hpcda.observations.table import Status
from tests.conventions.test_oceans import Ocean
from tests.support import sea
from tests.support.models import cice
from tests.support.sea import PLACE, SHIFTS, WET

AREA = PLACE | {"quantity": "sea_ice_area_fraction"}


def grid():
    return cice.grid().assign(kmt=xr.DataArray(WET, dims=("ny", "nx")))


def test_reports_give_no_innovation_and_an_offset_the_closed_form(world, tmp_path, caplog):
    model = Ocean(world, tmp_path, cice.member, grid, ["aicen", "vicen", "uvel", "vvel"])
    areas = cice.AREAS.ravel() + 0.02 * SHIFTS[:, None]
    expected = {
        "sea_ice_area_fraction": 0.85,
        "sea_ice_thickness": (areas @ cice.THICKNESSES.ravel() / areas.sum(axis=1)).mean(),
        "surface_snow_thickness": 0.2,
        "eastward_sea_ice_velocity": sea.EAST,
        "northward_sea_ice_velocity": sea.NORTH,
    }
    values = list(expected.values())
    out = model(PLACE | {"quantity": list(expected), "value": values}, error=0.06)
    np.testing.assert_allclose(out.prior, values, atol=1e-4)
    caplog.clear()
    lat, lon = (each[[3, 1], [4, 1]] for each in sea.positions())
    out = model(AREA | {"lat": lat, "lon": lon, "value": 0.79}, error=0.06)
    assert out.status == [Status.USED, Status.MASKED]
    assert out.observations.analysis_mean[0] == pytest.approx(0.82)
    assert not caplog.text


def test_ice_keeps_its_thickness_and_covers_at_most_the_cell(world, tmp_path):
    out = Ocean(world, tmp_path, cice.member, grid, ["aicen"])(AREA | {"value": 1}, error=0.03)
    written = out.member("mem3/r.nc")
    assert 1 - 1e-6 < written.aicen.sum("ncat").max() <= 1
    np.testing.assert_allclose(written.vicen, written.aicen * cice.THICKNESSES)
    np.testing.assert_allclose(written.vsnon, written.aicen * 0.2)


def test_new_ice_gets_a_state_and_melted_ice_loses_it(world, tmp_path):
    model = Ocean(world, tmp_path, lambda e: cice.member(e, 0 * cice.AREAS), grid, ["aicen"])
    new = model(AREA | {"value": 0.2}, error=0.01).member("mem0/r.nc").isel(nj=3, ni=4)
    assert (new.aicen > 0).all() and (new.qice001 < -2e8).all() and (new.sice001 > 0).all()
    # The limits of three categories, by equation 22 of Lipscomb (2001).
    assert list(np.digitize(new.vicen / new.aicen, [1.074, 2.614])) == [0, 1, 2]
    gone = model(AREA | {"value": -0.2}, error=0.01).member("mem3/r.nc")
    for name in ("aicen", "vicen", "vsnon", "qice001", "sice001", "qsno001"):
        assert not gone[name].any()


@pytest.mark.parametrize("edges", [[], ["uvelE"]])
def test_a_c_grid_restarts_from_the_drift_on_its_edges(world, tmp_path, caplog, edges):
    def member(shift):
        return cice.member(shift).assign(uvelE=lambda own: own.uvel)

    Ocean(world, tmp_path, member, grid, ["aicen", "uvel", *edges])(AREA | {"value": 1}, error=0.1)
    assert ("Add uvelE" in caplog.text) == (not edges)
