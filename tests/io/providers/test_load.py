"""Settings, and the way from files to observations.nc on any number of ranks."""

import logging

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hpcda.errors import InputError, RunError, log
from hpcda.io import text
from hpcda.io.providers import netcdf
from hpcda.io.results import observations as write
from hpcda.observations import quality, statistics
from hpcda.parallel.route import Route
from tests.support.commands import on_ranks
from tests.support.sources import load, write_netcdf
from tests.support.tables import by_type


def whole_way(world, folder):
    text.BLOCK, netcdf.SLICE, write.PIECE = 500, 30, 64
    said = []
    handler = logging.Handler()
    handler.emit = lambda record: said.append(record.getMessage())
    log.addHandler(handler)
    table, catalogue = load(world, [folder / "a.csv", folder / "b.nc"], withheld=0.2)
    share = table.index
    table = table.map(Route(world, (table.x // 10).astype(int) % world.size).send)
    subdomain, prior = (table.x // 10).astype(int), np.full(len(table), 280.0)
    settings = quality.QualitySettings(superobservations=900)
    quality.screen(world, table, catalogue, settings, subdomain, subdomain, prior, prior / 280)
    quality.merge(table, catalogue, settings, subdomain, subdomain)
    fields = {"prior_mean": prior, "perturbation": np.stack([table.x, table.y], axis=1)}
    write.write_observations(world, folder / f"{world.size}.nc", table, catalogue, fields)
    with pytest.raises(InputError) as failure:
        load(world, folder / "bad.csv")
    types = by_type(world, table, catalogue, prior, prior + 0.1)
    return share, (said, types, statistics.totals(world, table), str(failure.value))


def test_the_ranks_change_nothing(tmp_path):
    x, y, value = np.random.default_rng(0).normal((50, 0, 280), (12, 10, 1), (300, 3)).round(2).T
    value[[7, 150]] = 9999
    lines = ["lon,lat,value,error", *map("{},{},{},1".format, x, y, value), "1,2,VRB,1"]
    (tmp_path / "a.csv").write_text("\n".join(lines + lines[1:4]))
    lines[200] = lines[290] = "1,2,3,0"
    (tmp_path / "bad.csv").write_text("\n".join(lines))
    columns = {"lon": x[:99], "lat": -y[:99], "value": value[:99], "error": np.ones(99)}
    write_netcdf(tmp_path / "b.nc", {name: ("n", values) for name, values in columns.items()})
    ((_, expected),) = on_ranks(1, whole_way, tmp_path)
    assert len(expected[0]) == 3 and "line 201" in expected[3]
    shares, results = zip(*on_ranks(3, whole_way, tmp_path), strict=True)
    assert all(result == expected for result in results)
    assert_array_equal(np.concatenate(shares), np.arange(403))
    assert max(map(len, shares)) < 170
    with netCDF4.Dataset(tmp_path / "1.nc") as one, netCDF4.Dataset(tmp_path / "3.nc") as three:
        for name in one.variables:
            assert_array_equal(one[name][:], three[name][:])
        assert_array_equal(three["value"][:300], value)
        assert_array_equal(three["perturbation"][:300, 1], y)
        assert three["status"].flag_meanings.split()[three["status"][300]] == "missing_value"
        assert three["value"].units == "K"


def test_a_file_that_cannot_be_written_is_named(world, tmp_path):
    (path := tmp_path / "a.csv").write_text("lon,lat,value\n1,2,3\n")
    with pytest.raises(RunError, match=r"out\.nc: cannot be written"):
        write.write_observations(world, tmp_path / "no/out.nc", *load(world, path, error=1), {})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"variable": "surfce"}, "Did you mean 'surface'"),
        ({"variable": "t", "types": {"a": "t"}}, "cannot go with `types`"),
        ({"error": {"a": 1}}, "given by type"),
        ({"valid_range": [3, 1]}, "lowest, highest"),
        ({"columns": {"valeu": "x"}}, "Did you mean 'value'"),
        ({"columns": {"value": "valeu"}}, "no column 'valeu'"),
        ({"columns": {"level": "x"}}, "no effect"),
        ({"columns": {"flag": "x"}}, "needs `accepted_flags`"),
        ({"accepted_flags": [0]}, "no column for the flag"),
        ({"units": "K", "predicted": True}, "no effect"),
        ({"level": 500}, "no effect"),
        ({"time_format": "%Y"}, "no column for the time"),
        ({"variable": "ring", "units": "K"}, "no effect"),
        ({"file": "b.csv"}, "No observation file matches .* Did you mean 'a.csv'"),
        ({"file": ["a.csv", "*.csv"]}, "listed twice"),
    ],
)
def test_settings_that_cannot_work(world, tmp_path, monkeypatch, settings, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("x,lon,lat,value,error\n0,1,2,3,4\n")
    with pytest.raises(InputError, match=message):
        load(world, **{"file": "a.csv", **settings})
