"""Zarr and GRIB, whose blocks the ranks share out."""

from collections import Counter

import numpy as np
import pytest
import xarray as xr
import zarr

from hpcda.errors import InputError, RunError
from hpcda.io.stores.formats import open_store
from hpcda.io.stores.grib import codes
from tests.support.commands import hpcda, on_ranks
from tests.support.cycles import Cycles, at, line
from tests.support.fields import Case, noise, plain, run, soundings
from tests.support.grib import write_grib

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

PACKED = {"dtype": "i2", "scale_factor": 1.3e-4, "add_offset": 280.0, "_FillValue": -32768}
LAYOUTS = {
    "2": (2, True, {"chunks": (4, 2, 4, 5), "_FillValue": -999.0}),
    "2, packed": (2, True, {"chunks": (1, 3, 9, 12), **PACKED}),
    "3, packed": (3, True, {"chunks": (6, 1, 2, 12), **PACKED}),
    "3, sharded": (3, False, {"chunks": (2, 3, 4, 3), "shards": (4, 3, 4, 6), "_FillValue": -9.0}),
}
SELECT = {"member_dimension": "member", "select": {"member": "1:", "lon": "::2"}}
SEEN = {**soundings(), "value": soundings()["value"] + 6}  # which outgrows the packing


def prior():
    data = plain().isel(lat=slice(None, None, -1))
    data.t[..., 0, 0] = np.nan
    data.lat.attrs |= {"regular": True, "notes": {"by": None}}  # which netCDF could not hold
    return data


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def analyse_each(world, configs):
    """Gives the number of GRIB fields that this rank decoded."""
    calls, usual = Counter(), codes.Handle.values
    codes.Handle.values = lambda self: calls.update("x") or usual(self)
    try:
        for config in configs:
            run(world, config, config.parent / f"on{world.size}")
    finally:
        codes.Handle.values = usual
    return calls["x"]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_zarr_gives_the_netcdf_analysis_and_is_written_as_itself(world, tmp_path, layout):
    version, consolidated, encoding = LAYOUTS[layout]
    source, case, data = tmp_path / "prior.zarr", Case(world, tmp_path), prior()
    data.to_zarr(source, zarr_format=version, consolidated=consolidated, encoding={"t": encoding})
    before, data.lat.attrs = contents(source), plain().lat.attrs
    data.t.encoding = {k: v for k, v in encoding.items() if k not in ("chunks", "shards")}
    netcdf, out = case(data, SEEN, ensemble=SELECT), case("prior.zarr", SEEN, ensemble=SELECT)
    np.testing.assert_array_equal(out.analysis.t_mean, netcdf.analysis.t_mean)
    written = out.folder / "members/prior.zarr"
    found = xr.open_zarr(written, consolidated=consolidated, chunks=None)
    np.testing.assert_array_equal(found.t, netcdf.member().t)
    assert found.t.encoding.get("scale_factor") != PACKED["scale_factor"]
    after = contents(written)
    assert contents(source) == before and after.keys() == before.keys()
    assert all(after[p] == before[p] for p in before if len(p.parts) > 1 and p.parts[0] != "t")


