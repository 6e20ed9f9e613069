"""Each netCDF result opens in xarray without a warning, and passes a CF checker."""

import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.support import reports
from tests.support.fields import plain


def bare_analysis(folder):
    """As models write: names left out, no units on one variable, and a 64-bit time."""
    prior = plain().assign_coords(time=((), np.int64(6), {"units": "hours since 2024-01-01"}))
    prior.ps.attrs["standard_name"] = "surface_air_pressure"
    return reports.analysis(
        folder,
        prior,
        ensemble={"variables": ["t", "ps"]},
        analysis={"method": "pi"},
        output={"perturbations": True},
    )


def careless_axes(folder):
    """Degrees of no direction, and a time that is only a counter."""
    prior = plain().expand_dims(time_counter=[0.0], axis=1)
    prior.time_counter.attrs["axis"] = "T"
    prior.lat.attrs["units"] = prior.lon.attrs["units"] = "degrees"
    return reports.analysis(folder, prior)


def diagnosed(folder):
    return reports.twin(folder, {"twin.steps": 4, "twin.discard": 0}, "tracer-kf")


MAKERS = {
    **{name: make for name, make in reports.KINDS.items() if name not in ("search", "perturb")},
    "analysis": bare_analysis,
    "careless axes": careless_axes,
    "diagnostics": diagnosed,
}


@pytest.fixture(scope="module", params=MAKERS)
def results(request, tmp_path_factory):
    """The files that hpcda lays out itself; members/ keeps the model's own layout."""
    folder = MAKERS[request.param](tmp_path_factory.mktemp(request.param))
    paths = [*folder.glob("*.nc"), *folder.glob("[fo]*/*T000000.nc")]
    assert len(paths) >= 2
    return paths


def test_xarray_has_no_warning(results):
    for path in results:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert xr.load_dataset(path).attrs["hpcda_format_version"] == 1


@pytest.fixture(scope="module")
def suite():
    """The checker, which would otherwise parse its table of standard names for every file."""
    suite = pytest.importorskip("compliance_checker.suite").CheckSuite()
    suite.checkers = {"cf": pytest.importorskip("compliance_checker.cf.cf").CF1_8Check}
    util = pytest.importorskip("compliance_checker.cf.util")
    table = util.StandardNameTable()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(util.StandardNameTable, "__init__", lambda new: vars(new).update(vars(table)))
        yield suite


def test_the_checker_has_no_error_or_warning(suite, results):
    for path in results:
        with netCDF4.Dataset(path) as dataset:
            assert dataset.Conventions == "CF-1.8"
            # With this attribute, the checker would download a table of names.
            assert "standard_name_vocabulary" not in dataset.ncattrs()
            checks, crashes = suite.run_all(dataset, ["cf"])["cf"]
        assert checks and not crashes
        assert [(c.name, c.msgs) for c in checks if c.value[0] < c.value[1]] == [], path.name
