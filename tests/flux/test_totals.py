"""Totals by mask, sector and month, against sums over the inventory's own cells."""

import json

import netCDF4
import numpy as np
import pandas as pd
import pytest

from hpcda.errors import InputError
from hpcda.grids.cells import Cells
from hpcda.io.masks import MaskSettings, read_masks
from tests.flux.test_exact import inverted
from tests.support.inversions import RADIUS, YEAR, read, write_map
from tests.support.towers import FLUX, LAT, LON, add, region, series

AREAS = RADIUS**2 * np.radians(1) * np.diff(np.sin(np.radians([50, 51, 52])))[:, None]
#: Each of the inventory's cells, in Tg a year.
MASS = FLUX * 0.016043 * AREAS * YEAR / 1e9
#: The share of each that lies in a country.
SHARES = np.array([[1, 1, 0], [1, 0, 0.0]])


def coarse(folder):
    """Its cells are half as wide again as the inventory's."""
    document = region(folder, [series(folder / "fp.nc", [5], 0.1)], [(5, 51, 1, 1930)])
    document["model"]["resolution"] = [1, 1.5]
    return document


def numbers(folder):
    mask = write_map(folder / "mask.nc", "country", SHARES, "1", lat=LAT, lon=LON)
    with netCDF4.Dataset(mask["file"], "a") as file:
        file.createDimension("n", 2)
        for name, words in {"name": ["Sea", "Land"], "code": ["S", "L"]}.items():
            file.createVariable(name, str, ["n"])[:] = np.array(words, object)
    return mask | {"names": "name"}, SHARES


def fractions(folder):
    mask = write_map(folder / "mask.nc", "unused", 0, "1", lat=LAT, lon=LON) | {"variable": "part"}
    parts = np.stack([1 - 0.3 * SHARES, 0.3 * SHARES])
    add(mask["file"], "part", ["edition", "n", "lat", "lon"], np.stack([0 * parts, parts]))
    with netCDF4.Dataset(mask["file"], "a") as file:
        file.createVariable("name", str, ["n"])[:] = np.array(["Sea", "Land"], object)
    return mask | {"select": {"edition": 1}}, 0.3 * SHARES


def outlines(folder):
    ring = [[-1, 49], [1.25, 49], [1.25, 51], [0.5, 51], [0.5, 53], [-1, 53], [-1, 49]]
    land = {"properties": {"NAME": "Land"}, "geometry": {"type": "Polygon", "coordinates": [ring]}}
    (folder / "mask.geojson").write_text(json.dumps({"features": [land]}))
    return {"file": str(folder / "mask.geojson"), "variable": "NAME"}, [[1, 0.25, 0], [0.5, 0, 0]]


@pytest.mark.parametrize(
    "mask",
    [
        pytest.param(numbers, marks=pytest.mark.shows("flux.region_map.names")),
        pytest.param(fractions, marks=pytest.mark.shows("flux.region_map.select")),
        pytest.param(
            outlines,
            marks=[pytest.mark.shows(f"flux.region_map.{k}") for k in ("file", "variable")],
        ),
    ],
)
def test_a_country_gets_the_inventory_within_its_border(world, tmp_path, mask):
    document = coarse(tmp_path)
    document["flux"]["region_map"], shares = mask(tmp_path)
    totals = inverted(world, document, tmp_path / "out")["totals"]
    assert totals["Land"]["prior"] == pytest.approx((MASS * shares).sum(), rel=1e-9)
    assert totals["all"]["prior"] == pytest.approx(MASS.sum(), rel=1e-9)


def test_outlines_need_names_and_are_joined_however_those_are_typed(tmp_path):
    def regions(*properties):
        geometry = {"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1], [0, 0]]]}
        features = [{"properties": each, "geometry": geometry} for each in properties]
        (path := tmp_path / "mask.geojson").write_text(json.dumps({"features": features}))
        cell = Cells(np.arange(2.0), np.arange(2.0))
        return [name for name, *_ in read_masks(MaskSettings(file=path, variable="NAME"), cell)]

    assert regions({"NAME": "Z\u00fcrich"}, {"NAME": "Zu\u0308rich "}) == ["Z\u00fcrich"]
    for properties in ({"NAME": None}, {"NAME": ""}, {"name": "Land"}):
        with pytest.raises(InputError, match=r"^[^(]*outline without the property 'NAME'"):
            regions(properties)


def test_a_window_counts_toward_each_month_by_its_days(world, tmp_path):
    document = coarse(tmp_path)
    other = write_map(tmp_path / "g.nc", "wetlands", 2 * FLUX, "mol m-2 s-1", lat=LAT, lon=LON)
    document["flux"]["inventory"].append(other | {"error": 0.3})
    inverted(world, document, tmp_path / "out", {"flux.window": 480})
    months = pd.read_csv(tmp_path / "out/monthly.csv").set_index(["month", "category"])
    windows = read(tmp_path / "out/fluxes.nc")["posterior_total"][:, 0]
    for month, days in {"2020-01": [20, 11, 0], "2020-02": [0, 9, 20]}.items():
        own = months.loc[month]
        assert own.days["all"] == sum(days)
        assert own.posterior["all"] == pytest.approx(np.average(windows, weights=days), rel=1e-5)
        assert own.prior["wetlands"] == pytest.approx(2 * MASS.sum(), rel=1e-5)
        assert own.posterior[["f", "wetlands"]].sum() == pytest.approx(
            own.posterior["all"], rel=1e-5
        )
