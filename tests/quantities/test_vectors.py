"""Winds and currents on turned grids and across a pole, and directions as angles."""

import numpy as np
import pytest
import xarray as xr

from hpcda.errors import InputError
from tests.support.commands import hpcda
from tests.support.fields import LAT, LON, Output, stored
from tests.support.quantities import AXES, FLAT, named, observe, wrf

PLACE = {"lat": 45.03, "lon": 10.05, "pressure": 80000}
WINDS = {"quantity": ["eastward_wind", "northward_wind"]}
SHIFTS = np.array([-1.5, -0.5, 0.5, 1.5])[:, None, None]


@pytest.mark.parametrize("turn", [0, 25, -130])
@pytest.mark.parametrize("angles", [[], ["COSALPHA", "SINALPHA"]], ids=["file", "positions"])
def test_staggered_winds_are_turned_to_east_and_north(case, turn, angles):
    result = observe(case, wrf(turn).drop_vars(angles), ["U"], None, PLACE | WINDS)
    assert result.prior == pytest.approx([20, -5], abs=0.03 if angles else 1e-9)


def test_a_types_name_says_that_it_is_eastward_and_otherwise_a_turned_grid_warns(case, caplog):
    settings = {"variables": ["U", "V"]}
    source = {"variable": None, "types": {"windEastward": "U", "other": "V"}}
    rows = PLACE | {"type": ["windEastward", "other"], "value": [20, -13]}
    result = case(wrf(25), rows, ensemble=settings, source=source)
    assert result.prior == pytest.approx([20, wrf(25).V.values.mean()])
    assert "with V as it is stored" in caplog.text and "with U" not in caplog.text


def test_a_turned_grid_needs_both_components(case):
    with pytest.raises(InputError, match="needs the other one too"):
        observe(case, wrf(25).drop_vars("V"), ["U"], "eastward_wind", PLACE)


def test_reports_of_speed_and_direction_give_components(case):
    rows = PLACE | {"value": [10, 0, 10], "dd": [300, "", 999]}
    result = observe(case, wrf(), ["U"], "northward_wind", rows, columns={"direction": "dd"})
    assert result.observations.value.values[:2] == pytest.approx([-5, 0])
    assert result.status == [0, 0, 1]


def polar_wind(lat, lon):
    """The eastward and northward wind of a rigid rotation that blows over both poles."""
    lat, lon = np.radians(lat), np.radians(lon)
    return -10 * np.sin(lat) * np.cos(lon), 10 * np.sin(lon) + 0 * lat


@pytest.mark.parametrize("both", [True, False])
def test_a_flow_over_the_pole_keeps_its_speed(case, both):
    lat, lon = np.arange(-88.0, 90, 4), np.arange(0.0, 360, 5)
    u, v = polar_wind(lat[:, None], lon)
    fields = {"u": (FLAT, u + 0 * SHIFTS, named("eastward_wind", "m/s"))}
    if both:
        fields["v"] = (FLAT, v + 0 * SHIFTS, named("northward_wind", "m/s"))
    prior = xr.Dataset(fields, {"lat": ("lat", lat, LAT), "lon": ("lon", lon, LON)})
    rows = {"lat": np.array([-88, -89, -89.98, 89.5]), "lon": np.array([20, 42, 200, 311])}
    result = case(prior, rows | {"value": 0.0}, "u")
    assert result.prior == pytest.approx(polar_wind(**rows)[0], abs=0.02)


def test_currents_along_a_polar_stereographic_grid_are_right_around_the_pole(case):
    y, x = np.meshgrid(np.arange(-3.5, 4), np.arange(-3.5, 4), indexing="ij")
    lat, lon = 90 - np.hypot(x, y) / 2, np.degrees(np.arctan2(y, x))
    on = ("member", "j", "i")
    prior = xr.Dataset(
        {
            "u": (on, 0.3 + 0 * (x + SHIFTS), named("sea_water_x_velocity", "m/s")),
            "v": (on, 10 + 0 * (x + SHIFTS), named("sea_water_y_velocity", "cm/s")),
        },
        {"lat": (on[1:], lat, LAT), "lon": (on[1:], lon, LON)},
    )
    rows = {"lat": [89.9, 89.4, 88.9], "lon": np.array([10, 130, -100])}
    result = observe(case, prior, ["u", "v"], "eastward_sea_water_velocity", rows)
    angle = np.radians(rows["lon"])
    assert result.prior == pytest.approx(0.1 * np.cos(angle) - 0.3 * np.sin(angle), abs=1e-3)


@pytest.mark.parametrize("centre", [345, 358])
def test_directions_are_angles_in_the_innovation_and_in_the_state(case, centre):
    bearings = (centre + 10 * SHIFTS / SHIFTS.std(ddof=1) + np.zeros((5, 6))) % 360
    attributes = named("sea_surface_wave_from_direction", "degree")
    prior = xr.Dataset({"d": (FLAT, bearings, attributes)}, AXES)
    rows = {"lat": 42, "lon": 12, "value": (centre + 20) % 360}
    result = case(prior, rows, "d", source={"error": 20.0})
    assert rows["value"] - result.prior == pytest.approx([20])
    after = result.member().d.values[:, 2, 2]
    assert ((after >= 0) & (after < 360)).all()
    assert ((after - centre + 180) % 360 - 180).mean() == pytest.approx(4)


def test_derived_quantities_give_the_same_bits_on_three_ranks(case):
    random = np.random.default_rng(0)
    names = ["wind_from_direction", "dew_point_temperature", "eastward_wind", "air_temperature"]
    rows = {"lat": random.uniform(44.9, 45.1, 24), "lon": random.uniform(9.9, 10.2, 24)}
    rows |= {"quantity": names * 6, "value": [280.0, 270, 20, 275] * 6, "elevation": 100}
    rows["pressure"] = [70000] * 23 + [""]
    settings = {"variables": ["T", "U", "V"]}
    source = {"variable": None, "error": 3.0}
    alone = case(wrf(25), rows, ensemble=settings, source=source, subdomains={"size": [2]})
    hpcda("analyse", "case.toml", "--output", "three", ranks=3, cwd=case.folder)
    three = Output(case.folder / "three", None)
    assert set(alone.status) == {0} and three.prior.tobytes() == alone.prior.tobytes()
    for name in settings["variables"]:
        one, other = (stored(each.folder / "members/prior.nc", name) for each in (alone, three))
        assert one.tobytes() == other.tobytes()
