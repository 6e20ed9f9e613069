"""The same ensemble stored in different ways gives the same analysis."""

import numpy as np
import pytest
import xarray as xr

from hpcda.errors import InputError
from hpcda.io.stores import hyperslabs
from hpcda.observations.table import Status
from tests.support.fields import LAT, LON, MEMBERS, Case, noise, plain, soundings, write_members


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


def with_2d_coordinates(data):
    lat, lon = xr.broadcast(data.lat, data.lon)
    data = data.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    return data.assign_coords(
        nav_lat=(("j", "i"), lat.values, LAT), nav_lon=(("j", "i"), lon.values, LON)
    )


LAYOUTS = {
    "descending": lambda d: d.isel({name: slice(None, None, -1) for name in ("lev", "lat", "lon")}),
    "members last": lambda d: d.transpose("lon", "lev", "lat", "member"),
    "length-one dimensions": lambda d: d.expand_dims(["time", "tile"], axis=[0, 3]),
    "shuffled": lambda d: d.isel(lev=[1, 2, 0], lat=[3, 1, 4, 0, 5, 8, 2, 6, 7]).roll(
        lon=5, roll_coords=True
    ),
    "2-D coordinates": lambda d: with_2d_coordinates(d).transpose("member", "i", "lev", "j"),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_a_layout_changes_no_bit(case, layout, monkeypatch):
    options = {"ensemble": {"variables": ["t", "ps"]}, "analysis": {"method": "pi"}}
    first = case(plain(), soundings(), **options)
    monkeypatch.setattr(hyperslabs, "PIECE", 40 * hyperslabs.BATCH)
    other = case(layout(plain()), soundings(), **options)
    expected = layout(first.member())
    for name in ("t", "ps"):
        assert np.array_equal(other.member()[name], expected[name])
        assert other.analysis[f"{name}_mean"].dims == expected[name].mean("member").dims
        np.testing.assert_allclose(other.analysis[f"{name}_mean"], expected[name].mean("member"))


def test_files_of_one_or_several_members_match_a_single_file(case):
    prior = plain(12)
    expected = case(prior, soundings()).member().t
    result = case(write_members(case.folder, prior, format="NETCDF3_CLASSIC"), soundings())
    for member in range(12):
        assert np.array_equal(result.member(f"m{member + 1}.nc").t, expected[member])
    for part in range(2):
        (case.folder / f"run{part}").mkdir()
        prior.isel(member=slice(6 * part, 6 * part + 6)).to_netcdf(case.folder / f"run{part}/x.nc")
    result = case("run*/x.nc", soundings(), ensemble={"member_dimension": "member"})
    assert np.array_equal(result.member("run1/x.nc").t, expected[6:])


def test_variables_may_be_in_files_of_their_own(case):
    both = {"variables": ["t", "ps"], "member_dimension": "member"}
    expected = case(plain(), soundings(), ensemble=both)
    for name in both["variables"]:
        plain()[[name]].to_netcdf(case.folder / f"{name}.nc")
    result = case(["t.nc", "ps.nc"], soundings(), ensemble=both)
    assert np.array_equal(result.member("ps.nc").ps, expected.member().ps)
    xr.testing.assert_equal(result.analysis, expected.analysis)


def test_what_is_not_selected_is_not_changed(case):
    prior, part = plain(12), {"member": slice(1, None, 2), "lev": 1, "lon": slice(2, 9)}
    table = {**soundings(), "level": 500}
    result = case(prior, table, ensemble={"select": {"member": "1::2", "lev": 1, "lon": "2:9"}})
    alone = case(prior.isel(part), table)
    expected = prior.copy(deep=True)
    expected.t[part] = alone.member().t
    assert np.array_equal(result.member().t, expected.t)
    xr.testing.assert_equal(result.analysis, alone.analysis)


def test_the_statistics_are_those_of_the_members(case):
    prior, result = plain(), case(plain(), soundings())
    after = result.member().t
    expected = {
        "mean": after.mean("member"),
        "spread": after.std("member", ddof=1),
        "prior_mean": prior.t.mean("member"),
        "prior_spread": prior.t.std("member", ddof=1),
        "increment": (after - prior.t).mean("member"),
    }
    for suffix, values in expected.items():
        xr.testing.assert_allclose(result.analysis[f"t_{suffix}"], values, rtol=0, atol=1e-11)
        assert result.analysis[f"t_{suffix}"].units == "K"


def test_one_observation_gives_the_kalman_gain(case):
    members = np.array([-1.0, 0, 1])[:, None] * np.ones(5)
    prior = xr.Dataset({"t": (("member", "x"), members)})
    result = case(prior, {"x": 2, "value": 1}, source={"error": 2.0})
    assert result.analysis.t_increment[2] == pytest.approx(0.2)


def test_the_increment_crosses_the_seam_and_the_pole(case):
    coordinates = {"lat": np.arange(-87.5, 90, 5), "lon": np.arange(0.0, 360, 10)}
    values = noise(MEMBERS, 1, 1) * np.ones((36, 36))
    prior = xr.Dataset({"t": (("member", "lat", "lon"), values)}, coordinates)
    table = {"lat": [2.5, 89], "lon": [-4, 0], "value": 3}
    result = case(prior, table, localization={"radius": 1000})
    step = result.analysis.t_increment
    assert result.status == [0, 0]
    assert (step.sel(lat=2.5, lon=[350, 0]) > 0).all() and (step.sel(lat=87.5) > 0).all()
    assert not step.sel(lat=2.5, lon=180)


def test_a_periodic_plane_closes_where_it_is_told_to(case):
    prior = xr.Dataset({"t": (("member", "a", "b"), noise(MEMBERS, 6, 8))})
    table, near = {"a": [2, 5.5], "b": [7.25, 1], "value": 3}, {"radius": 2}
    result = case(prior, table, grid={"periodic": ["x"]}, localization=near)
    mean = prior.t.mean("member").values
    assert result.status == [0, Status.OUTSIDE_GRID]
    assert result.prior[0] == pytest.approx(0.75 * mean[2, 7] + 0.25 * mean[2, 0])
    assert result.analysis.t_increment[2, 0] != 0


def test_coordinates_can_be_named(case):
    expected = case(plain(), soundings())
    prior = plain().rename(lat="p", lon="q", lev="r").drop_vars(["p", "q", "r"])
    prior["phi"], prior["lam"] = ("p", plain().lat.values), ("q", plain().lon.values)
    prior["air"] = ("r", [200.0, 500, 800], {"units": "hPa"})
    grid = {"latitude": "phi", "longitude": "lam", "vertical": "air"}
    assert np.array_equal(case(prior, soundings(), grid=grid).member().t, expected.member().t)


def test_plane_axes_can_be_named(case):
    prior = xr.Dataset({"t": (("member", "a", "b", "c"), noise(MEMBERS, 4, 5, 2))})
    table = {"a": 3, "b": 1, "c": 1, "value": 0}
    result = case(prior, table, grid={"x": "a", "y": "b"}, localization={"radius": 1})
    assert result.prior[0] == pytest.approx(prior.t[:, 3, 1, 1].mean())
    assert np.argwhere(result.analysis.t_increment.values).tolist() == [[3, 1, 0], [3, 1, 1]]


def test_a_list_of_points_gives_the_grids_analysis_in_any_order(case):
    table = {"lat": [42, 45, 30], "lon": [0, 3, 0], "level": 400, "value": 281}
    expected = case(plain(), table).member().stack(cell=("lat", "lon")).t
    cells = plain().stack(cell=("lat", "lon")).reset_index("cell")
    order = np.random.default_rng(0).permutation(108)
    result = case(cells.isel(cell=order), table)
    assert result.status == [0, 0, Status.OUTSIDE_GRID]
    np.testing.assert_allclose(result.member().t, expected[..., order], rtol=0, atol=1e-8)


def test_staggered_winds_are_sampled_and_updated_at_their_own_places(case):
    prior = plain()
    edges = np.arange(-5.5, 7)
    prior["u"] = (("member", "lat", "lon_u"), edges + noise(MEMBERS, 1, 1) * np.ones((9, 1)))
    prior = prior.assign_coords(lon_u=("lon_u", edges, LON))
    table = {"lat": 44, "lon": [0.5, 6.4], "value": [2, 8]}
    result = case(prior, table, "u", {"variables": ["u", "ps"]}, localization={"radius": 60})
    np.testing.assert_allclose(result.prior, noise(MEMBERS).mean() + np.array([0.5, 6.4]))
    assert edges[result.analysis.u_increment.any("lat")].tolist() == [0.5, 6.5]
    assert prior.lon[result.analysis.ps_increment.any("lat")].values.tolist() == [0, 1, 6]


@pytest.mark.parametrize("name", ["{variable}_{member}.nc", "{member}_{variable}.nc"])
def test_variables_stored_apart_may_come_in_any_order(case, name):
    prior, both = plain(5), {"variables": ["t", "ps"]}
    expected = case(prior, soundings(), ensemble=both).analysis

    def write(member, variable, *others):
        path = case.folder / name.format(member=member, variable=variable)
        prior[[variable, *others]].isel(member=member).to_netcdf(path)

    for member in range(5):
        write(member, "t")
        write(member, "ps")
    found = case("*_*.nc", soundings(), ensemble=both).analysis
    np.testing.assert_array_equal(found.t_mean, expected.t_mean)
    np.testing.assert_array_equal(found.ps_mean, expected.ps_mean)
    write(2, "t", "ps")  # a second copy, which the analysis would leave stale
    with pytest.raises(InputError, match=r"has (a|no) variable .*, which"):
        case("*_*.nc", soundings(), ensemble=both)


def test_a_curvilinear_grid_may_be_stored_either_way_round(case):
    prior = with_2d_coordinates(plain())
    prior["nav_lat"] = (prior.nav_lat + 0.02 * prior.nav_lon**2).assign_attrs(LAT)

    def turned(data):
        return data.isel(j=slice(None, None, -1)).transpose(..., "i", "j")

    options = {"analysis": {"method": "mixture"}}
    expected = turned(case(prior, soundings(), **options).member())
    assert np.array_equal(case(turned(prior), soundings(), **options).member().t, expected.t)


def test_points_in_radians_with_time_first_and_levels_last(case):
    table = {"lat": 42, "lon": 1, "level": 500, "value": 281}
    cells = plain().stack(nCells=("lat", "lon")).reset_index("nCells").reset_coords()
    cells = cells.rename(lat="latCell", lon="lonCell").expand_dims("Time").transpose(..., "lev")
    for name in ("latCell", "lonCell"):
        cells[name] = np.radians(cells[name][0] % 360).assign_attrs(units="rad")
    assert case(cells, table).prior[0] == pytest.approx(plain().t.values[:, 1, 2, 6].mean())


@pytest.mark.parametrize(
    ("part", "table"),
    [({"lat": [4]}, {"lon": 0}), ({"lon": 5}, {"lat": 44}), ({"lat": 4, "lon": 5}, {})],
    ids=["a parallel", "a meridian", "one column"],
)
def test_an_axis_of_one_point_needs_no_column(case, part, table):
    whole = case(plain(), {"lat": 44, "lon": 0, "level": 400, "value": 281})
    result = case(plain().isel(part), {**table, "level": 400, "value": 281})
    np.testing.assert_allclose(result.member().t, whole.member().t.isel(part), rtol=0, atol=1e-8)
