"""Quantities of the sea, of ice and of land, judged by gsw and by closed forms."""

import sys

import gsw
import numpy as np
import pytest
import xarray as xr

from hpcda.errors import InputError
from hpcda.observations.table import Status
from tests.grids.test_cubes import analyse_on
from tests.support.cases import contents
from tests.support.commands import on_ranks
from tests.support.fields import LAT, LON
from tests.support.quantities import AXES, DEEP, FLAT, layers, named, observe, surface

DEPTHS = np.array([5.0, 1000, 4000])
PLACE = {"lat": 42.0, "lon": 12.0}
THETA, SALT = layers([18, 4, 1.1], 0.1), layers([36, 35, 34.7], 0.05, 1)
PRESSURE = gsw.p_from_z(-DEPTHS, 42)[:, None, None]
ABSOLUTE = gsw.SA_from_SP(SALT, PRESSURE, 12, 42)
CONSERVATIVE = gsw.CT_from_pt(ABSOLUTE, THETA)
WATER = {
    "sea_water_potential_temperature": (THETA, "degC"),
    "sea_water_conservative_temperature": (CONSERVATIVE, "degC"),
    "sea_water_temperature": (gsw.t_from_CT(ABSOLUTE, CONSERVATIVE, PRESSURE), "degC"),
    "sea_water_practical_salinity": (SALT, "0.001"),
    "sea_water_absolute_salinity": (ABSOLUTE, "g/kg"),
    "sea_water_preformed_salinity": (gsw.Sstar_from_SP(SALT, PRESSURE, 12, 42), "g/kg"),
}


def ocean(warmth=0, salt=3):
    names = {"t": list(WATER)[warmth], "s": list(WATER)[salt]}
    fields = {k: (DEEP, WATER[q][0], named(q, WATER[q][1])) for k, q in names.items()}
    return xr.Dataset(fields, AXES | {"lev": ("lev", DEPTHS, {"units": "m", "positive": "down"})})


def report(case, standard_name, value, units, **others):
    """A netCDF file of one observation that says what it is."""
    columns = {key: ("n", [each]) for key, each in (PLACE | others).items()}
    columns["value"] = ("n", [value], named(standard_name, units))
    xr.Dataset(columns).to_netcdf(case.folder / "obs.nc")
    return {"file": "obs.nc"}


@pytest.mark.parametrize(("warmth", "salt"), [(0, 3), (1, 4), (2, 5)])
def test_each_kind_of_temperature_and_salinity_gives_the_others(case, warmth, salt):
    rows = PLACE | {"quantity": np.repeat(list(WATER), 3), "depth": np.tile(DEPTHS, len(WATER))}
    expected = np.concatenate([values[:, :, 2, 2].mean(axis=0) for values, _ in WATER.values()])
    assert observe(case, ocean(warmth, salt), ["t"], None, rows).prior == pytest.approx(expected)


def test_the_surface_temperature_is_the_top_levels(case):
    result = observe(case, ocean(1, 4), ["t"], "sea_surface_temperature", PLACE)
    assert result.prior == pytest.approx([THETA[:, 0, 2, 2].mean()])


def test_a_files_own_standard_name_is_derived_from_the_variable_that_is_named(case, caplog):
    source = report(case, "sea_water_temperature", 274.6, "K", depth=4000.0)
    expected = WATER["sea_water_temperature"][0][:, 2, 2, 2].mean()
    assert case(ocean(), None, source=source).prior == pytest.approx([expected])
    assert case(ocean().drop_vars("s"), None, source=source).prior == pytest.approx(
        [expected], 2e-3
    )
    assert "assumes the salinity of standard seawater" in caplog.text


def test_quantities_that_no_rule_joins_are_refused_unless_one_insists(case):
    source = report(case, "air_temperature", 18.0, "degC", depth=5.0)
    with pytest.raises(InputError, match=r"air_temperature, but t is sea_water_potential.*insist"):
        case(ocean(), None, source=source)
    result = case(ocean(), None, source=source | {"insist": True})
    assert result.prior == pytest.approx([THETA[:, 0, 2, 2].mean()])


def test_the_extra_is_named_if_gsw_is_missing(case, monkeypatch):
    monkeypatch.setitem(sys.modules, "gsw", None)
    with pytest.raises(InputError, match=r"hpcda\[sea\]"):
        observe(case, ocean(), ["t"], "sea_water_temperature", PLACE | {"depth": 100})


