"""Bad ensembles and settings get one message that names the file or the key."""

import netCDF4
import numpy as np
import pytest

from hpcda.errors import InputError
from hpcda.io.stores.describe import describe
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from hpcda.io.truncation import require_whole
from hpcda.schema import parse
from tests.support.fields import plain, write_members


@pytest.fixture
def read(world, tmp_path):
    def read(grid=(), single=False, **settings):
        settings = {"files": "m*.nc", "variables": ["t", "ps"], **settings}
        ensemble = parse(EnsembleSettings, settings, "ensemble", tmp_path)
        return describe(world, ensemble, parse(GridSettings, dict(grid), "grid"), single)

    return read


def test_one_state_can_be_described_on_request(read, tmp_path):
    write_members(tmp_path, plain(1))
    assert read(single=True).members == 1


def test_a_pattern_is_taken_in_natural_order(read, tmp_path):
    write_members(tmp_path, plain(11))
    assert [path.name for path in read().files] == [f"m{n}.nc" for n in range(1, 12)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(lon=slice(1, None)), r"t is \(lev=3, lat=9, lon=11\)"),
        (lambda d: d.assign_coords(lon=d.lon.copy(data=d.lon + 0.01)), "lon differs"),
        (lambda d: d.assign_coords(lev=d.lev.copy(data=[200.0, 500, 850])), "lev differs"),
        (lambda d: d.drop_vars("ps"), "has no variable 'ps'"),
        (lambda d: d.assign(t=d.t.assign_attrs(units="degC")), "t is .* in degC, but .* in K"),
    ],
)
def test_a_member_that_differs_is_named(read, tmp_path, change, message):
    write_members(tmp_path, plain())
    change(plain().isel(member=3)).to_netcdf(tmp_path / "m4.nc")
    with pytest.raises(InputError, match=rf"m4\.nc: {message}"):
        read()


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(("name", "keep"), [("m1.nc", -8), ("m5.nc", -8), ("m5.nc", 0)])
def test_a_truncated_member_is_named(read, tmp_path, form, name, keep):
    write_members(tmp_path, plain(), format=form)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:keep])
    with pytest.raises(InputError, match=f"{name}: .*(cut short|cannot be read)"):
        read()


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("names", ["a", "ab"])
def test_every_cut_of_a_classic_file_is_seen(tmp_path, form, names):
    path = tmp_path / "records.nc"
    with netCDF4.Dataset(path, "w", format=form) as dataset:
        dataset.title = "odd"
        dataset.createDimension("time", None)
        dataset.createDimension("x", 3)
        for name in names:
            dataset.createVariable(name, "i2", ("time", "x"))[:] = np.ones((5, 3))
    content = path.read_bytes()
    require_whole(path)
    for size in range(4, len(content) - 2):  # the last two bytes may be padding
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match="cut short"):
            require_whole(path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"files": "m1*.nc"}, r"m1\.nc: .* this file alone"),
        ({"files": ["m1.nc", "m9.nc"]}, r"no file matches .*m9\.nc"),
        ({"files": ["m*.nc", "m2.nc"]}, "one file twice"),
        ({"files": "."}, "is a folder"),
        ({"variables": ["T"]}, "no variable 'T'. Did you mean 't'"),
        ({"member_dimension": "ens"}, "no dimension 'ens'"),
        ({"select": {"level": 0}}, "'level'.* Did you mean 'lev'"),
        ({"select": {"lev": 3}}, "length 3"),
        ({"select": {"lev": "0:4"}}, "length 3"),
        ({"select": {"lev": "0-2"}}, "select.lev must be an index"),
        ({"bounds": {"t": [1, 0]}}, r"bounds.t must be \[lowest, highest\]"),
        ({"log_transform": ["q"]}, "'q', which is not analysed"),
        ({"grid": {"periodic": ["lat"]}}, "grid.periodic names 'lat'"),
        ({"grid": {"vertical": ["height"]}}, "grid.vertical names 'height'"),
        ({"grid": {"vertical": ["lev"]}, "variables": ["ps"]}, "levels of no analysed variable"),
        ({"grid": {"x": "lon", "latitude": "lat"}}, "Keep one pair"),
    ],
)
def test_bad_settings_are_explained(read, tmp_path, settings, message):
    write_members(tmp_path, plain(3))
    with pytest.raises(InputError, match=message):
        read(**settings)


def test_an_ensemble_that_cannot_fit_is_refused_from_its_header(read, tmp_path):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as dataset:
        for name, length in (("member", 40), ("y", 10**9), ("x", 10**6)):
            dataset.createDimension(name, length)
        dataset.createVariable("t", "f4", ("member", "y", "x"), chunksizes=(1, 10, 10))
    with pytest.raises(InputError, match=r"huge\.nc: 40 members .* GiB of memory"):
        read(files="huge.nc", variables=["t"], member_dimension="member")
