"""Predicted observations against closed forms, and the statuses that geometry gives."""

import numpy as np
import pytest
import xarray as xr

from hpcda.commands.analyse import SingleAnalysis
from hpcda.config.document import Config
from hpcda.errors import InputError
from hpcda.observations.table import Status
from tests.support.commands import hpcda
from tests.support.fields import LON, MEMBERS, Case, noise, plain, soundings, write_members

SHIFT = xr.DataArray(noise(MEMBERS) - noise(MEMBERS).mean(), dims="member")
ORDER = ("member", ..., "lat", "lon")


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


def profile(lat, lon, pressure):
    return 250 + 0.1 * lat - 0.2 * lon + 5 * np.log(pressure)


def test_interpolation_is_linear_in_space_and_in_log_pressure(case):
    prior, table = plain(), soundings()
    prior["t"] = (profile(prior.lat, prior.lon, prior.lev) + SHIFT).transpose(*ORDER)
    expected = profile(table["lat"], table["lon"], table["level"])
    np.testing.assert_allclose(case(prior, {**table, "value": expected}).prior, expected)


def test_each_geometric_failure_has_its_status(case):
    prior = plain()
    prior.t.loc[{"lat": 44, "lon": 1, "lev": 800}] = np.nan
    rows = [
        (44, 0, 800, Status.USED),  # on a wet point beside land
        (44, 0.5, 500, Status.USED),  # on a level above the masked one
        (44, 0.5, 600, Status.MASKED),
        (39, 0, 500, Status.OUTSIDE_GRID),
        (44, 360, 100, Status.OUTSIDE_LEVELS),
        (44, 0, 900, Status.OUTSIDE_LEVELS),
    ]
    lat, lon, level, expected = zip(*rows, strict=True)
    result = case(prior, {"lat": lat, "lon": lon, "level": level, "value": 280})
    assert result.status == list(expected)
    assert result.summary["observations"]["used"] == 2
    assert result.summary["observations"]["rejected"] == 4


def test_no_usable_observation_is_an_error_that_says_why(case):
    with pytest.raises(InputError, match=r"obs\.csv: none of the 30 .* 30 outside levels"):
        case(plain(), {**soundings(), "level": 50000})


def test_neither_row_order_nor_rejected_rows_change_a_bit(case):
    table = soundings(60)
    table["value"][:] = np.round(table["value"])  # so that values tie
    options = {"analysis": {"method": "enkf"}}
    expected = case(plain(), table, **options).member().t
    order = np.random.default_rng(0).permutation(61)
    rejected = {"lat": 44, "lon": 0, "level": 5, "value": 280}
    other = {name: np.append(values, rejected[name])[order] for name, values in table.items()}
    assert np.array_equal(case(plain(), other, **options).member().t, expected)


def test_members_that_agree_are_left_as_they_are(case):
    prior = plain()
    prior["t"] = prior.t * 0 + prior.t[0]
    assert np.array_equal(case(prior, soundings()).member().t, prior.t)


def test_vertical_localization_spares_far_levels_but_not_surface_fields(case):
    table, near = {"lat": 44, "lon": 0, "level": 790, "value": 283}, {"vertical_radius": 350}
    both = {"variables": ["t", "ps"]}
    result = case(plain(), table, ensemble=both, localization={"radius": 300, **near}).analysis
    assert result.t_increment.any(("lat", "lon")).values.tolist() == [False, True, True]
    assert result.ps_increment.any()


def hybrid():
    prior = plain().assign(
        ap=("lev", [10000.0, 20000, 0], {"units": "Pa"}), b=("lev", [0.0, 0.3, 0.9])
    )
    prior["ps"] = (950 + 5 * prior.lon + 0 * prior.lat + SHIFT).transpose(*ORDER)
    prior.ps.attrs = {"units": "hPa"}
    prior.lev.attrs = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "formula_terms": "ap: ap b: b ps: ps",
    }
    pressure = prior.ap / 100 + prior.b * prior.ps.mean("member")
    prior["t"] = (profile(prior.lat, prior.lon, pressure) + SHIFT).transpose(*ORDER)
    return prior, pressure


