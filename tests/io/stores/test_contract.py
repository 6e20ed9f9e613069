"""What every store must do. A new format adds one line to ``WRITERS``."""

import hashlib

import numpy as np
import pytest
import xarray as xr

from hpcda.errors import InputError
from hpcda.io.attributes import text
from hpcda.io.axes import role
from hpcda.io.coding import Coding
from hpcda.io.in_memory import hold, holding
from hpcda.io.stores.describe import describe
from hpcda.io.stores.formats import STORES, format_of, open_store
from hpcda.io.stores.members import write_members
from hpcda.io.stores.read import read_members
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from hpcda.io.stores.tiles import TiledStore
from hpcda.io.stores.xarray import XarrayStore
from hpcda.parallel.decomposition import Decomposition, Tiling
from tests.support.grib import write_grib

DIMENSIONS = ("number", "isobaricInhPa", "latitude", "longitude")


def sample():
    """Multiples of 1/8, which every format holds exactly, and one missing column."""
    t, z = 250 + np.random.default_rng(0).integers(0, 400, (2, 3, 2, 4, 5)) / 8
    t[..., 1, 2] = np.nan
    return xr.Dataset(
        {"t": (DIMENSIONS, t, {"units": "K"}), "z": (DIMENSIONS, z, {"units": "m**2 s**-2"})},
        {
            "number": [0, 1, 2],
            "isobaricInhPa": ("isobaricInhPa", [850.0, 500], {"units": "hPa"}),
            "latitude": ("latitude", [50.0, 49, 48, 47], {"units": "degrees_north"}),
            "longitude": ("longitude", np.arange(10.0, 15), {"units": "degrees_east"}),
        },
    )


WRITERS = {
    "netCDF-4": lambda data, path: data.to_netcdf(path),
    "classic netCDF": lambda data, path: data.to_netcdf(path, format="NETCDF3_64BIT"),
    "GRIB 1": lambda data, path: write_grib(data, path, edition=1),
    "GRIB 2": write_grib,
    "Zarr 2": lambda data, path: data.to_zarr(path, zarr_format=2),
    "Zarr 3": lambda data, path: data.to_zarr(path, zarr_format=3, consolidated=False),
    "xarray": lambda data, path: hold(path, XarrayStore(path, data)),
}


@pytest.fixture(params=WRITERS)
def source(request, tmp_path):
    with holding({}):
        (tmp_path / "in").mkdir()
        WRITERS[request.param](sample(), tmp_path / "in" / "prior")
        yield tmp_path / "in" / "prior"


def values(path, name):
    with open_store(path) as store:
        return Coding.of(store.variable(name)).decode(store.variable(name).whole())


def contents(folder):
    return {p: p.is_file() and hashlib.sha256(p.read_bytes()).digest() for p in folder.rglob("*")}


def test_every_store_is_held_to_the_contract(tmp_path):
    with holding({}):
        for name, write in WRITERS.items():
            write(sample(), tmp_path / name)
        assert {format_of(tmp_path / name) for name in WRITERS} == set(STORES) - {TiledStore}


def test_dimensions_variables_and_attributes(source):
    with open_store(source) as store:
        t = store.variable("t")
        assert (t.name, t.path, t.dimensions, t.shape) == ("t", source, DIMENSIONS, (3, 2, 4, 5))
        assert [store.dimensions[name] for name in DIMENSIONS] == [3, 2, 4, 5]
        assert text(t, "units") == "K" and isinstance(store.attributes, dict)
        roles = [role(store.variable(name)) for name in DIMENSIONS]
        assert roles == ["member", "level", "latitude", "longitude"]
        with pytest.raises(InputError, match="prior: has no variable 'tt'"):
            store.variable("tt")
    for name in sample().variables:
        np.testing.assert_array_equal(values(source, name), sample()[name])


def test_a_hyperslab_is_the_callers_own(source):
    key = (slice(0, 3, 2), slice(1, 2), slice(1, None), slice(0, 5, 2))
    with open_store(source) as store:
        t = store.variable("t")
        for _ in range(2):
            part = t[key]
            assert part.dtype == t.dtype
            np.testing.assert_array_equal(Coding.of(t).decode(part), sample().t.values[key])
            part[...] = 0


def test_members_are_written_as_a_changed_copy(world, source, tmp_path):
    before = contents(source.parent)
    settings = EnsembleSettings(
        files=(source,), variables=("t",), member_dimension="number", select={"number": "1:"}
    )
    ensemble = describe(world, settings, GridSettings())
    boxes = [Decomposition(world, Tiling((4, 5), (2, 2)))]
    (slab,) = read_members(ensemble, boxes)
    # A slab has ascending latitudes and levels, and the members last.
    np.testing.assert_array_equal(slab, sample().t.values[1:, ::-1, ::-1].transpose(2, 3, 1, 0))
    slab[0] += 0.25
    write_members(ensemble, boxes, [slab], tmp_path / "out")
    expected = sample()
    expected.t[1:, :, -1] += 0.25
    assert format_of(tmp_path / "out" / "prior") is format_of(source)
    for name in expected.variables:
        np.testing.assert_array_equal(values(tmp_path / "out" / "prior", name), expected[name])
        np.testing.assert_array_equal(values(source, name), sample()[name])
    assert contents(source.parent) == before