def test_a_variable_that_is_only_read_has_its_missing_values_masked(case):
    prior = ocean()
    prior.s[:, :, 2, 2] = 0
    rows = {"lat": [42, 41], "lon": [12, 11], "depth": 100}
    ensemble = {"missing_values": {"s": 0}}
    result = observe(case, prior, ["t"], "sea_water_temperature", rows, ensemble)
    assert result.status == [Status.MASKED, Status.USED]


def test_an_anomaly_of_sea_level_is_counted_from_a_mean(case):
    prior = xr.Dataset({"zos": (FLAT, surface(0.5, 0.05), {"units": "m"})}, AXES)
    height, name = prior.zos.values[:, 2, 2].mean(), "sea_surface_height_above_sea_level"
    source = report(case, name, 0.0, "m", mdt=0.4)
    assert case(prior, None, "zos", source=source).prior == pytest.approx([height - 0.4])
    source = report(case, name, 0.0, "m")
    with pytest.raises(InputError, match=r"above_mean_sea_level is observed, but zos is .*geoid"):
        case(prior, None, "zos", source=source)
    prior["mean"] = (FLAT[1:], np.full((5, 6), 30.0), {"units": "cm"})
    ensemble = {"quantities": {"mean": "mean_dynamic_topography"}}
    assert case(prior, None, "zos", ensemble, source).prior == pytest.approx([height - 0.3])


def ice(name="aicen"):
    shifts = 0.03 * np.array([-1.5, -0.5, 0.5, 1.5])[:, None, None, None]
    area, on = layers([0.3, 0.3, 0.25], 0) + shifts, ("member", "ncat", "lat", "lon")
    return xr.Dataset({name: (on, area), "vicen": (on, area * layers([1, 2, 4], 0))}, AXES)


def test_ice_is_observed_as_a_total_and_its_area_stays_within_one(case):
    result = case(ice(), PLACE | {"value": 1.0}, "aicen", source={"error": 0.05})
    assert result.prior == pytest.approx([0.85])
    total = result.member().aicen.sum("ncat")
    assert 1 - 1e-6 < total.max() <= 1
    assert case(ice(), PLACE | {"value": 0.3, "level": 2}, "aicen").prior == pytest.approx([0.25])
    thickness = (ice().vicen.sum("ncat") / ice().aicen.sum("ncat")).mean().item()
    assert observe(case, ice(), ["vicen"], "sea_ice_thickness", PLACE).prior == pytest.approx(
        [thickness]
    )


@pytest.mark.shows("ensemble.sum_over")
@pytest.mark.shows("ensemble.sum_bounds")
def test_the_settings_name_categories_and_bound_their_sum(case):
    ensemble = {"sum_over": ["ncat"], "sum_bounds": {"a": [0, 0.9]}}
    result = case(ice("a"), PLACE | {"value": 1.0}, "a", ensemble, {"error": 0.05})
    assert result.prior == pytest.approx([0.85])
    assert result.member().a.sum("ncat").max() == pytest.approx(0.9)


@pytest.mark.parametrize(
    "shares", ["cols1d_wtxy", pytest.param("f", marks=pytest.mark.shows("ensemble.weights"))]
)
def test_land_columns_that_share_a_position_give_their_weighted_mean(case, shares):
    lon, lat = (np.repeat(each.ravel(), 3) for each in np.meshgrid(range(10, 16), range(40, 45)))
    snow = np.tile([500.0, 100, 10], 30) * np.array([0.8, 1, 1.2])[:, None]
    prior = xr.Dataset(
        {"snow": (("member", "column"), snow), shares: ("column", np.tile([0.05, 0.9, 0.05], 30))},
        {"lat": ("column", lat, LAT), "lon": ("column", lon, LON)},
    )
    ensemble = {"weights": {"snow": "f"}} if shares == "f" else {}
    rows = {"lat": [42, 42.3, 41.6], "lon": [12, 13.4, 11.3], "value": 115}
    assert case(prior, rows, "snow", ensemble).prior == pytest.approx([115.5] * 3)
    on_ranks(3, analyse_on, case.folder / "case.toml", case.folder / "three")
    one, three = (contents(case.folder / each / "analysis.nc") for each in ("out0", "three"))
    assert one == three