@pytest.mark.parametrize("form", ["formula", "files", "sum"])
def test_terrain_following_levels_come_from_fields(case, form):
    prior, pressure = hybrid()
    options = {"localization": {"radius": 300, "vertical_radius": 200}}
    if form == "sum":
        prior.lev.attrs = {}
        prior["base"] = (0.9 * pressure).assign_attrs(units="hPa")
        prior["rest"] = (10 * pressure + SHIFT).assign_attrs(units="Pa")
        options["grid"] = {"vertical": ["base", "rest"]}
    lon, level = np.array([-5, 6, 0, -5]), np.array([820, 870, 150, 870])
    expected = profile(44.5, lon, level)
    table = {"lat": 44.5, "lon": lon, "level": level, "value": expected + 1}
    result = case(write_members(case.folder, prior) if form == "files" else prior, table, **options)
    assert result.status == [0, 0, 0, Status.OUTSIDE_LEVELS]
    np.testing.assert_allclose(result.prior[:3], expected[:3])
    assert result.analysis.t_increment.any(("lat", "lon")).values.tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("name", "depth"),
    [  # at s = -0.5, with C = -0.3, eta = 1, depth = 100, depth_c = 20, a = 3 and b = 0
        ("ocean_sigma_coordinate", 50.5),
        ("ocean_s_coordinate", 10.5 + 80 * np.sinh(1.5) / np.sinh(3)),
        ("ocean_s_coordinate_g1", 35 - 0.66),
        ("ocean_s_coordinate_g2", 101 / 3),
    ],
)
def test_ocean_formulas_give_depths_below_the_surface(case, name, depth):
    prior = plain().assign_coords(lev=[-1, -0.5, 0]).assign(c=("lev", [-1, -0.3, 0]))
    prior = prior.assign(hc=20.0, a=3.0, b=0.0, zeta=prior.ps * 0 + 1, h=prior.ps[0] * 0 + 100)
    terms = "s: lev sigma: lev C: c eta: zeta depth: h depth_c: hc a: a b: b"
    prior.lev.attrs = {"standard_name": name, "formula_terms": terms}
    result = case(prior, {"lat": 44, "lon": 0, "level": depth, "value": 280})
    assert result.prior[0] == pytest.approx(prior.t.values[:, 1, 4, 5].mean(), abs=1e-9)


@pytest.mark.parametrize(("calendar", "day"), [("standard", 1.5), ("360_day", 3.5)])
def test_observations_meet_the_members_at_their_own_times(case, calendar, day):
    attributes = {"units": "days since 2001-02-28", "calendar": calendar}
    time = xr.DataArray([0.0, 1, 4], dims="time", attrs=attributes)
    prior = plain().assign_coords(time=time)
    prior["t"] = (0 * prior.ps + 2 * time + SHIFT * (1 + time)).transpose(*ORDER)
    times = ["2001-03-01T12:00:00", "2001-02-28T00:00:00", "2001-02-27T23:00:00"]
    result = case(prior, {"lat": [44, 40, 44], "lon": [0, 6, 0], "time": times, "value": 1})
    assert result.status == [0, 0, Status.OUTSIDE_WINDOW]
    np.testing.assert_allclose(result.prior[:2], [2 * day, 0], atol=1e-12)
    covariance = SHIFT.var(ddof=1).item() * (1 + day)
    step = covariance * (1 + time) / (covariance * (1 + day) + 0.25) * (1 - 2 * day)
    np.testing.assert_allclose(result.analysis.t_increment.sel(lat=44, lon=0), step)


@pytest.mark.parametrize("ground", [800, 500])
def test_a_satellite_column_applies_its_kernel_to_the_members(case, ground):
    prior = plain()
    prior["t"] = (profile(prior.lat, prior.lon, prior.lev) + SHIFT).transpose(*ORDER)
    prior["t"] = prior.t.where(prior.lev <= ground)
    pressure, weight = np.array([[1000.0, 600, 300, 50]]), np.array([[0.4, 0.3, 0.2, 0.1]])
    kernel, guess = np.array([[0.9, 1, 0.8, 0.5]]), np.array([[290.0, 280, 270, 260]])
    layers = ("time", "lev")
    xr.Dataset(
        {
            "xch4": ("time", [284.0]),
            "xch4_uncertainty": ("time", [1.0]),
            "xch4_averaging_kernel": (layers, kernel),
            "ch4_profile_apriori": (layers, guess),
            "pressure_levels": (layers, pressure, {"units": "hPa"}),
            "pressure_weights": (layers, weight),
            "lat": ("time", [44.2]),
            "lon": ("time", [1.3]),
        }
    ).to_netcdf(case.folder / "columns.nc")
    result = case(prior, None, source={"file": "columns.nc", "error": None})
    model = profile(44.2, 1.3, np.clip(pressure, 200, ground))
    assert result.prior[0] == pytest.approx((weight * (guess + kernel * (model - guess))).sum())