def test_the_same_bytes_on_three_ranks_that_each_decode_a_third(world, tmp_path):
    configs = []

    def configure(name, files, seen, settings):
        (tmp_path / name).mkdir()
        configs.append(Case(world, tmp_path / name).configure(files, seen, ensemble=settings))
        return tmp_path / name

    for name, (version, consolidated, encoding) in LAYOUTS.items():
        path = configure(name, "a.zarr", SEEN, SELECT) / "a.zarr"
        prior().to_zarr(
            path, zarr_format=version, consolidated=consolidated, encoding={"t": encoding}
        )
    folder = configure("by member", "*.zarr", SEEN, {})
    for n in range(4):  # each with chunks of its own
        encoding = {"t": {"chunks": (2, 2 + n, 7 - n)}}
        prior().isel(member=n).to_zarr(folder / f"{n}.zarr", consolidated=False, encoding=encoding)
    fields = xr.Dataset({"t": (("number", "isobaricInhPa", "y", "x"), 280 + noise(6, 2, 4, 5))})
    seen = {"lat": 48.5, "lon": 12, "level": 600, "value": 283}
    folder = configure("GRIB", "a.grib", seen, {"member_dimension": "number"})
    write_grib(fields.assign_coords(isobaricInhPa=[850, 500]), folder / "a.grib")
    alone, shares = analyse_each(world, configs), on_ranks(3, analyse_each, configs)
    assert sum(shares) == alone + 2 and max(shares) <= alone / 3 + 1  # the first member, for masks
    for config in configs:
        one, three = (contents(config.parent / each / "members") for each in ("on1", "on3"))
        assert one and one == three, config


def failure(world, config):
    with pytest.raises(RunError) as caught:
        run(world, config, config.parent / "out")
    return str(caught.value)


def test_a_damaged_chunk_stops_every_rank_with_one_message(world, tmp_path):
    prior().to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding={"t": LAYOUTS["2, packed"][2]})
    (tmp_path / "a.zarr/t/4.0.0.0").write_bytes(b"rubbish")
    config = Case(world, tmp_path).configure("a.zarr", SEEN, ensemble=SELECT)
    (said,) = set(on_ranks(3, failure, config))
    assert "a.zarr: cannot be read as Zarr" in said and not (tmp_path / "out").exists()


def test_arrays_without_named_dimensions_and_native_dates(tmp_path):
    group = zarr.open_group(tmp_path / "a", mode="w")
    group.create_array("t", shape=(2, 3), dtype="f8")
    time = group.create_array("time", shape=(1,), dtype="M8[D]", dimension_names=["time"])
    time[:] = np.array(["1970-01-02"], "M8[D]")
    with open_store(tmp_path / "a") as store:
        assert store.variable("time").whole().tolist() == [86400]
        with pytest.raises(InputError, match="t does not name its dimensions"):
            store.variable("t").whole()
    with pytest.raises(InputError, match="is one Zarr array"):
        open_store(tmp_path / "a/t")


def test_perturb_writes_members_in_the_format_of_its_file(tmp_path):
    one = plain().isel(member=0)
    one.to_zarr(tmp_path / "a.zarr", consolidated=False)
    settings = '[perturb]\nfile = "a.zarr"\nsize = 3\nerror = { t = 1 }\nlength_scale = 200\n'
    (tmp_path / "p.toml").write_text(settings)
    hpcda("perturb", "p.toml", "--output", "out", cwd=tmp_path)
    paths = [tmp_path / f"out/members/member_00{n}.zarr" for n in range(3)]
    t = np.array([xr.open_zarr(path, consolidated=False, chunks=None).t for path in paths])
    np.testing.assert_allclose(t.mean(axis=0), one.t)
    assert t.std(axis=0).mean() > 0.3


def test_a_run_cycles_zarr_members_and_dates_them(world, tmp_path):
    cycles, seen = Cycles(world, tmp_path), {"time": at(3), "x": 2, "value": 9.0}
    cycles(seen, cycling={"end": "2024-02-28T06:00"})
    expected, start = cycles.read("members/m2.nc"), {"units": "days since 2024-02-28"}
    for n, member in line().assign_coords(time=((), 0, start)).groupby("member"):
        member.squeeze("member").to_zarr(tmp_path / f"m{n + 1}.zarr", zarr_format=2)
    cycles(seen, cycling={"end": "2024-02-28T06:00"}, ensemble={"files": "*.zarr"})
    found = xr.open_zarr(cycles.out / "members/m2.zarr", chunks=None)
    np.testing.assert_array_equal(found.u, expected.u)
    assert found.time == np.datetime64("2024-02-28T06:00")
