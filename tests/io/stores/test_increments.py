"""increments/ holds the analysis minus the prior, in the layout and format of the input."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from hpcda.io.stores.formats import format_of
from tests.io.stores.test_contract import WRITERS, sample, values
from tests.support.cycles import Cycles, at
from tests.support.fields import Case, plain, soundings, write_members

ON = {"increments": True}


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


@pytest.mark.shows("output.increments")
@pytest.mark.parametrize("form", [name for name in WRITERS if name != "xarray"])
def test_each_format_gets_its_increments(case, form):
    WRITERS[form](sample(), case.folder / "prior")
    table = {"lat": [48.2], "lon": [13.5], "level": [700], "value": [270]}
    out = case("prior", table, ensemble={"member_dimension": "number"}, output=ON).folder
    expected = values(out / "members/prior", "t") - sample().t.values
    assert np.nanmax(np.abs(expected)) > 1
    assert format_of(out / "increments/prior") is format_of(case.folder / "prior")
    np.testing.assert_allclose(values(out / "increments/prior", "t"), expected, atol=1e-5)
    engine = {"GRIB": "cfgrib", "Zarr": "zarr"}.get(form[:4])
    options = {"consolidated": form == "Zarr 2"} if engine == "zarr" else {}
    with xr.open_dataset(out / "increments/prior", engine=engine, **options) as read:
        assert list(read.data_vars) == ["t"]  # z has not changed
        np.testing.assert_allclose(read.t, expected, atol=1e-5)
        np.testing.assert_array_equal(read.latitude, sample().latitude)


def test_packing_and_valid_range_do_not_spoil_increments(case):
    prior = plain()
    prior.t.attrs["valid_range"] = np.array([-30000, 30000], "i2")
    prior.t[:, :, 0, 0] = np.nan
    coding = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 280, "_FillValue": -32767}
    files = write_members(case.folder, prior, encoding={"t": {**coding, "zlib": True}})
    out = case(files, soundings(), output=ON).folder
    with netCDF4.Dataset(out / "increments/m2.nc") as dataset:
        assert dataset["t"].filters()["zlib"] and dataset["t"].units == "K"
        found = dataset["t"][:].filled(np.nan)
    expected = values(out / "members/m2.nc", "t") - values(case.folder / "m2.nc", "t")
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert np.isnan(found).sum() == 3 and np.nanmin(found) < -0.1


@pytest.mark.shows("output.members")
def test_increments_need_no_members(case):
    prior = plain()
    whole = case(prior, soundings())
    out = case(prior, soundings(), output={**ON, "members": False}).folder
    assert not list(out.glob("*members"))
    found = xr.load_dataset(out / "increments/prior.nc")
    np.testing.assert_array_equal(found.t, whole.member().t - prior.t)
    out = case(prior, soundings(), output={"members": False}).folder
    assert not list(out.glob("*members")) and not (out / "increments").exists()


def test_a_run_gives_the_increments_of_its_last_analysis(world, tmp_path):
    cycles = Cycles(world, tmp_path)
    table = {"x": [3], "time": at(24), "value": [31]}
    cycles.configure(table, output=ON, checkpoint={"every": 2})
    for resume in (False, True):
        cycles.run(resume=resume)
        found, analysis = cycles.read("increments/m1.nc"), cycles.read("members/m1.nc")
        np.testing.assert_allclose(found.u, analysis.u - (cycles.prior.u[0] + 24), atol=1e-12)
        assert abs(found.u[3]) > 0.1 and found.time == 24
