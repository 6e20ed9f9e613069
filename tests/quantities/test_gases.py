"""Trace gases: their four kinds of fraction, their units, and satellite columns."""

import numpy as np
import pytest
import xarray as xr

from hpcda.errors import InputError
from tests.support.quantities import AXES, DEEP, FLAT, layers, named, observe, surface

PLACE = {"lat": 42.0, "lon": 12.0}
#: One parcel, in moles: dry air with its methane, and water vapour.
METHANE, DRY, VAPOUR = 1.9e-6, 1.0, 0.03
MASSES = (16.0425 * METHANE, 28.96546 * DRY, 18.015268 * VAPOUR)
FORMS = {
    "mole_fraction_of_methane_in_dry_air": METHANE / DRY,
    "mole_fraction_of_methane_in_air": METHANE / (DRY + VAPOUR),
    "mass_fraction_of_methane_in_dry_air": MASSES[0] / MASSES[1],
    "mass_fraction_of_methane_in_air": MASSES[0] / (MASSES[1] + MASSES[2]),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_fraction_gives_the_others(case, form):
    humidity = surface(MASSES[2] / (MASSES[1] + MASSES[2]), 0)
    fields = {
        "gas": (
            FLAT,
            surface(FORMS[form], 0),
            named(form, "mol/mol" if "mole" in form else "kg/kg"),
        ),
        "q": (FLAT, 1000 * humidity, named("specific_humidity", "g kg-1")),
    }
    result = observe(case, xr.Dataset(fields, AXES), ["gas"], None, PLACE | {"quantity": [*FORMS]})
    assert result.prior == pytest.approx(list(FORMS.values()), rel=1e-9)


@pytest.mark.parametrize(
    ("own", "label", "value", "expected"),
    [
        ({"units": "mol mol-1 dry"}, {"units": "ppb"}, 1910, 1.91e-6),
        (named("mole_fraction_of_sulfur_hexafluoride_in_air", "1"), {"units": "ppt"}, 10, 1e-11),
        (named("sea_water_salinity", "1"), {"units": "ppt"}, 35, 35),
        (named("sea_water_salinity", "1e-3"), {"units": "1"}, 35, 35),
        ({"units": "K", "units_metadata": "temperature: difference"}, {"units": "degC"}, 0.5, 0.5),
        ({"units": "K"}, {"units": "degC", "units_metadata": "temperature: difference"}, 0.5, 0.5),
    ],
)
def test_units_are_read_as_their_quantity_means_them(case, own, label, value, expected):
    columns = {key: ("n", [each]) for key, each in PLACE.items()}
    xr.Dataset(columns | {"value": ("n", [value], label)}).to_netcdf(case.folder / "obs.nc")
    prior = xr.Dataset({"t": (FLAT, surface(expected, expected / 10), own)}, AXES)
    found = case(prior, None, source={"file": "obs.nc"}).observations.value.values
    assert found == pytest.approx([expected], rel=1e-9, abs=0)


LEVELS = np.array([1.0, 3, 10, 20, 50, 100, 150, 200, 300, 500, 700, 850, 990])


def methane(pressure):
    return 1900 - 1300 * np.clip(np.log(150 / np.maximum(pressure, 1)) / np.log(150), 0, 1)


def retrieval(case, edges, kernel="xch4_averaging_kernel"):
    ones, ppb = np.ones((1, len(edges) - 1)), {"units": "1e-9"}
    variables = {key: ("n", [each]) for key, each in PLACE.items()} | {
        "xch4": ("n", [1860.0], ppb),
        kernel: (("n", "layer"), ones),
        "ch4_profile_apriori": (("n", "layer"), 1800 * ones, ppb),
        "pressure_weight": (("n", "layer"), ones * abs(np.diff(edges)) / 1000),
        "pressure_levels": (("n", "edge"), [edges], {"units": "hPa"}),
    }
    xr.Dataset(variables).to_netcdf(case.folder / "obs.nc")
    return {"file": "obs.nc", "columns": {"value": "xch4"}, "error": 10.0}


def atmosphere(scale, attributes):
    levels = {"lev": ("lev", LEVELS, {"units": "hPa"})}
    return xr.Dataset({"t": (DEEP, scale * layers(methane(LEVELS), 0), attributes)}, AXES | levels)


@pytest.mark.parametrize("edges", [np.linspace(1000, 0, 6), np.array([0, 2, 130, 995, 1000.0])])
def test_a_column_is_the_mean_over_each_layer(case, edges):
    true = methane(np.linspace(0.0005, 999.9995, 1_000_000)).mean()
    source = retrieval(case, edges)
    assert case(atmosphere(1, {"units": "ppb"}), None, source=source).prior == pytest.approx([true])
    by_mass = atmosphere(
        16.0425 / 28.96546e9, named("mass_fraction_of_methane_in_dry_air", "kg/kg")
    )
    source |= {"variable": None, "quantity": "mole_fraction_of_methane_in_dry_air"}
    assert case(by_mass, None, source=source).prior == pytest.approx([true * 1e-9], 1e-6, 0)


def test_a_kernel_in_an_unknown_layout_is_never_ignored(case):
    source = retrieval(case, np.linspace(1000, 0, 6), "column_averaging_kernel") | {"level": 500.0}
    with pytest.raises(InputError, match="holds column retrievals, with column_averaging_kernel"):
        case(atmosphere(1, {"units": "ppb"}), None, source=source)