@pytest.mark.parametrize(
    ("name", "level"),
    [  # at lev = 0.5, with ps = p0 = orog = 1000, ptop = 100, a = 0.25 and b = 0.5
        ("atmosphere_sigma_coordinate", 550),
        ("atmosphere_ln_pressure_coordinate", 1000 * np.exp(-0.5)),
        ("atmosphere_hybrid_sigma_pressure_coordinate", 750),
        ("atmosphere_hybrid_height_coordinate", 500.25),
    ],
)
def test_atmospheric_formulas_give_levels(case, name, level):
    prior = plain().assign_coords(lev=[0.1, 0.5, 0.9]).assign(p0=1000.0, top=100.0, a=0.25)
    prior["ps"] = prior.ps * 0 + 1000
    terms = "sigma: lev lev: lev a: a b: lev ps: ps orog: ps p0: p0 ptop: top"
    prior.lev.attrs = {"standard_name": name, "formula_terms": terms}
    result = case(prior, {"lat": 44, "lon": 0, "level": level, "value": 280})
    assert result.prior[0] == pytest.approx(prior.t.values[:, 1, 4, 5].mean(), abs=1e-9)


def test_geopotential_on_the_faces_gives_heights_between_them(case):
    prior = plain().drop_vars("lev").rename(lev="bottom_top")
    faces = xr.DataArray([0.0, 100, 300, 700], dims="bottom_top_stag") + 0 * prior.ps
    prior["PH"] = (9.80665 * faces).transpose(*ORDER).assign_attrs(units="m2 s-2")
    table = {"lat": 44, "lon": 0, "level": [200, 350], "value": 280}
    mean = prior.t.values[:, :, 4, 5].mean(axis=0)
    result = case(prior, table, grid={"vertical": "PH"})
    np.testing.assert_allclose(result.prior, [mean[1], mean[1:].mean()])


def test_times_may_be_character_stamps(case):
    prior = plain().rename(lev="Time").drop_vars("Time")
    prior["Times"] = "Time", np.array([f"2005-08-28_{hour}:00:00" for hour in (12, 15, 18)], "S19")
    table = {"lat": 44, "lon": 0, "time": "2005-08-28T16:30:00", "value": 280}
    result = case(write_members(case.folder, prior, format="NETCDF3_CLASSIC"), table)
    assert result.prior[0] == pytest.approx(prior.t.values[:, 1:, 4, 5].mean())


def test_one_pressure_level_takes_no_observation_of_another(case):
    table = {"lat": 44, "lon": 0, "level": [500, 850, np.nan], "value": [280, 280, 281]}
    result = case(plain(), table, ensemble={"select": {"lev": 1}})
    assert result.status == [0, Status.OUTSIDE_LEVELS, 0]


def test_supplied_predictions_stand_in_for_the_operator(case):
    prior, table = plain(), {"lat": 44, "lon": 0, "level": 500, "value": 282}
    expected = case(prior, table).member().t
    members = {f"member_{m}": value for m, value in enumerate(prior.t.values[:, 1, 4, 5] + 7)}
    result = case(prior, {**table, "value": 289, **members}, source={"predicted": "member_*"})
    np.testing.assert_allclose(result.member().t, expected, rtol=0, atol=1e-9)


def test_withheld_observations_are_predicted_but_not_assimilated(case):
    config = {"file": "obs.csv", "variable": "t", "error": 0.5}
    alone = case(plain(), soundings())
    both = case(plain(), soundings(), observations=[config, {**config, "withheld": True}])
    assert both.status == [0] * 30 + [Status.WITHHELD] * 30
    assert np.array_equal(both.member().t, alone.member().t)
    assert np.array_equal(both.observations.analysis_mean[30:], alone.observations.analysis_mean)


def test_check_counts_what_the_analysis_would(case, world):
    prior, table = plain(), soundings()
    prior.t[..., :3] = np.nan
    facts = SingleAnalysis(world, Config.load(world, case.configure(prior, table))).check()
    assert facts["observations"] == case(prior, table).summary["observations"]
    assert facts["observations"]["status"] == {"masked": (table["lon"] < -2).sum()}
    assert (facts["members"], facts["subdomains"]) == (MEMBERS, 9)
    assert facts["variables"] == {"t": "in K, at 3 levels (lev 200 to 800 hPa)"}


def test_a_formula_on_the_mass_grid_serves_staggered_winds(case):
    prior, pressure = hybrid()
    edges = xr.DataArray(np.arange(-4.5, 6), dims="lon_u", attrs=LON)
    winds = profile(prior.lat, edges, pressure.interp(lon=edges).drop_vars("lon")) + SHIFT
    prior = prior.assign(u=winds.transpose("member", "lev", "lat", "lon_u"), lon_u=edges)
    prior.lev.attrs = hybrid()[0].lev.attrs
    expected = profile(44, 2.5, 600)
    result = case(prior, {"lat": 44, "lon": 2.5, "level": 600, "value": expected}, "u")
    assert result.prior[0] == pytest.approx(expected, abs=1e-9)


def test_an_idle_rank_has_no_levels_to_compute(case):
    table = {"lat": 44.5, "lon": -5, "level": 820, "value": 0}
    config = case.configure(hybrid()[0], table, subdomains={"size": [64]})
    assert "1 of 1 observation used" in hpcda("analyse", config, ranks=2, cwd=case.folder).stdout
