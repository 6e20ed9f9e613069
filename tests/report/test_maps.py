"""A map shows each value where it belongs, on any grid."""

import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr

from hpcda.report import coastlines, drawing, fields
from hpcda.report.fields import Slices
from hpcda.report.maps import Canvas, Panel, colours
from tests.support.fields import LAT, LON


def pacific():
    """Each value tells its own place. The latitudes descend, and the date line is crossed."""
    lat, lon = np.arange(30.0, -31, -2), (np.arange(150.0, 231, 2) + 180) % 360 - 180
    values = lat[:, None] + lon % 360 / 2
    coordinates = {"lat": ("lat", lat, LAT), "lon": ("lon", lon, LON)}
    return xr.Dataset({"t": (("lat", "lon"), values)}, coordinates)


def curvilinear(data):
    lat, lon = xr.broadcast(data.lat, data.lon)
    data = data.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    places = {"nav_lat": (("j", "i"), lat.values, LAT), "nav_lon": (("j", "i"), lon.values, LON)}
    return data.assign_coords(places).transpose("i", "j")


def cells(data):
    data = data.stack(cell=("lat", "lon")).reset_index("cell")
    data = data.isel(cell=np.random.default_rng(0).permutation(data.sizes["cell"]))
    return data.assign_coords(
        {n: np.radians(data[n]).assign_attrs(units="rad") for n in data.coords}
    )


@pytest.fixture
def opened(tmp_path):
    datasets = []

    def slices(data):
        data.to_netcdf(tmp_path / "analysis.nc")
        datasets.append(netCDF4.Dataset(tmp_path / "analysis.nc"))
        return Slices(datasets[-1], datasets[-1]["t"], {})

    yield slices
    for dataset in datasets:
        dataset.close()


@pytest.mark.parametrize(
    "layout",
    [
        lambda d: d,
        lambda d: d.expand_dims(lev=3).transpose("lon", "lev", "lat"),
        curvilinear,
        cells,
    ],
    ids=["plain", "turned", "curvilinear", "unstructured"],
)
def test_values_are_drawn_in_their_places(opened, layout):
    slices = opened(layout(pacific()))
    canvas = Canvas(slices)
    assert canvas.x[[0, -1]] == pytest.approx([150, 230]) and (canvas.index >= 0).all()
    image = slices.read("t").ravel()[canvas.index]
    np.testing.assert_allclose(image, canvas.y[:, None] + canvas.x / 2, rtol=0, atol=1.51)


def test_a_hole_in_a_list_of_points_stays_empty(opened):
    data = cells(pacific())
    canvas = Canvas(opened(data.isel(cell=np.hypot(data.lat, np.abs(data.lon) - np.pi) > 0.25)))
    assert canvas.index[np.abs(canvas.y).argmin(), np.abs(canvas.x - 180).argmin()] == -1


def test_a_large_field_is_thinned_as_it_is_read(opened, monkeypatch):
    monkeypatch.setattr(fields, "POINTS", 200)
    slices = opened(pacific())
    assert np.array_equal(slices.read("t"), pacific().t[::3, ::3]) and "3" in slices.thinning


@pytest.mark.parametrize("value", [np.nan, 0.0, 5.0, 1e-30])
@pytest.mark.parametrize("kind", ["value", "signed", "size"])
def test_any_constant_has_a_colour_scale(value, kind):
    edges = colours([np.full(4, value)], kind)[0]["norm"].boundaries
    assert (np.diff(edges) > 0).all()
    assert np.isnan(value) or edges[0] <= value * (1 + 1e-12) <= edges[-1] * (1 + 1e-9)


def test_maps_are_drawn_without_coastlines(opened, monkeypatch):
    slices = opened(pacific())
    monkeypatch.setitem(sys.modules, "mpl_toolkits.basemap_data", None)
    with drawing.style():
        figure, notes = Canvas(slices).draw([Panel("t", slices.read("t"), "value")])
    assert not figure.axes[0].lines and "GSHHG" not in notes


def test_coastlines_pass_known_capes_and_have_no_cuts():
    lines = coastlines.coastlines(360)
    if lines is None:
        pytest.skip("basemap-data is not installed")
    for cape in ((20.0, -34.8), (77.5, 8.1), (-168.1, 65.6)):  # Agulhas, Comorin, Prince of Wales
        assert np.nanmin(np.hypot(*(lines - cape).T)) < 1
    assert np.nanmin(lines[:, 1]) > -86


def test_a_hot_spot_leaves_colours_for_the_rest():
    look, _ = colours([np.append(np.geomspace(1, 30, 99), 2000)], "size")
    assert look["norm"].boundaries.tolist() == [0, 2, 5, 10, 20, 50, 100, 200, 500, 1000]
