"""Predicted observations against closed forms, and the statuses that geometry gives."""

import numpy as np
import pytest
import xarray as xr

from hpcda.errors import InputError
from hpcda.observations.table import Status
from tests.support.fields import MEMBERS, Case, noise, plain, soundings, write_members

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
        ("ocean_sigma_coordinate", 49.5),
        ("ocean_s_coordinate", 9.5 + 80 * np.sinh(1.5) / np.sinh(3)),
        ("ocean_s_coordinate_g1", 34 - 0.66),
        ("ocean_s_coordinate_g2", 101 / 3 - 1),
    ],
)
def test_ocean_formulas_give_depths(case, name, depth):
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


def test_a_satellite_column_applies_its_kernel_to_the_members(case):
    prior = plain()
    prior["t"] = (profile(prior.lat, prior.lon, prior.lev) + SHIFT).transpose(*ORDER)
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
    model = profile(44.2, 1.3, np.clip(pressure, 200, 800))
    assert result.prior[0] == pytest.approx((weight * (guess + kernel * (model - guess))).sum())
