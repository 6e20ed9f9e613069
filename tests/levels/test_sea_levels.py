"""Depths count from the sea's moving surface, through its layers as they are."""

import gsw
import numpy as np
import pytest
import xarray as xr

from hpcda.observations.table import Status
from tests.support.cubes import DEPARTURES
from tests.support.quantities import AXES, named

PLACE, ONES = {"lat": 42.0, "lon": 12.0, "value": 10.0}, np.ones((5, 6))
FLAT, DEEP = ("lat", "lon"), ("lev", "lat", "lon")
S = np.array([-0.98, -0.5, -0.02])
#: Appendix D of the CF conventions: z above the datum, for a floor at 10 m under a tide of 2 m.
HEIGHTS = {
    "ocean_sigma_coordinate": ("sigma: lev", 2 + 12 * S),
    "ocean_s_coordinate_g1": ("s: lev C: C depth_c: hc", 2 + 1.2 * (3 * S - 7 * S**2)),
    "ocean_s_coordinate_g2": ("s: lev C: C depth_c: hc", 2 + 12 * (3 * S - 10 * S**2) / 13),
}


def sea(profile, levels, about, **others):
    """Members whose mean temperature is ``profile`` in every column."""
    mean = xr.DataArray(np.multiply.outer(profile, ONES), dims=DEEP)
    warmth = (DEPARTURES + mean).assign_attrs(named("sea_water_potential_temperature", "degC"))
    return xr.Dataset({"t": warmth, **others}, AXES | {"lev": ("lev", levels, about)})


@pytest.mark.parametrize("formula", HEIGHTS)
def test_depth_counts_from_the_tide(case, formula):
    (terms, z), metres = HEIGHTS[formula], {"units": "m"}
    about = {"standard_name": formula, "formula_terms": f"{terms} eta: zeta depth: h"}
    others = {"zeta": (FLAT, 2 * ONES, metres), "h": (FLAT, 10 * ONES, metres)}
    prior = sea(20 - (2 - z), S, about, C=("lev", -(S**2)), hc=((), 3.0, metres), **others)
    out = case(prior, PLACE | {"depth": [1, 5, 11, 0, 13]})
    assert out.prior[:4] == pytest.approx([19, 15, 9, 18 + z[-1]])
    assert out.status[4] == Status.OUTSIDE_LEVELS


def layers(name, about, step=1):
    """Five layers over a floor at 100 m, which their labels do not show."""
    thickness = np.multiply.outer([10.0, 40, 50, 0.001, 0.001][::step], ONES)
    labels = ([5.0, 30, 100, 275, 700], {"units": "meter", "positive": "down"})
    labels = labels if step == 1 else (np.arange(5.0), {})
    return sea([20.0, 18, 12, 12, 12][::step], *labels, **{name: (DEEP, thickness, about)})


@pytest.mark.parametrize(
    ("prior", "grid"),
    [
        (layers("h", {"units": "m", "long_name": "Layer Thickness"}), None),
        (layers("h", {"units": "m", "long_name": "Layer Thickness"}), {"vertical": ["h"]}),
        pytest.param(
            layers("dz", {}), {"thickness": "dz"}, marks=pytest.mark.shows("grid.thickness")
        ),
        pytest.param(
            layers("thkcello", {"units": "m"}, -1),
            {"first_level": "bottom"},
            marks=pytest.mark.shows("grid.first_level"),
        ),
    ],
)
def test_layers_add_up_to_depths(case, prior, grid):
    out = case(prior, PLACE | {"depth": [75, 17.5, 2, 99, 500]}, grid=grid)
    assert out.prior[:4] == pytest.approx([12, 19, 20, 12])
    assert out.status[4] == Status.OUTSIDE_LEVELS


@pytest.mark.parametrize(
    ("scale", "about"),
    [
        (1, {"units": "meter", "positive": "down"}),
        (100, {"units": "centimeters", "positive": "down"}),
        (-1, {"units": "m", "positive": "up"}),
        (None, {"units": "dbar"}),
    ],
)
def test_a_floats_decibars_meet_levels_in_any_terms(case, scale, about):
    depth = np.array([10.0, 1000, 4000])
    pressure, theta = gsw.p_from_z(-depth, 42), np.array([18, 4, 1.1])
    prior = sea(theta, pressure if scale is None else scale * depth, about)
    rows = PLACE | {"pressure (dbar)": pressure[1]}
    out = case(prior, rows, source={"variable": None, "quantity": "sea_water_temperature"})
    members = gsw.CT_from_pt(35.16504, theta[1] + DEPARTURES.values)
    assert out.prior == pytest.approx(gsw.t_from_CT(35.16504, members, pressure[1]).mean(), 1e-4)


@pytest.mark.parametrize("grid", [None, {"vertical": ["lev"]}])
def test_a_hybrid_coordinate_is_largest_at_the_ground_whatever_it_says(case, grid):
    a, b = np.array([0.0, 20, 60, 10]), np.array([0.99, 0.7, 0.3, 0])
    about = named("atmosphere_hybrid_sigma_pressure_coordinate", "level")
    about |= {"positive": "up", "formula_terms": "a: hyam b: hybm p0: P0 ps: PS"}
    hectopascals = {"units": "hPa"}
    terms = {"hyam": ("lev", a, hectopascals), "hybm": ("lev", b), "P0": ((), 1e3, hectopascals)}
    prior = sea([420.0, 418, 416, 408], a / 1000 + b, about, **terms)
    prior["surface_pressure"], prior.t.attrs = (FLAT, 1000 * ONES, hectopascals), {}
    for end, expected in (("bottom", 420), ("top", 408)):
        assert case(prior, PLACE, source={"level": end}, grid=grid).prior == pytest.approx(expected)


@pytest.mark.parametrize(
    ("level", "moved"),
    [
        (None, [1, 0]),
        pytest.param("bottom", [0, 1], marks=pytest.mark.shows("grid.surface_levels")),
        ("none", [1, 1]),
    ],
)
def test_a_flat_variable_is_localized_at_the_top_unless_placed_elsewhere(case, level, moved):
    prior = sea([20.0, 4], [5.0, 3000], {"units": "m", "positive": "down"})
    prior["flat"] = DEPARTURES + xr.DataArray(ONES, dims=FLAT)
    out = case(
        prior,
        PLACE | {"value": 3.0},
        "flat",
        {"variables": ["t", "flat"]},
        {"error": 1},
        grid=level and {"surface_levels": {"flat": level}},
        localization={"radius": 300, "vertical_radius": 500},
    )
    change = (out.member().t - prior.t).mean("member").sel(lat=42, lon=12)
    assert change.values == pytest.approx(moved)
